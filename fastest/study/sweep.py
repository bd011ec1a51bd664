"""`sweep`: a study for each value of some parameters, as one."""

import inspect
import itertools
import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from fastest.core.arguments import Numbers, integer, numbers, require_function
from fastest.study import checks
from fastest.study.compose import of_sweep
from fastest.study.estimators import Estimator
from fastest.study.point import checked_curve
from fastest.study.result import Entry, Setting, Study
from fastest.study.runner import Runner, naming_setting
from fastest.study.trial import Simulator, Trial
from fastest.study.workers import Pool


def _values(name: str, given: Numbers, is_axis: bool) -> list[Numbers]:
    """Plain values, which a file can hold."""
    values = None if isinstance(given, set | frozenset) else checks.listed(given)
    if values is None:
        raise TypeError(f"{name} must be a list of values; got {given!r:.60}")
    values = [value.item() if isinstance(value, np.generic) else value for value in values]
    are_numbers = [isinstance(v, float) or (isinstance(v, int) and abs(v) < 2**63) for v in values]
    are_words = [isinstance(value, str) or (value is None and not is_axis) for value in values]
    if not (all(are_numbers) or all(are_words) if is_axis else all(map(max, are_numbers, are_words))):
        raise TypeError(f"{name} must hold real numbers or strings; let setup look up the rest. Got {given!r:.60}")
    distinct = min(len(set(values)), len(set(map(str, values))))
    if not values or distinct < len(values) or any(isinstance(v, float) and math.isnan(v) for v in values):
        raise ValueError(f"{name} must hold at least one value, none twice, and no NaN; got {given!r:.60}")
    return values


def _settings(parameters: Numbers) -> list[Setting]:
    """The first parameter varies fastest."""
    given = checks.by_name("parameters", parameters, "{'snr_db': [0, 10, 20]}")
    if not given:
        raise ValueError("parameters must name at least one parameter; got none")
    grid = [_values(f"parameters[{name!r}]", values, not i) for i, (name, values) in enumerate(given.items())]
    return [dict(zip(given, values[::-1], strict=True)) for values in itertools.product(*grid[::-1])]


def _entry(at: Numbers) -> Entry:
    if at is None:
        return None
    return tuple(
        integer("at", index, least=-(2**62)) for index in (at if isinstance(at, tuple | list) and at else [at])
    )


def _of(name: str, value: Numbers, setting: Setting) -> Numbers:
    """The value, or what it returns for a setting if it is a function."""
    if not callable(value):
        return value
    try:
        inspect.signature(value).bind(**setting)
    except TypeError as error:
        raise TypeError(f"{name} must take the parameters as keywords, {', '.join(setting)}: {error}") from None
    except ValueError:  # it has no signature
        pass
    return value(**setting)


def _takes_a_signal(truth: Numbers) -> bool:
    try:
        inspect.signature(truth).bind(None)
    except TypeError:
        return False
    except ValueError:  # it has no signature
        pass
    return True


def sweep(
    setup: Callable[..., Simulator],
    parameters: Mapping[str, Sequence[Numbers]],
    steps: int | Callable[..., int],
    trajectories: int,
    *,
    at: int | tuple[int, ...] | None = None,
    estimators: Mapping[str, Estimator] | None = None,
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
    """A study for each combination of the values in `parameters`, all from the same seed.

    `setup` takes the parameters as keywords, and returns a model or `(model, estimators)`. The first parameter is
    the axis: `study[name].mse[i]` is the average MSE, or the entry `at`, of its value i, and `.steps` holds the
    values. With more parameters the keys are `study["presence=0.5", name]`. `study.run(...)` is one point's study.

    The other keywords are those of `monte_carlo`, with one executor, progress bar and checkpoint for the whole.
    `estimators` serve where `setup` returns none. `steps`, `u` and each of the `references` may also be a function
    of the parameters. So may `truth`, if it takes them only as keywords: `lambda *, rho: [rho, 1]`.

    >>> setup = lambda R: fe.StateSpace(F=0.95, H=1.0, Q=0.1, R=R, P0="stationary")
    >>> study = fe.sweep(setup, {"R": [0.1, 0.5, 2.0]}, steps=50, trajectories=1000, at=-1)
    >>> study["filter"].predicted.round(3), study.run(R=0.5)["filter"].mse.shape
    (array([0.061, 0.167, 0.335]), (50,))
    """
    require_function("setup", setup, "of the parameters")
    settings, entry, goal = _settings(parameters), _entry(at), checks.checked_goal(trajectories, precision)
    options, curves = checks.checked_measures(measure, components), checks.checked_references(references)
    error_function = checks.checked_error(error)
    is_shared = isinstance(u, np.ndarray)  # one copy then serves all points
    if is_shared:
        u = checks.checked_inputs(u, goal.trajectories)
    runner = Runner(goal, seed, executor, progress, checkpoint)

    def trial(setting: Setting) -> Trial:
        with naming_setting(setting):
            length, made = integer("steps", _of("steps", steps, setting), least=1), _of("setup", setup, setting)
            model, own = made if isinstance(made, tuple | list) and len(made) == 2 else (made, estimators)
            model = checks.checked_model(model, "setup must return (model, estimators), or a model: ")
            own = checks.checked_estimators(own, model)
            inputs = u if is_shared else checks.checked_inputs(_of("u", u, setting), goal.trajectories, model)
            true = checks.checked_truth(truth if _takes_a_signal(truth) else _of("truth", truth, setting))
            return Trial(model, length, own, runner.seed, inputs, true, options, goal.trajectories, error_function)

    def result() -> Study:
        return of_sweep([(point.setting, point.study()) for point in points], entry, along)

    points = runner.begin([(setting, trial(setting)) for setting in settings])
    along: dict[str, np.ndarray] = {}  # the curves that have a row for each value, and not for each step
    shapes = [score.mse.shape for score in result().values()]
    for name, curve in list(curves.items()):
        if not callable(curve) and numbers(f"references[{name!r}]", curve).shape in [(), *shapes]:
            along[name] = checked_curve(name, curves.pop(name), shapes)
    for point in points:
        with naming_setting(point.setting):
            point.set_references(
                {name: _of(f"references[{name!r}]", curve, point.setting) for name, curve in curves.items()}
            )
    return runner.finish(points, result)
