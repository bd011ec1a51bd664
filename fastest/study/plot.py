"""A study as a figure: measured errors with their bands, against predicted errors and reference curves."""

import itertools
import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np

from fastest.core.arguments import flag, integer
from fastest.core.axes import BAND, checked_axes, is_fixed_point, positions

if TYPE_CHECKING:
    from fastest.study.result import Panel, Report, Study

DASHED = {"linestyle": "--", "linewidth": 1.0, "zorder": 3}


def _panel(ax: Any, panel: "Panel", report: "Report", db: bool, component: int | None, colours: dict[str, Any]) -> None:
    from matplotlib.colors import to_rgb

    def curve(values: np.ndarray) -> np.ndarray:
        values = values.reshape(len(values), -1)
        return values.mean(axis=1) if component is None else values[:, component]

    def scaled(values: np.ndarray) -> np.ndarray:
        values = 10 * np.log10(values) if db else values
        return np.where(np.isfinite(values), values, np.nan)

    for name, score in panel.scores.items():
        x, mse = positions(score.steps), curve(score.mse)
        margin = BAND * curve(score.stderr)  # over components, this is an upper bound, whatever their correlation
        marker = "o" if len(x) <= 25 else None
        (line,) = ax.plot(x, scaled(mse), marker=marker, markersize=3.5, label=name, color=colours.get(name))
        colours[name] = line.get_color()
        low = np.maximum(mse - margin, mse / 10 if db else 0)  # in decibels, zero is infinitely far down
        ax.fill_between(x, scaled(low), scaled(mse + margin), color=colours[name], alpha=0.25, linewidth=0)
        if score.predicted is not None:
            dark = tuple(0.55 * part for part in to_rgb(colours[name]))  # its own hue, yet visible on top of it
            ax.plot(x, scaled(curve(score.predicted)), color=dark, marker="_" if len(x) == 1 else None, **DASHED)
    if any(score.predicted is not None for score in panel.scores.values()):
        ax.plot([], [], color="0.2", label="predicted", **DASHED)
    x = positions(next(iter(panel.scores.values())).steps)
    for (name, values), style in zip(panel.references.items(), itertools.cycle([":", "-."])):
        ax.plot(x, scaled(curve(values)), color="black", linestyle=style, linewidth=1.3, label=name)
    fixed = all(is_fixed_point(score.steps) for score in panel.scores.values())
    ax.set_xlabel(report.parameter or ("last step observed" if fixed else "step"))
    ax.set_ylabel("MSE" + ("" if component is None else f" of component {component}") + ", dB" * db)
    if report.log_x:
        ax.set_xscale("log")
    elif x.dtype.kind == "i":
        ax.locator_params(axis="x", integer=True)
    ax.grid(alpha=0.25)


def draw(study: "Study", ax: Any, db: Any, component: Any) -> Any:
    report, panels = study._report, study._panels()
    db = report.db if db is None else flag("db", db)
    if component is not None:
        component = integer("component", component, most=min(score.mse[0].size for score in study.values()) - 1)
    axes, colours = checked_axes(ax, len(panels)), dict[str, Any]()
    for each, (case, panel) in zip(axes, panels.items(), strict=True):
        with np.errstate(all="ignore"):
            _panel(each, panel, report, db, component, colours)
        if case:
            each.set_title(case, fontsize="medium")
    figure = axes[0].figure
    if ax is None and len(axes) > 1:
        labelled = {line.get_label(): line for each in axes for line in each.get_legend_handles_labels()[0]}
        figure.legend(
            labelled.values(), labelled, loc="outside lower center", ncols=min(len(labelled), 4), frameon=False
        )
    else:
        beside = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False} if ax is None else {}
        for each in axes:
            each.legend(fontsize="small", **beside)
    if ax is None and report.title:
        figure.suptitle(textwrap.fill(report.title, int(11 * figure.get_figwidth())), fontsize="medium")
    return axes[0] if len(axes) == 1 else np.array(axes)
