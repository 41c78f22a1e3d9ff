"""Whether a study's draws fit into this machine's memory, which is known before any is drawn."""

import math
import os
import sys
from contextlib import suppress
from pathlib import Path

from risdfrc.errors import InputError
from risdfrc.instance import ARRAY_AXES, AXIS_NAMES, ESTIMATES, sizes_text
from risdfrc.scenario import Scenario
from risdfrc.signal_model import signal_model

GIB = 1 << 30
_USABLE_SHARE = 0.75  # The rest is for the solvers, the workers and the system.
_ASSUMED_BYTES = 32 * GIB  # Windows has no sysconf.
_OBJECT_BYTES = 2000  # The Python objects around an instance's numbers.
_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")


def usable_bytes() -> float:
    """Return how much memory the draws may take: a share of the machine's, the container's or this process's."""
    if sys.platform == "win32":
        return _USABLE_SHARE * _ASSUMED_BYTES
    import resource

    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    address_space, _ = resource.getrlimit(resource.RLIMIT_AS)
    if address_space != resource.RLIM_INFINITY:
        limits.append(address_space)
    with suppress(OSError, ValueError):  # No container, or "max".
        limits.append(int(_CONTAINER_LIMIT.read_text()))
    return _USABLE_SHARE * min(limits)


def instance_bytes(scenario: Scenario) -> int:
    """Return the memory that one draw takes."""
    sizes = {axis: getattr(scenario, name.replace(" ", "_")) for axis, name in AXIS_NAMES.items()}
    absent = list(ESTIMATES) if scenario.csi_error_db is None else []
    if not signal_model(scenario).has_symbols:
        absent.append("symbols")
    entries = sum(math.prod(sizes[axis] for axis in axes) for name, axes in ARRAY_AXES.items() if name not in absent)
    return 16 * entries + _OBJECT_BYTES


def check_draws_fit(scenario: Scenario, draws: int, copies: int = 1, name: str = "instances") -> None:
    """Raise an error unless memory holds so many draws, each of which takes the space of ``copies`` instances.

    ``name`` is what the user calls the number of draws.
    """
    each = copies * instance_bytes(scenario)
    usable = usable_bytes()
    if draws * each > usable:
        raise InputError(
            f"{draws:,} draws with {sizes_text(scenario)} need {draws * each / GIB:,.1f} GiB, but this machine can "
            f"spare {usable / GIB:,.1f}; lower {name} to {int(usable // each):,}, or make the scenario smaller"
        )
