"""A study as a figure: measured errors with their bands, against claimed errors and reference curves."""

import functools
import itertools
import math
import textwrap
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastest.core.arguments import Numbers, flag, integer
from fastest.core.axes import BAND, Axes, checked_axes, checked_label, is_fixed_point, positions
from fastest.study.result import Panel, Study, contents_of, panels_of
from fastest.study.score import Score, by_row, details

DASHED = {"linestyle": "--", "linewidth": 1.0, "zorder": 3}
MARKERS = "os^Dv<>p"  # hollow, and staggered or of falling size, so that curves which coincide can all be seen


def _named(line: Axes, is_text: bool = True) -> Axes:
    """Mark a line whose label is a user's name. Matplotlib would hide `_mine`, and typeset `$x$`."""
    line.fastest_label_is_text = is_text
    return line


def _is_named(line: Axes) -> bool:
    return getattr(line, "fastest_label_is_text", False)


def _legend_entries(ax: Axes) -> list[Axes]:
    usual = ax.get_legend_handles_labels()[0]
    lines = [line for line in ax.lines if line in usual or _is_named(line)]
    return lines + [other for other in usual if other not in lines]


def _legend(owner: Axes, entries: list[Axes], **options: object) -> None:
    legend = owner.legend(entries, ["name"] * len(entries), **options)
    for entry, text in zip(entries, legend.get_texts(), strict=True):
        text.set(text=entry.get_label(), parse_math=not _is_named(entry))


class Options(NamedTuple):
    db: bool
    component: int | None
    label: str | None
    rmse: bool
    claimed: bool


class Plotter:
    """Draws the panels of one study, in which each estimator keeps its colour and its marker."""

    def __init__(self, names: list[str], options: Options, colours: list[str]) -> None:
        self.names, (self.db, self.component, self.label, self.rmse, self.claimed) = names, options
        self.quantity = "RMSE" if self.rmse else "MSE"
        self.claim = f"claimed {self.quantity}"
        self.colours = dict(zip(names, colours, strict=False))

    def _curve(self, score: Score, values: np.ndarray) -> np.ndarray:
        values = by_row(score, values)[_order(score)]
        return values.mean(axis=1) if self.component is None or values.shape[1] == 1 else values[:, self.component]

    def _scaled(self, values: np.ndarray) -> np.ndarray:
        values = 10 * np.log10(values) if self.db else np.sqrt(values) if self.rmse else values
        return np.where(np.isfinite(values), values, np.nan)

    def _line(self, ax: Axes, panel: Panel, name: str, values: np.ndarray) -> np.ndarray:
        """Draw one estimator's curve, and return its x values."""
        x, index, count = _x_values(panel, panel.scores[name]), self.names.index(name), len(self.names)
        stride, is_sparse, words = max(len(x) // 8, 1), len(x) <= 25, panel.report.label(name)
        (line,) = ax.plot(
            x,
            np.where(np.isfinite(values), values, np.nan),
            label=words if self.label is None else self.label if count == 1 else f"{self.label}: {words}",
            color=self.colours.get(name),
            marker=MARKERS[index % len(MARKERS)] if count > 1 or is_sparse else None,
            markevery=None if is_sparse else (index * stride // count, stride),
            markersize=max(7.0 - 1.2 * index, 3.5) if is_sparse else 5.0,
            markerfacecolor="none",
        )
        self.colours[name] = _named(line, is_text=self.label is None or count > 1).get_color()
        return x

    def _band(self, ax: Axes, name: str, x: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
        if len(x) == 1:
            ax.vlines(x, low, high, color=self.colours[name], alpha=0.25, linewidth=6)
        else:
            ax.fill_between(x, low, high, color=self.colours[name], alpha=0.25, linewidth=0)

    def errors(self, ax: Axes, panel: Panel) -> None:
        from matplotlib.colors import to_rgb

        for name, score in panel.scores.items():
            mse = self._curve(score, score.mse)
            margin = BAND * self._curve(score, score.stderr)  # over components, an upper bound
            x = self._line(ax, panel, name, self._scaled(mse))
            low = np.maximum(mse - margin, mse / 10 if self.db else 0)  # in decibels, zero is infinitely far down
            self._band(ax, name, x, self._scaled(low), self._scaled(mse + margin))
            if self.claimed and score.predicted is not None:
                dark = tuple(0.65 * part for part in to_rgb(self.colours[name]))  # its own hue, yet visible on top
                predicted = self._scaled(self._curve(score, score.predicted))
                ax.plot(x, predicted, color=dark, marker="_" if len(x) == 1 else None, **DASHED)
        is_new = self.claim not in ax.get_legend_handles_labels()[1]
        if self.claimed and is_new and any(score.predicted is not None for score in panel.scores.values()):
            ax.plot([], [], color="0.2", label=self.claim, **DASHED)
        self._references(ax, panel, self._scaled)
        component = "" if self.component is None else f" of component {self.component}"
        ax.set_ylabel(self.quantity + component + ", dB" * self.db)

    def beside(self, ax: Axes, panel: Panel, name: str) -> None:
        """Add the other estimators, faintly, to the errors of one, and say whose claim that is."""
        for line in ax.lines:
            if line.get_linestyle() == DASHED["linestyle"] and len(x := line.get_xdata()):
                middle, look = len(x) // 2, {"color": line.get_color(), "fontsize": "small", "ha": "center"}
                place = x[middle], np.nanmin(line.get_ydata()[len(x) // 3 : -(len(x) // 3) or None])
                ax.annotate("its claim", place, (0, -10), textcoords="offset points", **look)
                ax.margins(y=0.09)
        for other, score in panel.scores.items():
            if other != name:
                curve = self._scaled(self._curve(score, score.mse))
                ax.plot(_x_values(panel, score), curve, color=self.colours.get(other), alpha=0.3, linewidth=1, zorder=1)

    def _references(self, ax: Axes, panel: Panel, scaled: Callable[[np.ndarray], np.ndarray]) -> None:
        for (name, curve), style in zip(panel.references.items(), itertools.cycle([":", "-."])):
            for score in [score for score in panel.scores.values() if score.mse.shape == curve.shape][:1]:
                x, values = _x_values(panel, score), scaled(self._curve(score, curve))
                marker = "_" if len(x) == 1 else None
                look = {"color": "black", "linestyle": style, "linewidth": 1.3, "marker": marker, "zorder": 4}
                _named(*ax.plot(x, values, label=name, **look))

    def bias(self, ax: Axes, panel: Panel) -> None:
        for name, score in panel.scores.items():
            bias, margin = self._curve(score, score.bias), BAND * self._curve(score, panel.bias_stderr(score))
            self._band(ax, name, self._line(ax, panel, name, bias), bias - margin, bias + margin)
        self._references(ax, panel, np.asarray)
        ax.set_ylabel(panel.report.bias)

    def nees(self, ax: Axes, panel: Panel) -> None:
        for name, score in panel.scores.items():
            if score.nees is not None:
                self._line(ax, panel, name, self._curve(score, score.nees))
        for band in {score.nees_band for score in panel.scores.values() if score.nees_band}:
            ax.axhspan(*band, color="0.5", alpha=0.2, linewidth=0)
        ax.set_ylabel("NEES, and its 95% band")

    def coverage(self, ax: Axes, panel: Panel) -> None:
        for name, score in panel.scores.items():
            if score.coverage is not None:
                self._line(ax, panel, name, 100 * self._curve(score, score.coverage))
        margin = 100 * BAND * np.sqrt(0.95 * 0.05 / panel.trajectories)  # of an honest estimator's share, at one entry
        ax.axhspan(95 - margin, min(95 + margin, 100), color="0.5", alpha=0.2, linewidth=0)
        ax.axhline(95, color="black", linewidth=0.8)
        ax.set_ylabel("coverage of the 95% interval, %")

    def average(self, ax: Axes, panel: Panel, output: str) -> None:
        """The entries of an output are averaged."""
        for name, score in panel.scores.items():
            if output in details(score).averages:
                mean, stderr = (by_row(score, a)[_order(score)].mean(axis=1) for a in score.average(output))
                self._band(ax, name, self._line(ax, panel, name, mean), mean - BAND * stderr, mean + BAND * stderr)
        ax.set_ylabel("NIS" if output == "nis" else panel.report.label(output), parse_math=False)

    def differences(self, ax: Axes, panel: Panel) -> None:
        """Beside far larger differences, the axis is linear only about as far as the smallest reaches."""
        first, reaches = next(iter(panel.scores)), []
        for name, score in panel.scores.items():
            if first in details(score).differences and (name in panel.report.apart or not panel.report.apart):
                mean, stderr = (self._curve(score, array) for array in details(score).differences[first][0])
                self._band(ax, name, self._line(ax, panel, name, mean), mean - BAND * stderr, mean + BAND * stderr)
                reaches += [reach] if 0 < (reach := np.max(abs(mean) + BAND * stderr)) < np.inf else []
        if reaches and max(reaches) > 20 * min(reaches):
            ax.set_yscale("symlog", linthresh=10 ** np.round(np.log10(min(reaches))), linscale=2)
        ax.axhline(0, color="black", linewidth=0.8)
        ax.set_ylabel(f"MSE minus that of {panel.report.label(first)}", parse_math=False)


def _order(score: Score) -> np.ndarray:
    """The rows from left to right. A sweep's numbers may come in any order, while its words keep theirs."""
    return np.arange(len(score.steps)) if score.steps.dtype.kind == "U" else np.argsort(score.steps, kind="stable")


def _x_values(panel: Panel, score: Score) -> np.ndarray:
    steps, report = score.steps[_order(score)], panel.report
    if report.parameter:
        return steps
    return np.array(report.times)[positions(steps)] if report.row == "time" else positions(steps)


def _label_axis(ax: Axes, panel: Panel) -> None:
    report, first = panel.report, next(iter(panel.scores.values()))
    fixed = all(is_fixed_point(score.steps) for score in panel.scores.values())
    name = report.parameter or (f"last {report.row} observed" if fixed else report.row)
    ax.set_xlabel(report.label(name), parse_math=False)
    for text in ax.get_xticklabels() if first.steps.dtype.kind == "U" else ():
        text.set_parse_math(False)
    if report.log_x:
        ax.set_xscale("log")
        if len(first.steps) <= 7:
            ax.set_xticks(first.steps, [f"{value:,g}" for value in first.steps])
            ax.set_xticks([], minor=True)
    elif _x_values(panel, first).dtype.kind == "i":
        ax.locator_params(axis="x", integer=True)
    ax.grid(alpha=0.25)


class View(NamedTuple):
    """What one pair of axes shows."""

    drawing: Callable[[Plotter, Axes, Panel], None]
    case: str
    part: str
    panel: Panel
    alone: str = ""  # the estimator that it is about, if only one
    whole: Panel | None = None  # then, the panel to show behind it

    @property
    def title(self) -> str:
        label = self.panel.report.label
        return ", ".join(filter(None, [label(self.case), self.part, self.alone and label(self.alone)]))


def _set_apart(views: list[View]) -> list[View]:
    """Where more than two estimators share a panel of errors, those that are `apart` move to later ones."""
    shared, single = [], []
    for view in views:
        scores = view.panel.scores
        apart = view.panel.report.apart if view.drawing is Plotter.errors and len(scores) > 2 else ()
        if rest := {name: score for name, score in scores.items() if name not in apart}:
            shared.append(view._replace(panel=view.panel._replace(scores=rest)))
        for name in filter(scores.__contains__, apart):
            panel = view.panel._replace(scores={name: scores[name]})
            single.append(view._replace(panel=panel, alone=name, whole=view.panel if rest else None))
    return shared + single


def _views(panels: dict[str, Panel], by_part: bool, may_add: bool) -> list[View]:
    """The errors first. NEES and coverage have no units, so they are of the whole."""
    parts = [(case, part, panel.of(part)) for case, panel in panels.items() for part in panel.parts if by_part]
    parts += [(case, "", panel) for case, panel in panels.items() if not (by_part and panel.parts)]
    views = [View(Plotter.bias if each[2].report.bias else Plotter.errors, *each) for each in parts]
    views = _set_apart(views) if may_add else views
    views += [
        View(Plotter.differences, *each) for each in parts if details(next(iter(each[2].scores.values()))).differences
    ]
    for field, drawing in {"nees": Plotter.nees, "coverage": Plotter.coverage}.items():
        for case, panel in panels.items():
            if any(getattr(score, field) is not None for score in panel.scores.values()):
                views.append(View(drawing, case, "", panel))
    outputs = {
        case: {a for score in panel.scores.values() for a in details(score).averages} for case, panel in panels.items()
    }
    for output in sorted(set().union(*outputs.values())):
        drawing = functools.partial(Plotter.average, output=output)
        views += [View(drawing, case, "", panel) for case, panel in panels.items() if output in outputs[case]]
    return views


def _share_scales(axes: list[Axes], views: list[View]) -> None:
    """Panels that show the same quantity against the same axis are there to be compared."""
    groups: dict[object, list[Axes]] = {}
    for ax, view in zip(axes, views, strict=True):
        key = view.drawing, view.part, view.panel.report.words, ax.get_xlabel(), bool(view.alone)
        groups.setdefault(key, []).append(ax)
    for group in groups.values():
        lows, highs = zip(*(ax.get_ylim() for ax in group), strict=True)
        flattens = views[axes.index(group[0])].drawing is Plotter.differences and max(highs) > 10 * min(highs)
        for ax in group if len(group) > 1 and not flattens else ():
            ax.set_ylim(min(lows), max(highs))


def draw(study: Study, ax: Axes, db: Numbers, component: Numbers, label: Numbers, rmse: bool, claimed: bool) -> Axes:
    contents = contents_of(study)
    report, panels, label = contents.report, panels_of(study), checked_label(label)
    db = report.db if db is None else flag("db", db)
    if component is not None:
        size = min(by_row(score, score.mse).shape[1] for score in study.values())
        component = integer("component", component, most=size - 1)
    views = _views(panels, component is None, ax is None)
    errors = [view for view in views if view.drawing in (Plotter.errors, Plotter.bias)]
    if ax is not None and np.array(ax, dtype=object).size != len(views):
        views = errors
    axes = checked_axes(ax, len(views))
    names = list(dict.fromkeys(name for panel in panels.values() for name in panel.scores))
    options = Options(db, component, label, rmse, claimed)
    plotter = Plotter(names, options, [f"C{i}" for i in range(len(names) * (len(axes) > 1 and ax is None))])
    for each, view in zip(axes, views, strict=True):
        with np.errstate(all="ignore"):
            view.drawing(plotter, each, view.panel)
            if view.whole:
                plotter.beside(each, view.whole, view.alone)
        _label_axis(each, view.panel)
        if view.title:
            each.set_title(
                textwrap.fill(view.title, 46) if len(axes) > 1 and ax is None else view.title,
                fontsize="medium",
                parse_math=False,
            )
    figure = axes[0].figure
    if ax is None and len(axes) > 1:
        _share_scales(axes, views)
        lines = list({line.get_label(): line for each in axes for line in _legend_entries(each)}.values())
        lines.sort(key=lambda line: line.get_label() == plotter.claim)
        rows = math.ceil(sum(len(line.get_label()) + 9 for line in lines) / (12 * figure.get_figwidth()))
        columns = math.ceil(len(lines) / rows)
        _legend(figure, lines, loc="outside lower center", ncols=columns, frameon=False)
    else:
        beside = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False} if ax is None else {}
        for each in axes[: len(errors)]:
            _legend(each, _legend_entries(each), fontsize="small", **beside)
    if ax is None and report.title:
        figure.suptitle(
            textwrap.fill(report.title, int(11 * figure.get_figwidth())), fontsize="medium", parse_math=False
        )
    return axes[0] if len(axes) == 1 else np.array(axes)
