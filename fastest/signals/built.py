"""The log-likelihood of a `build` that returns a `SignalModel`, as one scan.

Its step computes the generators from the parameters and the sample times, by the channel's own code, and then filters.
"""

import functools
import math
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from fastest.core.arguments import Numbers
from fastest.core.immutable import arguments_of
from fastest.core.listed import Listed, PerLag
from fastest.core.model import engine_of
from fastest.core.recording import current_recorder, is_traced
from fastest.core.scanned import ScannedLikelihood
from fastest.kernels.base.matrix import ZERO, column_sums, observed, small, where
from fastest.kernels.base.path import window
from fastest.kernels.base.recent import Recent
from fastest.kernels.graph.node import Graph
from fastest.kernels.graph.simplify import select
from fastest.kernels.linear import riccati
from fastest.kernels.linear.apply import add_loglik
from fastest.kernels.linear.form import Form
from fastest.kernels.nonlinear.signal import with_gain
from fastest.kernels.scan.gradient import Gradient
from fastest.kernels.scan.recurrence import Recurrence
from fastest.kernels.steps.kalman import seen_part
from fastest.linear.system import UNROLLED_PLAN
from fastest.signals.channel import Channel
from fastest.signals.covariance import Term, TermShape, TimeGrid
from fastest.signals.generators import Factors, within_series
from fastest.signals.model import SignalModel
from fastest.signals.observer import Observer
from fastest.statespace.gradient import real_series
from fastest.tracing import linearize
from fastest.tracing.attempts import prepared
from fastest.tracing.function import UserFunction
from fastest.tracing.tables import PARAMS, Matrices, TableRecorder, TracedTables, trace_tables
from fastest.tracing.tape import Untraceable, current
from fastest.tracing.trace import results
from fastest.tracing.tracers import from_operands, operand, operands

_Y, _TERM = "y", "loglik"
_gradients: Recent[Hashable, Gradient] = Recent(32)


class _OneStep(Term):
    """A term over a window of steps that ends with the current one. `whole` has the steps of the data."""

    def __init__(self, term: Term, whole: TimeGrid) -> None:
        self._term, self._whole = term, whole

    def shape(self, time_grid: TimeGrid) -> TermShape:
        return self._term.shape(self._whole)

    def factors(self, time_grid: TimeGrid) -> Factors:
        grid = _Window(0, time_grid.stop, self._whole.times)
        grid.steps = self._whole.stop
        if self._term.is_local or self._term.has_tracers(self._whole):
            return self._term.factors(grid)
        return Factors(*[table if len(table) == 1 else grid.rows(table) for table in self._term.factors(self._whole)])


class _Window(TimeGrid):
    """The last `stop` steps up to the current one, as tracers."""

    steps: int  # of the whole series

    def rows(self, by_step: np.ndarray) -> np.ndarray:
        return current_recorder().window(by_step, self.stop)

    @property
    def now(self) -> np.ndarray:
        return self.rows(TimeGrid(0, self.steps, self.times).now)


def _longest_lag(delay: Numbers) -> int:
    if isinstance(delay, Listed):
        return len(delay.values) if isinstance(delay, PerLag) else max(map(_longest_lag, delay.values))
    return int(is_traced(delay) or np.any(delay))


def _tangent(user: UserFunction, observe: Callable[..., Any], z: np.ndarray, t: Any) -> Matrices:
    """The value and the slope of `observe`, in real form."""
    tape: Any = current.get()

    def in_reals(z: np.ndarray) -> np.ndarray:
        given = [*operands(z)[0], tape.captured(operand(t))]
        found = results(user, lambda z, t, _: prepared(observe)(z, t), user.rows, tape, given)
        return from_operands(np.array(found, object), np.float64)

    value, slope = linearize.traced(tape, in_reals, z)
    return {"value": value[:, None], "slope": slope}


def _generators(start: SignalModel, steps: int, model: Any, recording: TableRecorder) -> Matrices:
    """The members of the general form at the current step."""
    if type(model) is not SignalModel or (model.observe is None) != (start.observe is None):
        raise Untraceable("it does not always return the same kind of SignalModel")
    given, engine = arguments_of(model), engine_of(start)
    if isinstance(engine, Observer):
        given = given | {"gain": np.zeros((engine.sizes.m, engine.sizes.n))}
    if not np.array_equal(given["times"], arguments_of(start)["times"]):
        raise Untraceable("its times depend on the parameters")
    if (lags := _longest_lag(given["delay"])) * start._channel.sizes.m > UNROLLED_PLAN:
        raise Untraceable(f"its model has more than {UNROLLED_PLAN} states or sensors")
    length = lags + 2  # the current step, and the channel's `lookback`
    channel = Channel({name: recording.argument(value, length) for name, value in given.items()})
    whole = start._channel.time_grid(0, steps, steps)
    for name, terms in channel.covariances.items():
        parts = tuple(part._replace(term=_OneStep(part.term, whole)) for part in terms.parts)
        channel.covariances[name] = terms._replace(parts=parts)
    if channel.lags:
        channel.effects = channel.effects._replace(delay=within_series(channel.effects.delay, recording.window))
    form = window(channel.generators(TimeGrid(0, length, None)), length - 1)
    if max(form.C.shape[-2:]) > UNROLLED_PLAN:
        raise Untraceable(f"its model has more than {UNROLLED_PLAN} states or sensors")
    if isinstance(engine, Observer):
        z, t = form.L[0] @ recording.estimate(form.F.shape[-1]), recording.window(whole.now)[0]
        return {name: getattr(form, name)[0] for name in "FCDWLZEU"} | _tangent(engine.user, model.observe, z, t)
    needs_check = channel.effects.again is not None or not channel.covariances.keys().isdisjoint({"cov_zv", "cov_vz"})
    return {name: getattr(form, name)[0] for name in "FCDW" + "LZE" * needs_check}


def _gradient(traced: TracedTables) -> Gradient:
    constants, inputs, is_valid, matrices, own_state, own_following, estimate = traced.graph()
    (m, n), graph = matrices["C"].shape, Graph()
    y, x, P = (small(graph.inputs(rows * columns)).reshape(rows, columns) for rows, columns in ((m, 1), (n, 1), (n, n)))
    given = {name: small(A) for name, A in matrices.items()}
    x, value, slope = small(estimate).T if estimate else x, given.pop("value", ZERO), given.pop("slope", None)
    now = Form(**{"Q": ZERO, "L": ZERO, "Z": given["D"]} | given)  # a Z marks the form as one of generators
    seen, expected = observed(y), now.C @ x + value
    if slope is not None:
        now = with_gain(now, seen_part(slope, seen))
    step = riccati.robust(now, riccati.Uncertainty(P), seen)
    nu = where(seen, y - expected, 0.0)
    term, faults = add_loglik(0.0, riccati.density(step), nu), column_sums(step.fault)
    if "Z" in given:  # the covariances may belong to no process
        faults = faults + column_sums(riccati.negative_error(now, P, step.gains.M, ZERO))
    state = [*x.flat, *P.flat, *own_state]
    following = [*(step.gains.G @ nu + now.F @ x).flat, *step.next.P.flat, *own_following]
    outputs = {_TERM: [term[0, 0] + select(faults[0, 0], math.nan, select(is_valid, 0.0, math.nan))]}
    recurrence = Recurrence(constants, inputs | {_Y: list(y.flat)}, state, [0.0] * len(state), following, outputs, {})
    return Gradient(recurrence, _TERM, (PARAMS,), (_Y,))


def likelihood(
    build: Callable[[Any], Any], params: np.ndarray, model: SignalModel, y: Numbers, u: Numbers
) -> ScannedLikelihood:
    """`model` is what `build` gives for `params`."""
    data = real_series(model._channel, y, u).data
    traced = trace_tables(build, len(params), functools.partial(_generators, model, data.steps))
    tables = traced.tables(data.steps) | {_Y: np.ascontiguousarray(data.table[..., 0])}
    return ScannedLikelihood(_gradients.get(traced.key, lambda: _gradient(traced)), PARAMS, tables, data, None)
