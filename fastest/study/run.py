"""`monte_carlo`: check the arguments, run the tasks, and watch over them."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from fastest.core.arguments import finite, flag, frozen, integer
from fastest.core.model import Model, engine_of
from fastest.core.simulation import checked_seed
from fastest.study.checkpoint import Checkpoint, State
from fastest.study.cores import one_core
from fastest.study.result import Study
from fastest.study.schedule import tallies
from fastest.study.tally import FIRST_BLOCK, Tally
from fastest.study.trial import Trial
from fastest.study.workers import check_executor, employ


def _check_model(model: Any) -> None:
    if isinstance(model, type) or not callable(getattr(model, "simulate", None)):
        raise TypeError(f"model must be an object with simulate(steps, trajectories, seed, first=); got {model!r:.60}")
    if isinstance(model, Model) and engine_of(model).trajectories is not None:
        raise ValueError("model must have no per_trajectory parameters; run a study for each value")


def _checked_estimators(estimators: Any, model: Any) -> dict[str, Callable[..., Any]]:
    if estimators is None:
        if hasattr(model, "_default_estimators"):  # a model of ours whose estimator is not a filter
            return model._default_estimators()
        if not hasattr(model, "filter"):
            raise TypeError(f"estimators must be given, since {type(model).__name__} has no filter")
        return {"filter": model.filter}
    if not isinstance(estimators, Mapping):
        raise TypeError(f"estimators must map names to callables, as in {{'name': f}}; got {estimators!r:.60}")
    if not estimators:
        raise ValueError("estimators must hold at least one estimator; got none")
    for name, estimator in estimators.items():
        if not isinstance(name, str):
            raise TypeError(f"the names in estimators must be strings; got {name!r:.40}")
        if not callable(estimator):
            raise TypeError(f"estimators[{name!r}] must be callable; got {estimator!r:.60}")
    return dict(estimators)


def _checked_inputs(u: Any, trajectories: int) -> np.ndarray | None:
    if u is None:
        return None
    u = finite("u", u)
    if not 1 <= u.ndim <= 3 or (u.ndim == 3 and len(u) not in (1, trajectories)):
        raise ValueError(f"u must have shape (T,), (T, p) or ({trajectories}, T, p); got {u.shape}")
    return frozen(u[0] if u.ndim == 3 and len(u) == 1 else u)


def _is_watched() -> bool:
    """Whether a person sees the bar: in a notebook or on a terminal, but not in a pipe or a log."""
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel") or (sys.stderr is not None and sys.stderr.isatty())


@contextlib.contextmanager
def _progress(wanted: bool | None, done: int, total: int) -> Iterator[Callable[[int], Any]]:
    """A function that shows how many trajectories are done. A bar that nobody asked for is cleared at the end."""
    if not (_is_watched() if wanted is None else wanted):
        yield lambda _: None
        return
    from tqdm import tqdm

    style = {"unit": " trajectories", "unit_scale": True, "dynamic_ncols": True, "smoothing": 0.05}
    with tqdm(total=total, initial=done, leave=bool(wanted), **style) as bar:
        yield lambda now: bar.update(now - bar.n)


def monte_carlo(
    model: Any,
    steps: int,
    trajectories: int,
    estimators: Mapping[str, Callable[..., Any]] | None = None,
    *,
    seed: int | None = 0,
    u: Any = None,
    executor: Any = None,
    progress: bool | None = None,
    checkpoint: Any = None,
) -> Study:
    """Score estimators on the draws of `model.simulate(steps, trajectories, seed)`, keeping only sums.

    `estimators` maps names to callables, by default `{"filter": model.filter}`. Each takes a block of
    observations, (block, steps, m), and `u=` if that is given. It returns an `Estimate`, whose row k is scored
    against step `.steps[k]`, or an array shaped like the signal. Several threads may call it at once.

    `executor` is a `concurrent.futures.Executor` or a `dask.distributed.Client`. `progress` shows a bar, by
    default on a terminal or in a notebook. `checkpoint` is a file from which the same call resumes, or a call
    for more trajectories goes on. None of these three changes a bit of the result.

    >>> model = fe.StateSpace(F=0.95, H=1.0, Q=0.1, R=0.5, P0="stationary")
    >>> study = fe.monte_carlo(model, 50, 10_000, {"filter": model.filter, "raw": lambda y: y})
    >>> study["filter"].mse.shape
    (50,)
    >>> print(study["raw"].mse.mean().round(2))
    0.5
    """
    _check_model(model)
    steps, trajectories = integer("steps", steps, least=1), integer("trajectories", trajectories, least=1)
    estimators, u = _checked_estimators(estimators, model), _checked_inputs(u, trajectories)
    progress = None if progress is None else flag("progress", progress)
    check_executor(executor)
    file = None if checkpoint is None else Checkpoint(checkpoint)
    if seed is None and file is not None:
        seed = file.seed

    with one_core():
        start = time.perf_counter()
        trial, draws, head = Trial(model, steps, estimators, checked_seed(seed), u).begin(
            min(trajectories, FIRST_BLOCK)
        )
        state = State(Tally().add(head, whole=trajectories >= FIRST_BLOCK), time.perf_counter() - start)
        if file is not None:
            state = file.resume(trial, draws, state, trajectories)
        # The first block's time is mostly compilation, so it counts only if there is no other.
        start = time.perf_counter() - (state.seconds if state.tally.trajectories > FIRST_BLOCK else 0.0)
        try:
            with (
                _progress(progress, state.tally.trajectories, trajectories) as show,
                employ(executor, trial) as workers,
                contextlib.closing(tallies(workers, state.tally, trajectories, trial.largest_block)) as growing,
            ):
                for tally in growing:
                    state = State(tally, time.perf_counter() - start)
                    show(tally.trajectories)
                    if file is not None and file.is_due():
                        file.write(state)
        finally:
            if file is not None:
                file.write(state)
    return state.study(trial)
