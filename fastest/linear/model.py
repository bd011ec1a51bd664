"""What the linear models add: gains that are planned without the data, inputs, and streams."""

import functools
from typing import Any

import numpy as np

from fastest import memory
from fastest.arguments import integer
from fastest.data import Data
from fastest.errors import EstimationError
from fastest.inputs import input_table
from fastest.kernels.base.path import window
from fastest.linear import estimators
from fastest.linear.covariances import expand, require_finite
from fastest.linear.driver import Memo, lone_loglik, solve
from fastest.linear.planner import Planner, Wants
from fastest.linear.stream import LinearStream
from fastest.linear.system import Horizon, System
from fastest.model import Model
from fastest.parameters import fitted
from fastest.stream import Stream


class LinearModel(Model):
    """A model whose gains do not depend on the data."""

    _estimators = estimators
    _input_maps: tuple[Any, Any] = (None, None)  # the tables by which `u` adds to the state and to y

    def _window(self, start: int, stop: int, carried: Any, sensed: int | None = None) -> tuple[System, Any]:
        """The model from step `start` to `stop`, without inputs, and what the window that starts at `stop` needs.

        `carried` is small and picklable, and None at step 0. Sensors matter only before step `sensed`.
        """
        return window(self._system(Horizon(stop, stop if sensed is None else sensed)), start, stop), None

    def _driven(self, system: System, u: Any, horizon: Horizon, lead: tuple[int, ...]) -> tuple[System, Any]:
        (B, D), is_complex = self._input_maps, self._sizes.is_complex
        either = D if B is None else B
        if either is None:
            return super()._driven(system, u, horizon, lead)
        if u is None:
            raise TypeError(f"u is needed: the model has inputs, through {'D' if B is None else 'B'}")
        table, lead = input_table(u, horizon.steps, either.shape[-1] // (1 + is_complex), lead, is_complex)
        if self._trajectories is not None and lead != (self._trajectories,):
            raise ValueError(f"u must have one leading axis of {self._trajectories} trajectories, or none")

        def offset(matrix: np.ndarray | None, given: np.ndarray) -> np.ndarray:
            if matrix is None or not horizon.steps:
                return given
            matrix = fitted(window(matrix, horizon.first), horizon.steps)
            driven = np.einsum("...ij,...jk->...ik", matrix, table, order="C") + fitted(given, horizon.steps)
            require_finite(driven, horizon.first, "the effect of u", "use other units")
            return driven

        return system._replace(c=offset(B, system.c), d=offset(D, system.d)), lead

    @functools.cached_property
    def _memos(self) -> tuple[Memo, Memo]:
        """Forwards and backwards."""
        return Memo(), Memo()

    def _solve(
        self, system: Any, estimator: Any, data: Data, mean: np.ndarray, has_cov: bool, backward: bool = False
    ) -> Any:
        if estimator is estimators.likelihood and len(mean) == 1 and lone_loglik(system, data.table, mean):
            return None
        cov = solve(system, estimator, data, mean, has_cov, self._memos[backward])
        if estimator is estimators.likelihood and not np.isfinite(mean).all():
            raise EstimationError("the log-likelihood overflows: y is too large for the model's variances")
        return cov

    def gains(self, steps: int) -> np.ndarray:
        """The filter gains for data without gaps, (steps, n, m). Complex ones act on [y, conj(y)], (steps, n, 2m).

        With `per_trajectory` parameters there is a leading axis of trajectories.
        """
        steps, count = integer("steps", steps), self._trajectories
        system = self._system(Horizon(steps, steps))
        lead = () if count is None else (count,)
        M = memory.empty((*lead, steps, system.targets, system.sensors))
        planned = Planner.uniform(system, steps, 0.0).run(lambda planner: planner.plan(Wants(M=True)))
        expand(planned.plan.gains.M, M)
        return self._sizes.gain(M)

    def stream(self, trajectories: int | None = None) -> Stream:
        """An online filter: `update(y_k)` returns that step's `Estimate`, and `forecast(steps)` looks ahead.

        >>> stream = fe.StateSpace(F=1.0, H=1.0, Q=0.0, R=1.0, P0=1.0).stream(trajectories=2)
        >>> stream.update([2.0, np.nan]).mean
        array([1., 0.])
        """
        return LinearStream(self, trajectories)
