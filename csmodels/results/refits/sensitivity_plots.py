"""The two figures of a sensitivity analysis."""

from __future__ import annotations

import textwrap
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from csmodels.results.curves import DoseResponse
from csmodels.results.reports import plotting
from csmodels.results.reports.drawing import Drawing, mark_null
from csmodels.results.reports.legends import add_legend

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from csmodels.results.refits.sensitivity import Sensitivity


def plot_levels(
    analysis: Sensitivity, ax: Any, drawing_of: Callable[[DoseResponse], Drawing]
) -> Figure:
    figure, axes = plotting.panels(ax, len(analysis._refits), sharex=True, sharey=True)
    drawn = []
    fitted = analysis._fitted_position()
    original = None
    if fitted is None and analysis._original._remembered is None:
        is_default = analysis._description.keys() & {"shown", "close-up"}
        doses = None if is_default else pd.DataFrame(analysis._doses)
        original = drawing_of(analysis._original.dose_response(doses, **analysis._timing()))
    for position, (panel, refit) in enumerate(zip(axes, analysis._refits, strict=True)):
        title = f"{refit.name} (fitted)" if position == fitted else refit.name
        panel.set_title(plotting.plain(textwrap.fill(title, 36)), fontsize="medium")
        if refit.curve is None:
            panel.text(0.5, 0.5, "No solution", ha="center", transform=panel.transAxes)
            continue
        drawing = drawing_of(refit.curve)
        drawing.draw(panel)
        if original is not None:
            original.draw_as_guide(panel, analysis._fitted_name())
        drawn.append((panel, drawing))
    for panel, drawing in drawn:
        drawing.draw_people(panel)
    shown = [panel for panel, _ in drawn]
    plotting.share_view(axes, shown)
    add_legend(shown[0])
    # The legend may have raised its panel's axis.
    plotting.share_view(axes, shown[:1])
    return figure


def plot_contrast(
    analysis: Sensitivity, pair: tuple[Any, Any], scale: str, ax: Any, alpha: float
) -> Figure:
    figure, (axes,) = plotting.panels(ax)
    table = analysis._last_contrast(pair, scale, alpha)
    levels = table.iloc[:, 0]
    varying = [
        name
        for name in analysis._refits[0].labels
        if not name.startswith(("level", "error_fraction", "error_variance", "slope_"))
        and table[name].nunique() > 1
    ]
    if len(varying) == 1:
        places = table[varying[0]]
        name = "bias slope" if varying[0] == "slope" else varying[0].replace("_", " ")
        axes.set_xlabel(plotting.plain(name[0].upper() + name[1:]))
    elif "error_variance" in table and not varying:
        places = table["error_variance"]
        name = (analysis._varied or analysis._original._spec.error_names)[0]
        axes.set_xlabel(f"Error variance of {plotting.plain(name)}")
    elif analysis._varied:
        places = levels
        axes.set_xlabel("Error variance, as a fraction of the observed")
    else:
        places = levels
        names = [plotting.plain(refit.name).replace(", ", "\n") for refit in analysis._refits]
        is_crowded = len(names) * max(len(name.partition("\n")[0]) for name in names) > 80
        slant: dict[str, Any] = {"rotation": 40, "ha": "right"} if is_crowded else {}
        axes.set_xticks(places, names, fontsize="small", **slant)
    # As lines, not a collection, so that the legend keeps clear of them.
    axes.plot([places, places], table[["ci_lower", "ci_upper"]].T.to_numpy(), color="black")
    axes.plot(places, table["estimate"], "o", color="black")
    as_fitted = analysis._fitted_contrast(pair, scale, alpha)
    fitted = analysis._fitted_labels().get(places.name)
    if fitted is None or ("slope" in table and analysis._fitted_position() is None):
        axes.axhline(as_fitted["estimate"], label="As fitted", **plotting.FITTED)
    else:
        marked: dict[str, Any] = plotting.FITTED | {"linestyle": ""}
        axes.plot([fitted] * 2, as_fitted[["ci_lower", "ci_upper"]].tolist(), color=marked["color"])
        axes.plot(
            fitted,
            as_fitted["estimate"],
            "D",
            label="As fitted",
            **marked,
        )
    axes.margins(y=0.12)
    mark_null(axes, scale)
    marks = [(place, "no solution") for place in places[table["status"] != "ok"]]
    crossing = analysis.null_crossing(*pair, scale, alpha=alpha)
    if crossing is not None:
        order = np.argsort(levels.to_numpy())
        place = np.interp(crossing, levels.iloc[order], places.iloc[order])
        marks.append((place, "interval crosses the null"))
    for place, text in marks:
        is_right = fitted is not None and fitted <= place < places.max()
        axes.axvline(place, color="0.4", linestyle=":", linewidth=1)
        axes.annotate(
            text,
            (place, 0.98),
            xycoords=axes.get_xaxis_transform(),
            xytext=(3 if is_right else -3, 0),
            textcoords="offset points",
            rotation=90,
            ha="left" if is_right else "right",
            va="top",
            fontsize="small",
        )
    first, second = map(plotting.settings, pair)
    axes.set_ylabel(plotting.plain(analysis._contrast_label(scale)))
    axes.set_title(f"{first} against {second}", fontsize="medium")
    add_legend(axes)
    return figure
