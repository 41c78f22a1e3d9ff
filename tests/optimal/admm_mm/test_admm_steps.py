"""Each surrogate against the paper's dense expressions, and the tuned engine against cvxpy."""

from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import Phase, given, settings

import oracle
import risdfrc
from risdfrc.kernels.packing import pack
from risdfrc.kernels.radar import mvdr_filter, radar_sinr
from risdfrc.metrics import propagated
from risdfrc.optimal.admm_mm import tuned_engine
from risdfrc.optimal.admm_mm.cvxpy_engine import CvxpyEngine
from risdfrc.optimal.admm_mm.initialisation import channel_gain_start
from risdfrc.optimal.admm_mm.paper_surrogate import echo_paths, majorise, quartic_at
from risdfrc.optimal.admm_mm.subproblems import (
    blank_reflection_step,
    blank_waveform_step,
    mm_bound,
    set_objective,
    set_reflection_constraints,
    set_waveform_constraints,
    tangent_surrogate,
    waveform_surrogate,
)
from risdfrc.optimal.admm_mm.tuned_engine import REFLECTION_WEIGHT, WAVEFORM_WEIGHT, TunedEngine
from samples import SMALL, instances, random_design


def at_point(instance, design):
    problem, signals = propagated(instance, design)
    radar_sinr(signals)
    return problem, signals


def waveform_subproblem(problem, signals, anchor, penalty):
    step = blank_waveform_step(problem)
    set_objective(step, waveform_surrogate(problem, signals, mvdr_filter(signals)), anchor.flatten(), penalty)
    set_waveform_constraints(step, problem, signals)
    return step


def dense_surrogate(instance, design):
    """Return the paper's surrogate of −SINR at the design, with its constant, as a function of x and φ."""
    target, covariance = oracle.echoes(instance, design.waveform, design.reflection)
    weights = instance.target_rcs**0.5 * np.linalg.solve(covariance, target)

    def surrogate(waveform, phi):
        echo, interference = oracle.echoes(instance, waveform, phi)
        return (
            np.vdot(weights, interference @ weights).real - 2 * instance.target_rcs**0.5 * np.vdot(weights, echo).real
        )

    return surrogate


@given(instances())
def test_the_x_step_minimises_the_papers_surrogate(instance):
    design = random_design(instance)
    anchor, dense = design.waveform / instance.amplitude, dense_surrogate(instance, design)
    step = waveform_subproblem(*at_point(instance, design), anchor, 0.4)
    assert dense(design.waveform, design.reflection) == pytest.approx(
        -oracle.sinr(instance, design.waveform, design.reflection)
    )
    differences = []
    for seed in range(3):
        v = random_design(instance, seed).waveform / instance.amplitude
        ours = 0.2 * (np.sum(np.abs(v - step.centre) ** 2) + np.sum(np.abs(step.clutter @ v.ravel()) ** 2))
        theirs = dense(instance.amplitude * v, design.reflection)
        assert theirs >= -oracle.sinr(instance, instance.amplitude * v, design.reflection) * (1 + 1e-6)
        differences.append(ours - theirs - 0.2 * np.sum(np.abs(v - anchor) ** 2))
    assert differences == pytest.approx([differences[0]] * 3, rel=1e-6, abs=1e-6)


@given(instances(ris_elements=7))
def test_the_phi_surrogate_touches_and_bounds_the_papers_objective(instance):
    design = random_design(instance)
    problem, signals = at_point(instance, design)
    quartic, phi = quartic_at(problem, signals, echo_paths(problem)), design.reflection.copy()
    surrogate, dense = majorise(quartic, phi), dense_surrogate(instance, design)
    offset, size = dense(design.waveform, phi) - quartic.value(phi), abs(quartic.value(phi)) + surrogate.curvature
    assert surrogate.at(phi) == pytest.approx(quartic.value(phi), abs=1e-9 * size)
    ours = oracle.slopes(lambda rotation: surrogate.at(phi * np.exp(1j * rotation)), np.zeros(7), 1e-5)
    theirs = oracle.slopes(
        lambda rotation: -oracle.sinr(instance, design.waveform, phi * np.exp(1j * rotation)), np.zeros(7), 1e-5
    )
    np.testing.assert_allclose(ours, theirs, atol=1e-5 * size)
    for rotation in np.random.default_rng(0).normal(0, 0.05, (5, 7)):
        near = phi * np.exp(1j * rotation - np.abs(rotation[::-1]))
        assert quartic.value(near) + offset == pytest.approx(dense(design.waveform, near), abs=1e-6 * size)
        assert surrogate.at(near) >= quartic.value(near) - 1e-9 * size


@given(instances(ris_elements=7))
def test_the_tangent_surrogate_has_the_value_and_the_gradient_of_the_papers_objective(instance):
    design, other = random_design(instance), random_design(instance, 1).reflection
    problem, signals = at_point(instance, design)
    phi, weights, dense = design.reflection.copy(), mvdr_filter(signals), dense_surrogate(instance, design)
    surrogate = tangent_surrogate(problem, signals, weights, phi, 3.0)
    size = abs(surrogate.value) + np.sum(np.abs(surrogate.clutter) ** 2) + 1
    moved = at_point(instance, risdfrc.Design(design.waveform, other))[1]
    increase = dense(design.waveform, other) - dense(design.waveform, phi)
    assert mm_bound(moved, weights) - surrogate.value == pytest.approx(increase, rel=1e-6, abs=1e-6 * size)
    ours = oracle.slopes(lambda step: surrogate.at(phi + step[:7] + 1j * step[7:]), np.zeros(14), 1e-5)
    theirs = oracle.slopes(lambda step: dense(design.waveform, phi + step[:7] + 1j * step[7:]), np.zeros(14), 1e-5)
    np.testing.assert_allclose(ours, theirs, atol=1e-5 * size)


def top_curvature(function, phi):
    def real(parts):
        return function(parts[: len(phi)] + 1j * parts[len(phi) :])

    hessian = oracle.slopes(lambda at: oracle.slopes(real, at, 1e-3), np.r_[phi.real, phi.imag], 1e-3)
    return np.linalg.eigvalsh(hessian)[-1]


def test_the_small_eigenproblems_give_the_dense_lambdas():
    instance = SMALL.changed(ris_elements=12, ris_target_m=1, clutter_rcs=50).draw(0)
    design = random_design(instance)
    problem, signals = at_point(instance, design)
    quartic, phi = quartic_at(problem, signals, echo_paths(problem)), design.reflection.copy()
    assert len(quartic.basis) == 8
    forms, linear = quartic.basis.T @ quartic.quadratic @ quartic.basis, quartic.linear[1:] @ quartic.basis
    lambda1 = np.sum(np.abs(forms[1:]) ** 2)
    even = (quartic.constants + forms @ phi @ phi)[1:]
    combined = 2 * np.tensordot(even.conj(), forms[1:], 1) - 2 * forms[0] - 2 * lambda1 * np.outer(phi, phi).conj()
    lambda2 = top_curvature(lambda p: (p @ combined @ p).real, phi)
    lambda3 = top_curvature(lambda p: 2 * np.vdot(linear @ p, forms[1:] @ p @ p).real, phi)
    assert majorise(quartic, phi).curvature == pytest.approx(lambda2 + lambda3, rel=1e-5)


def cost(step, point):
    return np.sum(np.abs(point - step.centre) ** 2) + np.sum(np.abs(step.clutter @ point.ravel() - step.residuals) ** 2)


@settings(max_examples=25, phases=[Phase.generate])  # Shrinking a failure through cvxpy takes minutes.
@given(
    instances(
        antennas=5,
        ris_elements=8,
        users=2,
        clutter_angles_deg=(-20, 30),
        clutter_range_bins=(0, 1),
        clutter_rcs=5,
        clutter_doppler=0,
    )
)
def test_the_engines_solve_both_steps_alike(instance):
    design = risdfrc.repair(instance, random_design(instance))
    problem, signals = at_point(instance, design)
    paths = echo_paths(problem)
    surrogate = majorise(quartic_at(problem, signals, paths), design.reflection.copy())
    x_step = waveform_subproblem(problem, signals, signals.waveform.copy(), 0.5)
    phi_step, user_paths = blank_reflection_step(problem)
    set_reflection_constraints(phi_step, problem, signals, user_paths, surrogate.point)
    set_objective(phi_step, surrogate, surrogate.point, 0.5)
    for step, qos_weight in ((x_step, WAVEFORM_WEIGHT), (phi_step, REFLECTION_WEIGHT)):
        exact = CvxpyEngine()(step)
        assert cost(step, TunedEngine(qos_weight)(step)) < 1.05 * cost(step, exact) + 1e-3
        # Nearly dependent constraints let the usual tolerance move a solution, so points are compared at a fine one.
        with patch.object(tuned_engine, "_TOLERANCE_LIMITS", (1e-8, 1e-8)):
            engine = TunedEngine(qos_weight)
            np.testing.assert_allclose([engine(step) for _ in range(10)][-1], exact, atol=2e-3)
    solved = risdfrc.Design(instance.amplitude * CvxpyEngine()(x_step), design.reflection)
    assert instance.qos == "none" or oracle.qos_shortfall(instance, solved).max() < 1e-3


@pytest.mark.parametrize("with_users", [True, False])
def test_the_published_starts_maximise_their_channel_gains(with_users):
    instance = SMALL.draw(0)

    def gain(phases):
        def of(direct, reflected):
            return np.sum(np.abs(direct + (reflected * np.exp(1j * phases)) @ instance.bs_to_ris) ** 2)

        i = instance
        users = of(i.user_direct, i.user_ris) if with_users else 0
        return of(i.target_direct, i.target_ris) + users - of(i.clutter_direct, i.clutter_ris)

    start, elsewhere = channel_gain_start(pack(instance), 0, with_users), np.arange(16.0)
    assert gain(start) > gain(elsewhere)
    assert np.abs(oracle.slopes(gain, start)).max() < 0.01 * np.abs(oracle.slopes(gain, elsewhere)).max()
