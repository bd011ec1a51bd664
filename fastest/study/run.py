"""`monte_carlo`: a study of one model."""

from collections.abc import Callable, Mapping, Sequence

from fastest.core.arguments import Numbers, integer
from fastest.study import checks
from fastest.study.estimators import Estimator
from fastest.study.result import Study
from fastest.study.runner import Runner
from fastest.study.trial import Simulator, Trial
from fastest.study.workers import Pool


def monte_carlo(
    model: Simulator,
    steps: int,
    trajectories: int,
    estimators: Mapping[str, Estimator] | None = None,
    *,
    seed: int | None = 0,
    u: Numbers = None,
    executor: Pool = None,
    progress: bool | None = None,
    checkpoint: Numbers = None,
    measure: Sequence[str] = (),
    components: Mapping[str, Sequence[int]] | None = None,
    truth: Numbers = None,
    precision: float | None = None,
    references: Mapping[str, Numbers] | None = None,
    error: Callable[[Numbers, Numbers], Numbers] | None = None,
) -> Study:
    """Score estimators on the draws of `model.simulate(steps, trajectories, seed)`, keeping only sums.

    `estimators` maps names to callables, by default `{"filter": model.filter}`. Each takes a block of
    observations, (block, steps, m), and `u=` if that is given. It returns an `Estimate`, whose row k is scored
    against step `.steps[k]`, or an array shaped like the signal. Several threads may call it at once.

    `executor` is a `concurrent.futures.Executor` or a `dask.distributed.Client`. `progress` shows a bar, by
    default on a terminal or in a notebook. `checkpoint` is a file from which the same call resumes, or a call
    for more trajectories goes on. None of these three changes a bit of the result.

    `measure` adds any of "nees", "coverage", "quantiles" and "differences"; and for `score.average`, "nis" or the
    name of an output of a `Recursion`. `components` names parts of the error, as in `{"position": [0, 1]}`.
    `error(estimate, truth)` gives one step's error, instead of their difference. `truth`, an array or a function of a
    block's signal, is scored against instead of the signal; an estimator may then return a `Fit`. With `precision`
    the study stops at the first power of two at which each average MSE has that relative standard error.
    `references` are curves to show beside the MSE.

    >>> model = fe.StateSpace(F=0.95, H=1.0, Q=0.1, R=0.5, P0="stationary")
    >>> study = fe.monte_carlo(model, 50, 10_000, {"filter": model.filter, "raw": lambda y: y})
    >>> study["filter"].mse.shape
    (50,)
    >>> print(study["raw"].mse.mean().round(2))
    0.5
    """
    model, steps = checks.checked_model(model), integer("steps", steps, least=1)
    goal, estimators = checks.checked_goal(trajectories, precision), checks.checked_estimators(estimators, model)
    u, truth = checks.checked_inputs(u, goal.trajectories, model), checks.checked_truth(truth)
    options, curves = checks.checked_measures(measure, components), checks.checked_references(references)
    runner = Runner(goal, seed, executor, progress, checkpoint)
    trial = Trial(
        model, steps, estimators, runner.seed, u, truth, options, goal.trajectories, checks.checked_error(error)
    )
    (point,) = runner.begin([({}, trial)])
    point.set_references(curves)
    return runner.finish([point], point.study)
