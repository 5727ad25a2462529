"""What all plots share. matplotlib is imported only when something is drawn."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from csmodels.core.arrays import Array
from csmodels.errors import CSModelsError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure

# Dashes and markers tell lines apart in grey; the colours are safe for colour blindness.
_COLOURS = ("#000000", "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#666666")
_DASHES = ("-", "--", "-.", ":", (0, (6, 1, 1, 1, 1, 1)))
_MARKERS = ("o", "s", "^", "D", "v", "P", "X")
# The intervals along a curve that has no band, and the share of the height that a histogram takes.
_BARS = 6
_FOOT = 0.1
_FEW_TIMES = 10
FITTED: dict[str, Any] = {"color": "#D55E00", "linestyle": "--", "linewidth": 1, "gid": "labelled"}
_AT_RISK: WeakKeyDictionary[Axes, list[tuple[str, Array, dict[str, Array]]]] = WeakKeyDictionary()
_LEVELS: WeakKeyDictionary[Axes, list[Any]] = WeakKeyDictionary()


def as_typed(value: Any) -> str:
    """A code or a dose that someone typed keeps every digit; a computed one gets about four."""
    if not isinstance(value, float):
        return str(value)
    if value.is_integer() or float(f"{value:.8g}") == value:
        return f"{value:.15g}"
    return f"{value:.0f}" if 1e3 <= abs(value) < 1e15 else f"{value:.4g}"


def plain(text: Any) -> str:
    """Keep a label from being read as mathtext."""
    return as_typed(text).replace("$", r"\$")


def settings(values: dict[str, Any], escaped: bool = True) -> str:
    text = ", ".join(f"{name} = {as_typed(value)}" for name, value in values.items())
    return plain(text) if escaped else text


def transformed(transform: Any, doses: Array) -> Array:
    try:
        with np.errstate(all="ignore"):
            shown = np.asarray(transform(doses.copy()), dtype=float)
    except (TypeError, ValueError):
        shown = np.zeros(0)
    if shown.shape != doses.shape or not np.isfinite(shown).all():
        raise CSModelsError(
            "transform must be a function that turns an array of doses into as many finite "
            "numbers, such as np.exp."
        )
    return shown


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
    for panel in grid.flat[:count]:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, list(grid.flat[:count])


def label_log_axis(axis: Axis) -> None:
    """Use plain numbers, and enough of them when the range is narrow."""
    from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

    low, high = axis.get_view_interval()
    is_horizontal = axis is axis.axes.xaxis
    if low < 1 < high and 3 * low < high < 8 * low:
        # Evenly spaced numbers would leave the part below 1 bare.
        axis.set_major_locator(LogLocator(subs=(1, 1.5, 2, 3, 5, 7)))
    elif high < 8 * low:
        axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    elif high < (60 if is_horizontal else 300) * low:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    elif is_horizontal:
        # Side by side, labels need more room.
        axis.set_major_locator(LogLocator(numticks=5))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def keep_to_risks(ax: Axes) -> None:
    """A band that runs far outside 0 to 1 must not squash the risks that make sense."""
    low, high = ax.dataLim.intervaly
    if low < -0.1 < high or low < 1.1 < high:
        ax.dataLim.intervaly = max(low, -0.1), min(high, 1.1)
        ax.autoscale_view()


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
    intervals: str | None,
    in_steps: bool = False,
) -> None:
    """Draw the three columns of `values`: estimate, lower and upper. `style` is (number, of).

    `intervals` is "band", "bars" or None.
    """
    number, total = style
    colour = _COLOURS[number % len(_COLOURS)]
    marker = _MARKERS[number % len(_MARKERS)]
    named: dict[str, Any] = {"label": label, "gid": "labelled"} if label else {"gid": "curve"}
    if is_discrete or len(x) == 1:
        middle, lower, upper = values.to_numpy().T
        dodge = 0.4 * ((number + 0.5) / total - 0.5)
        places = level_places(ax, x) + dodge if is_discrete else x.to_numpy(float)
        # As lines, not a collection, so that the legend keeps clear of them.
        ax.plot([places, places], [lower, upper], color=colour)
        ax.margins(y=0.05 + 0.06 * (total - 1))
        ax.plot(places, middle, marker, color=colour, **named)
        return
    order = np.argsort(x.to_numpy())
    dash = _DASHES[number % len(_DASHES)]
    places = x.to_numpy(float)[order]
    middle, lower, upper = values.to_numpy()[order].T
    band: dict[str, Any] = {"step": "post" if in_steps else None}
    if in_steps:
        # Nothing is known between a few times, so their own values are marked.
        named |= {"drawstyle": "steps-post", "marker": marker if len(x) < _FEW_TIMES else None}
    if intervals == "bars":
        # Each curve has its bars at other doses, so that none hides another.
        at = (
            places[0]
            + np.ptp(places) * (np.arange(_BARS) + 0.1 + 0.7 * (number + 0.5) / total) / _BARS
        )
        if in_steps:
            at = places[np.searchsorted(places, at, "right") - 1]
        ax.vlines(at, np.interp(at, places, lower), np.interp(at, places, upper), colour, lw=1)
    elif intervals == "band":
        ax.fill_between(
            places, lower, upper, color=colour, alpha=0.12, linewidth=0, gid="band", **band
        )
        if in_steps and len(x) < _FEW_TIMES:
            ax.vlines(places, lower, upper, colour, lw=1)
    if intervals == "band" and total > 1:
        # Overlapping bands are told apart in grey only by their edges.
        ax.fill_between(
            places, lower, upper, fc="none", ec=colour, linestyle=dash, linewidth=0.5, **band
        )
    ax.plot(places, middle, color=colour, linestyle=dash, **named)


def curves_on(ax: Axes) -> int:
    return sum(line.get_gid() in ("labelled", "curve") for line in ax.get_lines())


def would_smear(curves: list[pd.DataFrame]) -> bool:
    """Whether three or more bands lie over one another along much of their length."""
    if len(curves) < 3 or len({len(curve) for curve in curves}) > 1:
        return False
    _, lower, upper = np.array([curve.to_numpy() for curve in curves]).T
    depths = ((lower[:, None] <= lower[:, :, None]) & (lower[:, :, None] < upper[:, None])).sum(2)
    return bool(np.mean(depths.max(axis=1) >= 3) > 0.25)


def draw_histogram(ax: Axes, counts: Array, edges: Array, label: str) -> None:
    """Along the foot of the axes, below the curves. It replaces that of an earlier curve."""
    from matplotlib.patches import StepPatch

    for earlier in [a for a in ax.get_children() if a.get_gid() == "histogram"]:
        earlier.remove()
    ax.text(
        0.99,
        _FOOT,
        label,
        transform=ax.transAxes,
        ha="right",
        va="bottom",
        color="0.4",
        fontsize="x-small",
        gid="histogram",
    )
    heights = _FOOT * counts / counts.max()
    place = ax.get_xaxis_transform()
    # As a plain artist, it leaves the limits of the axes alone.
    ax.add_artist(
        StepPatch(heights, edges, fc="0.75", lw=0, transform=place, gid="histogram", zorder=0)
    )
    if ax.get_autoscaley_on():
        scale = ax.yaxis.get_transform()
        siblings = [panel for panel in ax.get_shared_y_axes().get_siblings(ax) if panel.lines]
        ranges = np.array([panel.dataLim.intervaly for panel in siblings])
        low, high = scale.transform(np.array([ranges.min(), ranges.max()]))
        limits = np.array([low - 2.2 * _FOOT * (high - low), high + 0.05 * (high - low)])
        if limits[0] < limits[1]:
            ax.set_ylim(*scale.inverted().transform(limits), auto=True)


def draw_numbers_at_risk(ax: Axes, times: Array, rows: dict[str, Array], name: str) -> None:
    """Below the axis, under a tick at each time. Overlaid curves that differ get a row each."""
    texts = [text for text in ax.texts if text.get_gid() == "at risk"]
    for earlier in texts:
        earlier.remove()
    tables = [*(_AT_RISK.get(ax, []) if texts else []), (name, times, rows)]
    _AT_RISK[ax] = tables
    if any(not np.array_equal(own, times) for _, own, _ in tables):
        # Counts at different times cannot share an axis.
        return
    if (
        len({str({label: list(counts) for label, counts in own.items()}) for _, _, own in tables})
        > 1
    ):
        rows = {
            ", ".join(filter(None, [curve or f"Curve {number}", label])): counts
            for number, (curve, _, own) in enumerate(tables, start=1)
            for label, counts in own.items()
        }
    ax.set_xticks(times)

    def write(text: str, line: int, time: float | None = None) -> None:
        is_label = time is None
        ax.annotate(
            text,
            (0 if time is None else time, 0),
            xycoords="axes fraction" if is_label else ax.get_xaxis_transform(),
            xytext=(-20 if is_label else 0, -42 - 11 * line),
            textcoords="offset points",
            ha="right" if is_label else "center",
            fontsize="small",
            annotation_clip=False,
            gid="at risk",
        )

    lines = rows if "" in rows else {"": np.zeros(0), **rows}
    for line, (label, counts) in enumerate(lines.items()):
        write(label or "At risk", line)
        for time, count in zip(times, counts, strict=False):
            write(f"{count:,}", line, time)


def share_view(axes: list[Axes], drawn: list[Axes] | None = None) -> None:
    """Give all panels the limits and labels of those that were `drawn` on."""
    drawn = drawn or axes
    x_label = drawn[0].get_xlabel()
    y_label = drawn[0].get_ylabel() or axes[0].get_ylabel()
    x_limits = drawn[0].get_xlim()
    limits = np.array([panel.get_ylim() for panel in drawn])
    for panel in axes:
        place = panel.get_subplotspec()
        is_first = panel is axes[0] or place is None or place.is_first_col()
        panel.set(xlabel=x_label, ylabel=y_label if is_first else "", xlim=x_limits)
        panel.xaxis.set_tick_params(labelbottom=True)
        panel.set_ylim(limits.min(), limits.max(), auto=None)
