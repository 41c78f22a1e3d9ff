import numpy as np
import pytest

import risdfrc
from risdfrc.files.array_files import read_arrays
from risdfrc.files.instance_files import STREET_DATA
from risdfrc.files.scenario_files import resolve_scenario
from risdfrc.sites.drawing import channels_at

STREET_TEST = STREET_DATA / "street-test.npz"


def test_the_streets_test_positions_are_held_out_and_the_data_are_small():
    test, training = (read_arrays(STREET_DATA / f"street-{name}.npz")["positions_m"] for name in ("test", "training"))
    assert (len(test), len(risdfrc.load_instances("street-training"))) == (100, len(training))
    moving = [0, 4, 5, 6]
    assert np.linalg.norm(test[:, None, moving] - training[:, moving], axis=-1).min() > 0
    assert sum(path.stat().st_size for path in STREET_DATA.iterdir()) < 3e6


@pytest.mark.parametrize("load", [risdfrc.load_instances, resolve_scenario])
def test_the_test_channels_cannot_be_trained_on_by_name(load):
    with pytest.raises(risdfrc.InputError, match="use the instances street-training"):
        load("street")


def test_the_street_hides_the_target_from_the_base_station_but_not_from_the_surface():
    site = risdfrc.load_scenario(STREET_DATA / "street.toml").site
    positions_m = read_arrays(STREET_TEST)["positions_m"]
    free = channels_at(site, positions_m, 20)
    traced = risdfrc.load_instances(STREET_TEST)

    def over_free_space_db(name):
        rows = np.array([getattr(instance, name) for instance in traced])
        return 20 * np.log10(np.linalg.norm(rows) / np.linalg.norm(free[name]))

    assert over_free_space_db("target_direct") < -12
    assert abs(over_free_space_db("target_ris")) < 3 and abs(over_free_space_db("bs_to_ris")) < 6


def test_the_surface_matters_on_the_street():
    results = [
        [risdfrc.solve(each, name).sinr_db for name in ("direct", "no-ris")]
        for each in risdfrc.load_instances(STREET_TEST)[:5]
    ]
    assert np.median(np.subtract(*np.transpose(results))) > 6
