"""A design's four panels as a frame, a window or a figure."""

from collections.abc import Sequence

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from risdfrc.design import Design
from risdfrc.envs.pictures.panels import (
    draw_beampattern,
    draw_constellation,
    draw_history,
    draw_surface,
    draw_user_sinrs,
)
from risdfrc.instance import Instance

_SIZE_INCHES, _DPI = (9.6, 6.4), 100
_PAUSE_S = 0.02
_USERS_PANELS = {"symbol": draw_constellation, "linear": draw_user_sinrs}


def draw_design(instance: Instance, design: Design, sinr_db: Sequence[float], figure: Figure | None = None) -> Figure:
    """Return a figure, new or redrawn, with the beampattern, the users, the surface and the SINR so far."""
    figure = figure or Figure(_SIZE_INCHES, dpi=_DPI)
    figure.clear()
    spacing = {"left": 0.08, "right": 0.96, "top": 0.94, "bottom": 0.09, "hspace": 0.38, "wspace": 0.22}
    panels = figure.subplots(2, 2, gridspec_kw=spacing)
    draw_beampattern(panels[0, 0], instance, design)
    _USERS_PANELS[instance.precoding](panels[0, 1], instance, design)
    draw_surface(panels[1, 0], design)
    draw_history(panels[1, 1], sinr_db)
    return figure


class Viewer:
    """Returns frames, or with ``window`` shows them."""

    def __init__(self, window: bool = False) -> None:
        self._window: Figure | None = None
        if window:
            from matplotlib import pyplot  # Picks a window system, which frames do not need.

            self._pyplot = pyplot
            self._window = pyplot.figure("risdfrc", _SIZE_INCHES, _DPI)

    def show(self, instance: Instance, design: Design, sinr_db: Sequence[float]) -> np.ndarray | None:
        """Draw; without a window, return the frame as (height, width, 3) bytes."""
        figure = draw_design(instance, design, sinr_db, self._window)
        if self._window is not None:
            self._pyplot.pause(_PAUSE_S)
            return None
        canvas = FigureCanvasAgg(figure)
        canvas.draw()
        return np.asarray(canvas.buffer_rgba())[..., :3].copy()

    def close(self) -> None:
        """Close the window."""
        if self._window is not None:
            self._pyplot.close(self._window)
