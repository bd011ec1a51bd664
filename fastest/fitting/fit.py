"""`fit`, and its choice of a search."""

import contextlib
import functools

import numpy as np

from fastest.core.arguments import Numbers, flag, numbers, position
from fastest.core.data import Data, refuse_infinity
from fastest.core.errors import failures_are_counted, is_muted, setting, warn
from fastest.core.model import Model, engine_of, read
from fastest.core.panel import Panel
from fastest.core.scanned import ScannedLikelihood
from fastest.fitting import ets_fit
from fastest.fitting.collinear import UndeterminedInputs, drop_collinear_inputs
from fastest.fitting.criteria import counter
from fastest.fitting.differences import fit_by_differences, stack_models
from fastest.fitting.ets import Ets
from fastest.fitting.family import Family, guesses, reduction, traced_family, typical
from fastest.fitting.gradient_search import EVALUATIONS, Found, maximise, maximise_each
from fastest.fitting.labelled import match_labels
from fastest.fitting.objective import Objective, Summed, Task, varies
from fastest.fitting.problem import Problem, read_problem, start_of
from fastest.fitting.progress import counting
from fastest.fitting.region import bounds_transform
from fastest.fitting.result import Fit, Fitted, described
from fastest.fitting.scanned import ScannedObjective, cost_of, is_scanned, scanned_likelihood
from fastest.fitting.searches import TIE
from fastest.fitting.state_space import StateSpaceObjective, Subset, fleet_cost, pooled_objective
from fastest.fitting.surface import NO_MODEL
from fastest.fitting.traced_model import Build, TracedModel, real_engine
from fastest.kernels.base.lanes import WIDTH
from fastest.kernels.base.path import select
from fastest.kernels.fitting.bounds import BoundsTransform
from fastest.linear.model import LinearModel
from fastest.recursive.model import Recursion
from fastest.statespace.gradient import Series, has_faded, series
from fastest.statespace.model import StateSpace
from fastest.tracing.tape import Untraceable

SAMPLE = 256  # the series from which a family's start for all of them is taken


def _first_model(problem: Problem) -> object:
    model = problem.build(problem.region.params(start_of(problem)))
    if not hasattr(model, "loglik"):
        raise TypeError(f"build must return a model that has loglik; got {type(model).__name__}")
    return model


@functools.lru_cache(maxsize=32)
def _typical_model(family: Family) -> Model:
    return family(typical(family))


def _traced(problem: Problem, model: object) -> tuple[TracedModel, Series]:
    build, region, _, y, u = problem
    if not region.free.any():
        raise Untraceable("bounds fix every parameter")
    if isinstance(build, Family):
        traced = traced_family(build, region)
        return traced, series(traced.engine, y, u, "fit")
    data = series(real_engine(model), y, u, "fit")
    return TracedModel(build, region, start_of(problem), model, data.data.steps), data


def _subset(problem: Problem, traced: TracedModel, data: Series, block: slice) -> Subset:
    y, u = data.some(block)
    if u is not None and traced.engine.B is None and "D" not in traced.engine.parameters.steps:
        lags = problem.build._differences if isinstance(problem.build, Family) else []
        u = drop_collinear_inputs(traced.diffuse_response, lags, y, u)
    family = problem.build if isinstance(problem.build, Family) else None
    return Subset(traced, np.arange(block.start, block.stop), y, u, family=family)


def _starts(problem: Problem, subset: Subset, chosen: slice = slice(None)) -> np.ndarray:
    """(starts, series, coordinates)."""
    start, region = problem.start, problem.region
    if start is not None:
        return start[None, subset.rows[chosen] % len(start)]
    assert isinstance(problem.build, Family)
    params = guesses(problem.build, subset.y[chosen], select(subset.u, chosen))
    return region.points(params.reshape(-1, params.shape[-1])).reshape(*params.shape[:2], -1)


def _subsets(problem: Problem, whole: Subset) -> list[Subset]:
    """These series, divided by whether their family has a smaller model with the same likelihood."""
    traced, rows, y, u, *_ = whole
    if not (reduced := reduction(problem.build, y, u)):
        return [whole]
    at, smaller = reduced.applies, traced_family(reduced.family, problem.region)
    rest = [] if at.all() else [Subset(traced, rows[~at], y[~at], select(u, ~at))]
    return [Subset(smaller, rows[at], reduced.y[at], select(reduced.u, at), reduced.constant, reduced.family), *rest]


def _transform(problem: Problem, box: tuple[np.ndarray, np.ndarray] | None = None) -> BoundsTransform:
    low, high = box or problem.region.box
    return bounds_transform(low, high, np.zeros((1, len(low))) if problem.start is None else problem.start)


def _wider(problem: Problem) -> BoundsTransform | None:
    has_ar = any(one.sign > 0 for one in problem.region.polynomials)
    return _transform(problem, problem.region.wider_box) if has_ar else None


def _loglik(model: Fitted, y: Numbers, u: Numbers, row: int | None = None) -> float:
    """A model with `per_trajectory` parameters gives a likelihood for each, of which `row` is wanted."""
    values = np.asarray(model.loglik(y, **({} if u is None else {"u": u})))
    return float(values.sum() if row is None or not values.ndim else values[row])


def _by_differences(problem: Problem, x: np.ndarray, y: Numbers, u: Numbers, row: int | None = None) -> Fit:
    return fit_by_differences(problem.build, lambda model: _loglik(model, y, u, row), problem.region, x)


def _series_count(data: Data) -> int:
    if not len(data.table):
        raise ValueError(f"y must hold at least one series; got shape {data.given.shape}")
    return len(data.table)


def _together(problem: Problem, model: object) -> Fit:
    try:
        traced, data = _traced(problem, model)
    except Untraceable:
        return _together_scanned(problem, model)
    count = _series_count(data.data)
    subset = _subset(problem, traced, data, slice(0, count))
    starts = _starts(problem, subset, slice(SAMPLE))
    middle = (starts == starts).sum(axis=1, keepdims=True) // 2  # of the series that have each start
    starts = np.take_along_axis(np.sort(starts, axis=1), middle, axis=1)
    starts = starts[~np.isnan(starts).any(axis=(1, 2))]
    if len(parts := _subsets(problem, subset)) == 1:
        subset = parts[0]._replace(constant=count * parts[0].constant)
    task = Task(pooled_objective(subset, len(starts)), np.arange(1), starts, varies(subset.y[None]), _wider(problem))
    found = Found(*[a[0].copy() for a in maximise(task, _transform(problem))])
    if found.converged and found.needs_check and not isinstance(problem.build, Family):
        loglik = _loglik(problem.build(found.params.copy()), problem.y, problem.u)
        found = found._replace(converged=~np.asarray(has_faded(found.loglik, loglik)))
    if not found.converged and isinstance(problem.build, Family):
        with contextlib.suppress(*NO_MODEL), setting(is_muted, True):
            found = found._replace(loglik=np.array(_loglik(problem.build(found.params.copy()), problem.y, problem.u)))
    return _confirmed(problem, data.data, starts[0, 0], found)


def _confirmed(problem: Problem, data: Data, start: np.ndarray, found: Found) -> Fit:
    """The pooled fit. If the search by gradients has left a doubt, that by differences is tried."""
    _, params, stderr, loglik, converged, _ = found
    if not converged:
        refuse_infinity(data.given)
    if not isinstance(problem.build, Family) and (not converged or np.isinf(stderr).any()):
        other = _by_differences(problem, start, problem.y, problem.u)
        if not converged or (other.converged and other.loglik > loglik - TIE):
            is_flat = np.isinf(stderr) & (other.loglik < loglik + TIE) & other.converged
            return other._replace(
                stderr=np.where(is_flat, np.inf, other.stderr),
                converged=other.converged and not np.isnan(data.table).all(),
            )
    return Fit(params, stderr, problem.build(params.copy()), float(loglik), bool(converged))


def _scanned(problem: Problem, model: object) -> ScannedLikelihood:
    if not problem.region.free.any():
        raise Untraceable("bounds fix every parameter")
    return scanned_likelihood(problem.build, problem.region.params(start_of(problem)), model, problem.y, problem.u)


def _together_scanned(problem: Problem, model: object) -> Fit:
    try:
        likelihood = _scanned(problem, model)
    except Untraceable:
        return _by_differences(problem, start_of(problem), problem.y, problem.u)
    data, start = likelihood.data, start_of(problem)
    count = _series_count(data)
    objective = Summed(ScannedObjective(likelihood, problem.region, np.arange(count)), count)
    task = Task(objective, np.arange(1), start[None, None], varies(data.table[None]))
    return _confirmed(problem, data, start, Found(*[a[0].copy() for a in maximise(task, _transform(problem))]))


def _each_scanned(problem: Problem, model: object) -> Fit:
    try:
        likelihood = _scanned(problem, model)
    except Untraceable as reason:
        return _each_by_differences(problem, model, reason)
    data, start = likelihood.data, problem.start
    assert start is not None
    _require_rows(problem, data.lead, data.given.shape)

    def tasks(block: slice) -> list[Task]:
        rows = np.arange(block.start, block.stop)
        objective = ScannedObjective(likelihood, problem.region, rows)
        return [Task(objective, rows, start[None, rows % len(start)], varies(data.table[block]))]

    likelihood.gradient.prepare(EVALUATIONS * len(data.table) / WIDTH, data.steps)
    found = maximise_each(len(data.table), tasks, problem.region, _transform(problem), cost_of(likelihood))
    if isinstance(model, LinearModel):
        _retry_by_differences(problem, data.table[..., 0].view(engine_of(model).sizes.dtype), found)
    elif not found.converged.all():
        refuse_infinity(data.given)
    is_empty = np.isnan(data.table).all(axis=(1, 2, 3))
    found.converged[is_empty], found.stderr[is_empty] = False, np.nan
    if likelihood.models is None:
        models = stack_models([problem.build(params.copy()) for params in found.params])
    else:
        models = likelihood.models(found.params)
    return Fit(found.params, found.stderr, models, found.loglik, found.converged)


def _retry_by_differences(problem: Problem, y: np.ndarray, found: Found) -> dict[int, Fit]:
    """Amend the fits that have failed: a series that varies has a maximum, which the other search may reach."""
    is_empty = np.isnan(y).all(axis=(1, 2))
    found.converged[is_empty], found.stderr[is_empty] = False, np.nan
    stuck = [i for i in np.flatnonzero(~found.converged) if len(np.unique(y[i][np.isfinite(y[i])])) > 1]
    fits = {}
    with contextlib.suppress(*NO_MODEL), setting(is_muted, True):
        fits = _one_by_one(problem, y, np.array(stuck, int))
    for i, fit in fits.items():
        found.params[i], found.stderr[i], _, found.loglik[i], found.converged[i] = fit
    return fits


def _require_rows(problem: Problem, lead: tuple[int, ...], shape: tuple[int, ...]) -> None:
    if len(lead) != 1 or not lead[0]:
        raise ValueError(f"with each=True, y must have one leading axis, of at least one series; got shape {shape}")
    if problem.start is not None and len(problem.start) not in (1, lead[0]):
        raise ValueError(f"start must have one row for each of the {lead[0]} series; got {len(problem.start)}")


def _inputs(problem: Problem, row: int) -> np.ndarray | None:
    u = None if problem.u is None else numbers("u", problem.u)
    return u if u is None or u.ndim < 3 else u[row % len(u)]


def _one_by_one(problem: Problem, y: np.ndarray, rows: np.ndarray) -> dict[int, Fit]:
    """The fits of these series, but for those whose start has no likelihood."""
    fits, errors = {}, []
    lengths = problem.y.lengths if isinstance(problem.y, Panel) else np.full(len(y), y.shape[1])
    with counting(len(rows)) as add:
        for done, i in enumerate(rows):
            try:
                with setting(is_muted, is_muted.get() or done > 0):
                    fits[i] = _by_differences(problem, start_of(problem, i), y[i, : lengths[i]], _inputs(problem, i), i)
            except NO_MODEL as error:
                errors.append(error)
            add(1)
    if len(errors) == len(y):
        raise errors[0]
    return fits


def _each_by_differences(problem: Problem, model: object, reason: Untraceable) -> Fit:
    y: np.ndarray
    if isinstance(model, Model | Recursion):
        data = read(engine_of(model), problem.y) if isinstance(model, Model) else model._engine.observations(problem.y)
        is_complex = engine_of(model).sizes.is_complex if isinstance(model, Model) else data.given.dtype.kind == "c"
        y, lead, shape = data.table[..., 0].view(complex if is_complex else float), data.lead, data.given.shape
    else:
        y = numbers("y", problem.y)
        lead, shape = y.shape[: y.ndim > 1], y.shape
    _require_rows(problem, lead, shape)
    if problem.region.free.any():
        warn(
            f"build cannot be compiled, because {reason}{reason.line}. "
            "The series are fitted one by one, which is far slower"
        )
    fits = _one_by_one(problem, y, np.arange(len(y)))
    for i in set(range(len(y))) - set(fits):
        params = problem.region.params(start_of(problem, i))
        fits[i] = Fit(params, np.full(len(params), np.nan), problem.build(params.copy()), np.nan, False)
    params, stderr, models, loglik, converged = zip(*[fits[i] for i in range(len(y))], strict=True)
    has_data = ~np.isnan(y.reshape(len(y), -1)).all(axis=1)
    errors = np.where(has_data[:, None], stderr, np.nan)
    return Fit(np.array(params), errors, stack_models(models), np.array(loglik), np.array(converged) & has_data)


def _each(problem: Problem, model: object) -> Fit:
    try:
        traced, data = _traced(problem, model)
    except Untraceable:
        return _each_scanned(problem, model)
    _require_rows(problem, data.data.lead, data.data.given.shape)
    y = data.data.table[..., 0]
    if problem.start is not None and len(problem.start) > 1:
        try:
            engine_of(traced.models(traced.at(np.ascontiguousarray(problem.start))))
        except ValueError as error:
            raise ValueError(f"start must give a model for each series: {error}") from None
    (config, cost), wider = fleet_cost(traced, data.data.table), _wider(problem)

    def objective(part: Subset) -> Objective:
        general = StateSpaceObjective(part, config)
        return part.family._quickened(general, problem.region, part.y, part.u) if part.family else general

    def tasks(block: slice) -> list[Task]:
        whole = _subset(problem, traced, data, block)
        starts = _starts(problem, whole)
        return [
            Task(objective(part), part.rows, starts[:, part.rows - block.start], varies(part.y), wider)
            for part in _subsets(problem, whole)
        ]

    found = maximise_each(len(y), tasks, problem.region, _transform(problem), cost)
    results = traced.at(found.x)
    if isinstance(problem.build, Family):  # where a search has failed, its likelihood may have lost its digits
        if len(failed := np.flatnonzero(~found.converged & np.isfinite(found.loglik))):
            inputs = None if data.u is None else select(data.u, failed)[..., 0]
            with contextlib.suppress(*NO_MODEL), setting(is_muted, True):
                found.loglik[failed] = traced.models(results[failed]).loglik(y[failed], u=inputs)
    else:
        for i in np.flatnonzero(found.converged & found.needs_check).tolist():
            loglik = _loglik(problem.build(found.params[i].copy()), y[i], _inputs(problem, i), i)
            found.converged[i] = not has_faded(found.loglik[i], loglik)
        for i, fit in _retry_by_differences(problem, y, found).items():
            results[i] = traced.of(fit.model, fit.params)
    params = results[:, -traced.size :].copy()
    return Fit(params, found.stderr, traced.models(results), found.loglik, found.converged)


def _smoothing_data(problem: Problem) -> tuple[Ets, Data]:
    assert isinstance(problem.build, Ets)
    return problem.build, ets_fit.read(problem.y, problem.u)


def _together_smoothing(problem: Problem, model: object) -> Fit:
    family, data = _smoothing_data(problem)
    refuse_infinity(data.given)
    if family._needs_positive and (wrong := data.given <= 0).any():
        raise ValueError(f"{family} needs positive data; {position('y', wrong)} is {data.given[wrong][0]:g}")
    y = data.table[: _series_count(data), :, 0, 0]
    if not (is_seen := (y == y).any(axis=1)).any():
        raise ValueError("y must hold at least one observation")
    task = ets_fit.pooled_task(family, problem.region, y[is_seen], problem.start)
    _, params, stderr, loglik, converged, _ = (a[0].copy() for a in maximise(task, _transform(problem)))
    return Fit(params, stderr, family(params), float(loglik), bool(converged))


def _each_smoothing(problem: Problem, model: object) -> Fit:
    """A series that the model cannot give has parameters of NaN."""
    family, data = _smoothing_data(problem)
    _require_rows(problem, data.lead, data.given.shape)
    y, region = data.table[..., 0, 0], problem.region

    def tasks(block: slice) -> list[Task]:
        rows = block.start + np.flatnonzero(ets_fit.is_usable(family, y[block]))
        return ets_fit.tasks(family, region, y, rows, problem.start)

    found = maximise_each(len(y), tasks, region, _transform(problem), ets_fit.cost(family, data.steps))
    return Fit(found.params, found.stderr, family._models(found.params), found.loglik, found.converged)


def _forecast_check(problem: Problem, model: object) -> UndeterminedInputs | None:
    """For a fit with inputs that has left some parameter undetermined."""
    try:
        traced, data = _traced(problem, model)
    except Untraceable:
        return None
    columns = np.flatnonzero(traced.depends("B").any(axis=0) | traced.depends("D").any(axis=0))
    has_constant = bool(traced.depends("obs_offset").any() or traced.depends("state_offset").any())
    response = tuple(traced.diffuse_response) if traced.diffuse_response and traced.engine.B is None else None
    return UndeterminedInputs(columns, has_constant, data.data.steps, response)


def _warn_of_failures(result: Fit) -> None:
    if (failed := np.size(result.converged) - np.count_nonzero(result.converged)) and not failures_are_counted.get():
        each = result.params.ndim > 1
        which = f"{failed:,} of {len(result.params):,} fits have" if each else "the fit has"
        first = f", first among them number {np.argmin(result.converged)}" if each else ""
        unfit = np.isnan(result.params).all(axis=-1).sum()
        causes = "the likelihood may be rough, or have no maximum, as for constant data"
        others = f". {unfit:,} are NaN, being empty, infinite or not positive" if unfit else ""
        warn(f"{which} not converged{first}: {causes}{others}")


def _tell_of_panel(result: Fit, data: Panel) -> None:
    """One warning, which counts the series by their cause. Those that are too short get estimates of NaN."""
    if result.converged.all():
        return
    if isinstance(result.model, Model) and result.model._batch_engine.trajectories:
        result.model._unfitted = ~result.converged & (result.nobs <= result._free)
    values, left, causes = data.values.reshape(len(data), -1), ~result.converged, []
    for cause, applies in {
        "empty": np.isnan(values).all(axis=1),
        "not positive": np.isnan(result.params).all(axis=1) & (values <= 0).any(axis=1),
        "too short": result.nobs <= result._free,
        "constant": np.fmax.reduce(values, axis=1, initial=-np.inf) == np.fmin.reduce(values, axis=1, initial=np.inf),
        "with a likelihood that is rough, or has no maximum": True,
    }.items():
        if (found := left & applies).any():
            causes.append(f"{found.sum():,} {cause} (such as {data._index.name(found.argmax())})")
            left &= ~found
    if not failures_are_counted.get():
        warn(f"{np.sum(~result.converged):,} of {len(data):,} fits have not converged: {', '.join(causes)}")


def fit(
    build: Build, y: Numbers, start: Numbers = None, *, bounds: Numbers = None, u: Numbers = None, each: bool = False
) -> Fit:
    """Maximise `build(params).loglik(y)` from `start`: summed over trajectories, or for `each` of them.

    `bounds` has a (low, high) pair for each parameter, with None for no limit. Parameters for which `build` or
    `loglik` raises `ValueError` are stepped back from. One of `fastest.families` needs neither `start` nor `bounds`.
    The result has `params`, their `stderr` from the Hessian, the `model`, its `loglik`, and `converged`, which says
    that `params` was checked to be a local maximum. With `each`, all but the model lead with the axis of series.

    >>> noise = lambda params: fe.StateSpace(F=0.0, H=0.0, Q=0.0, R=params[0], P0=0.0)
    >>> fe.fit(noise, [1.0, -3.0], start=[1.0])
               estimate  stderr
    params[0]         5       5
    log-likelihood -4.4473, converged
    >>> fe.fit(noise, [[1.0, -3.0], [2.0, 2.0]], start=[1.0], each=True).params.round(6)
    array([[5.],
           [4.]])
    """
    if not callable(build):
        hint = ". Several candidates go to select" * (isinstance(build, list | tuple) or hasattr(build, "_choose"))
        raise TypeError(f"build must be a function from the parameters to a model; got {type(build).__name__}{hint}")
    problem = read_problem(build, y, start, bounds, u, flag("each", each))
    model = None if isinstance(build, Family) and problem.region.free.any() else _first_model(problem)
    example = _typical_model(build) if model is None else model
    labels = match_labels(example, y, u)
    if labels.model is not example:  # its parameters have labels in another order than y
        model, problem = labels.model, problem._replace(build=lambda params: labels.like(build(params)))
    problem = problem._replace(y=labels.plain(y, each), u=labels.u)
    searches = (_together_scanned, _each_scanned) if is_scanned(model) else (_together, _each)
    if isinstance(build, Ets) and problem.region.free.any():
        searches = _together_smoothing, _each_smoothing
    result = searches[each](problem, model)
    result = result._replace(model=labels.labelled(result.model)) if each else result
    if each and type(result.model) is StateSpace:
        result.model._components = getattr(example, "_components", None)
    if labels.u is not None and np.isinf(result.stderr).any() and type(result.model) is StateSpace:
        result.model._check_forecast = _forecast_check(problem, model)
    names = build.names if isinstance(build, Family) else ()
    nobs = counter(labels.model, problem.y, np.shape(result.loglik))
    result = described(result, names, int(problem.region.free.sum()), nobs, labels.series)
    if each and labels.panel is not None:
        _tell_of_panel(result, labels.panel)
    else:
        _warn_of_failures(result)
    return result
