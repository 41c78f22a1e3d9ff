"""The solvers and baselines for linear precoding, against finite differences and a semidefinite program."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

import oracle
from risdfrc import Design, InputError, Scenario, evaluate, repair, upper_bound_db
from risdfrc.baselines.naive import solve_aim, solve_greedy_phase, solve_no_ris, solve_random_phase
from risdfrc.kernels.linear_qos import add_shortfall_gradient
from risdfrc.kernels.links import clear_gradients
from risdfrc.metrics import propagated
from risdfrc.optimal.ao import solve_ao
from risdfrc.optimal.direct.lagrangian import linear_gradient, new_lagrangian
from risdfrc.optimal.direct.solver import solve_direct
from samples import EFFECTS

SMALL = Scenario(precoding="linear", antennas=4, ris_elements=24, users=2, samples=8, user_noise_dbm=-55)
METRICS = [{"qos": "sinr", "qos_snr_db": 20}, {"qos": "rate", "qos_rate": 16}, {"qos": "none"}]
NO_CLUTTER = {"clutter_angles_deg": (), "clutter_range_bins": ()}


def score(instance, answer):
    oracle.assert_linear_feasible(instance, answer.design)
    return evaluate(instance, answer.design).sinr_db


def relaxed_optimum_db(instance, reflection):
    """Return the semidefinite relaxation's optimum for a fixed surface without clutter.

    Each covariance is in a basis of zero-forcing beams, with interference scaled by 1/√Γ, or Clarabel fails at 40 dB.
    """
    power, need, users = 10 ** (instance.power_dbw / 10), 10 ** (instance.qos_snr_db / 10), instance.users
    rows = instance.user_direct + (instance.user_ris * reflection) @ instance.bs_to_ris
    sizes = np.linalg.norm(rows, axis=1)
    basis = np.hstack([np.linalg.pinv(rows / sizes[:, None]), np.linalg.svd(rows)[2][users:].conj().T])
    out = instance.target_direct + (instance.target_ris * reflection) @ instance.bs_to_ris
    back = instance.target_direct + (instance.target_ris * reflection.conj()) @ instance.bs_to_ris
    blocks = [cp.Variable((instance.antennas,) * 2, hermitian=True) for _ in range(users + 1)]
    total, index = 0, np.arange(instance.antennas)
    for stream, block in enumerate(blocks):
        scaled = basis * np.where((index < users) & (index != stream), need**-0.5, 1)
        total += scaled @ block @ scaled.conj().T
    constraints = [block >> 0 for block in blocks] + [cp.real(cp.trace(total)) <= 1]
    for user in range(users):
        interference = sum(block[user, user] for stream, block in enumerate(blocks) if stream != user)
        noise = need * oracle.watts(instance.user_noise_dbm) / (power * sizes[user] ** 2)
        constraints.append(cp.real(blocks[user][user, user] - interference) >= noise)
    beam = out / np.linalg.norm(out)
    gain = cp.Problem(cp.Maximize(cp.real(beam @ total @ beam.conj())), constraints).solve(cp.CLARABEL)
    energy = gain * power * instance.samples * (np.linalg.norm(out) * np.linalg.norm(back)) ** 2
    return 10 * np.log10(instance.target_rcs * energy / oracle.watts(instance.radar_noise_dbm))


@pytest.mark.parametrize("effect", [{}, EFFECTS["amplitude"], EFFECTS["reciprocal"]], ids=str)
@pytest.mark.parametrize("qos", METRICS, ids=str)
def test_the_lagrangians_gradient_matches_finite_differences(qos, effect):
    instance, generator = SMALL.changed(clutter_rcs=100, **qos, **effect).draw(0), np.random.default_rng(0)
    problem, signals = propagated(instance, Design(np.ones((4, 3)), np.ones(24)))
    variables = generator.normal(size=2 * 12 + 2 + 24)
    terms = new_lagrangian(problem, signals, len(variables))
    terms.multipliers[:] = generator.normal(size=(2, 3, 2)) @ [1, 1j]
    expected = oracle.slopes(lambda point: linear_gradient(problem, signals, terms, 5.0, point, True), variables)
    linear_gradient(problem, signals, terms, 5.0, variables, True)
    np.testing.assert_allclose(terms.gradients[1], expected, atol=1e-6)


@pytest.mark.parametrize("qos", METRICS[:2], ids=str)
def test_the_shortfalls_gradient_matches_finite_differences(qos):
    instance, variables = SMALL.changed(**qos).draw(1), np.random.default_rng(1).normal(size=2 * (12 + 24))

    def design(point):
        return Design(10 * point.view(complex)[:12].reshape(4, 3), point.view(complex)[12:])

    def missing(point):
        rates = np.log2(1 + oracle.user_sinrs(instance, design(point)))
        return 1 - rates.sum() / 16 if instance.qos == "rate" else np.maximum(1 - rates / np.log2(101), 0).mean()

    problem, signals = propagated(instance, design(variables))
    clear_gradients(signals)
    assert add_shortfall_gradient(problem, signals, 1.0, True) == pytest.approx(missing(variables))
    found = np.r_[signals.waveform_gradient.view(float).ravel(), signals.reflection_gradient.T.ravel()]
    np.testing.assert_allclose(found, oracle.slopes(missing, variables), atol=1e-7)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("target_db", [10, 20, 30, 40])
def test_direct_reaches_the_relaxations_optimum_for_many_users_from_a_poor_start(target_db):
    instance = Scenario(precoding="linear", users=5, qos_snr_db=target_db, **NO_CLUTTER).draw(51)
    start = Design(np.ones((6, 5)), np.exp(1j * np.random.default_rng(1).uniform(-3, 3, 64)))
    answer = solve_direct(instance, warm_start=start, fixed_ris=True)
    assert score(instance, answer) == pytest.approx(relaxed_optimum_db(instance, start.reflection), abs=0.02)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("target_db", [0, 10, 20, 30, 40])
def test_direct_and_ao_reach_the_relaxations_optimum_for_a_fixed_ris(target_db):
    instance = Scenario(precoding="linear", qos_snr_db=target_db, **NO_CLUTTER).draw(target_db)
    start = solve_aim(instance).design
    answer = solve_direct(instance, warm_start=start, fixed_ris=True)
    np.testing.assert_allclose(answer.design.reflection, start.reflection, atol=1e-12)
    assert score(instance, answer) == pytest.approx(relaxed_optimum_db(instance, start.reflection), abs=0.02)
    first = solve_ao(instance, max_iterations=1)
    assert score(instance, first) == pytest.approx(relaxed_optimum_db(instance, first.design.reflection), abs=0.02)


def test_ao_models_the_clutter_as_well_as_direct():
    instance = SMALL.changed(ris_elements=0, clutter_rcs=1e4, clutter_angles_deg=(-15, 10, 25)).draw(0)
    best = score(instance, solve_direct(instance))
    assert score(instance, solve_ao(instance)) == pytest.approx(best, abs=0.02)
    assert score(instance, solve_aim(instance)) < best - 0.5


@pytest.mark.parametrize("qos", METRICS, ids=str)
def test_the_methods_come_in_order_below_the_bound(qos):
    instance = SMALL.changed(**qos).draw(2)
    best, reference = score(instance, solve_direct(instance)), solve_ao(instance)
    assert best - 0.1 < score(instance, reference) < best + 0.01 < upper_bound_db(instance)
    assert list(reference.history) == sorted(reference.history)
    random = score(instance, solve_random_phase(instance))
    assert random + 1 < score(instance, solve_greedy_phase(instance)) < best + 0.01
    assert random < score(instance, solve_aim(instance)) < best + 0.01
    assert score(instance.without_ris(), solve_no_ris(instance)) < best - 1


@pytest.mark.parametrize("effect", ["bits", "amplitude", "reciprocal", "fading"])
def test_the_solvers_are_feasible_under_each_effect(effect):
    instance = SMALL.changed(**EFFECTS[effect]).draw(3)
    reference = solve_ao(instance, max_iterations=3)
    assert score(instance, reference) - 0.01 < score(instance, solve_direct(instance)) < upper_bound_db(instance)
    assert bool(reference.note) != instance.ideal_surface


@pytest.mark.parametrize(
    "sizes",
    [{"antennas": 1, "users": 1}, {"samples": 2}, {"ris_elements": 1}, {"users": 5, "qos": "rate", "qos_rate": 10}],
    ids=str,
)
def test_the_edges_of_the_sizes(sizes):
    instance = SMALL.changed(**sizes).draw(0)
    reference = score(instance, solve_ao(instance, max_iterations=3))
    assert score(instance, solve_direct(instance)) > reference - 0.02
    oracle.assert_linear_feasible(instance, repair(instance, solve_aim(instance).design))


@pytest.mark.parametrize("qos", [{"qos_snr_db": 90}, {"qos": "rate", "qos_rate": 500}], ids=str)
def test_an_impossible_qos_gives_an_infeasible_design_and_no_crash(qos):
    instance = SMALL.changed(**qos).draw(0)
    deaf = replace(instance, user_direct=0 * instance.user_direct, user_ris=0 * instance.user_ris)
    for each in (instance, deaf):
        for answer in (solve_direct(each), solve_aim(each), solve_ao(each, max_iterations=2)):
            assert not evaluate(each, answer.design).feasible


@pytest.mark.parametrize("seed", range(4))
def test_an_impossible_rate_leaves_the_ris_passive(seed):
    answer = solve_direct(SMALL.changed(qos="rate", qos_rate=500).draw(seed))
    np.testing.assert_allclose(abs(answer.design.reflection), 1)


def test_direct_repeats_keeps_a_warm_start_and_stops_on_time():
    instance = SMALL.draw(0)
    first = solve_direct(instance, 5)
    np.testing.assert_array_equal(solve_direct(instance, 5).design.waveform, first.design.waveform)
    wide = Design(np.hstack([first.design.waveform, np.zeros((4, 2))]), first.design.reflection)
    hurried = solve_direct(instance, warm_start=wide, restarts=10_000, time_budget_s=0)
    assert hurried.stop_reason == "time budget" and score(instance, hurried) >= score(instance, first) - 1e-9
    with pytest.raises(InputError, match="needs one"):
        solve_direct(instance, fixed_ris=True)


def test_ao_refuses_a_program_that_is_too_large():
    with pytest.raises(InputError, match="use direct"):
        solve_ao(SMALL.changed(antennas=32, users=24, samples=32).draw(0))


@pytest.mark.parametrize("seed", range(3))
def test_no_power_is_left_unused_when_users_outnumber_antennas(seed):
    instance = SMALL.changed(users=6, qos="rate", qos_rate=18).draw(seed)
    aimed = solve_aim(instance).design
    scrambled = Design(aimed.waveform[::-1], aimed.reflection)
    for design in (aimed, repair(instance, scrambled)):
        assert np.linalg.norm(design.waveform) ** 2 == pytest.approx(10 ** (instance.power_dbw / 10))


def test_direct_leaves_out_a_user_who_costs_too_much():
    instance = Scenario(precoding="linear", qos="rate", qos_rate=35, users=5, user_noise_dbm=-52).draw(7028)
    answer = solve_direct(instance, 28)
    assert score(instance, answer) > answer.history[0] + 1
    assert min(evaluate(instance, answer.design).user_sinr_db) < -10
