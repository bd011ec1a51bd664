"""From sums to scores."""

import math

import numpy as np

from fastest.kernels import moments
from fastest.kernels.steps.scoring import Key
from fastest.study.measures import MeasureOptions
from fastest.study.output import Layout
from fastest.study.score import Average, Details, Difference, Score
from fastest.study.tally import Averages, ErrorMoments, Sums


def _variance(sums: ErrorMoments, row: int) -> np.ndarray:
    """A row of variances. The errors were finite, so a NaN means an overflow."""
    values = sums.table[row]
    return np.where(np.isnan(values), np.inf, np.maximum(values, 0)) if sums.scored else values + np.nan


def _stderr(sums: ErrorMoments, row: int) -> np.ndarray:
    variance = _variance(sums, row)
    return np.sqrt(variance / (sums.scored - 1)) if sums.scored > 1 else variance + np.inf


def _mean(sums: ErrorMoments, row: int) -> np.ndarray:
    return sums.table[row, :-1] + (0.0 if sums.scored else np.nan)


def relative_stderr(total: Sums) -> float:
    """The largest standard error of an estimator's average MSE, as a share of that MSE."""

    def share(sums: ErrorMoments) -> float:
        mse = _variance(sums, moments.VARIANCE)[-1] + sums.table[moments.BIAS, -1] ** 2
        return _stderr(sums, moments.SQUARE_VARIANCE)[-1] / mse if mse else 0.0

    with np.errstate(all="ignore"):
        return float(np.max([share(sums) for key, sums in total.of.items() if key == Key("errors", key.name)]))


def _band(count: int, dimensions: int) -> tuple[float, float]:
    from scipy.special import chdtri

    low, high = chdtri(count * dimensions, [0.975, 0.025]) / count if count else (math.nan, math.nan)
    return float(low), float(high)


def _differences(total: Sums, name: str, part: str, shape: tuple[int, ...]) -> dict[str, tuple[Difference, float]]:
    found = {}
    for key, sums in total.of.items():
        if (key.measure, key.part) == ("differences", part) and name in (key.name, key.other):
            sign, other = (1, key.other) if key.name == name else (-1, key.name)
            mean, stderr = 0.0 + sign * _mean(sums, moments.BIAS), _stderr(sums, moments.VARIANCE)
            found[other] = Difference(mean.reshape(shape), stderr[:-1].reshape(shape)), float(stderr[-1])
    return found


def _average(sums: Averages, shape: tuple[int, ...]) -> tuple[Average, float]:
    count, mean, variance = sums.table
    stderr = np.where(count > 1, np.sqrt(np.maximum(variance, 0) / (count - 1)), np.inf)
    mean, stderr = (np.where(count > 0, a, np.nan) for a in (mean, stderr))
    return Average(mean[:-1].reshape(shape), stderr[:-1].reshape(shape)), float(stderr[-1])


@np.errstate(all="ignore")
def score_of(total: Sums, name: str, layout: Layout, options: MeasureOptions) -> Score:
    whole = total.of[Key("errors", name)]
    bias, variance = _mean(whole, moments.BIAS), _variance(whole, moments.VARIANCE)[:-1]
    if layout.is_complex:
        bias = bias + 1j * _mean(whole, moments.BIAS_IMAG)
    predicted, reported_count = _mean(whole, moments.PREDICTED) if layout.has_var else None, whole.scored
    if reported := total.of.get(Key("reported", name)):  # a fit gives no standard error at a bound
        predicted, reported_count = reported.table[0] / reported.table[1], reported.table[1]
    covered = total.of.get(Key("coverage", name))
    averages = {
        output: _average(total.of[Key("average", name, other=output)], (len(layout.steps), *shape))
        for output, shape in layout.others.items()
    }

    def score(part: str, components: tuple[int, ...], parts: dict[str, Score]) -> Score:
        shape = layout.grid[:1] if part else layout.shape

        def shaped(entries: np.ndarray) -> np.ndarray:
            return entries.reshape(layout.grid)[:, components].sum(axis=1) if part else entries.reshape(shape)

        stderr = _stderr(total.of[Key("errors", name, part)], moments.SQUARE_VARIANCE)
        nees, dimensions = total.of.get(Key("nees", name, part)), len(components) or layout.grid[1]
        histogram, differences = total.of.get(Key("quantiles", name, part)), _differences(total, name, part, shape)
        return Score(
            mse=shaped(variance + np.abs(bias) ** 2),
            stderr=stderr[:-1].reshape(shape),
            predicted=None if predicted is None else shaped(predicted),
            bias=np.sqrt(shaped(np.abs(bias) ** 2)) if part else shaped(bias),
            variance=shaped(variance),
            steps=np.array(layout.steps),
            failed=total.trajectories - whole.scored,
            collapsed=whole.collapsed,
            nees=nees and nees.table / reported_count,
            nees_band=nees and _band(whole.scored, dimensions * (1 + layout.is_complex)),
            coverage=covered and shaped(covered.table / (covered.scored * max(len(components), 1))),
            _details=Details(float(stderr[-1]), histogram, parts, components, differences, {} if part else averages),
        )

    return score("", (), {part: score(part, components, {}) for part, components in options.parts.items()})
