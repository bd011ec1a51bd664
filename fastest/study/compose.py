"""Several runs as one study, which prints, plots and saves like any other. Sweep first, then gather cases."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from fastest.study.result import Report, Study
from fastest.study.score import Score


def _joined(parts: Sequence[Study], scores: dict[Any, Score], references: dict[Any, Any], report: Report) -> Study:
    first = parts[0]
    steps = first.steps if all(part.steps == first.steps for part in parts) else None
    report = report._replace(runs=sum(part._report.runs for part in parts))
    seconds = sum(part.seconds for part in parts)
    return Study(scores, first.trajectories, steps, first.seed, seconds, _references=references, _report=report)


def _entry(at: int | tuple[int, ...] | None) -> tuple[int, ...] | None:
    return (at,) if isinstance(at, int) else at


def sweep(parameter: str, runs: Mapping[Any, Study], *, at: int | tuple[int, ...] | None = None) -> Study:
    """Runs, keyed by the value of a parameter, as a study with a row for each value.

    Each run gives its entry `at`, a row or (row, component), or else its average. An estimator need not be in
    every run. `study[name].steps` holds the values at which it was.
    """
    scores = {}
    for name in dict.fromkeys(name for run in runs.values() for name in run):
        found = {value: run[name] for value, run in runs.items() if name in run}
        figures = [score._figures(at) for score in found.values()]
        arrays: list[Any] = [None if None in column else np.array(column) for column in zip(*figures, strict=True)]
        mse, stderr, predicted, bias, variance = arrays
        failed = sum(score.failed for score in found.values())
        scores[name] = Score(mse, stderr, predicted, bias, variance, np.array(list(found)), failed, stderr.mean())
    return _joined(list(runs.values()), scores, {}, Report(parameter=parameter, at=_entry(at)))


def cases(parts: Mapping[str, Study]) -> Study:
    """Runs, or sweeps, side by side: each has a section of the table and a panel of the plot.

    The keys are `study[case, name]`. Findings and references are kept; the rest is presented like the first part.
    """
    scores = {(case, name): score for case, part in parts.items() for name, score in part.items()}
    references = {(case, name): curve for case, part in parts.items() for name, curve in part._references.items()}
    studies = list(parts.values())
    findings = tuple(line for part in studies for line in part._report.findings)
    return _joined(studies, scores, references, studies[0]._report._replace(findings=findings))


def present(
    study: Study,
    *,
    references: Mapping[str, Any] | None = None,
    findings: Iterable[str] = (),
    at: int | tuple[int, ...] | None = None,
    db: bool | None = None,
    log_x: bool | None = None,
    title: str | None = None,
) -> Study:
    """The study with more to show.

    `references` are curves to set beside the MSE, such as a bound, each shaped like the first estimator's `mse`;
    add them before `cases`. `findings` are lines below the table. `at` is the entry that the table of a run shows
    instead of the average. `db` and `log_x` choose the plot's scales.
    """
    shape = next(iter(study.values())).mse.shape
    curves = {name: np.broadcast_to(curve, shape).astype(float) for name, curve in (references or {}).items()}
    given = {"at": _entry(at), "db": db, "log_x": log_x, "title": title}
    changes: dict[str, Any] = {field: value for field, value in given.items() if value is not None}
    report = study._report._replace(findings=(*study._report.findings, *findings), **changes)
    return dataclasses.replace(study, _references={**study._references, **curves}, _report=report)
