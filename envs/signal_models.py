"""What the signal model decides in an environment."""

from collections.abc import Callable
from typing import NamedTuple

from risdfrc.envs.observations.by_name import OBSERVATIONS
from risdfrc.envs.observations.channels import LINEAR_CHANNELS
from risdfrc.envs.observations.linear_features import LINEAR_FEATURES
from risdfrc.envs.step import BY_NUMBERS, BY_PHASES, PRECODED, ZERO_FORCED, Dynamics, Observation
from risdfrc.kernels.linear_qos import set_precoder
from risdfrc.kernels.surface import set_waveform


class SignalModel(NamedTuple):
    """One value of ``precoding``."""

    variables_per_entry: int
    """How many numbers of the state make an entry of the waveform."""
    set_waveform: Callable[..., object]
    """A kernel ``(signals, state's numbers)``."""
    controlled: Dynamics
    """Where the waveform is the agent's."""
    precoded: Dynamics
    """Where the inner precoder supplies it."""
    observations: dict[str, Observation]


SIGNAL_MODELS = {
    "symbol": SignalModel(1, set_waveform, BY_PHASES, PRECODED, OBSERVATIONS),
    "linear": SignalModel(
        2, set_precoder, BY_NUMBERS, ZERO_FORCED, {"features": LINEAR_FEATURES, "channels": LINEAR_CHANNELS}
    ),
}
