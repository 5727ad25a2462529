"""What all plots share. matplotlib is imported only when something is drawn."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from csmodels.errors import CSModelsError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure

# Dashes and markers tell lines apart in grey; the colours are safe for colour blindness.
_COLOURS = ("#000000", "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#666666")
_DASHES = ("-", "--", "-.", ":", (0, (6, 1, 1, 1, 1, 1)))
_MARKERS = ("o", "s", "^", "D", "v", "P", "X")
_LEVELS: WeakKeyDictionary[Axes, list[Any]] = WeakKeyDictionary()


def _shown(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def plain(text: Any) -> str:
    """Keep a label from being read as mathtext."""
    return _shown(text).replace("$", r"\$")


def settings(values: dict[str, Any], escaped: bool = True) -> str:
    text = ", ".join(f"{name} = {_shown(value)}" for name, value in values.items())
    return plain(text) if escaped else text


def panels(
    ax: Any, count: int = 1, columns: int = 4, size: tuple[float, float] = (3.1, 3.0), **shared: Any
) -> tuple[Figure, list[Axes]]:
    """Return the user's axes, or make as many as are needed."""
    import matplotlib.pyplot as plt

    if ax is not None:
        axes = list(np.ravel(ax))
        if len(axes) < count or not all(hasattr(one, "plot") for one in axes):
            raise CSModelsError(f"This plot needs {count} matplotlib axes in ax, one per panel.")
        figure = axes[0].figure
        return getattr(figure, "figure", figure), axes[:count]
    columns = min(count, columns)
    rows = -(-count // columns)
    figsize = (6.0, 4.0) if count == 1 else (size[0] * columns, size[1] * rows)
    figure, grid = plt.subplots(
        rows, columns, figsize=figsize, squeeze=False, layout="constrained", **shared
    )
    for spare in grid.flat[count:]:
        spare.remove()
    return figure, list(grid.flat[:count])


def add_legend(ax: Axes, frameon: bool = False) -> None:
    """Labels are passed explicitly, because matplotlib hides those that start with '_'."""
    lines = [line for line in ax.get_lines() if line.get_gid() == "labelled"]
    if lines:
        ax.legend(
            lines, [str(line.get_label()) for line in lines], frameon=frameon, fontsize="small"
        )


def label_log_axis(axis: Axis) -> None:
    """Use plain numbers, and enough of them when the range is narrow."""
    from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

    low, high = axis.get_view_interval()
    if high < 8 * low:
        axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    elif high < 300 * low:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def level_places(ax: Axes, x: pd.Series) -> Any:
    """Return each level's place on the horizontal axis, which earlier lines may have set."""
    levels = _LEVELS.setdefault(ax, [])
    if not ax.lines:
        levels.clear()
    levels += [level for level in dict.fromkeys(x.tolist()) if level not in levels]
    ax.set_xticks(range(len(levels)), list(map(plain, levels)))
    ax.set_xlim(-0.5, len(levels) - 0.5)
    return np.array([levels.index(level) for level in x.tolist()])


def draw_estimates(
    ax: Axes,
    x: pd.Series,
    values: pd.DataFrame,
    label: str,
    style: tuple[int, int],
    is_discrete: bool,
    has_band: bool = True,
) -> None:
    """Draw the three columns of `values`: estimate, lower and upper. `style` is (number, of)."""
    number, total = style
    colour, marker = _COLOURS[number % len(_COLOURS)], _MARKERS[number % len(_MARKERS)]
    named: dict[str, Any] = {"label": label, "gid": "labelled"} if label else {}
    if is_discrete or len(x) == 1:
        middle, lower, upper = values.to_numpy().T
        dodge = 0.4 * ((number + 0.5) / total - 0.5)
        places = level_places(ax, x) + dodge if is_discrete else x.to_numpy(float)
        # As lines, not a collection, so that the legend keeps clear of them.
        ax.plot([places, places], [lower, upper], color=colour)
        ax.margins(y=0.05 + 0.06 * (total - 1))
        ax.plot(places, middle, marker, color=colour, **named)
        return
    order, dash = np.argsort(x.to_numpy()), _DASHES[number % len(_DASHES)]
    places, (middle, lower, upper) = x.to_numpy(float)[order], values.to_numpy()[order].T
    if has_band:
        ax.fill_between(places, lower, upper, color=colour, alpha=0.12, linewidth=0)
    if has_band and total > 1:
        # Overlapping bands are told apart in grey only by their edges.
        ax.fill_between(places, lower, upper, fc="none", ec=colour, linestyle=dash, linewidth=0.5)
    ax.plot(places, middle, color=colour, linestyle=dash, **named)
