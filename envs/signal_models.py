"""What the signal model decides in an environment."""

from collections.abc import Callable
from typing import NamedTuple

from risdfrc.envs.dynamics import BY_PHASES, PRECODED, Dynamics
from risdfrc.envs.linear.channels import CHANNELS
from risdfrc.envs.linear.dynamics import BY_NUMBERS, ZERO_FORCED
from risdfrc.envs.linear.features import FEATURES
from risdfrc.envs.observations.by_name import OBSERVATIONS
from risdfrc.envs.observations.contract import Observation
from risdfrc.kernels.surface import set_waveform
from risdfrc.linear.gradients import set_precoder


class SignalModel(NamedTuple):
    """One value of ``precoding``."""

    numbers_per_entry: int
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
    "linear": SignalModel(2, set_precoder, BY_NUMBERS, ZERO_FORCED, {"features": FEATURES, "channels": CHANNELS}),
}
