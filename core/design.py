"""What a method hands back."""

from dataclasses import dataclass

import numpy as np

from risdfrc.errors import InputError
from risdfrc.instance import Instance, check_shape, complex_array, shape_text
from risdfrc.signal_model import signal_model


@dataclass(frozen=True, eq=False, init=False)
class Design:
    """A transmit waveform and the RIS coefficients. Both are kept as complex, read-only copies.

    Args:
        waveform: Complex (M, L) in √W, or with linear precoding the precoder, (M, S).
        reflection: Complex (N,), or None to do without the RIS.

    Raises:
        InputError: An entry is not a finite number. Shapes are checked when the design meets an instance.
    """

    waveform: np.ndarray
    """X, complex (M, L), in √W. With linear precoding W, (M, S): the K users' streams, then any for the radar."""
    reflection: np.ndarray
    """φ, complex (N,); empty to do without the surface."""

    def __init__(self, waveform: np.ndarray, reflection: np.ndarray | None = None) -> None:
        object.__setattr__(self, "waveform", complex_array("waveform", waveform))
        object.__setattr__(self, "reflection", complex_array("reflection", () if reflection is None else reflection))

    def __setstate__(self, state: dict[str, np.ndarray]) -> None:
        # NumPy's copies are writeable.
        vars(self).update(state)
        self.waveform.flags.writeable = False
        self.reflection.flags.writeable = False


@dataclass(frozen=True, eq=False)
class SolverOutput:
    """A method's design before repair, and how its search ended."""

    design: Design
    iterations: int
    stop_reason: str
    history: tuple[float, ...] = ()
    """The objective's score after each iteration, of the iterate as it stood."""
    note: str = ""
    """What a reader of the score should know, such as an effect that the method cannot model."""


def check_fits(instance: Instance, design: Design) -> None:
    """Raise an error unless the design has the instance's sizes."""
    if not isinstance(design, Design):
        raise InputError(f"expected a risdfrc.Design, not {type(design).__name__}")
    if signal_model(instance).has_symbols:
        check_shape("waveform", design.waveform.shape, "ML", (instance.antennas, instance.samples))
    else:
        _check_precoder(instance, design.waveform.shape)
    check_shape("reflection", design.reflection.shape, "N", (instance.ris_elements,))


def _check_precoder(instance: Instance, shape: tuple[int, ...]) -> None:
    fitting = [(instance.antennas, streams) for streams in range(instance.users, instance.samples + 1)]
    if shape not in fitting:
        cure = "; transpose it" if shape[::-1] in fitting else ""
        raise InputError(
            f"waveform is {shape_text(shape)}, but a linear precoder has a row for each of {instance.antennas} "
            f"antennas and a column for each stream: at least the {instance.users} users', and at most the "
            f"{instance.samples} that are orthogonal over the pulse's samples{cure}"
        )
