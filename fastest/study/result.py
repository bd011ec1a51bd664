"""The result of a study, and its form in a file."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from fastest.core import extras, files
from fastest.core.pickles import stored
from fastest.core.version import __version__
from fastest.study import storage
from fastest.study.score import ARRAYS, Score


@stored("report")
class Report(NamedTuple):
    """How a named study presents itself."""

    title: str = ""
    parameter: str = ""  # what a sweep varies; otherwise rows are steps
    at: tuple[int, ...] | None = None  # the entry that the table shows, or that a sweep took; else the average
    findings: tuple[str, ...] = ()
    db: bool = False
    log_x: bool = False
    runs: int = 1  # how many calls of `monte_carlo` it holds


class Panel(NamedTuple):
    scores: dict[str, Score]
    references: dict[str, np.ndarray]  # curves to compare with, each shaped like the first score's arrays


@stored("study")
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Study(Mapping[Any, Score]):
    """The scores of a study, by estimator: `study[name].mse`. `print(study)` is a table of them.

    It also has `trajectories`, `steps`, `seed`, the `seconds` that it took and the `version` of the library that
    ran it. A named study of several cases has the keys `study[case, name]`.

    >>> model = fe.StateSpace(F=0.95, H=1.0, Q=0.1, R=0.5, P0="stationary")
    >>> study = fe.monte_carlo(model, steps=50, trajectories=1000)
    >>> list(study), study["filter"].bias.shape, study["filter"].failed
    (['filter'], (50,), 0)
    """

    _scores: Mapping[Any, Score]
    trajectories: int
    steps: int | None  # None if a named study's runs differ in length
    seed: int
    seconds: float
    version: str = __version__
    _references: Mapping[Any, np.ndarray] = dataclasses.field(default_factory=dict)  # keyed like the scores
    _report: Report = dataclasses.field(default_factory=Report)

    def __getitem__(self, name: Any) -> Score:
        if name not in self._scores:
            raise KeyError(f"the study has no estimator {name!r}; it has {', '.join(map(repr, self))}")
        return self._scores[name]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._scores)

    def __len__(self) -> int:
        return len(self._scores)

    def __repr__(self) -> str:
        from fastest.study import table

        return table.text(self)

    def _repr_html_(self) -> str:
        from fastest.study import table

        return table.html(self)

    def _panels(self) -> dict[str, Panel]:
        """By case. A study that has no cases is one panel with an empty name."""
        panels: dict[str, Panel] = {}
        for part, entries in enumerate((self._scores, self._references)):
            for key, value in entries.items():
                case, name = ("", key) if isinstance(key, str) else key
                panels.setdefault(case, Panel({}, {}))[part][name] = value  # type: ignore[assignment]
        return panels

    def to_frame(self) -> Any:
        """A pandas table with a row for each estimator, step and component, and a column for each array."""
        pandas = extras.require("pandas", "to_frame")
        frames = []
        for case, panel in self._panels().items():
            for name, score in panel.scores.items():
                rows, components = np.divmod(np.arange(score.mse.size), score.mse[0].size)
                columns = {"case": case} if case else {}
                labels = {"estimator": name, self._report.parameter or "step": score.steps[rows]}
                arrays = {field: getattr(score, field) for field in ARRAYS}
                arrays |= {key: curve for key, curve in panel.references.items() if curve.shape == score.mse.shape}
                values = {key: np.nan if array is None else array.ravel() for key, array in arrays.items()}
                frames.append(pandas.DataFrame(columns | labels | {"component": components} | values))
        frame = pandas.concat(frames, ignore_index=True)
        return frame if any(score.mse.ndim > 1 for score in self.values()) else frame.drop(columns="component")

    def plot(self, ax: Any = None, *, db: bool | None = None, component: int | None = None) -> Any:
        """Draw each measured MSE with its 95% band, and dashed, the error that the estimator predicts.

        `db` draws in decibels. `component` picks one of a vector's components, which are otherwise averaged.
        It draws on the Matplotlib axes `ax`, or on new ones, and returns them: an array, if there are several cases.
        """
        from fastest.study import plot

        return plot.draw(self, ax, db, component)

    def save(self, path: Any) -> None:
        """Write the study to exactly this path, as an `.npz` archive that holds no pickle."""
        storage.write(files.writable("path", path), *self._contents())

    @classmethod
    def load(cls, path: Any) -> "Study":
        """Read a saved study, or the trajectories that a checkpoint holds so far."""
        return cls._restore(storage.read(files.checked_path("path", path)))

    def _contents(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        header = {field: getattr(self, field) for field in _FACTS} | {"report": self._report._asdict()}
        header["references"] = list(self._references)
        header["scores"] = [
            {"name": name, "failed": score.failed, "predicted": score.predicted is not None}
            for name, score in self.items()
        ]
        arrays = {f"references/{index}": curve for index, curve in enumerate(self._references.values())}
        for index, score in enumerate(self.values()):
            fields = {field: getattr(score, field) for field in (*ARRAYS, "steps")}
            fields["average_stderr"] = np.array(score._average_stderr)
            arrays |= {f"scores/{index}/{field}": array for field, array in fields.items() if array is not None}
        return header, arrays

    @classmethod
    def _restore(cls, saved: storage.Saved) -> "Study":
        header = saved.header
        with saved.checking():
            scores = {_key(entry["name"]): _score(saved, index, entry) for index, entry in enumerate(header["scores"])}
            references = {
                _key(name): saved.array(f"references/{index}", "f", saved.arrays[f"references/{index}"].shape)
                for index, name in enumerate(header["references"])
            }
            shapes = {score.mse.shape for score in scores.values()}
            storage.expect(all(curve.shape in shapes for curve in references.values()), "a reference fits no score")
            for field, kind in _FACTS.items():
                storage.expect(isinstance(header[field], kind), f"its {field} is {header[field]!r:.40}")
            shown = (header["report"][field] for field in Report._fields)
            report = Report._make(tuple(value) if isinstance(value, list) else value for value in shown)
            facts = {field: header[field] for field in _FACTS}
            study = cls(scores, **facts, _references=references, _report=report)
            repr(study)  # whatever does not fit together fails here, and not in the user's hands
        return study


_FACTS: dict[str, Any] = {"trajectories": int, "steps": int | None, "seed": int, "seconds": int | float, "version": str}


def _key(name: Any) -> Any:
    return name if isinstance(name, str) else tuple(name)


def _score(saved: storage.Saved, index: int, entry: dict[str, Any]) -> Score:
    shape = saved.arrays[f"scores/{index}/mse"].shape

    def array(field: str, kinds: str = "f", shape: tuple[int, ...] = shape) -> np.ndarray:
        return saved.array(f"scores/{index}/{field}", kinds, shape)

    predicted = array("predicted") if entry["predicted"] else None
    arrays = array("mse"), array("stderr"), predicted, array("bias", "fc"), array("variance")
    steps = array("steps", "if", (shape[0],))
    return Score(*arrays, steps, int(entry["failed"]), float(array("average_stderr", shape=())))
