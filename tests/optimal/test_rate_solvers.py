"""The methods for the sum rate, against optima that are known and against each other."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import brentq

import oracle
import risdfrc
from risdfrc import Instance, solve
from risdfrc.kernels.packing import waveform_unit
from risdfrc.metrics import propagated
from risdfrc.optimal.direct.rate_lagrangian import force, new_rate_lagrangian, precondition, rate_gradient
from samples import RATE, RATE_EFFECTS, random_precoder

DOWNLINK = risdfrc.load_scenario("downlink")
METHODS = ["direct", "ao", "aim", "greedy-phase", "random-phase", "no-ris"]
UNIT_POWERS = {"power_dbw": 0, "user_noise_dbm": 30, "radar_noise_dbm": 30, "precoding": "linear", "objective": "rate"}


def without_ris(user_direct, **more):
    users, antennas = np.shape(user_direct)
    no_surface = {"bs_to_ris": np.zeros((0, antennas)), "user_ris": np.zeros((users, 0))}
    return Instance(user_direct=user_direct, **no_surface, **UNIT_POWERS, **more)


@pytest.mark.parametrize("effect", ["amplitude", "reciprocal"])
def test_the_lagrangian_keeps_the_precoder_and_has_the_gradient_of_finite_differences(effect):
    instance = RATE.changed(qos="sinr", qos_snr_db=0, **RATE_EFFECTS[effect]).draw(0)
    design = random_precoder(instance)
    problem, signals = propagated(instance, design)
    terms = new_rate_lagrangian(problem, signals, problem.user_weights)
    terms.multipliers[:] = 0.5
    variables = np.r_[np.zeros(2 * design.waveform.size), np.angle(design.reflection)]
    precondition(problem, signals, terms, variables)
    force(problem, signals, terms)
    np.testing.assert_allclose(signals.waveform * waveform_unit(instance, instance.antennas), design.waveform)
    variables *= 1.1
    expected = oracle.slopes(lambda point: rate_gradient(problem, signals, terms, 2.0, point, True), variables)
    rate_gradient(problem, signals, terms, 2.0, variables, True)
    assert terms.residuals[[0, -1]].all()
    np.testing.assert_allclose(terms.gradients[1], expected, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("method", ["direct", "ao", "aim"])
@pytest.mark.parametrize("floor_db", [None, 0])
def test_orthogonal_users_get_weighted_water_filling(method, floor_db):
    gains = np.array([40, 10, 1.5])
    weights = np.array([1, 2, 0.5])
    floors = {} if floor_db is None else {"qos": "sinr", "qos_snr_db": floor_db}
    least = 1 / gains if floors else 0
    level = brentq(lambda level: np.maximum(weights * level - 1 / gains, least).sum() - 1, 0, 10)
    best = weights @ np.log2(1 + gains * np.maximum(weights * level - 1 / gains, least))
    instance = without_ris(np.diag(gains**0.5), user_weights=weights, **floors)
    assert solve(instance, method).score == pytest.approx(best, rel=1e-3)


@pytest.mark.parametrize(("method", "tolerance"), [("direct", 1e-3), ("ao", 1e-3), ("aim", 5e-3)])
def test_one_user_gets_the_beam_nearest_to_it_that_meets_the_radar_floor(method, tolerance):
    # The target is 1.2 rad from the user, and its floor needs a beam within 0.5 rad of it.
    target = {"target_direct": [np.cos(1.2), np.sin(1.2)], "target_ris": []}
    instance = without_ris([[10, 0]], **target, radar_sinr_db=10 * np.log10(20 * np.cos(0.5) ** 2))
    assert solve(instance, method).score == pytest.approx(np.log2(1 + 100 * np.cos(0.7) ** 2), rel=tolerance)


@pytest.mark.parametrize("method", ["direct", "ao", "aim"])
def test_one_antenna_and_one_user_get_all_paths_in_phase(method):
    instance = DOWNLINK.changed(antennas=1, users=1, bs_user_m=200).draw(0)
    amplitude = np.abs(instance.user_direct).sum() + np.abs(instance.user_ris * instance.bs_to_ris.T).sum()
    best = np.log2(1 + 100 * amplitude**2 / oracle.watts(instance.user_noise_dbm))
    assert solve(instance, method).score == pytest.approx(best, rel=1e-3)


@pytest.mark.parametrize("effect", RATE_EFFECTS)
def test_every_method_is_feasible_under_every_effect_and_direct_leads(effect):
    instance = RATE.changed(**RATE_EFFECTS[effect]).draw(2).as_known()
    scores = {}
    for method in METHODS:
        result = solve(instance, method)
        solved = instance.without_ris() if method == "no-ris" else instance
        oracle.assert_linear_feasible(solved, result.design)
        assert (result.score, result.unit) == (pytest.approx(oracle.weighted_rate(solved, result.design)), "bit/s/Hz")
        scores[method] = result.score
    assert scores["direct"] >= 0.995 * max(scores.values())
    assert scores["ao"] >= 0.95 * scores["direct"]


def test_direct_chooses_the_users_as_well_as_trying_every_pair():
    for instance in map(DOWNLINK.changed(antennas=2, users=5, ris_elements=8, user_noise_dbm=-90).draw, range(3)):
        pairs = [[one, other] for one in range(5) for other in range(one)]
        alone = [replace(instance, user_direct=instance.user_direct[:2], user_ris=instance.user_ris[p]) for p in pairs]
        assert solve(instance).score >= 0.98 * max(solve(each).score for each in alone)


def test_the_suites_floor_costs_a_tenth_and_their_phases_matter():
    def mean(scenario, method):
        return np.mean([solve(scenario.draw(seed), method).score for seed in range(20)])

    scenario = risdfrc.load_scenario("sum-rate")
    assert mean(scenario, "direct") < 0.9 * mean(scenario.changed(radar_sinr_db=None), "direct")
    assert mean(DOWNLINK, "random-phase") < 0.6 * mean(DOWNLINK, "direct")


@pytest.mark.parametrize("method", METHODS)
def test_extreme_problems_give_a_score_or_a_plain_failure(method):
    small = DOWNLINK.changed(ris_elements=4)
    dead = small.draw(0)
    dead = replace(dead, user_ris=dead.user_ris * [[0], [1], [1], [1]], user_weights=(1, 0, 1, 1))
    for instance in (dead, small.changed(power_dbw=-100).draw(0), small.changed(power_dbw=100, users=6).draw(0)):
        assert np.isfinite(solve(instance, method).score)
    for floors in ({"radar_sinr_db": 60}, {"qos": "sinr", "qos_snr_db": 90}):
        result = solve(RATE.changed(**floors).draw(0), method)
        assert (result.score, result.stop_reason) == (None, "infeasible")


def test_a_warm_start_is_never_made_worse():
    instance = RATE.draw(0)
    first = solve(instance, "ao")
    again = solve(instance, "direct", warm_start=first.design, fixed_ris=True, restarts=1)
    assert again.score >= first.score - 1e-9
    np.testing.assert_allclose(again.design.reflection, first.design.reflection)
