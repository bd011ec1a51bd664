"""Draw the README's chart from the medians of some runs: python benchmarks/chart.py IMAGE RESULTS.json ..."""

import json
import statistics
import sys
from pathlib import Path

from matplotlib.figure import Figure

DYNAMAX, STATSMODELS = "times faster than dynamax", "times faster than statsmodels"
BARS = [  # the label, the case, and its figure
    ("256 airline fits, against statsmodels", "a_fit_for_each_series[airline]", "times statsmodels"),
    ("CO₂ likelihood, 53 states, against statsmodels", "co2[weekly-53-loglik-5]", STATSMODELS),
    ("CO₂ likelihood, 13 states, against statsmodels", "co2[monthly-13-loglik-5]", STATSMODELS),
    ("CO₂ smoother, 53 states, against statsmodels", "co2[weekly-53-smooth-3]", STATSMODELS),
    ("a whole study, against dynamax", "whole_study", "times dynamax"),
    ("a whole study, against NumPy", "whole_study", "times NumPy"),
    ("filter, 4 states, against dynamax", "batch[filter-(4, 2)]", DYNAMAX),
    ("a model for each trajectory, against dynamax", "batch[own-models-(4, 2)]", DYNAMAX),
    ("extended filter, against dynamax", "filter_means[heart_cell-extended-30]", "x dynamax"),
    ("particle filter, against NumPy", "the_growth_model", "x NumPy"),
    ("uneven times, against celerite2", "uneven_likelihood", "times faster than celerite2"),
    ("filter, 60 dense states, against statsmodels", "one_series[60-10-2000-filter-1.2]", STATSMODELS),
]


def figures(results):
    return {case["name"]: case["extra_info"] for case in json.loads(Path(results).read_text())["benchmarks"]}


def draw(image, *results):
    runs = [figures(path) for path in results]
    ratios = [statistics.median(run[f"test_{case}"][figure] for run in runs) for _, case, figure in BARS]
    figure = Figure(figsize=(8, 4.2), layout="constrained")
    ax = figure.subplots()
    bars = ax.barh([label for label, *_ in BARS], [ratio - 1 for ratio in ratios], left=1, height=0.6)
    ax.bar_label(bars, [f"{ratio:.2g}×" if ratio < 10 else f"{ratio:.0f}×" for ratio in ratios], padding=3)
    ax.axvline(1, color="black", linewidth=0.8)
    ax.set(xscale="log", xlim=(0.9, 2 * max(ratios)), xlabel="times faster, on two cores")
    ax.set_xticks([1, 3, 10, 30, 100], ["1×", "3×", "10×", "30×", "100×"])
    ax.invert_yaxis()
    ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(image, dpi=110)


if __name__ == "__main__":
    draw(*sys.argv[1:])
