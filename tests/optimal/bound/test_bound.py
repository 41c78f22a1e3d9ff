import itertools

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import risdfrc
from risdfrc.optimal.bound.round_trip import coefficient_hull
from risdfrc.presets import PRESETS
from samples import SMALL, instances

HARDWARE = {
    "phase_bits": [None, 1, 2, 3],
    "min_amplitude": [1.0, 0.2, 0.7],
    "amplitude_offset_rad": [0.43 * np.pi, -2.0],
    "amplitude_exponent": [0.5, 1.6, 10],
}
OTHER_EFFECTS = {"csi_error_db": [None, -20], "qos_margin_db": [0, 10], "user_rician_factor": [0, 5]}


@st.composite
def with_every_effect(draw, **fixed):
    """``instances`` has Doppler, both returns and G of any rank; this adds the rest."""
    effects = {name: draw(st.sampled_from(values)) for name, values in (HARDWARE | OTHER_EFFECTS).items()}
    return draw(instances(**effects | fixed))


def coefficients(instance, phases):
    swing = ((np.sin(phases - instance.amplitude_offset_rad) + 1) / 2) ** instance.amplitude_exponent
    return ((1 - instance.min_amplitude) * swing + instance.min_amplitude) * np.exp(1j * phases)


@settings(max_examples=60, phases=[Phase.generate])
@given(with_every_effect())
def test_no_method_exceeds_the_bound(instance):
    bound = risdfrc.upper_bound_db(instance)
    for method in ("direct", "greedy-phase", "random-phase", "no-ris", "gradient", "random-action", "ppo"):
        assert risdfrc.solve(instance, method).metrics.sinr_db <= bound
    for method in ("admm-mm", "admm-mm-paper"):
        assert risdfrc.solve(instance, method, max_iterations=20).metrics.sinr_db <= bound


@settings(max_examples=150, phases=[Phase.generate])
@given(with_every_effect(qos="none", clutter_rcs=0))
def test_the_bound_holds_where_it_is_tightest(instance):
    assert risdfrc.solve(instance, "direct").sinr_db <= risdfrc.upper_bound_db(instance)


def test_the_bound_is_close():
    draws = [risdfrc.Scenario().draw(seed) for seed in range(20)]
    assert np.mean([risdfrc.upper_bound_db(each) - risdfrc.solve(each, "direct").sinr_db for each in draws]) < 0.8
    bare = SMALL.changed(qos="none", clutter_rcs=0, ris_elements=0).draw(0)
    assert risdfrc.upper_bound_db(bare) == pytest.approx(
        10 * np.log10(8 * 100 * (4 * 1e-3 / 30**3) ** 2 / 1e-11), abs=1e-5
    )


@settings(max_examples=80, phases=[Phase.generate])
@given(
    with_every_effect(
        qos="none",
        clutter_range_bins=0,
        clutter_angles_deg=8,
        clutter_rcs=1e4,
        clutter_doppler=0,
        target_angle_deg=0,
        target_doppler=0,
        ris_target_m=4,
    )
)
def test_the_bound_holds_under_clutter_that_looks_like_the_target(instance):
    assert risdfrc.solve(instance, "direct").sinr_db <= risdfrc.upper_bound_db(instance)


@pytest.mark.parametrize("precoding", ["symbol", "linear"])
@pytest.mark.parametrize("reciprocal", [False, True])
@pytest.mark.parametrize("rician_factor", [None, 10])
@pytest.mark.parametrize("bits", [1, 2])
def test_no_surface_of_an_exhaustive_search_exceeds_the_bound(precoding, reciprocal, rician_factor, bits):
    elements = 12 // bits
    scenario = SMALL.changed(precoding=precoding, qos="none", clutter_rcs=0, ris_target_m=0.8, ris_elements=elements)
    scenario = scenario.changed(
        reciprocal=reciprocal, bs_ris_rician_factor=rician_factor, phase_bits=bits, min_amplitude=0.2
    )
    levels = coefficients(scenario, 2 * np.pi * np.arange(2**bits) / 2**bits)
    surfaces = np.array(list(itertools.product(levels, repeat=elements)))
    for instance in map(scenario.draw, range(3)):
        rows, conjugate_returns = (
            instance.target_direct + (each * instance.target_ris) @ instance.bs_to_ris
            for each in (surfaces, surfaces if reciprocal else surfaces.conj())
        )
        outward = np.abs(rows).sum(axis=1) if precoding == "symbol" else 2 * np.linalg.norm(rows, axis=1)
        best = 10 * np.log10(np.max(outward * np.linalg.norm(conjugate_returns, axis=1)) ** 2 * 8 * 25 / 1e-11)
        assert best <= risdfrc.upper_bound_db(instance) < best + (0.6 if rician_factor is None else 2.0)


@pytest.mark.parametrize("exponent", [0.5, 1.6, 10])
def test_the_hull_holds_every_coefficient_of_a_surface_without_levels(exponent):
    instance = SMALL.changed(min_amplitude=0.1, amplitude_exponent=exponent, amplitude_offset_rad=0.77).draw(0)
    directions = np.exp(1j * np.linspace(0, 2 * np.pi, 301))[:, None]
    true = (directions * coefficients(instance, np.linspace(0, 2 * np.pi, 20001))).real.max(axis=1)
    ours = (directions * coefficient_hull(instance)).real.max(axis=1)
    assert np.all(true <= ours) and np.all(ours < true + 0.02)


def test_the_bound_knows_the_hardware():
    draws = [risdfrc.Scenario(**PRESETS["impaired"]).draw(seed) for seed in range(8)]
    gaps = [risdfrc.upper_bound_db(each) - risdfrc.solve(each, "direct").metrics.sinr_db for each in draws]
    assert min(gaps) > 0 and np.mean(gaps) < 1.5


@pytest.mark.parametrize("precoding", ["symbol", "linear"])
@pytest.mark.parametrize("elements", [0, 4])
def test_the_bound_knows_the_clutter_where_the_surface_is_weak(precoding, elements):
    scenario = risdfrc.Scenario(**PRESETS["dense-clutter"], precoding=precoding, qos="none", ris_elements=elements)
    instance, clear = scenario.draw(0), scenario.changed(clutter_rcs=0).draw(0)
    assert (
        risdfrc.solve(instance, "direct").sinr_db
        <= risdfrc.upper_bound_db(instance)
        < risdfrc.upper_bound_db(clear) - 10
    )
