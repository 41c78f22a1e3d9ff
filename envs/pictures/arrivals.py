"""Where a design's power goes, for channels that have no angle because they are not those of a line array."""

import numpy as np
from matplotlib.axes import Axes

from risdfrc.design import Design
from risdfrc.instance import Instance

_RANGE_DB = 70


def from_line_arrays(instance: Instance) -> bool:
    """Return whether the target and the clutter are reached by plane waves from half-wavelength lines.

    An instance holds no geometry, so the sign is the paper's: a phase that grows along both arrays by one even step.
    """
    steps = []
    for side in ("direct", "ris"):
        rows = np.vstack([getattr(instance, f"target_{side}"), getattr(instance, f"clutter_{side}")])
        if not rows.all():
            return False
        steps.append(rows[:, 1:] / rows[:, :-1])
    joined = np.hstack(steps)
    return bool(
        np.allclose(joined, joined[:, :1], rtol=0, atol=1e-6) and np.allclose(np.abs(joined), 1, rtol=0, atol=1e-6)
    )


def draw_arrivals(axes: Axes, instance: Instance, design: Design) -> None:
    """Draw the mean power that reaches the target, each clutter source and each user, directly and by the surface."""
    sent = mean_power_columns(instance, design)
    ways = {"base station": ("direct", sent)}
    if design.reflection.size:
        ways["surface"] = ("ris", design.reflection[:, None] * (instance.bs_to_ris @ sent))
    top_dbm = -np.inf
    for label, (side, field) in ways.items():
        rows = np.vstack([getattr(instance, f"{name}_{side}") for name in ("target", "clutter", "user")])
        power_dbm = 10 * np.log10(np.sum(np.abs(rows @ field) ** 2, axis=1) + 1e-30) + 30
        axes.plot(power_dbm, "o" if side == "direct" else "s", label=label)
        top_dbm = max(top_dbm, power_dbm.max())
    names = [
        "target",
        *(f"c{q + 1}" for q in range(instance.clutter_sources)),
        *(f"u{k + 1}" for k in range(instance.users)),
    ]
    shown = range(0, len(names), 1 + len(names) // 12)
    axes.set_xticks(shown, [names[index] for index in shown])
    axes.set(title="Power that arrives", xlabel="clutter (c) and users (u)", ylabel="dBm")
    axes.set_ylim(top_dbm - _RANGE_DB, top_dbm + 5)
    axes.grid(alpha=0.3)
    axes.legend(fontsize="x-small", loc="lower left", ncols=2)


def mean_power_columns(instance: Instance, design: Design) -> np.ndarray:
    """Return columns whose powers add up to the mean: a waveform's follow one another, a precoder's go at once."""
    return design.waveform / (1 if instance.precoding == "linear" else instance.samples**0.5)
