"""What the hardware makes of phases: unit samples for the waveform, reflection coefficients for the surface."""

from typing import Any

import numpy as np

from risdfrc.compiled import inner_kernel
from risdfrc.problem import Problem, Signals


@inner_kernel
def nearest_level(phase: float, levels: int) -> float:
    """Return the nearest of ``levels`` evenly spaced phases; with no levels, the phase itself."""
    return np.rint(phase * levels / (2 * np.pi)) * (2 * np.pi / levels) if levels else phase


@inner_kernel
def amplitude_at(phase: float, model: Any) -> tuple[float, float]:
    """Return β(θ) = (1 − β_min)·((sin(θ − θ₀) + 1)/2)^κ + β_min and its derivative."""
    if model.min_amplitude == 1:
        return 1.0, 0.0
    base = max((np.sin(phase - model.amplitude_offset) + 1) / 2, 1e-300)
    varying = (1 - model.min_amplitude) * base**model.amplitude_exponent
    slope = model.amplitude_exponent * varying / base * np.cos(phase - model.amplitude_offset) / 2
    return varying + model.min_amplitude, slope


@inner_kernel
def coefficient(phase: float, model: Any) -> complex:
    """Return the coefficient of an element that is asked for ``phase``."""
    phase = nearest_level(phase, model.phase_levels)
    amplitude = amplitude_at(phase, model)[0]
    return complex(amplitude * np.cos(phase), amplitude * np.sin(phase))


@inner_kernel
def set_surface(problem: Problem, signals: Signals, phases: np.ndarray) -> None:
    """Set the reflection from N phases."""
    model = problem.model[0]
    for n in range(len(phases)):
        value = coefficient(phases[n], model)
        signals.reflection[0, n], signals.reflection[1, n] = value.real, value.imag


@inner_kernel
def set_waveform(signals: Signals, phases: np.ndarray) -> None:
    """Set the waveform from the first ML phases, antenna after antenna."""
    antennas, samples = signals.waveform.shape
    for m in range(antennas):
        for slot in range(samples):
            phase = phases[m * samples + slot]
            signals.waveform[m, slot] = complex(np.cos(phase), np.sin(phase))


@inner_kernel
def read_waveform_phases(signals: Signals, phases: np.ndarray) -> None:
    """Set the first ML phases from the waveform."""
    antennas, samples = signals.waveform.shape
    for m in range(antennas):
        for slot in range(samples):
            phases[m * samples + slot] = np.arctan2(signals.waveform[m, slot].imag, signals.waveform[m, slot].real)


@inner_kernel
def phase_gradients(problem: Problem, signals: Signals, phases: np.ndarray, out: np.ndarray) -> None:
    """Fill ``out`` (2, ML + N) with the derivatives in each phase's log-modulus and in the phase itself.

    The derivative passes straight through the rounding to phase levels.
    """
    antennas, samples = signals.waveform.shape
    for m in range(antennas):
        radial, tangential = out[0, m * samples :], out[1, m * samples :]
        for slot in range(samples):
            value = signals.waveform[m, slot].conjugate() * signals.waveform_gradient[m, slot]
            radial[slot], tangential[slot] = value.real, value.imag
    first, model = antennas * samples, problem.model[0]
    phi, gradient, radial, tangential = signals.reflection, signals.reflection_gradient, out[0, first:], out[1, first:]
    for n in range(phi.shape[1]):
        radial[n] = phi[0, n] * gradient[0, n] + phi[1, n] * gradient[1, n]
        tangential[n] = phi[0, n] * gradient[1, n] - phi[1, n] * gradient[0, n]
    if model.min_amplitude < 1:
        for n in range(phi.shape[1]):
            amplitude, slope = amplitude_at(nearest_level(phases[first + n], model.phase_levels), model)
            tangential[n] += radial[n] * slope / amplitude
