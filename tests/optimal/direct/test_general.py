"""The general solver, against optima that are known and against the compiled solver."""

from dataclasses import replace

import numpy as np
import pytest

import oracle
import risdfrc
from risdfrc.problem import Problem
from samples import SMALL

LINEAR = SMALL.changed(precoding="linear", users=3, user_noise_dbm=-52, qos_snr_db=20)
RADAR = Problem(maximize=lambda s: 10 * s.radar_sinr.log10(), unit="dB")


def uplink_powers(instance, sinr):
    """Return the least uplink powers that give every user this SINR. By duality, the downlink needs their sum."""
    rows = instance.user_direct / oracle.watts(instance.user_noise_dbm) ** 0.5
    powers = np.zeros(len(rows))
    for _ in range(200):
        for user, row in enumerate(rows):
            others = np.delete(rows * powers[:, None] ** 0.5, user, axis=0)
            covariance = np.eye(len(row)) + others.conj().T @ others
            powers[user] = sinr / (row @ np.linalg.solve(covariance, row.conj())).real
    return powers


@pytest.mark.parametrize("seed", range(2))
def test_max_min_sinr_without_a_ris_is_within_a_fiftieth_of_a_db_of_its_optimum(seed):
    instance = LINEAR.changed(ris_elements=0, qos="none").draw(seed)
    score = risdfrc.solve(instance, "direct", problem=Problem(maximize=lambda s: 10 * s.user_sinr.log10())).score
    assert uplink_powers(instance, 10 ** (score / 10)).sum() <= 100.001
    assert uplink_powers(instance, 10 ** ((score + 0.02) / 10)).sum() > 100


def test_the_least_power_for_the_qos_is_that_by_duality():
    instance = LINEAR.changed(ris_elements=0, qos_snr_db=5).draw(0)
    result = risdfrc.solve(instance, "direct", problem=Problem(minimize=lambda s: s.transmit_power))
    assert -result.score == pytest.approx(uplink_powers(instance, 10**0.5).sum(), rel=2e-3)


@pytest.mark.parametrize(
    ("scenario", "gap_db"), [(LINEAR, 0.05), (SMALL, 0.3), (LINEAR.changed(phase_bits=2, min_amplitude=0.2), 0.3)]
)
def test_our_own_problems_restated_end_near_the_compiled_solver(scenario, gap_db):
    instance = scenario.draw(0)
    result = risdfrc.solve(instance, "direct", problem=RADAR)
    (oracle.assert_feasible if instance.qos == "ci" else oracle.assert_linear_feasible)(instance, result.design)
    assert result.score == pytest.approx(result.sinr_db)
    assert result.score > risdfrc.solve(instance, "direct").score - gap_db


def test_the_size_of_the_functions_does_not_matter():
    instance = LINEAR.draw(0)
    scaled = Problem(maximize=lambda s: 1e-9 * s.radar_sinr, subject_to=lambda s: {"users": 1e7 * (s.user_sinr - 100)})
    result = risdfrc.solve(replace(instance, qos="none"), "direct", problem=scaled)
    oracle.assert_linear_feasible(instance, result.design)
    assert result.sinr_db > risdfrc.solve(instance, "direct").score - 0.05


def test_free_amplitudes_under_a_budget_reach_the_cauchy_schwarz_bound():
    instance = LINEAR.changed(antennas=1, users=1, qos="none").draw(0)
    problem = Problem(
        maximize=lambda s: s.user_channels.abs()[:, 0, 0],
        subject_to=lambda s: {"budget": 900 - (s.reflection.abs() ** 2).sum(1)},
        max_amplitude=100,
    )
    best = abs(instance.user_direct.item()) + 30 * np.linalg.norm(instance.user_ris * instance.bs_to_ris.T)
    assert risdfrc.solve(instance, "direct", problem=problem).score == pytest.approx(best, rel=1e-3)


def test_the_baselines_optimise_the_waveform_for_their_own_ris():
    instance = LINEAR.changed(phase_bits=3).draw(1)
    for method in ("random-phase", "no-ris"):
        result = risdfrc.solve(instance, method, problem=RADAR)
        compiled = risdfrc.solve(instance, method)
        np.testing.assert_allclose(result.design.reflection, compiled.design.reflection, atol=1e-9)
        assert result.score == pytest.approx(compiled.score, abs=0.02)


def test_a_spent_budget_still_returns_the_warm_start_or_better():
    instance = SMALL.changed(phase_bits=1).draw(2)
    good = risdfrc.solve(instance, "direct")
    result = risdfrc.solve(instance, "direct", problem=RADAR, warm_start=good.design, time_budget_s=0)
    assert result.stop_reason == "time budget"
    assert result.score >= good.score - 1e-6


def test_constraints_that_no_design_meets_give_no_score():
    problem = RADAR.changed(subject_to=lambda s: {"radar": s.radar_sinr.log10() - 20})
    result = risdfrc.solve(LINEAR.draw(0), "direct", problem=problem, restarts=2, time_budget_s=0.5)
    assert (result.score, result.stop_reason) == (None, "infeasible")
    assert result.metrics.violated_constraints == ("radar",)


@pytest.mark.parametrize(
    "scenario",
    [
        SMALL.changed(antennas=1, users=1, samples=1, ris_elements=1, qos="none", phase_bits=1),
        SMALL.changed(qos="zf", samples=2, ris_elements=0, clutter_angles_deg=[]),
        SMALL.changed(qos="mmse", samples=2, ris_elements=2),
        LINEAR.changed(users=6, qos="rate", qos_rate=5),
    ],
)
def test_one_start_is_feasible_at_odd_sizes_and_under_every_qos(scenario):
    instance = scenario.draw(0)
    result = risdfrc.solve(instance, "direct", problem=RADAR, restarts=1)
    assert result.score > risdfrc.solve(instance, "direct").score - 3
