"""Beamforming for a target whose place is uncertain: the RIS and the beam that serve a weighted set of hypotheses.

They maximise Σ_h w_h·u(SNR_h) by gradient ascent. For a sounding, u is exp(−threshold/(1 + SNR)), the probability of
detecting a fluctuating target at the false-alarm rate exp(−threshold): a low threshold spreads the power over many
places, and a high one bets it on a few. For the design that is scored, u is the logarithm of the SNR. The users and the
clutter are left to the inner precoder and the receive filter.
"""

import numpy as np

from risdfrc.envs.search.planes import add_product, column_products, columns, product, row_product
from risdfrc.envs.search.posterior import Belief, conjugated, hypothesis_links, hypothesis_rows, likeliest_sector
from risdfrc.kernels.algebra import conjugate, copy_into, energy, fill, power
from risdfrc.kernels.compiled import inner_kernel, kernel

SCORED = 0.0
"""In place of a threshold: maximise the score."""
# About what a target gets outside the beam. Below it the score's logarithm is flattened, since nulls would dominate.
_LOST_SNR = 3e-3
# More than two for each beamwidth of the default scenario's prior, so that no beam can hide a null between them.
_PARTICLES = 128
_FIRST_DAMPING = 0.3  # Only a start: it falls after a step that gains, and rises after one that loses.
_CONVERGED = 1e-3  # A relative gain of the utility that is far below 0.1 dB.
_STEER_ROUNDS = 10  # What fits into the time of an environment's step.


@inner_kernel
def _unit(value: complex) -> complex:
    size = np.sqrt(power(value))
    return value * (1 / size) if size > 0 else 1.0 + 0j


@inner_kernel
def _quantiles(weights: np.ndarray, first: int, end: int, out: np.ndarray) -> None:
    """Fill ``out`` with the hypotheses at evenly spaced quantiles of ``weights[first:end]``."""
    total = 0.0
    for h in range(first, end):
        total += weights[h]
    h = first
    passed = weights[first]
    for i in range(len(out)):
        while passed < total * (i + 0.5) / len(out) and h < end - 1:
            h += 1
            passed += weights[h]
        out[i] = h


@kernel
def _resampled(belief: Belief, weights: np.ndarray) -> Belief:
    """Return a belief over few hypotheses that stand for the weighted ones, by systematic resampling."""
    drawn = np.empty(_PARTICLES, np.int64)
    _quantiles(weights, 0, len(weights), drawn)
    shares = np.zeros(_PARTICLES)
    count = 0
    for h in drawn:
        if count == 0 or h != drawn[count - 1]:
            drawn[count] = h
            count += 1
        shares[count - 1] += 1 / _PARTICLES
    direct = columns(belief.direct, drawn[:count])
    ris = columns(belief.ris, drawn[:count])
    unused = shares[:0]
    return Belief(
        direct,
        ris,
        unused,
        belief.element_order,
        belief.at_surface,
        belief.at_station,
        unused,
        shares[:count],
        belief.snr_scale,
        belief.reciprocal,
    )


@inner_kernel
def _cascade(belief: Belief, element: int, h: int) -> complex:
    """Return the gain of the path over one element to one hypothesis, along G's strongest mode."""
    return complex(belief.ris[element, 0, h], belief.ris[element, 1, h]) * belief.at_surface[0, element]


@kernel
def _spread_over(belief: Belief, weights: np.ndarray, first: int, end: int, reflection: np.ndarray) -> None:
    """Set a reflection that lights a sector by its weights: each stretch of the surface steers to one quantile.

    Over even weights that is a chirp, and over one hypothesis a focus.
    """
    served = np.empty(len(reflection), np.int64)
    _quantiles(weights, first, end, served)
    order = belief.element_order
    reflection[order[0]] = 1.0
    for i in range(1, len(order)):
        before = _cascade(belief, order[i - 1], served[i])
        here = _cascade(belief, order[i], served[i])
        reflection[order[i]] = reflection[order[i - 1]] * _unit(before * here.conjugate())


@kernel
def _add_surface_gradient(particles: Belief, row_gradients: np.ndarray, out: np.ndarray) -> None:
    """Add to ``out`` what a gradient in the planes of the rows implies for the reflection that made them."""
    through = product(conjugated(particles.at_station), row_gradients)
    for mode in range(len(through)):
        for n in range(len(out)):
            out[n] += particles.at_surface[mode, n].conjugate() * row_product(particles.ris[n], through[mode])


@inner_kernel
def _utility_of(snr: float, threshold: float) -> tuple[float, float]:
    """Return u and its derivative."""
    if threshold == SCORED:
        return np.log1p(snr / _LOST_SNR), 1 / (_LOST_SNR + snr)
    detection = np.exp(-threshold / (1 + snr))
    return detection, detection * threshold / (1 + snr) ** 2


@kernel
def _utility(particles: Belief, threshold: float, point: np.ndarray, gradient: np.ndarray) -> float:
    """Return the mean utility at a point, which is the beam x and then φ, and set its derivative in the conjugate."""
    antennas, _, count = particles.direct.shape
    beam = point[:antennas]
    rows, returns = hypothesis_links(particles, point[antennas:])
    outward = product(beam.reshape(1, antennas), rows)
    back = column_products(returns, returns)[0]
    return_slopes = np.empty(count)
    mean = 0.0
    for h in range(count):
        outward_power = outward[0, 0, h] ** 2 + outward[0, 1, h] ** 2
        utility, slope = _utility_of(particles.snr_scale * outward_power * back[h], threshold)
        mean += particles.posterior[h] * utility
        slope *= particles.posterior[h] * particles.snr_scale
        return_slopes[h] = slope * outward_power
        outward[0, 0, h] *= slope * back[h]  # From here on, the gradient in t·x.
        outward[0, 1, h] *= slope * back[h]

    fill(gradient, 0.0)
    surface_gradient = gradient[antennas:]
    row_gradients = np.empty(rows.shape)
    sign = 1.0 if particles.reciprocal else -1.0
    for m in range(antennas):
        gradient[m] = row_product(rows[m], outward[0])
        for h in range(count):
            row_gradients[m, 0, h] = return_slopes[h] * returns[m, 0, h]
            row_gradients[m, 1, h] = return_slopes[h] * returns[m, 1, h] * sign
    if not particles.reciprocal:  # Then rᴴ is the row of the conjugate reflection.
        _add_surface_gradient(particles, row_gradients, surface_gradient)
        conjugate(surface_gradient)
        fill(row_gradients, 0.0)
    add_product(conjugated(beam).reshape(antennas, 1), outward, row_gradients)
    _add_surface_gradient(particles, row_gradients, surface_gradient)
    return mean


@inner_kernel
def _turn(point: np.ndarray, gradient: np.ndarray, damping: float, out: np.ndarray) -> None:
    """Turn each entry of modulus one toward its gradient; all the way if there is no damping."""
    inertia = damping * np.sqrt(energy(gradient) / len(gradient))
    for i in range(len(point)):
        out[i] = _unit(gradient[i] + inertia * point[i])


@kernel
def aim(
    belief: Belief, weights: np.ndarray, first: int, end: int, threshold: float, rounds: int, phases: np.ndarray
) -> float:
    """Design a beam and a reflection for weighted hypotheses.

    Args:
        belief: The hypotheses and G.
        weights: (H,), not negative.
        first: The first hypothesis of the sector that the ascent starts by lighting.
        end: The one past its last.
        threshold: Of the detector, or ``SCORED``.
        rounds: The most steps of the ascent.
        phases: Set to the beam's M phases and then the surface's N, in radians.

    Returns:
        The utility that they reach.
    """
    antennas = len(belief.direct)
    particles = _resampled(belief, weights)
    point = np.empty(len(phases), np.complex128)
    _spread_over(belief, weights, first, end, point[antennas:])
    rows = hypothesis_rows(particles, point[antennas:])
    gains = column_products(rows, rows)[0]
    brightest = 0  # The beam starts matched to the likely place that the surface lights best.
    for h in range(len(gains)):
        if gains[h] * particles.posterior[h] > gains[brightest] * particles.posterior[brightest]:
            brightest = h
    for m in range(antennas):
        point[m] = _unit(complex(rows[m, 0, brightest], -rows[m, 1, brightest]))

    gradient = np.empty(len(point), np.complex128)
    trial = np.empty(len(point), np.complex128)
    trial_gradient = np.empty(len(point), np.complex128)
    utility = _utility(particles, threshold, point, gradient)
    damping = _FIRST_DAMPING
    for _ in range(rounds):
        _turn(point[:antennas], gradient[:antennas], damping, trial[:antennas])
        _turn(point[antennas:], gradient[antennas:], damping, trial[antennas:])
        gain = _utility(particles, threshold, trial, trial_gradient) - utility
        if not gain >= 0:
            damping = 3 * damping + _FIRST_DAMPING
            continue
        utility += gain
        copy_into(point, trial)
        copy_into(gradient, trial_gradient)
        if gain <= _CONVERGED * min(utility, 1.0):
            break
        damping *= 0.7
    for i in range(len(point)):
        phases[i] = np.arctan2(point[i].imag, point[i].real)
    return utility


@kernel
def tempered(belief: Belief, exponent: float) -> np.ndarray:
    """Return the posterior to a power, scaled to a largest weight of one."""
    weights = np.empty(len(belief.posterior))
    for h in range(len(weights)):
        weights[h] = np.exp(exponent * belief.log_posterior[h])
    return weights


@kernel
def steer(belief: Belief, action: np.ndarray, scored: bool, phases: np.ndarray) -> None:
    """Set the M + N phases that the compact action stands for: a sector's width, a threshold and an exponent."""
    width = 4 * 8 ** action[0]
    threshold = SCORED if scored else 2 * 8 ** action[1]
    weights = tempered(belief, 4 ** action[2])
    first, end, _ = likeliest_sector(belief.bearings, weights, width)
    aim(belief, weights, first, end, threshold, _STEER_ROUNDS, phases)
