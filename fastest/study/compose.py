"""Several runs as one study, which prints, plots and saves like any other."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from fastest.core.axes import is_fixed_point
from fastest.study.histogram import Histogram
from fastest.study.result import (
    Entry,
    Name,
    Report,
    Setting,
    Study,
    StudyContents,
    contents_of,
    described,
    keyed,
    panels_of,
)
from fastest.study.score import Average, Details, Difference, Score, details


def picked(array: np.ndarray, at: Entry) -> np.ndarray:
    """An entry of an array, or its average. An array by row has no component to pick."""
    with np.errstate(all="ignore"):
        return array.mean() if at is None else np.atleast_1d(array)[at[: max(array.ndim, 1)]]


def mean_of(array: np.ndarray, at: Entry) -> float:
    """The mean of an output's averages, or of a row of them, without the steps at which it never had a value."""
    values = np.ravel(array if at is None else array[at[0]])
    return float(values[~np.isnan(values)].mean()) if not np.isnan(values).all() else math.nan


def require_entry(at: Entry, shape: tuple[int, ...], name: str) -> None:
    shape = shape or (1,)
    if at is not None and (len(at) > len(shape) or any(not -n <= i < n for i, n in zip(at, shape, strict=False))):
        raise ValueError(f"at must be an entry of the errors of estimator {name!r}, of shape {shape}; got {at}")


def caption_of(scores: Sequence[Score], at: Entry, row: str) -> str:
    """A caption that says which errors `at` selects."""
    row, is_vector = "step" if row == "time" else row, any(score.mse.ndim > 1 for score in scores)
    if at is None:
        return f"averaged over {'entries' if row == 'entry' else 'steps'}" + " and components" * is_vector
    steps, component = scores[0].steps, "".join(f", component {j}" for j in at[1:])
    if any(score.steps[at[0]] != steps[at[0]] for score in scores):
        return ("in each estimate's last row" if at[0] == -1 else f"in each estimate's row {at[0]}") + component
    seen = f", from the data up to step {steps[0] + at[0] % len(steps)}" * is_fixed_point(steps)
    return f"at {row} {steps[at[0]]}{component}{seen}"


def _pooled(scores: Sequence[Score], at: Entry) -> Histogram | None:
    pooled = []
    for index, score in enumerate(scores):
        if (histogram := details(score).histogram) is None:
            return None
        into = np.full(score.mse.shape or 1, index if at is None else -1)
        if at is not None:
            shape = into[at := at[: into.ndim]].shape
            into[at] = index * math.prod(shape) + np.arange(math.prod(shape)).reshape(shape)
        pooled.append(histogram.pooled(into.ravel()))
    scored, keys, counts = zip(*pooled, strict=True)
    return Histogram(max(scored), np.concatenate(keys), np.concatenate(counts))


def _swept_averages(more: Sequence[Details], at: Entry) -> dict[str, tuple[Average, float]]:
    """Of the outputs that all runs have. A row of one is averaged over its entries."""
    found = {}
    for name in (name for name in more[0].averages if all(name in each.averages for each in more)):
        pairs = [each.averages[name] for each in more]
        mean = np.array([mean_of(average.mean, at) for average, _ in pairs])
        stderr = np.array([whole if at is None else mean_of(average.stderr, at) for average, whole in pairs])
        found[name] = Average(mean, stderr), float(stderr.mean())
    return found


def _swept(scores: Sequence[Score], values: np.ndarray, at: Entry) -> Score:
    """A score with a row for each run. On average, `bias` is a root mean square, so mse = bias² + variance."""

    def rows(field: str) -> np.ndarray | None:
        arrays = [getattr(score, field) for score in scores]
        return None if any(array is None for array in arrays) else np.array([picked(array, at) for array in arrays])

    def errors(pairs: list[tuple[np.ndarray, float]]) -> np.ndarray:
        return np.array([average if at is None else picked(stderr, at) for stderr, average in pairs])

    more, differences = [details(score) for score in scores], {}
    for other in more[0].differences:
        if all(other in each.differences for each in more):
            pairs = [each.differences[other] for each in more]
            mean = np.array([picked(difference.mean, at) for difference, _ in pairs])
            stderr = errors([(difference.stderr, average) for difference, average in pairs])
            differences[other] = Difference(mean, stderr), float(stderr.mean())
    stderr = errors([(score.stderr, each.average_stderr) for score, each in zip(scores, more, strict=True)])
    with np.errstate(over="ignore"):
        bias = [np.sqrt(np.mean(abs(score.bias) ** 2)) if at is None else picked(score.bias, at) for score in scores]
    parts = {part: _swept([score.of(part) for score in scores], values, at) for part in more[0].parts}
    bands = [score.nees_band for score in scores if score.nees_band]
    return Score(
        mse=np.asarray(rows("mse")),
        stderr=stderr,
        predicted=rows("predicted"),
        bias=np.array(bias),
        variance=np.asarray(rows("variance")),
        steps=values,
        failed=sum(score.failed for score in scores),
        collapsed=sum(score.collapsed for score in scores),
        nees=rows("nees"),
        nees_band=max(bands, key=lambda band: band[1] - band[0]) if len(bands) == len(scores) else None,
        coverage=rows("coverage"),
        _details=Details(
            float(stderr.mean()), _pooled(scores, at), parts, more[0].components, differences, _swept_averages(more, at)
        ),
    )


def _joined(studies: Sequence[Study], contents: StudyContents) -> Study:
    first = studies[0]
    return Study(
        *contents._replace(
            report=contents.report._replace(runs=sum(contents_of(study).report.runs for study in studies))
        ),
        trajectories=max(study.trajectories for study in studies),
        steps=first.steps if all(study.steps == first.steps for study in studies) else None,
        seed=first.seed,
        seconds=sum(study.seconds for study in studies),
    )


def case_of(setting: Setting) -> str:
    """The name of the case that a point of a sweep belongs to: all its parameters but the first."""
    return described(dict(list(setting.items())[1:]))


def of_sweep(runs: Sequence[tuple[Setting, Study]], at: Entry, references: Mapping[str, np.ndarray]) -> Study:
    """A row for each value of the first parameter. An estimator need not be in every run.

    The runs' own references are reduced like their errors.
    """
    parameter, row = next(iter(runs[0][0])), contents_of(runs[0][1]).report.row
    found: dict[Name, dict[object, Score]] = {}
    curves: dict[Name, list[np.ndarray]] = {}
    for setting, run in runs:
        for name, score in run.items():
            require_entry(at, score.mse.shape, name)
            found.setdefault(keyed(case_of(setting), name), {})[setting[parameter]] = score
        for name, curve in run.references.items():
            curves.setdefault(keyed(case_of(setting), name), []).append(picked(curve, at))
    for key, by_value in found.items():
        if len({picked(score.mse, at).shape for score in by_value.values()}) > 1:
            raise ValueError(f"at must name a component too, since the size of {key!r} changes in the sweep")
    scores = {key: _swept(list(each.values()), np.array(list(each)), at) for key, each in found.items()}
    words = caption_of([score for _, run in runs for score in run.values()], at, row)
    report = Report(parameter=parameter, at=at, words=words)
    every = {key: np.array(curve) for key, curve in curves.items()} | dict(references)
    return _joined([run for _, run in runs], StudyContents(scores, every, report, (), runs))


def of_cases(cases: Mapping[str, Study]) -> Study:
    """Studies side by side, under the keys `study[case, name]`. Those of a case with an empty name keep their own."""
    scores, references, reports = dict[Name, Score](), dict[Name, np.ndarray](), []
    for outer, study in cases.items():
        for inner, panel in panels_of(study).items():
            case = ", ".join(filter(None, [outer, inner]))
            scores |= {keyed(case, name): score for name, score in panel.scores.items()}
            references |= {keyed(case, name): curve for name, curve in panel.references.items()}
            reports.append((case, panel.report))
    return _joined(list(cases.values()), StudyContents(scores, references, reports[0][1], reports))
