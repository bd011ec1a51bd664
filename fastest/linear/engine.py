"""The engine of the models whose gains do not depend on the data."""

import operator

import numpy as np

from fastest.core.arguments import Arguments
from fastest.core.engine import Batch, Outcome
from fastest.core.parameters import with_steps
from fastest.core.requests import Horizon, Likelihood, Request
from fastest.core.sizes import Sizes
from fastest.core.stream import Stream
from fastest.kernels.base.matrix import IDENTITY
from fastest.kernels.base.path import window
from fastest.kernels.linear.form import Form
from fastest.kernels.linear.riccati import Uncertainty
from fastest.linear import single_series
from fastest.linear.covariances import require_finite
from fastest.linear.driver import PlanCache, solve
from fastest.linear.prior import with_moderate_prior
from fastest.linear.stream import LinearStream
from fastest.linear.system import System


class LinearEngine:
    """A kind of linear model gives its `tables`, and then has every estimator."""

    sizes: Sizes
    trajectories: int | None
    diverges = False
    takes_matrices = False  # whether it has `replaced`
    B: np.ndarray | None = None  # the tables by which u adds to the state, and to y
    D: np.ndarray | None = None
    _plan_caches: tuple[PlanCache, PlanCache] | None = None  # forwards and backwards
    _latest_prior: tuple[tuple[Form, Uncertainty], tuple[Uncertainty, np.ndarray | None, int]] | None = None

    def tables(self, horizon: Horizon) -> System:
        """The model from step 0, without inputs."""
        raise NotImplementedError

    def tables_from(self, horizon: Horizon) -> System:
        """The same from step `horizon.first`. A model whose tables grow with the steps makes only these."""
        return window(self.tables(horizon._replace(first=0)), horizon.first, max(horizon.steps, horizon.first + 1))

    @property
    def inputs(self) -> int:
        either = self.D if self.B is None else self.B
        return 0 if either is None else either.shape[-1] // (1 + self.sizes.is_complex)

    def require_inputs(self) -> None:
        raise TypeError(f"u is needed: the model has inputs, through {'D' if self.B is None else 'B'}")

    def system(self, horizon: Horizon, u: np.ndarray | None = None) -> System:
        system = self.tables_from(horizon) if horizon.first else self.tables(horizon)
        if u is None:
            if self.inputs:
                self.require_inputs()
            return system
        steps = horizon.steps - horizon.first

        def offset(matrix: np.ndarray | None, given: np.ndarray) -> np.ndarray:
            if matrix is None or not steps:
                return given
            matrix = with_steps(window(matrix, horizon.first), steps)
            driven = np.einsum("...ij,...jk->...ik", matrix, u, order="C") + with_steps(given, steps)
            require_finite(driven, horizon.first, "the effect of u", "use other units")
            return driven

        return system._replace(c=offset(self.B, system.c), d=offset(self.D, system.d))

    def _with_moderate_prior(self, system: System) -> System:
        """The answer is kept for the next call, which mostly has the same matrices."""
        if system.form.L is not IDENTITY:
            return system
        given = system.form, system.start
        if (latest := self._latest_prior) is None or any(map(operator.is_not, latest[0], given)):
            moderate = with_moderate_prior(system)
            self._latest_prior = latest = given, (moderate.start, moderate.diffuse, moderate.vague)
        return System(*system[:4], *latest[1])

    def run(self, request: Request, system: System, batch: Batch) -> Outcome:
        system = self._with_moderate_prior(system)
        if type(request) is Likelihood and len(batch.y) == 1 and single_series.loglik(system, batch.y, batch.mean):
            return Outcome(None, {})
        self._plan_caches = self._plan_caches or (PlanCache(), PlanCache())
        return solve(request, system, batch, self._plan_caches[request.backward])

    def replaced(self, system: System, given: Arguments) -> System:
        """One step's system with other matrices."""
        raise NotImplementedError

    def stream(self, model: object, trajectories: int | None) -> Stream:
        return LinearStream(model, self, trajectories)
