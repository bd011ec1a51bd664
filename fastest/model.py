"""The estimators that every model offers: their arguments, and the shapes of their results."""

import functools
import math
from typing import Any

import numpy as np

from fastest import memory
from fastest.arguments import flag, integer
from fastest.data import Data, as_table, delivered, observations, output
from fastest.estimate import Estimate
from fastest.immutable import Immutable
from fastest.linear.system import Horizon
from fastest.sizes import Sizes, present


class Model(Immutable):
    """Data `y` are (..., T, m), with NaN for a gap. Every estimator returns an `Estimate`, and takes:

    `u`, the inputs of a model that has them; `cov=False`, to leave the covariances out; and `out`, an array
    for the mean.
    """

    _sizes: Sizes
    _trajectories: int | None
    _estimators: Any  # the module of the functions that `_solve` runs

    def _system(self, horizon: Horizon) -> Any:
        """The model over these steps, without inputs."""
        raise NotImplementedError

    def _driven(self, system: Any, u: Any, horizon: Horizon, lead: tuple[int, ...]) -> tuple[Any, Any]:
        """The system under the inputs `u`, and the axes of trajectories that they and the data make."""
        if u is not None:
            raise TypeError(f"u was given, but this {type(self).__name__} has no inputs")
        return system, lead

    def _solve(
        self, system: Any, estimator: Any, data: Data, mean: np.ndarray, has_cov: bool, backward: bool = False
    ) -> Any:
        """Write the means to their table. Returns the covariances, shared or by trajectory, or None."""
        raise NotImplementedError

    def _data(self, y: Any) -> Data:
        return observations(y, self._sizes.m, self._sizes.is_complex)

    def _batch(self, data: Data, u: Any, horizon: Horizon) -> tuple[Any, Data]:
        lead, count = data.lead, self._trajectories
        if count is not None:
            if lead not in ((), (count,)):
                raise ValueError(
                    f"y must have one leading axis of {count} trajectories, or none, to match the per_trajectory "
                    f"parameters; got shape {data.given.shape}"
                )
            lead = (count,)
        system, lead = self._driven(self._system(horizon), u, horizon, lead)
        if lead != data.lead:
            core = data.table.shape[1:]
            table = np.broadcast_to(data.table.reshape(*data.lead, *core), (*lead, *core))
            data = data._replace(table=table.reshape(math.prod(lead), *core), lead=lead)
        return system, data._replace(table=data.table[:, ::-1]) if horizon.backward else data

    def _estimate(
        self,
        estimator: Any,
        data: Data,
        options: tuple[Any, Any, Any],
        *,
        steps: np.ndarray | None = None,
        horizon: Horizon | None = None,
        observations: bool = False,
    ) -> Estimate:
        u, cov, out = options
        horizon, steps = horizon or Horizon(data.steps, data.steps), np.arange(data.steps) if steps is None else steps
        system, data = self._batch(data, u, horizon)
        axis, is_complex = self._sizes.axis(observations), self._sizes.is_complex
        mean = output(out, (*data.lead, len(steps), *axis), is_complex, data)
        table = as_table(mean.reshape(len(data.table), len(steps), *(axis or (1,))))
        order = slice(None, None, -1 if horizon.backward else 1)
        errors = self._solve(system, estimator, data, table[:, order], flag("cov", cov), horizon.backward)
        K, pseudo = (None, None) if errors is None else present(errors[..., order, :, :], data.lead, axis, is_complex)
        return Estimate(delivered(mean, out), K, steps, not axis, pseudo, data.labels)

    def filter(self, y: Any, *, u: Any = None, cov: bool = True, out: Any = None) -> Estimate:
        """Row k is step k from y[0..k].

        >>> fe.StateSpace(F=1.0, H=1.0, Q=0.0, R=1.0, P0=1.0).filter([2.0, 4.0]).mean
        array([1., 2.])
        """
        return self._estimate(self._estimators.filtering, self._data(y), (u, cov, out))

    def predict(
        self, y: Any, ahead: int = 1, *, observations: bool = False, u: Any = None, cov: bool = True, out: Any = None
    ) -> Estimate:
        """Row k is step k from y[0..k-ahead], or the prior where k < ahead. `observations` predicts y itself."""
        return self._predict(self._data(y), ahead, observations, (u, cov, out))

    def _predict(self, data: Data, ahead: Any, observations: Any, options: Any, backward: bool = False) -> Estimate:
        observations = flag("observations", observations)
        ahead = min(integer("ahead", ahead, least=int(observations)), max(data.steps, 1))
        estimator = functools.partial(self._estimators.predicting, ahead=ahead, observations=observations)
        horizon = Horizon(data.steps, data.steps, backward)
        return self._estimate(
            estimator if ahead else self._estimators.filtering,
            data,
            options,
            horizon=horizon,
            observations=observations,
        )

    def forecast(
        self, y: Any, steps: int, *, observations: bool = False, u: Any = None, cov: bool = True, out: Any = None
    ) -> Estimate:
        """Row k is step T+k from all of y. Inputs `u` need T + `steps` rows."""
        data, observations = self._data(y), flag("observations", observations)
        end = data.steps + integer("steps", steps)
        memory.require(8 * (end - data.steps) * (1 + max(len(data.table), 1) * self._sizes.n))
        return self._estimate(
            functools.partial(self._estimators.forecasting, observations=observations),
            data,
            (u, cov, out),
            steps=np.arange(data.steps, end),
            horizon=Horizon(end, end if observations else data.steps),
            observations=observations,
        )

    def smooth(self, y: Any, lag: int | None = None, *, u: Any = None, cov: bool = True, out: Any = None) -> Estimate:
        """Row k is step k from all of y, or from y[0..k+lag]. The time grows with `lag`.

        >>> fe.StateSpace(F=1.0, H=1.0, Q=0.0, R=1.0, P0=1.0).smooth([2.0, 4.0]).mean
        array([2., 2.])
        """
        data = self._data(y)
        lag = data.steps if lag is None else min(integer("lag", lag), data.steps)
        return self._estimate(functools.partial(self._estimators.smoothing, lag=lag), data, (u, cov, out))

    def fixed_point(self, y: Any, at: int, *, u: Any = None, cov: bool = True, out: Any = None) -> Estimate:
        """Row k is step `at` from y[0..at+k], so there are T - at rows."""
        data, at = self._data(y), integer("at", at)
        if at >= data.steps:
            raise ValueError(f"at must be one of the {data.steps} steps of y, counted from 0; got {at}")
        estimator = functools.partial(self._estimators.fixing, at=at)
        return self._estimate(estimator, data, (u, cov, out), steps=np.full(data.steps - at, at))

    def innovations(self, y: Any, *, u: Any = None, cov: bool = True, out: Any = None) -> Estimate:
        """Row k is y[k] minus its one-step prediction, with its covariance. The mean is NaN at a gap."""
        return self._estimate(self._estimators.innovating, self._data(y), (u, cov, out), observations=True)

    def loglik(self, y: Any, *, u: Any = None) -> Any:
        """The Gaussian log-likelihood of the observed entries, constants included, for each trajectory."""
        data = self._data(y)
        system, data = self._batch(data, u, Horizon(data.steps, data.steps))
        total = np.empty((len(data.table), 1, 1, 1))
        self._solve(system, self._estimators.likelihood, data, total, False)
        return total.reshape(data.lead)[()]
