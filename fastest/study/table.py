"""A study as a table, for a terminal or a notebook."""

from html import escape
from typing import NamedTuple

import numpy as np

from fastest.study.compose import caption_of, mean_of, picked
from fastest.study.result import Entry, Panel, Study, contents_of, panels_of
from fastest.study.score import Score, details

Row = dict[str, str]  # cells by column; spaces about a user's name set it apart from our own


class Grid(NamedTuple):
    """Sections that show the same entry of their errors."""

    words: str  # the caption that says which
    columns: list[str]
    sections: dict[str, list[list[str]]]


def _number(value: float, digits: int = 4) -> str:
    return f"{value:#.{digits}g}".removesuffix(".")


def _shown(array: np.ndarray, at: Entry) -> float:
    return float(np.mean(picked(array, at)))


def _nees(score: Score, at: Entry) -> Row:
    if score.nees is None or score.nees_band is None:
        return {"NEES": "", "95% band": ""}
    nees, (low, high) = _shown(score.nees, at), score.nees_band
    verdict = "high " if nees > high else "low " if nees < low else ""
    return {"NEES": verdict + _number(nees), "95% band": f"{_number(low)} to {_number(high)}"}


def _averages(score: Score, at: Entry) -> Row:
    row = {}
    for name, ((mean, stderr), whole) in details(score).averages.items():
        margin = _number(whole if at is None else mean_of(stderr, at), 2)
        row["NIS" if name == "nis" else f"  {name}"] = f"{_number(mean_of(mean, at))} ± {margin}"
    return row


def _cells(score: Score, panel: Panel, at: Entry, tail: np.ndarray | None) -> Row:
    """Over the components of one row, the mean of their standard errors is an upper bound."""

    def stderr(array: np.ndarray, of_average: float) -> str:
        return _number(of_average if at is None else _shown(array, at), 2)

    more, first = details(score), next(iter(panel.scores))
    row = {"MSE": _number(_shown(score.mse, at)), "std. error": stderr(score.stderr, more.average_stderr)}
    row["predicted"] = "" if score.predicted is None else _number(_shown(score.predicted, at))
    if panel.report.bias:
        margin = _number(_shown(panel.bias_stderr(score), at), 2)
        row = {panel.report.bias: _number(_shown(score.bias, at)), "std. error": margin}
    for label, curve in panel.references.items():
        row[f"{label} "] = _number(_shown(curve, at)) if curve.shape == score.mse.shape else ""
    bias = abs(score.bias if at is None else picked(score.bias, at))
    row["|bias|"] = "" if panel.report.bias else _number(np.sqrt(np.mean(bias**2)), 2)
    row["variance"] = _number(_shown(score.variance, at))
    row[f"minus {first}"] = ""
    if first in more.differences:
        difference, of_average = more.differences[first]
        row[f"minus {first}"] = f"{_shown(difference.mean, at):+#.3g} ± {stderr(difference.stderr, of_average)}"
    row |= _nees(score, at)
    row["95% coverage"] = "" if score.coverage is None else f"{_shown(score.coverage, at):.2%}"
    return row | {"95% of |e|": "" if tail is None else _number(_shown(tail, at), 3)}


def _spelled(values: np.ndarray) -> list[str]:
    """A parameter's values, with the digits that tell them apart."""
    if values.dtype.kind == "f":
        for digits in range(6, 18):
            if len(set(texts := [f"{value:,.{digits}g}" for value in values])) == len(values):
                return texts
    return [f"{value:,}" if values.dtype.kind == "i" else str(value) for value in values.tolist()]


def _rows(panel: Panel, without_errors: bool = False) -> list[Row]:
    """A row for each estimator, or in a sweep for each estimator and value."""
    rows, parameter = [], panel.report.parameter
    for name, score in panel.scores.items():
        if without_errors and score.nees is None and not details(score).averages:
            continue
        tail = None if without_errors or details(score).histogram is None else score.quantile(0.95)
        for index, value in enumerate(_spelled(score.steps) if parameter else [""]):
            row, at = {"estimator": name, f" {parameter}": value}, (index,) if parameter else panel.report.at
            row |= _nees(score, at) if without_errors else _cells(score, panel, at, tail)
            row |= _averages(score, at)
            counts = {"failed": score.failed, "collapsed": score.collapsed}
            rows.append(row | {what: f"{count:,}" if count and not index else "" for what, count in counts.items()})
    return rows


def _grid(words: str, sections: dict[str, list[Row]]) -> Grid:
    """A grid of these rows, without the columns that are empty."""
    rows = [row for section in sections.values() for row in section]
    headings = dict.fromkeys(column for row in sorted(rows, key=len, reverse=True) for column in row)
    columns = [column for column in headings if column == "estimator" or any(row.get(column) for row in rows)]
    cells = {title: [[row.get(column, "") for column in columns] for row in rows] for title, rows in sections.items()}
    return Grid(words, [column.strip() for column in columns], cells)


@np.errstate(all="ignore")
def _grids(study: Study) -> list[Grid]:
    """A section for each case and part. The parts' units may differ, so their whole shows no errors."""
    found: dict[tuple[str, ...], dict[str, list[Row]]] = {}
    for case, panel in panels_of(study).items():
        shown, report = {part: panel.of(part) for part in panel.parts} or {"": panel}, panel.report
        first = next(iter(shown.values()))
        if report.parameter:  # release 0.1.0 kept no words
            words = report.words or ("on average" if report.at is None else f"at entry {list(report.at)}")
            words = words.replace(" and components", "") if panel.parts else words
        else:
            words = caption_of(list(first.scores.values()), first.report.at, report.row)
        rows = {part: _rows(each) for part, each in shown.items()}
        if panel.parts and (whole := _rows(panel, without_errors=True)):
            rows["all components"] = whole
        sections = found.setdefault((words, report.parameter, report.bias), {})
        sections |= {", ".join(filter(None, [case, part])): each for part, each in rows.items()}
    return [_grid(words, sections) for (words, *_), sections in found.items()]


def _counts(study: Study) -> list[int]:
    """The trajectories of each run."""
    contents = contents_of(study)
    return [run.trajectories for _, run in contents.runs] or [study.trajectories] * contents.report.runs


def _captions(study: Study, grids: list[Grid]) -> list[list[str]]:
    """The lines above each grid."""
    report, fewest = contents_of(study).report, min(_counts(study))
    runs = f"{report.runs} runs of " * (report.runs > 1) + f"{fewest:,} to " * (fewest < study.trajectories)
    steps = "" if study.steps is None else f" of {study.steps:,} step{'s' * (study.steps != 1)}"
    count = f"{study.trajectories:,} {'trajectory' if study.trajectories == 1 else 'trajectories'}"
    findings = [*report.findings, ""] if report.findings else []
    opening = [report.title, *[""] * bool(findings)] if report.title else []
    first = [*opening, *findings, f"{runs}{count}{steps}, seed {study.seed}; errors {grids[0].words}"]
    return [first, *([f"Errors {grid.words}"] for grid in grids[1:])]


def _footer(study: Study) -> str:
    rate = sum(_counts(study)) / max(study.seconds, 1e-9)
    millions = rate * (study.steps or 0) / 1e6
    steps = f", {millions:,.1f} million steps/s" if millions >= 1 else ""
    return f"{study.seconds:,.2f} s: {rate:,.0f} trajectories/s{steps}"


def _lines(grid: Grid) -> list[str]:
    indent = "  " * any(grid.sections)
    rows = [grid.columns, *(row for section in grid.sections.values() for row in section)]
    widths = [max(map(len, cells)) for cells in zip(*rows, strict=True)]

    def line(cells: list[str]) -> str:
        numbers = (cell.rjust(width) for cell, width in zip(cells[1:], widths[1:], strict=True))
        return indent + "  ".join([cells[0].ljust(widths[0]), *numbers]).rstrip()

    lines = [line(grid.columns), line(["-" * width for width in widths])]
    for title, section in grid.sections.items():
        lines += [*filter(None, [title]), *map(line, section)]
    return lines


def text(study: Study) -> str:
    grids = _grids(study)
    pairs = zip(_captions(study, grids), grids, strict=True)
    return "\n".join([*(line for caption, grid in pairs for line in (*caption, "", *_lines(grid), "")), _footer(study)])


def _markup(grid: Grid) -> str:
    def line(cells: list[str], tag: str) -> str:
        sides = ["left"] + ["right"] * (len(cells) - 1)
        pairs = zip(sides, map(escape, cells), strict=True)
        return "<tr>" + "".join(f'<{tag} style="text-align: {side}">{cell}</{tag}>' for side, cell in pairs) + "</tr>"

    body = []
    for title, section in grid.sections.items():
        if title:
            body.append(f'<tr><th colspan="{len(grid.columns)}" style="text-align: left">{escape(title)}</th></tr>')
        body += [line(row, "td") for row in section]
    return f"<table><thead>{line(grid.columns, 'th')}</thead><tbody>{''.join(body)}</tbody></table>"


def html(study: Study) -> str:
    def paragraph(lines: list[str]) -> str:
        return f"<p>{'<br>'.join(map(escape, lines))}</p>"

    grids = _grids(study)
    pairs = zip(_captions(study, grids), grids, strict=True)
    return "".join(paragraph(caption) + _markup(grid) for caption, grid in pairs) + paragraph([_footer(study)])
