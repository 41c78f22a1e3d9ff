"""The twins and multipliers through which ADMM enforces the moduli."""

import numpy as np

from risdfrc.kernels.compiled import inner_kernel
from risdfrc.kernels.problem import power

RESIDUAL_TOLERANCE = 1e-3
_PENALTY_GROWTH = 1.03


@inner_kernel
def _step(variable: np.ndarray, multiplier: np.ndarray, anchor: np.ndarray, penalty: float) -> tuple[float, float]:
    """Update the multiplier and the anchor; return the residual and the next penalty."""
    residual = 0.0
    for i in range(len(variable)):
        pull = penalty * variable[i] + multiplier[i]
        anchor[i] = pull * (1 / np.sqrt(power(pull))) if power(pull) > 0 else 1.0
        multiplier[i] += penalty * (variable[i] - anchor[i])
        residual = max(residual, power(variable[i] - anchor[i]))
    # The twins are not convex, so under a fixed ρ a variable can circle its twin for ever.
    if residual >= RESIDUAL_TOLERANCE**2:
        penalty *= _PENALTY_GROWTH
    for i in range(len(variable)):
        anchor[i] -= multiplier[i] * (1 / penalty)
    return np.sqrt(residual), penalty


class Split:
    """One variable's constant-modulus twin and multiplier: y and μ₁ for x, ϕ and μ₂ for φ, at modulus one."""

    def __init__(self, start: np.ndarray, penalty: float) -> None:
        self.anchor = start.flatten()
        """The twin less the multiplier over ρ, where the augmented Lagrangian pulls the variable."""
        self.penalty = penalty
        """ρ, in these units."""
        self.residual = 0.0
        """The variable's largest distance from its twin."""
        self._multiplier = np.zeros(start.size, complex)

    def update(self, variable: np.ndarray) -> None:
        """Take the twin's step and the dual step."""
        self.residual, self.penalty = _step(variable.ravel(), self._multiplier, self.anchor, self.penalty)
