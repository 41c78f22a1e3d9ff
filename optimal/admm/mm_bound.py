"""The MM bound that both steps of ADMM-MM minimise.

With the filter W of the current point and g_q = ⟨W, echo q⟩, −SINR ≤ Σ_{q≥1} |g_q|² − 2 Re g_0 + ‖W‖², with equality
there. Each g_q is linear in the waveform and quadratic in the surface.
"""

import numpy as np

from risdfrc.kernels.compiled import inner_kernel
from risdfrc.kernels.links import back_from_return, back_to_design, clear_gradients
from risdfrc.kernels.problem import Problem, Signals, power


@inner_kernel
def _filter_echo(signals: Signals, receive_filter: np.ndarray, echo: int) -> complex:
    """Return g_q, and set the gradients of Re g_q in the echo's pulse and, in ``row_scratch[1]``, its return."""
    pulse, pulse_gradient = signals.received[echo], signals.received_gradient[echo]
    for slot in range(len(pulse)):
        pulse_gradient[slot] = 0.0
    output = 0j
    for m in range(len(receive_filter)):
        gain, total = signals.returns[echo, m].conjugate(), 0j
        for slot in range(len(pulse)):
            pulse_gradient[slot] += gain * receive_filter[m, slot]
            total += pulse[slot].conjugate() * receive_filter[m, slot]
        signals.row_scratch[1, m] = total
        output += (gain * total).conjugate()
    return output


@inner_kernel
def bound_value(signals: Signals, receive_filter: np.ndarray) -> float:
    """Return Σ_{q≥1} |g_q|² − 2 Re g_0 of propagated signals."""
    value = 0.0
    for echo in range(len(signals.mix)):
        output = _filter_echo(signals, receive_filter, echo)
        value += power(output) if echo else -2 * output.real
    return value


@inner_kernel
def linearise(
    problem: Problem, signals: Signals, receive_filter: np.ndarray, echo: int, surface: bool, slopes: np.ndarray
) -> complex:
    """Return one g_q of propagated signals, and set ``slopes`` to its derivatives in φ or in X, flattened by rows."""
    output = _filter_echo(signals, receive_filter, echo)
    clear_gradients(signals)
    back_to_design(problem, signals, echo, surface)
    # g_q is holomorphic, so its derivative is the conjugate of the gradient of its real part.
    if surface:
        back_from_return(problem, signals, echo, signals.row_scratch[1])
        for n in range(len(slopes)):
            slopes[n] = complex(signals.reflection_gradient[0, n], -signals.reflection_gradient[1, n])
    else:
        gradient = signals.waveform_gradient.reshape(len(slopes))
        for i in range(len(slopes)):
            slopes[i] = gradient[i].conjugate()
    return output
