"""What the linear models add: gains that are planned without the data."""

import numpy as np

from fastest.core import memory
from fastest.core.arguments import integer
from fastest.core.model import Model
from fastest.core.requests import Horizon
from fastest.linear.covariances import expand
from fastest.linear.engine import LinearEngine
from fastest.linear.planner import Planner, Wants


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
        planned = Planner.uniform(system, steps, 0.0).run(lambda planner: planner.plan(Wants(M=True)))
        expand(planned.plan.gains.M, M)
        return engine.sizes.gain(M)
