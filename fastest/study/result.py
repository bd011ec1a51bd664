"""The result of a study."""

import dataclasses
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from fastest.core.arguments import Numbers, flag
from fastest.core.axes import Axes
from fastest.core.pickles import stored
from fastest.core.version import __version__
from fastest.study.score import Difference, Score, by_row, details

if TYPE_CHECKING:
    from pandas import DataFrame

Name: TypeAlias = Any  # of an estimator or a curve: a string, or (case, string)
Setting: TypeAlias = dict[str, Any]  # a value for each parameter of a sweep
Entry: TypeAlias = tuple[int, ...] | None  # a row, or a row and a component; None for the average


@stored("report")
class Report(NamedTuple):
    """The options of a study's table and plot."""

    title: str = ""
    parameter: str = ""  # what a sweep varies; otherwise rows are steps
    at: Entry = None  # what the table shows, or what a sweep took
    findings: tuple[str, ...] = ()
    db: bool = False
    log_x: bool = False
    runs: int = 1  # how many calls of `monte_carlo` it holds
    words: str = ""  # the caption that says which errors a sweep took
    row: str = "step"  # what a row is called; "time" draws it at its time
    times: tuple[float, ...] = ()  # of the model's steps
    bias: str = ""  # what the bias is called, if it is shown instead of the MSE
    labels: tuple[tuple[str, str], ...] = ()  # names of cases, axes and estimators, each with the plot's words for it
    apart: tuple[str, ...] = ()  # the estimators that the plot gives panels of their own

    def label(self, name: str) -> str:
        return dict(self.labels).get(name, name)


class Panel(NamedTuple):
    """One case of a study."""

    scores: dict[str, Score]
    references: dict[str, np.ndarray]  # curves to compare with, each shaped like some score's arrays
    report: Report
    trajectories: int

    def bias_stderr(self, score: Score) -> np.ndarray:
        return np.sqrt(score.variance / max(self.trajectories - score.failed, 1))

    @property
    def parts(self) -> list[str]:
        return list(details(next(iter(self.scores.values()))).parts)

    def of(self, part: str) -> "Panel":
        scores, references = {name: score.of(part) for name, score in self.scores.items()}, {}
        for label, curve in self.references.items():
            for name, whole in self.scores.items():
                if curve.shape == scores[name].mse.shape:
                    references[label] = curve
                elif curve.shape == whole.mse.shape:
                    references[label] = by_row(whole, curve)[:, details(scores[name]).components].sum(axis=1)
        report = self.report._replace(at=self.report.at and self.report.at[:1])
        return Panel(scores, references, report, self.trajectories)


class StudyContents(NamedTuple):
    """The private fields of a `Study`."""

    scores: Mapping[Name, Score]
    references: Mapping[Name, np.ndarray]
    report: Report
    reports: Sequence[tuple[str, Report]] = ()  # of the cases that have their own
    runs: Sequence[tuple[Setting, "Study"]] = ()  # of a sweep


def panels_of(study: "Study") -> dict[str, Panel]:
    """By case. Names without one form a panel with an empty name. If they are only curves, all panels show them."""
    contents, panels = contents_of(study), dict[str, Panel]()
    reports = dict(contents.reports)
    for key, score in contents.scores.items():
        case, name = split(key)
        panels.setdefault(case, Panel({}, {}, reports.get(case, contents.report), study.trajectories)).scores[name] = (
            score
        )
    for key, curve in contents.references.items():
        case, name = split(key)
        for panel in [panels[case]] if case or "" in panels else panels.values():
            panel.references[name] = curve
    return panels


def split(key: Name) -> tuple[str, str]:
    return ("", key) if isinstance(key, str) else key


def keyed(case: str, name: str) -> Name:
    return (case, name) if case else name


def described(setting: Setting) -> str:
    return ", ".join(f"{name}={value}" for name, value in setting.items())


def _is_near(given: Numbers, value: Numbers, share: float) -> bool:
    if isinstance(given, float) and isinstance(value, float):
        return math.isclose(given, value, rel_tol=share)
    given = given.item() if isinstance(given, np.generic) else given
    return isinstance(given, int | float | str | None) and given == value


@stored("study")
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Study(Mapping[Name, Score]):
    """The scores of a study, by estimator: `study[name].mse`. `print(study)` is a table of them.

    It also has `trajectories`, `steps`, `seed`, the `seconds` that it took and the `version` of the library that
    ran it. A study of several cases, such as a sweep of several parameters, has the keys `study[case, name]`.

    >>> model = fe.StateSpace(F=0.95, H=1.0, Q=0.1, R=0.5, P0="stationary")
    >>> study = fe.monte_carlo(model, steps=50, trajectories=1000)
    >>> list(study), study["filter"].bias.shape, study["filter"].failed
    (['filter'], (50,), 0)
    """

    _scores: Mapping[Name, Score]
    _references: Mapping[Name, np.ndarray]
    _report: Report
    _reports: Sequence[tuple[str, Report]] = ()
    _runs: Sequence[tuple[Setting, "Study"]] = ()
    _: dataclasses.KW_ONLY
    trajectories: int  # the most of any run
    steps: int | None  # None if the runs differ in length
    seed: int
    seconds: float
    version: str = __version__

    def __getitem__(self, name: Name) -> Score:
        words = name if isinstance(name, tuple) else (name,)
        if not all(isinstance(word, str) for word in words) or name not in self._scores:
            raise KeyError(f"the study has no estimator {name!r}; it has {', '.join(map(repr, self))}")
        return self._scores[name]

    def __iter__(self) -> Iterator[Name]:
        return iter(self._scores)

    def __len__(self) -> int:
        return len(self._scores)

    def __repr__(self) -> str:
        from fastest.study import table

        return table.text(self)

    def _repr_html_(self) -> str:
        from fastest.study import table

        return table.html(self)

    @property
    def references(self) -> dict[Name, np.ndarray]:
        """The curves that are shown beside the MSE."""
        return dict(self._references)

    def difference(self, a: Name, b: Name) -> Difference:
        """The `mean` of a's squared error minus b's on the same draws, and its `stderr`, each shaped like `mse`.

        >>> model = fe.StateSpace(F=0.95, H=1.0, Q=0.1, R=0.5, P0="stationary")
        >>> estimators = {"right": model.filter, "nearly": model.replace(R=0.6).filter}
        >>> study = fe.monte_carlo(model, 50, 10_000, estimators, measure=["differences"])
        >>> mean, stderr = study.difference("nearly", "right")
        >>> bool(stderr[-1] < study["right"].stderr[-1] / 5)
        True
        """
        known, _ = details(self[a]).differences, self[b]
        (case, _), (other_case, other) = split(a), split(b)
        if case == other_case and other in known:
            return known[other][0]
        raise ValueError(
            f'the study has no difference of {a!r} and {b!r}: that needs measure=["differences"], and two '
            "estimators of the same steps on the same draws"
        )

    def of(self, part: str) -> "Study":
        """The study of one of the `components`: its scores are `study[name].of(part)`."""
        panels = {case: panel.of(part) for case, panel in panels_of(self).items()}
        scores = {keyed(case, name): score for case, panel in panels.items() for name, score in panel.scores.items()}
        curves = {keyed(case, name): a for case, panel in panels.items() for name, a in panel.references.items()}
        reports = [(case, panel.report) for case, panel in panels.items() if panel.report != self._report]
        runs = [(setting, run.of(part)) for setting, run in self._runs]
        return with_contents(self, StudyContents(scores, curves, self._report, reports, runs))

    def run(self, /, **values: Numbers) -> "Study":
        """The whole study of one point of a sweep, given a value for each parameter."""
        if not self._runs:
            raise ValueError("run needs a study that sweep returned")
        if values.keys() != (names := self._runs[0][0].keys()):
            raise TypeError(f"run needs a value for each of {', '.join(names)}; got {', '.join(values) or 'none'}")
        for share in (0.0, 1e-12):  # 0.3 also finds the 0.30000000000000004 of a `linspace`
            for setting, run in self._runs:
                if all(_is_near(value, setting[name], share) for name, value in values.items()):
                    return run
        known = {name: list(dict.fromkeys(setting[name] for setting, _ in self._runs)) for name in names}
        raise ValueError(f"the sweep has no run with {described(values):.200}; it has {described(known)}")

    def to_frame(self) -> "DataFrame":
        """A pandas table with a row for each estimator, step and component, and a column for each array."""
        from fastest.study import frame

        return frame.of_study(self)

    def plot(
        self,
        ax: Axes = None,
        *,
        db: bool | None = None,
        component: int | None = None,
        label: str | None = None,
        rmse: bool = False,
        claimed: bool = True,
    ) -> Axes:
        """Draw each measured MSE with its 95% band, and dashed, the error that the estimator claims.

        `db` draws in decibels. `component` picks one of a vector's components, which are otherwise averaged, or
        shown part by part. `label` names this study in the legend. Each case, part and further measure has a panel.
        `rmse` draws the root of the MSE, and `claimed=False` leaves out the dashed curves.
        It draws on the Matplotlib axes `ax`, or on new ones, and returns them: an array, if there are several.
        """
        from fastest.study import plot

        return plot.draw(self, ax, db, component, label, flag("rmse", rmse), flag("claimed", claimed))

    def save(self, path: Numbers) -> None:
        """Write the study to exactly this path, as an `.npz` archive that holds no pickle."""
        from fastest.study import archive

        archive.save(self, path)

    @classmethod
    def load(cls, path: Numbers) -> "Study":
        """Read a saved study, or the trajectories that a checkpoint holds so far."""
        from fastest.study import archive

        return archive.load(path)


def contents_of(study: Study) -> StudyContents:
    return StudyContents(study._scores, study._references, study._report, study._reports, study._runs)


def with_contents(study: Study, contents: StudyContents) -> Study:
    """A study with these contents, and the trajectories, steps, seed, time and version of another."""
    return Study(
        *contents, **{fact: getattr(study, fact) for fact in ("trajectories", "steps", "seed", "seconds", "version")}
    )
