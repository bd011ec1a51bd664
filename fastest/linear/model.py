"""What the linear models add: gains that are planned without the data."""

import numpy as np

from fastest.core import memory
from fastest.core.arguments import integer
from fastest.core.model import Model
from fastest.core.requests import Horizon
from fastest.kernels.base.path import window
from fastest.linear.covariances import expand
from fastest.linear.diffuse_phase import DiffusePhase
from fastest.linear.engine import LinearEngine
from fastest.linear.planner import Planner, Wants
from fastest.linear.prior import with_moderate_prior
from fastest.linear.system import System


def _diffuse_gains(system: System, M: np.ndarray) -> tuple[System, int]:
    """In the diffuse phase, a gain is the filter's response to one entry of y. Returns the system from then on."""
    count, steps, n, m = M.shape
    system = system._replace(c=np.zeros((1, n, 1)), d=np.zeros((1, m, 1)), x0=np.zeros((1, n, 1)))
    phase = DiffusePhase.of(system, count)
    for k in range(steps):
        now = window(system, k)
        for j, y in enumerate(np.eye(m)):
            M[:, k, :, j] = phase.step(now, np.broadcast_to(y[:, None], (count, 1, m, 1)), k)[0][:, 0, :, 0]
        phase = phase.step(now, np.zeros((count, 1, m, 1)), k)[2]
        if phase.is_collapsed:
            start = phase.prediction(system.shares_plan).uncertainty
            return window(system, k + 1)._replace(start=start, diffuse=None), k + 1
    return system, steps


class LinearModel(Model):
    def gains(self, steps: int) -> np.ndarray:
        """The filter gains for data without gaps, (steps, n, m). Complex ones act on [y, conj(y)], (steps, n, 2m).

        With `per_trajectory` parameters there is a leading axis of trajectories.
        """
        if not isinstance(engine := self._engine, LinearEngine):
            raise TypeError("gains is for linear models; with observe, the gains depend on the data")
        steps, count = integer("steps", steps), engine.trajectories
        system = engine.tables(Horizon(steps, steps))
        lead = () if count is None else (count,)
        M = memory.empty((*lead, steps, system.targets, system.sensors))
        system, done = with_moderate_prior(system), 0
        if system.diffuse is not None:
            system, done = _diffuse_gains(system, M if lead else M[None])
        if done < steps:
            planned = Planner.uniform(system, steps - done, 0.0).run(lambda planner: planner.plan(Wants(M=True)))
            expand(planned.plan.gains.M, M[..., done:, :, :])
        return engine.sizes.gain(M)
