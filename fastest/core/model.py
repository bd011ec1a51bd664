"""The estimators that every model offers: from their arguments to a request, and from its outcome to an `Estimate`."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np

from fastest.core import memory
from fastest.core.arguments import Numbers, Values, flag, integer
from fastest.core.data import Data, as_table, delivered, observations, output, refuse_infinity
from fastest.core.diagnostics import Diagnostics, diagnostics
from fastest.core.engine import Batch, Engine, Outcome, Tabled
from fastest.core.errors import Status, first_failure, is_gathered, warn_of_failures
from fastest.core.estimate import Components, Estimate
from fastest.core.immutable import Immutable
from fastest.core.inputs import input_table, series_labels, used_inputs
from fastest.core.labelled import single_name
from fastest.core.matching import warn_of_one_series
from fastest.core.panel import Panel
from fastest.core.ragged import Parts, Result, Run, by_length, joined, joined_estimate, without
from fastest.core.relabel import for_panel, matched
from fastest.core.requests import (
    Filter,
    FixedPoint,
    Forecast,
    Horizon,
    Innovations,
    Likelihood,
    Predict,
    Request,
    Smooth,
)
from fastest.core.sizes import shaped_covariances
from fastest.core.stream import Stream

Out = np.ndarray | None


def read(engine: Engine, y: Numbers) -> Data:
    return observations(y, engine.sizes.m, engine.sizes.is_complex)


def prepare(engine: Engine[Tabled], data: Data, u: Numbers, horizon: Horizon) -> tuple[Tabled, Data]:
    """The model's tables for this call, and the data broadcast over the trajectories of the parameters and of u."""
    lead, count = data.lead, engine.trajectories
    if count is not None:
        if lead not in ((), (count,)):
            raise ValueError(
                f"y must have one leading axis of {count} trajectories, or none, to match the per_trajectory "
                f"parameters; got shape {data.given.shape}"
            )
        lead = (count,)
    table, lead = input_table(engine, u, horizon.steps, lead, axes=data.axes)
    if lead != data.lead:
        core = data.table.shape[1:]
        y = np.broadcast_to(data.table.reshape(*data.lead, *core), (*lead, *core))
        data = data._replace(table=y.reshape(math.prod(lead), *core), lead=lead)
    return engine.system(horizon, table), data._replace(table=data.table[:, ::-1]) if horizon.backward else data


def solve(engine: Engine[Tabled], request: Request, system: Tabled, data: Data, mean: np.ndarray, cov: bool) -> Outcome:
    """Run a request, and raise or warn if any trajectory fails."""
    outcome = engine.run(request, system, Batch(data.table, mean, cov))
    if outcome.status:
        refuse_infinity(data.given)
        if is_gathered(outcome.status):
            return outcome
        if not engine.diverges:
            raise first_failure(outcome.status, bool(data.lead))
        warn_of_failures(outcome.status, len(mean))
    return outcome


def panel_inputs(engine: Engine, data: Panel, u: Numbers, ahead: int = 0, at_gaps: bool = False) -> np.ndarray | None:
    """The plain array of inputs. A model without any ignores the panel's. Those that move the state count at gaps."""
    if u is None and engine.inputs == 0:
        return None
    return data._inputs_for(u, ahead, at_gaps or getattr(engine, "B", True) is not None)


class Model(Immutable):
    """Data `y` are (..., T, m), with NaN for a gap. Every estimator returns an `Estimate`, and takes:

    `u`, the inputs of a model that has them; `cov=False`, to leave the covariances out; and `out`, an array
    for the mean.
    """

    _engine: Engine
    _check_forecast: Callable[..., None] | None = None  # of the tables y and u; a fit may leave one, to warn
    _unfitted: np.ndarray | None = None  # the trajectories for which the fit of a panel had too few observations
    _components: Components | None = None  # a family may name some sums of states

    def replace(self, **changes: Any) -> Self:
        """A new model with some arguments changed."""
        other = super().replace(**changes)
        if self._components and changes.keys().isdisjoint("FH"):
            other._components = self._components
        return other

    @functools.cached_property
    def _batch_engine(self) -> Engine:
        """The engine of the estimators that take whole series."""
        return self._engine

    def _read(self, y: Numbers) -> tuple[Self, Data]:
        """The data, and this model with its labelled parameters in their order."""
        data = read(self._batch_engine, y)
        if self._batch_engine.trajectories is not None and not data.lead:
            warn_of_one_series(single_name(y), series_labels(self._batch_engine))
        return matched(self, data) if data.axes else self, data

    def _matched(self, y: Numbers) -> Self:
        """The model of `_read`, for a method that reads y elsewhere."""
        return self if type(y) is np.ndarray else self._read(y)[0]

    def _by_length(self, data: Panel, u: np.ndarray | None, run: Run[Result], least: int = 0) -> Parts[Result]:
        def tell(status: Status) -> None:
            if not self._batch_engine.diverges:
                raise first_failure(status, name=data._index.name)
            warn_of_failures(status, len(data), data._index.name)

        read(self._batch_engine, data)  # which checks its sensors
        return by_length(self, data, u, run, tell, least)

    def _padded(self, data: Panel, u: Numbers) -> tuple[Any, np.ndarray, np.ndarray | None]:
        """This model, y and u, for a method to which the padding is just a gap."""
        return for_panel(self, data._index), data._table, panel_inputs(self._batch_engine, data, u)

    def _sample_panel(self, data: Panel, draws: int, seed: int | None, u: Numbers) -> np.ndarray:
        model, y, u = self._padded(data, u)
        paths = model.sample(y, draws, seed, u=u)
        paths[:, np.arange(y.shape[1]) >= data.lengths[:, None]] = np.nan
        return paths

    def _estimate_panel(self, request: Request, data: Panel, u: Numbers, cov: bool, out: Out) -> Estimate:
        steps = data.values.shape[1]
        ahead, is_forecast = request.checked(steps).horizon(steps).steps - steps, isinstance(request, Forecast)
        u = panel_inputs(self._batch_engine, data, u, ahead, isinstance(request, Predict) and request.observations)
        least = request.at + 1 if isinstance(request, FixedPoint) else 0

        def run(model: Model, y: np.ndarray, u: np.ndarray | None) -> Estimate:
            return without(model._estimate(request, y, u, cov, None), model._unfitted)

        return joined_estimate(data, self._by_length(data, u, run, least), is_forecast, out)

    def _estimate(self, request: Request, y: Numbers, u: Numbers, cov: bool, out: Out) -> Estimate:
        if isinstance(y, Panel):
            return self._estimate_panel(request, y, u, cov, out)
        model, data = self._read(y)
        engine = model._batch_engine
        request, sizes = request.checked(data.steps), engine.sizes
        rows, axis = request.rows(data.steps), sizes.axis(request.observations)
        memory.require(8 * len(rows) * (1 + max(len(data.table), 1) * sizes.n) * isinstance(request, Forecast))
        horizon = request.horizon(data.steps)
        if not (isinstance(request, Predict) and request.observations):  # which estimates y at its gaps too
            u = used_inputs(engine, u, data, horizon.steps)
        system, data = prepare(engine, data, u, horizon)
        if self._check_forecast and isinstance(request, Forecast) and u is not None:
            self._check_forecast(data.table, input_table(engine, u, horizon.steps, data.lead)[0])
        mean = output(out, (*data.lead, len(rows), *axis), sizes.is_complex, data)
        table = as_table(mean.reshape(len(data.table), len(rows), *(axis or (1,))))
        order = slice(None, None, -1 if request.backward else 1)
        errors, _, chances = solve(engine, request, system, data, table[:, order], flag("cov", cov))
        K, pseudo = shaped_covariances(
            None if errors is None else errors[..., order, :, :], data.lead, axis, sizes.is_complex
        )
        steps = np.arange(rows.start, rows.stop) if isinstance(rows, range) else rows
        chances = None if chances is None else chances.reshape(*data.lead, *chances.shape[1:3])
        named = None if request.observations else self._components
        return Estimate(delivered(mean, out), K, steps, not axis, pseudo, data.labels, data.names, chances, named)

    def filter(self, y: Numbers, *, u: Numbers = None, cov: bool = True, out: Out = None) -> Estimate:
        """Row k is step k from y[0..k].

        >>> fe.StateSpace(F=1.0, H=1.0, Q=0.0, R=1.0, P0=1.0).filter([2.0, 4.0]).mean
        array([1., 2.])
        """
        return self._estimate(Filter(), y, u, cov, out)

    def predict(
        self,
        y: Numbers,
        ahead: int = 1,
        *,
        observations: bool = False,
        u: Numbers = None,
        cov: bool = True,
        out: Out = None,
    ) -> Estimate:
        """Row k is step k from y[0..k-ahead], or the prior where k < ahead. `observations` predicts y itself."""
        return self._estimate(Predict(ahead, observations), y, u, cov, out)

    def forecast(
        self,
        y: Numbers,
        steps: int,
        *,
        observations: bool = False,
        u: Numbers = None,
        cov: bool = True,
        out: Out = None,
    ) -> Estimate:
        """Row k is step T+k from all of y. Inputs `u` need T + `steps` rows."""
        return self._estimate(Forecast(steps, observations), y, u, cov, out)

    def smooth(
        self, y: Numbers, lag: int | None = None, *, u: Numbers = None, cov: bool = True, out: Out = None
    ) -> Estimate:
        """Row k is step k from all of y, or from y[0..k+lag]. The time grows with `lag`.

        >>> fe.StateSpace(F=1.0, H=1.0, Q=0.0, R=1.0, P0=1.0).smooth([2.0, 4.0]).mean
        array([2., 2.])
        """
        return self._estimate(Smooth(lag), y, u, cov, out)

    def fixed_point(self, y: Numbers, at: int, *, u: Numbers = None, cov: bool = True, out: Out = None) -> Estimate:
        """Row k is step `at` from y[0..at+k], so there are T - at rows."""
        return self._estimate(FixedPoint(at), y, u, cov, out)

    def innovations(self, y: Numbers, *, u: Numbers = None, cov: bool = True, out: Out = None) -> Estimate:
        """Row k is y[k] minus its one-step prediction, with its covariance. The mean is NaN at a gap."""
        return self._estimate(Innovations(), y, u, cov, out)

    def loglik(self, y: Numbers, *, u: Numbers = None) -> Values:
        """The Gaussian log-likelihood of the observed entries, constants included, for each trajectory."""
        if isinstance(y, Panel):
            u = panel_inputs(self._batch_engine, y, u)
            return joined(len(y), self._by_length(y, u, lambda model, y, u: {"": model.loglik(y, u=u)}))[""]
        model, data = self._read(y)
        engine = model._batch_engine
        u = used_inputs(engine, u, data, data.steps, is_likelihood=True)
        system, data = prepare(engine, data, u, Horizon(data.steps, data.steps))
        total = np.empty((len(data.table), 1, 1, 1))
        solve(engine, _LIKELIHOOD, system, data, total, False)
        return total.reshape(data.lead)[()]

    def diagnostics(self, y: Numbers, lags: int | None = None, u: Numbers = None) -> Diagnostics:
        """`ljung_box`, `jarque_bera` and `heteroscedasticity` of the standardised innovations after a diffuse start.

        Each is `(statistic, pvalue)`, with the axes of trajectories, and then one of sensors if there are several.
        `lags` is by default a fifth of the innovations, and at most 10. Fitted parameters are taken as known.

        >>> noise = fe.StateSpace(F=0.0, H=0.0, Q=0.0, R=1.0, P0=0.0)
        >>> print(noise.diagnostics([1.0, -1.0] * 3).ljung_box.pvalue.round(4))
        0.0098
        """
        lags = None if lags is None else integer("lags", lags, least=1)
        return diagnostics(
            self.innovations(y, u=u), lags, y._index.name if isinstance(y, Panel) else "number {}".format
        )

    def stream(self, trajectories: int | None = None) -> Stream:
        """An online filter: `update(y_k)` returns that step's `Estimate`, and `forecast(steps)` looks ahead.

        >>> stream = fe.StateSpace(F=1.0, H=1.0, Q=0.0, R=1.0, P0=1.0).stream(trajectories=2)
        >>> stream.update([2.0, np.nan]).mean
        array([1., 0.])
        """
        return self._engine.stream(self, trajectories)


_LIKELIHOOD = Likelihood()
_REQUESTS: dict[str, Callable[..., Request]] = {
    "filter": Filter,
    "predict": Predict,
    "forecast": Forecast,
    "smooth": Smooth,
    "fixed_point": FixedPoint,
    "innovations": Innovations,
}


def engine_of(model: Model) -> Engine:
    return model._engine


class Call(NamedTuple):
    """The model and the request behind one of our estimator methods. The request is not yet `checked`."""

    model: Model
    request: Request
    has_cov: bool


def recognise(estimator: object) -> Call | None:
    """The call that a model's method makes, also under `functools.partial`. None for any other callable."""
    options = {}
    if isinstance(estimator, functools.partial) and not estimator.args:
        options, estimator = dict(estimator.keywords), estimator.func
    model, name = getattr(estimator, "__self__", None), getattr(estimator, "__name__", "")
    if not (isinstance(model, Model) and name in _REQUESTS and type(model).__module__.startswith("fastest.")):
        return None
    has_cov = options.pop("cov", True)
    try:
        request = _REQUESTS[name](**options)
    except TypeError:
        return None
    return Call(model, request, has_cov)
