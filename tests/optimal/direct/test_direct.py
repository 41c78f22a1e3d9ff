import itertools
from dataclasses import replace

import numpy as np
import pytest

import oracle
import risdfrc
from samples import REFERENCE_ROWS, SMALL, random_design, reference_instance


def test_direct_reaches_the_best_known_designs():
    gaps = []
    for row in REFERENCE_ROWS:
        instance = reference_instance(row)
        design = risdfrc.solve(instance, "direct").design
        oracle.assert_feasible(instance, design)
        sinr_db = oracle.sinr_db(instance, design)
        assert float(row["repaired_sinr_db"]) - 0.02 <= sinr_db <= risdfrc.upper_bound_db(instance)
        gaps.append(sinr_db - float(row["best_known_sinr_db"]))
    assert len(gaps) == 32 and np.mean(gaps) > -0.05


def test_options_do_what_they_say():
    instance = risdfrc.Scenario().draw(0)
    one, many = (risdfrc.solve(instance, "direct", restarts=count) for count in (1, 8))
    assert many.sinr_db >= one.sinr_db and many.iterations > one.iterations
    assert risdfrc.solve(instance, "direct", restarts=1, warm_start=many.design).sinr_db >= many.sinr_db - 1e-9
    hurried = risdfrc.solve(instance, "direct", restarts=1000, time_budget_s=0)
    assert hurried.stop_reason == "time budget" and hurried.metrics.feasible and hurried.iterations < one.iterations
    start = random_design(instance)
    held = risdfrc.solve(instance, "direct", warm_start=start, fixed_ris=True)
    np.testing.assert_allclose(held.design.reflection, start.reflection)
    with pytest.raises(risdfrc.InputError, match="did you mean 'restarts'"):
        risdfrc.solve(instance, "direct", restart=2)


@pytest.mark.parametrize("bits", [1, 2])
def test_direct_beats_rounding_its_continuous_answer(bits):
    gains = []
    for seed in range(12):
        instance = risdfrc.Scenario(phase_bits=bits).draw(seed)
        continuous = risdfrc.solve(replace(instance, phase_bits=None), "direct").design
        rounded = risdfrc.solve(instance, "direct", warm_start=continuous, fixed_ris=True)
        gains.append(risdfrc.solve(instance, "direct").sinr_db - rounded.sinr_db)
    assert np.mean(gains) > 0.02


def test_direct_finds_the_best_one_bit_surface_of_an_exhaustive_search():
    scenario = SMALL.changed(ris_elements=8, phase_bits=1, qos="none", clutter_rcs=0, ris_target_m=1)
    surfaces = np.array(list(itertools.product([1, -1], repeat=8)))
    for instance in map(scenario.draw, range(5)):
        rows = instance.target_direct + (surfaces * instance.target_ris) @ instance.bs_to_ris
        best = np.max(np.abs(rows).sum(axis=1) ** 2 * np.linalg.norm(rows, axis=1) ** 2) * 8 * 25 / 1e-11
        assert risdfrc.solve(instance, "direct").sinr_db == pytest.approx(10 * np.log10(best), abs=0.01)


def test_the_default_takes_more_starts_only_while_nothing_is_feasible():
    def designs_tried(instance, **options):
        return len(risdfrc.solve(instance, "direct", **options).history)

    easy = SMALL.draw(0)
    impossible = replace(easy, qos_snr_db=100)
    assert designs_tried(easy) == designs_tried(easy, restarts=4)
    assert designs_tried(impossible) == designs_tried(impossible, restarts=16) > designs_tried(impossible, restarts=4)
