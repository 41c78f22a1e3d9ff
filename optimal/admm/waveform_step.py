"""The MM surrogate of ADMM-MM's x and α step.

With the filter W of the current point and g_q = ⟨W, echo q⟩, −SINR ≤ Σ_{q≥1} |g_q|² − 2 Re g_0 + ‖W‖², with equality
there. Each g_q is linear in the waveform. The scalings α are implicit in the QoS sets.
"""

import numpy as np

from risdfrc.kernels.compiled import kernel
from risdfrc.kernels.problem import NO_QOS, Problem, Signals
from risdfrc.kernels.radar import mvdr_filter
from risdfrc.optimal.admm.subproblem import Subproblem


@kernel
def _delayed(conjugate: np.ndarray, weights: np.ndarray, delays: np.ndarray) -> np.ndarray:
    filters = np.zeros((len(weights), conjugate.shape[0], conjugate.shape[1]), np.complex128)
    for echo in range(len(weights)):
        for m in range(conjugate.shape[0]):
            for slot in range(delays[echo], conjugate.shape[1]):
                filters[echo, m, slot - delays[echo]] = conjugate[m, slot] * weights[echo, slot]
    return filters


def delayed_filters(problem: Problem, signals: Signals) -> np.ndarray:
    """Return conj(W) as each echo meets it, weighted and moved back by its delay: (1 + Q, M, L)."""
    return _delayed(mvdr_filter(signals).conj(), problem.weights[: len(signals.mix)], problem.delays)


def constrained_users(problem: Problem) -> slice:
    """Return the links whose symbols are constrained: the users, or none."""
    model = problem.model[0]
    return slice(len(problem.weights) if model["qos"] == NO_QOS else model["echoes"], None)


def symbol_constraints(problem: Problem, signals: Signals) -> dict[str, np.ndarray]:
    """Return the fields of ``Subproblem`` that tie the users' symbols to the waveform."""
    users = constrained_users(problem)
    weights, count = problem.weights[users], len(problem.weights[users])
    sizes, scales = np.abs(weights[:, :1]), signals.reach[:count].copy()
    return {
        "rows": signals.rows[users] * (sizes / scales[:, None]),
        "mix": np.eye(count, dtype=complex),
        "gains": weights / sizes,
        "offsets": np.zeros_like(weights),
        "scales": scales,
        "radii": problem.radii[:count],
        "model": problem.model,
    }


def waveform_subproblem(problem: Problem, signals: Signals, anchor: np.ndarray, penalty: float) -> Subproblem:
    """Return the surrogate plus (penalty/2)·‖X − anchor‖², for signals that ``radar_sinr`` has seen."""
    echoes = len(signals.mix)
    slopes = signals.rows[:echoes, :, None] * (signals.returns[:, None, :] @ delayed_filters(problem, signals))
    return Subproblem(
        centre=anchor + slopes[0].conj() * (2 / penalty),
        clutter=slopes[1:].reshape(echoes - 1, anchor.size) * (2 / penalty) ** 0.5,
        residuals=np.zeros(echoes - 1, complex),
        **symbol_constraints(problem, signals),
    )
