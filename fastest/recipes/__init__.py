"""The named studies of the command line. Each module here is a family of them, and is found by itself.

They are examples to copy, so they use public names only, but for the decorator that registers them:

    @named("noise", db=True, log_x=True)
    def noise(trajectories: int = 100_000, *, F: float = 0.9, **options: Any) -> fe.Study:
        '''The first line describes the study, in `list` and above its table.'''
        model = fe.StateSpace(F, 1.0, 0.1, 1.0, P0=1.0)
        return fe.sweep(lambda R: model.replace(R=R), {"R": [0.1, 1, 10]}, 50, trajectories, **options)

`options` are the `seed` and the `executor`. The keywords are what `--set` can change: numbers, flags, strings, or
tuples of them. A study returns a `Study`, or a dict of them to show as cases, or either with a list of findings.
"""

import ast
import importlib
import inspect
import pkgutil
import re
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeAlias, TypeVar

from fastest.core.axes import is_fixed_point
from fastest.study.compose import of_cases, require_entry
from fastest.study.result import Entry, Panel, Report, Setting, Study, contents_of, described, panels_of, with_contents
from fastest.study.score import details
from fastest.study.workers import Pool

Cases: TypeAlias = Study | dict[str, Study]
Recipe = TypeVar("Recipe", bound=Callable[..., Cases | tuple[Cases, list[str]]])


def _bound_names(statement: ast.stmt) -> set[str]:
    if isinstance(statement, ast.FunctionDef | ast.ClassDef):
        return {statement.name}
    if isinstance(statement, ast.Import | ast.ImportFrom):
        return {alias.asname or alias.name.partition(".")[0] for alias in statement.names}
    return {node.id for node in ast.walk(statement) if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}


class NamedStudy(NamedTuple):
    recipe: Callable[..., Cases | tuple[Cases, list[str]]]
    at: Entry
    db: bool
    log_x: bool
    bias: str
    labels: Mapping[str, str] | None = None
    apart: tuple[str, ...] = ()

    @property
    def summary(self) -> str:
        return (self.recipe.__doc__ or "").partition("\n")[0].removesuffix(".")

    @property
    def parameters(self) -> Setting:
        """With their defaults."""
        return dict(getattr(self.recipe, "__kwdefaults__", None) or {})

    def source(self) -> str:
        """A script that runs the study: its function, and all else of its module that this needs."""
        text = inspect.getsource(importlib.import_module(self.recipe.__module__))
        lines, statements, needed, kept = text.splitlines(), ast.parse(text).body, {self.recipe.__name__}, set[int]()
        while fresh := [i for i, each in enumerate(statements) if i not in kept and _bound_names(each) & needed]:
            kept.update(fresh)
            needed |= {node.id for i in fresh for node in ast.walk(statements[i]) if isinstance(node, ast.Name)}
        ends = [0, *(each.end_lineno for each in statements)]  # a statement takes the comments and the gap above it
        script = "\n".join(line for i in sorted(kept) for line in lines[ends[i] : ends[i + 1]])
        return f'{script.lstrip()}\n\n\nif __name__ == "__main__":\n    print({self.recipe.__name__}())'

    def _in_words(self, panels: dict[str, Panel]) -> tuple[tuple[str, str], ...]:
        """Each name that the plot may show and that `labels` changes, with what it becomes."""
        names = ["step", "time", *panels]
        names += [name for panel in panels.values() for name in (panel.report.parameter, *panel.scores)]
        scores = [score for panel in panels.values() for score in panel.scores.values()]
        names += [output for score in scores for output in details(score).averages]
        words = {name: name for name in names}
        for pattern, replacement in (self.labels or {}).items():
            words = {name: re.sub(pattern, replacement, text) for name, text in words.items()}
        return tuple((name, text) for name, text in words.items() if text != name)

    def _presented(self, panel: Panel, labels: tuple[tuple[str, str], ...]) -> Report:
        report = panel.report._replace(db=self.db, log_x=self.log_x and bool(panel.report.parameter))
        report = report._replace(bias=self.bias if panel.references else "", labels=labels, apart=self.apart)
        if report.parameter:
            return report
        at = self.at
        for name, score in panel.scores.items():
            at = (-1, *at[1:]) if at and is_fixed_point(score.steps) else at
            require_entry(at, score.mse.shape, name)
        return report._replace(at=at, row="time" if report.times and report.row == "step" else report.row)

    def run(
        self, trajectories: int | None = None, seed: int = 0, executor: Pool = None, changes: Setting | None = None
    ) -> Study:
        counted = () if trajectories is None else (trajectories,)
        result = self.recipe(*counted, **changes or {}, seed=seed, executor=executor)
        cases, findings = result if isinstance(result, tuple) else (result, [])
        study = cases if isinstance(cases, Study) else of_cases(cases)
        contents = contents_of(study)
        labels = self._in_words(panels := panels_of(study))
        reports = [(case, self._presented(panel, labels)) for case, panel in panels.items()]
        title = self.summary + f" (changed: {described(changes or {})})" * bool(changes)
        report = reports[0][1]._replace(title=title, findings=tuple(findings), runs=contents.report.runs)
        is_uniform = all(each == reports[0][1] for _, each in reports)
        return with_contents(study, contents._replace(report=report, reports=() if is_uniform else reports))


_NAMED: dict[str, NamedStudy] = {}


def named(
    name: str,
    *,
    at: int | tuple[int, ...] | None = None,
    db: bool = False,
    log_x: bool = False,
    bias: str = "",
    labels: Mapping[str, str] | None = None,
    apart: Sequence[str] = (),
) -> Callable[[Recipe], Recipe]:
    """Register a study. The function stays as it is, so a copy of it runs by itself.

    `at` is the step, or (step, component), that its table shows instead of the average; of a fixed-point smoother it
    then shows the last row. `db` and `log_x` choose the scales of its plot. With `bias`, the cases that have
    `references` show their bias beside these, under that name, and not their MSE.

    Two more shape only the plot. `labels` puts the names of cases, axes, outputs and estimators into words: each key
    is a regular expression, and its value replaces it. The estimators in `apart` get panels of their own, where the
    others are drawn faintly: that suits one whose error would flatten the rest, or whose claim is far from its error.
    """

    def register(recipe: Recipe) -> Recipe:
        if str(recipe.__module__).startswith(f"{__name__}."):
            entry = (at,) if isinstance(at, int) else at
            _NAMED[name] = NamedStudy(recipe, entry, db, log_x, bias, labels, tuple(apart))
        return recipe

    return register


def catalogue() -> dict[str, NamedStudy]:
    """All named studies, in alphabetical order."""
    for module in pkgutil.iter_modules(__path__):
        importlib.import_module(f"{__name__}.{module.name}")
    return dict(sorted(_NAMED.items()))
