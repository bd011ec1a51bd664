"""A study as a pandas table."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from fastest.core import extras
from fastest.study.compose import case_of
from fastest.study.result import Study, contents_of, panels_of
from fastest.study.score import ARRAYS, Score, by_row, details

if TYPE_CHECKING:
    from pandas import DataFrame


def _averages(score: Score) -> Iterator[tuple[str, np.ndarray]]:
    """Two columns for each entry of each output, with a value for each row."""
    for name, ((mean, stderr), _) in details(score).averages.items():
        for entry in np.ndindex(mean.shape[1:]):
            column = name + str(list(entry)) * bool(entry)
            yield from ((column, mean[:, *entry]), (f"{column}_stderr", stderr[:, *entry]))


def of_study(study: Study) -> "DataFrame":
    pandas, contents, frames = extras.require("pandas", "to_frame"), contents_of(study), []
    settings = {case_of(setting): dict(list(setting.items())[1:]) for setting, _ in contents.runs}
    for case, panel in panels_of(study).items():
        for name, score in panel.scores.items():
            rows, components = np.divmod(np.arange(score.mse.size), by_row(score, score.mse).shape[1])
            arrays = {field: getattr(score, field) for field in ARRAYS}
            arrays |= {"coverage": score.coverage} if score.coverage is not None else {}
            arrays |= {"nees": score.nees[rows]} if score.nees is not None else {}
            ours = {*ARRAYS, "coverage", "nees", "estimator", "component", "case", panel.report.parameter or "step"}
            averages = {key + "_" * (key in ours): values[rows] for key, values in _averages(score)}
            arrays, ours = arrays | averages, ours | averages.keys()
            curves = {key: curve for key, curve in panel.references.items() if curve.shape == score.mse.shape}
            arrays |= {key + "_" * (key in ours): curve for key, curve in curves.items()}
            values = {key: np.nan if array is None else array.ravel() for key, array in arrays.items()}
            parameters = [*settings.get(case, {}).items(), (panel.report.parameter, score.steps[rows])]
            taken = {*values, "estimator", "component"}  # a user's name must not hide a column
            columns = {"case": case} if case and case not in settings else {}
            labels = {(key or "step") + "_" * (key in taken): value for key, value in parameters}
            frames.append(pandas.DataFrame(columns | {"estimator": name} | labels | {"component": components} | values))
    frame = pandas.concat(frames, ignore_index=True)
    return frame if any(score.mse.ndim > 1 for score in study.values()) else frame.drop(columns="component")
