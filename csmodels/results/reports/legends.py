"""Placing a legend where it covers nothing. matplotlib's own choice does not see bands."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from csmodels.core.arrays import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# As shares of the axes: the space kept around a legend, and the most that it may take.
_GAP = 0.04
_TALLEST = 0.45
_MOST_IN_A_COLUMN = 4


def add_legend(ax: Axes, frameon: bool = False) -> None:
    """Put the legend at the top, raising the axis to make room. Failing that, put it outside.

    Labels are passed explicitly, because matplotlib hides those that start with '_'.
    """
    lines = [line for line in ax.get_lines() if line.get_gid() == "labelled"]
    if not lines:
        return
    labels = [str(line.get_label()) for line in lines]

    def legend(**place: Any) -> Any:
        return ax.legend(lines, labels, frameon=frameon, fontsize="small", **place)

    _lay_out(ax)
    for columns in (2, 1) if len(lines) > _MOST_IN_A_COLUMN else (1,):
        box = legend(loc="upper left", ncols=columns).get_window_extent()
        width, height = box.transformed(ax.transAxes.inverted()).size + 2 * _GAP
        if width < 1:
            break
    x, y = _drawn_points(ax).T
    lefts = {"upper left": 0, "upper right": 1 - width, "upper center": (1 - width) / 2}
    tops = {at: y[(left <= x) & (x <= left + width)].max(initial=0) for at, left in lefts.items()}
    best = min(tops, key=lambda at: max(tops[at], 1 - height))
    stretch = tops[best] / max(1 - height, 1 - _TALLEST)
    can_stretch = ax.get_autoscaley_on() and np.isfinite(stretch)
    if width > 1 or height > _TALLEST or (stretch > 1 and not can_stretch):
        legend(loc="upper left", bbox_to_anchor=(1, 1))
        return
    legend(loc=best, ncols=columns)
    if stretch > 1:
        scale = ax.yaxis.get_transform()
        low, high = scale.transform(np.array(ax.get_ylim()))
        limits = scale.inverted().transform(np.array([low, low + stretch * (high - low)]))
        ax.set_ylim(*limits, auto=True)


def _lay_out(ax: Axes) -> None:
    """Give the axes their final size."""
    figure: Any = getattr(ax.figure, "figure", ax.figure)
    if (earlier := ax.get_legend()) is not None:
        earlier.remove()
    # Reading a limit applies any pending change to both.
    ax.get_ylim()
    if engine := figure.get_layout_engine():
        engine.execute(figure)


def _drawn_points(ax: Axes) -> Array:
    """Return points along all that is drawn, as shares of the axes.

    What is pinned to the top cannot be left behind by raising the axis, so it is infinitely high.
    """
    outlines: list[Any] = [(line, line.get_path()) for line in ax.get_lines()]
    outlines += [(shapes, path) for shapes in ax.collections for path in shapes.get_paths()]
    points = [np.zeros((0, 2))]
    for artist, path in outlines:
        corners = (artist.get_transform() - ax.transAxes).transform(path.vertices)
        if artist.get_transform() is ax.get_xaxis_transform("grid"):
            if artist.get_zorder() > 0:
                points.append(np.array([[corners[0, 0], np.inf]]))
            continue
        between = np.linspace(corners[:-1], corners[1:], 2 + 100 // max(len(corners), 1))
        points += [np.minimum(part.reshape(-1, 2), 1) for part in (corners, between)]
    drawn = np.vstack(points)
    return drawn[~np.isnan(drawn).any(axis=1)]
