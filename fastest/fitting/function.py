"""`objective`: a log-likelihood and its gradient as a plain function, for other people's samplers and optimisers."""

import contextlib
import copy
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fastest.core import differences
from fastest.core.arguments import Numbers, Values, numbers, real
from fastest.core.data import refuse_infinity
from fastest.core.errors import failures_are_counted, is_muted, setting, warn
from fastest.core.pickles import Contents, stored
from fastest.fitting import ets_fit
from fastest.fitting.ets import Ets
from fastest.fitting.family import Family
from fastest.fitting.labelled import match_labels
from fastest.fitting.moments import has_gaps, left_aligned
from fastest.fitting.objective import Cost, Objective, Summed
from fastest.fitting.region import Region
from fastest.fitting.scanned import ScannedObjective, cost_of, scanned_likelihood
from fastest.fitting.state_space import StateSpaceObjective, Subset, fleet_cost
from fastest.fitting.surface import NO_MODEL
from fastest.fitting.traced_model import Build, TracedModel, real_engine
from fastest.kernels.base import threads
from fastest.statespace.gradient import series
from fastest.tracing.tape import Untraceable

BLOCK_FLOATS = 2**22
Evaluator = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # of rows of parameters


def _in_blocks(new: Callable[[], Objective], count: int, cost: Cost) -> Evaluator:
    """The sum over so many series, with the points shared among the threads."""

    def evaluate(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        f, g = np.empty(len(x)), np.empty(x.shape)

        @np.errstate(all="ignore")
        def work(rows: slice) -> None:
            f[rows], g[rows] = Summed(new(), count)(x[rows])

        most = max(BLOCK_FLOATS // (count * max(cost.floats, 16)), 1)
        if len(x) == 1:  # its series may use the threads
            work(slice(1))
        else:
            threads.spread(
                work, len(x), len(x) * count * cost.nanoseconds, width=math.ceil(cost.width / count), most=most
            )
        return -f, -g

    return evaluate


def _exact(build: Build, params: np.ndarray, model: object, y: Numbers, u: Numbers) -> Evaluator:
    region = Region((-math.inf,) * len(params), (math.inf,) * len(params))
    if isinstance(build, Ets):
        return _of_smoothing(build, region, y, u)
    with contextlib.suppress(Untraceable):
        return _of_state_space(build, region, params, model, y, u)
    likelihood = scanned_likelihood(build, params, model, y, u)
    refuse_infinity(likelihood.data.given)
    rows = np.arange(len(likelihood.data.table))
    return _in_blocks(lambda: ScannedObjective(likelihood, region, rows), len(rows), cost_of(likelihood))


def _of_smoothing(family: Ets, region: Region, y: Numbers, u: Numbers) -> Evaluator:
    data = ets_fit.read(y, u)
    refuse_infinity(data.given)
    values, plain = left_aligned(data.table[..., 0, 0])[0], ets_fit.EtsRegion(region.low, region.high)
    new = functools.partial(ets_fit.EtsObjective, family, plain, values, bool(has_gaps(values).any()))
    return _in_blocks(new, len(values), ets_fit.cost(family, data.steps))


def _of_state_space(
    build: Build, region: Region, params: np.ndarray, model: object, y: Numbers, u: Numbers
) -> Evaluator:
    data, inputs = series(real_engine(model), y, u, "objective")
    refuse_infinity(data.given)
    traced = TracedModel(build, region, params, model, data.steps)
    subset, (config, cost) = (
        Subset(traced, np.arange(len(data.table)), data.table, inputs),
        fleet_cost(traced, data.table),
    )
    return _in_blocks(lambda: StateSpaceObjective(subset, config), len(data.table), cost)


def _by_differences(build: Callable[[np.ndarray], Any], y: Numbers, u: Numbers) -> Evaluator:
    def loglik(params: np.ndarray) -> np.ndarray:
        with contextlib.suppress(*NO_MODEL), setting(is_muted, True), setting(failures_are_counted, True):
            return np.sum(build(params.copy()).loglik(y, **({} if u is None else {"u": u})), keepdims=True).ravel()
        return np.full(1, np.nan)

    def evaluate(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        f, g = np.array([loglik(row)[0] for row in x]), np.empty(x.shape)
        for i in np.flatnonzero(np.isfinite(f)):
            g[i] = differences.jacobian(loglik, x[i], f[i : i + 1])
        return f, g

    return evaluate


@stored("objective")
class LogLikelihood:
    """What `objective` returns. `build` is traced at the first parameters that give a model."""

    def __init__(self, build: Build, y: Numbers, u: Numbers) -> None:
        self._build, self._y, self._u = build, y, u
        self._evaluator: Evaluator | None = None
        self._size = len(build.names) if isinstance(build, Family) else None

    def _stored(self) -> Contents | bytes:
        import cloudpickle  # `build` is often a lambda

        return cloudpickle.dumps({"build": self._build, "y": self._y, "u": self._u})

    def _prepared(self, x: np.ndarray) -> Evaluator | None:
        for params in x[np.isfinite(x).all(axis=1)]:
            try:
                model = self._build(params.copy())
            except NO_MODEL:
                continue
            if not hasattr(model, "loglik"):
                raise TypeError(f"build must return a model that has loglik; got {type(model).__name__}")
            labels = match_labels(model, self._y, self._u)
            build = self._build if labels.model is model else lambda p, labels=labels: labels.like(self._build(p))
            y = labels.plain(self._y, each=False)
            try:
                return _exact(build, params, labels.model, y, labels.u)
            except Untraceable as reason:
                labels.model.loglik(y, **({} if labels.u is None else {"u": labels.u}))  # which checks the data
                warn(f"build cannot be compiled, because {reason}{reason.line}. It gets differences: far slower")
                return _by_differences(build, y, labels.u)
        return None

    def __call__(self, params: Numbers) -> tuple[Values, np.ndarray]:
        given = real("params", numbers("params", params))
        if not given.ndim or not given.shape[-1] or self._size not in (None, given.shape[-1]):
            raise ValueError(f"params must have shape (..., {self._size or 'p'}); got {given.shape}")
        x = np.ascontiguousarray(given.reshape(-1, given.shape[-1]))
        if self._evaluator is None and (found := self._prepared(x)) is not None:
            self._evaluator, self._size = found, x.shape[1]
        f, g = self._evaluator(x) if self._evaluator else (np.full(len(x), np.nan), np.empty(x.shape))
        has_no_model = ~np.isfinite(f)
        f[has_no_model], g[has_no_model] = -np.inf, np.nan
        return f.reshape(given.shape[:-1])[()], g.reshape(given.shape)


def objective(build: Build, y: Numbers, u: Numbers = None) -> LogLikelihood:
    """The function from `params`, (..., p), to the log-likelihood of `build(params)` and its gradient.

    Several series are summed, as in `fit`, and the leading axes of `params` are computed side by side. Parameters that
    give no model, or no finite likelihood, get -inf and a gradient of NaN.

    >>> noise = lambda params: fe.StateSpace(F=0.0, H=0.0, Q=0.0, R=params[0], P0=0.0)
    >>> loglik, gradient = fe.objective(noise, [1.0, -3.0])([[1.0], [5.0], [-1.0]])
    >>> print(loglik.round(3), gradient[:, 0].round(3) + 0)
    [-6.838 -4.447   -inf] [ 4.  0. nan]
    """
    if not callable(build):
        raise TypeError(f"build must be a function from the parameters to a model; got {type(build).__name__}")
    return LogLikelihood(build, copy.deepcopy(y), copy.deepcopy(u))
