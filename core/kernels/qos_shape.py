"""The shape of the QoS sets as plain numbers."""

from typing import NamedTuple

import numpy as np

from risdfrc.kernels.compiled import inner_kernel


class QosShape(NamedTuple):
    """The fields of a model that ``separation`` reads. A loop vectorises with these, and not with the model itself."""

    qos: int
    sin_half_sector: float
    cos_half_sector: float


@inner_kernel
def qos_shape(model: np.ndarray) -> QosShape:
    """Return the shape of the sets of a problem's ``model``."""
    return QosShape(model[0].qos, model[0].sin_half_sector, model[0].cos_half_sector)
