"""Renew the published figures from the medians of whole runs: python benchmarks/report.py RESULTS.json ...

This writes the README's table and its chart, and each table of docs/benchmarks.md. There a table stands between
`<!-- LAYOUT: TEST ... -->` and `<!-- end -->`, and shows all the cases of the tests that it names. The layout `grid`
has a row for each case and a column for each figure, and `list` has a row for each figure.
"""

import json
import re
import statistics
import sys
from pathlib import Path
from typing import NamedTuple

from harness import Figure
from matplotlib import figure as plots

ROOT = Path(__file__).parents[1]
TABLE = re.compile(r"(<!-- (grid|list|headlines):?([\w\s]*?) -->\n).*?(<!-- end -->)", re.DOTALL)
VECTORS = {"avx512f": "AVX-512", "avx2": "AVX2"}

HEADLINES = [  # the README's rows: the words, the case, and the peers
    ("your own Huber filter: 4,096 trajectories of 200 steps, 4 states", "a_step[huber]", ["JAX", "plain Numba"]),
    ("a whole study: 50,000 trajectories of 200 steps", "whole_study", ["NumPy", "dynamax"]),
    ("a fit for each of 256 series: the airline model", "a_fit_for_each_series[airline]", ["statsmodels", "rustima"]),
    ("weekly CO₂ with its gaps, trend and season, 53 states: likelihood", "co2[weekly-53-loglik]", ["statsmodels"]),
    ("the same, smoothed", "co2[weekly-53-smooth]", ["statsmodels"]),
    ("filtering 4,096 trajectories of 1,000 steps, 4 states", "batch[filter-(4, 2)]", ["dynamax", "statsmodels"]),
]
BARS = [  # the chart's: the words, the case, and the peer
    ("256 airline fits", "a_fit_for_each_series[airline]", "statsmodels"),
    ("CO₂ likelihood, 53 states", "co2[weekly-53-loglik]", "statsmodels"),
    ("CO₂ likelihood, 13 states", "co2[monthly-13-loglik]", "statsmodels"),
    ("CO₂ smoother, 53 states", "co2[weekly-53-smooth]", "statsmodels"),
    ("your own Huber filter", "a_step[huber]", "JAX"),
    ("a whole study", "whole_study", "dynamax"),
    ("a whole study", "whole_study", "NumPy"),
    ("filter, 4 states", "batch[filter-(4, 2)]", "dynamax"),
    ("a model for each trajectory", "batch[own-models-(4, 2)]", "dynamax"),
    ("the same with gaps", "batch[own-models-and-gaps-(4, 2)]", "dynamax"),
    ("extended filter", "filter_means[heart_cell-extended]", "dynamax"),
    ("particle filter", "the_growth_model", "NumPy"),
    ("uneven times", "uneven_likelihood", "celerite2"),
    ("filter, 60 dense states", "one_series[large-filter]", "statsmodels"),
]


class Case(NamedTuple):
    title: str
    figures: dict[str, Figure]  # by label

    @property
    def milliseconds(self):
        return number(self.figures["time"].value) if "time" in self.figures else ""

    @property
    def others(self):
        return [figure for label, figure in self.figures.items() if label != "time"]


def read(paths):
    """The cases by name, without `test_`."""
    titles, runs = {}, {}
    for path in paths:
        for case in json.loads(Path(path).read_text("utf-8"))["benchmarks"]:
            titles[name := case["name"].removeprefix("test_")] = case["extra_info"]["title"]
            for figure in case["extra_info"].get("figures", []):
                runs.setdefault(name, {}).setdefault(figure["label"], []).append(Figure(**figure))

    def median(figures):
        return figures[-1]._replace(value=statistics.median(figure.value for figure in figures))

    return {name: Case(titles[name], {k: median(v) for k, v in found.items()}) for name, found in runs.items()}


def number(value):
    """Three digits below 3, where goals lie close together, and two or more above."""
    return f"{value:.2f}" if value < 3 else f"{value:.1f}" if value < 20 else f"{value:,.0f}"


def measured(figure):
    plain = f"{figure.value:,.0f}" if figure.value == round(figure.value) else f"{figure.value:.3f}"
    text = number(figure.value) if figure.unit else plain
    text += f" {figure.unit}" if figure.unit.isalpha() else figure.unit
    return f"**{text}**" if figure.misses_goal else text


def limits(figure):
    return [f"{figure.sign} {limit:,g}" if figure.sign else "" for limit in (figure.goal, figure.guard)]


def markdown(header, rows):
    return "".join(f"| {' | '.join(row)} |\n" for row in [header, ["---"] * len(header), *rows])


def as_list(cases):
    rows = [
        [*(["", ""] if i else [case.title, case.milliseconds]), figure.label, measured(figure), *limits(figure)]
        for case in cases
        for i, figure in enumerate(case.others)
    ]
    return markdown(["Work", "ms", "Figure", "Measured", "Goal", "Guard"], rows)


def as_grid(cases):
    def cell(figure):
        if figure is None or not figure.sign:
            return measured(figure) if figure else ""
        distinct = "; ".join(f"{limit:,g}" for limit in dict.fromkeys((figure.goal, figure.guard)))
        return f"{measured(figure)} ({figure.sign} {distinct})"

    labels = list(dict.fromkeys(figure.label for case in cases for figure in case.others))
    header = ["Work", "ms", *(label[0].upper() + label[1:] for label in labels)]
    rows = [[case.title, case.milliseconds, *(cell(case.figures.get(label)) for label in labels)] for case in cases]
    if not any(case.milliseconds for case in cases):
        header, *rows = ([row[0], *row[2:]] for row in [header, *rows])
    return markdown(header, rows)


def headlines(cases, machine):
    def leads(case, peers):
        found = {peer: case.figures.get(f"lead over {peer}") for peer in peers}  # some peers are optional
        return ", ".join(f"{number(figure.value)}× {peer}" for peer, figure in found.items() if figure)

    rows = [[words, cases[name].milliseconds, leads(cases[name], peers)] for words, name, peers in HEADLINES]
    return markdown([f"On {machine}, in float64", "ms", "Lead"], rows)


def renewed(page, cases, shown, machine):
    """The page with new tables. The names of the cases in them are added to `shown`."""

    def table(match):
        opening, layout, tests, closing = match.groups()
        names = []
        for test in tests.split():
            if not (found := [name for name in cases if name.partition("[")[0] == test]):
                print(f"The results have no test_{test}, so its table stays as it is.")
                return match[0]
            names += found
        shown.update(names)
        if layout == "headlines":
            return f"{opening}\n{headlines(cases, machine)}\n{closing}"
        return f"{opening}\n{(as_grid if layout == 'grid' else as_list)([cases[name] for name in names])}\n{closing}"

    return TABLE.sub(table, page)


def chart(cases):
    ratios = [cases[name].figures[f"lead over {peer}"].value for _, name, peer in BARS]
    figure = plots.Figure(figsize=(8, 4.7), layout="constrained")
    ax = figure.subplots()
    labels = [f"{words}, against {peer}" for words, _, peer in BARS]
    bars = ax.barh(labels, [ratio - 1 for ratio in ratios], left=1, height=0.6)
    ax.bar_label(bars, [f"{ratio:.1f}×" if ratio < 10 else f"{ratio:.0f}×" for ratio in ratios], padding=3)
    ax.axvline(1, color="black", linewidth=0.8)
    ax.set(xscale="log", xlim=(0.9 * min(1, *ratios), 2 * max(ratios)), xlabel="times faster, on two cores")
    ax.set_xticks([1, 3, 10, 30, 100], ["1×", "3×", "10×", "30×", "100×"])
    ax.invert_yaxis()
    ax.spines[["top", "right"]].set_visible(False)
    return figure


def main(paths):
    cases, shown = read(paths), set()
    pages = [ROOT / "docs" / "benchmarks.md", ROOT / "README.md"]
    cpu = json.loads(Path(paths[0]).read_text("utf-8"))["machine_info"]["cpu"]
    vectors = next((name for flag, name in VECTORS.items() if flag in cpu.get("flags", ())), cpu["arch"])
    texts = [renewed(page.read_text("utf-8"), cases, shown, f"{cpu['count']} cores with {vectors}") for page in pages]
    chart(cases).savefig(ROOT / "docs" / "images" / "speed.png", dpi=110)
    for page, text in zip(pages, texts, strict=True):
        page.write_text(text, "utf-8")
    for name in sorted(cases.keys() - shown):
        print(f"No table shows test_{name}.")


if __name__ == "__main__":
    main(sys.argv[1:])
