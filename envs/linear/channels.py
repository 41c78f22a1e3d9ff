"""The ``channels`` observation under linear precoding: that of a pulse without the symbols, and with W/√P."""

from typing import Any

import numpy as np

from risdfrc.envs.observations import raw_channels
from risdfrc.envs.observations.contract import Moment
from risdfrc.envs.observations.raw_channels import channels_size, write_channels
from risdfrc.kernels.compiled import inner_kernel
from risdfrc.kernels.problem import Problem, Signals
from risdfrc.physics import waveform_columns


@inner_kernel
def _write(problem: Problem, signals: Signals, moment: Moment, work: int, out: np.ndarray) -> None:
    # The symbols are read from the users' weights, so those are left out.
    link, ris_rows, direct_rows, weights, delays, radii, model = problem
    without_symbols = Problem(link, ris_rows, direct_rows, weights[: len(signals.mix)], delays, radii, model)
    write_channels(without_symbols, signals, moment, work, out)


def _size(s: Any, _actions: int) -> int:
    streams = waveform_columns(s)
    return channels_size(s.antennas, s.ris_elements, s.users, streams, s.clutter_sources) - 2 * s.users * streams


CHANNELS = raw_channels.CHANNELS._replace(size=_size, write=_write)
