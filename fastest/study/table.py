"""A study as a table, for a terminal or a notebook."""

from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from fastest.study.result import Panel, Report, Study

Row = dict[str, str]  # cells by column


def _number(value: Any, digits: int = 4) -> str:
    return "" if value is None else f"{value:#.{digits}g}".removesuffix(".")


def _rows(panel: "Panel", report: "Report") -> list[Row]:
    """A row for each estimator, or in a sweep for each estimator and value."""
    rows = []
    for name, score in panel.scores.items():
        for at in range(len(score.steps)) if report.parameter else [report.at]:
            figures = score._figures(at)
            row = {"estimator": name}
            if report.parameter:
                row[report.parameter] = f"{score.steps[at]:,g}"
            row |= {"MSE": _number(figures.mse), "std. error": _number(figures.stderr, 2)}
            row["predicted"] = _number(figures.predicted)
            for label, curve in panel.references.items():
                if curve.shape == score.mse.shape:
                    row[label] = _number(np.mean(curve if at is None else curve[at]))
            row |= {"|bias|": _number(abs(figures.bias), 2), "variance": _number(figures.variance)}
            row["failed"] = f"{score.failed:,}" if score.failed and not (report.parameter and at) else ""
            rows.append(row)
    return rows


def _grid(study: "Study") -> tuple[list[str], dict[str, list[list[str]]]]:
    """The headings of the columns that hold anything, and each case's cells."""
    cases = {case: _rows(panel, study._report) for case, panel in study._panels().items()}
    rows = [row for part in cases.values() for row in part]
    headings = dict.fromkeys(column for row in sorted(rows, key=len, reverse=True) for column in row)
    columns = [column for column in headings if column == "estimator" or any(row.get(column) for row in rows)]
    return columns, {
        case: [[row.get(column, "") for column in columns] for row in part] for case, part in cases.items()
    }


def _caption(study: "Study") -> list[str]:
    report = study._report
    runs = f"{report.runs} runs of " if report.runs > 1 else ""
    steps = "" if study.steps is None else f" of {study.steps:,} step{'s' * (study.steps != 1)}"
    if report.at is not None:
        entry = "the last row" if report.at[0] == -1 else f"row {report.at[0]}"
        entry = "at " + ", component ".join([entry, *map(str, report.at[1:])])
    else:
        entry = "averaged over steps" + " and components" * any(score.mse.ndim > 1 for score in study.values())
    count = f"{study.trajectories:,} {'trajectory' if study.trajectories == 1 else 'trajectories'}"
    return [*filter(None, [report.title]), f"{runs}{count}{steps}, seed {study.seed}; errors {entry}"]


def _footer(study: "Study") -> list[str]:
    rate = study._report.runs * study.trajectories / max(study.seconds, 1e-9)
    millions = rate * (study.steps or 0) / 1e6
    steps = f", {millions:,.1f} million steps/s" if millions >= 1 else ""
    return [*study._report.findings, f"{study.seconds:,.2f} s: {rate:,.0f} trajectories/s{steps}"]


def text(study: "Study") -> str:
    columns, cases = _grid(study)
    indent = "  " * any(cases)
    rows = [columns, *(row for part in cases.values() for row in part)]
    widths = [max(map(len, cells)) for cells in zip(*rows, strict=True)]

    def line(cells: list[str]) -> str:
        numbers = (cell.rjust(width) for cell, width in zip(cells[1:], widths[1:], strict=True))
        return indent + "  ".join([cells[0].ljust(widths[0]), *numbers]).rstrip()

    lines = [line(columns), line(["-" * width for width in widths])]
    for case, part in cases.items():
        lines += [*filter(None, [case]), *map(line, part)]
    return "\n".join([*_caption(study), "", *lines, "", *_footer(study)])


def html(study: "Study") -> str:
    columns, cases = _grid(study)

    def line(cells: list[str], tag: str) -> str:
        sides = ["left"] + ["right"] * (len(cells) - 1)
        pairs = zip(sides, map(escape, cells), strict=True)
        return "<tr>" + "".join(f'<{tag} style="text-align: {side}">{cell}</{tag}>' for side, cell in pairs) + "</tr>"

    def paragraph(lines: list[str]) -> str:
        return f"<p>{'<br>'.join(map(escape, lines))}</p>"

    body = []
    for case, part in cases.items():
        if case:
            body.append(f'<tr><th colspan="{len(columns)}" style="text-align: left">{escape(case)}</th></tr>')
        body += [line(row, "td") for row in part]
    grid = f"<table><thead>{line(columns, 'th')}</thead><tbody>{''.join(body)}</tbody></table>"
    return paragraph(_caption(study)) + grid + paragraph(_footer(study))
