"""The named studies of the command line. Each module here is a family of them, and is found by itself.

A study is a function that takes `run`, which is `monte_carlo` with the command line's options filled in:

    @named("noise", trajectories=100_000)
    def noise(run: Run) -> Study:
        '''The first line describes the study, in `list` and above its table.'''
        runs = {R: run(model.replace(R=R), 50) for R in (0.1, 1.0, 10.0)}
        return present(sweep("noise variance", runs), db=True, log_x=True)

`fastest.study.compose` has `sweep`, `cases` and `present`, which make one study out of several runs.
"""

import importlib
import pkgutil
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from fastest.study.compose import present
from fastest.study.result import Study
from fastest.study.run import monte_carlo


class Run(NamedTuple):
    """`monte_carlo` with the options that all runs of a named study share."""

    trajectories: int
    seed: int = 0
    executor: Any = None

    def __call__(
        self, model: Any, steps: int, estimators: Mapping[str, Callable[..., Any]] | None = None, *, u: Any = None
    ) -> Study:
        return monte_carlo(model, steps, self.trajectories, estimators, seed=self.seed, u=u, executor=self.executor)


Recipe = Callable[[Run], Study]


class Named(NamedTuple):
    recipe: Recipe
    summary: str
    trajectories: int  # by default

    def run(self, trajectories: int | None = None, seed: int = 0, executor: Any = None) -> Study:
        run = Run(self.trajectories if trajectories is None else trajectories, seed, executor)
        return present(self.recipe(run), title=self.summary)


_NAMED: dict[str, Named] = {}


def named(name: str, *, trajectories: int) -> Callable[[Recipe], Recipe]:
    """Register a study, with its default number of trajectories."""

    def register(recipe: Recipe) -> Recipe:
        _NAMED[name] = Named(recipe, (recipe.__doc__ or "").partition("\n")[0].removesuffix("."), trajectories)
        return recipe

    return register


def catalogue() -> dict[str, Named]:
    """All named studies, in alphabetical order."""
    for module in pkgutil.iter_modules(__path__):
        importlib.import_module(f"{__name__}.{module.name}")
    return dict(sorted(_NAMED.items()))
