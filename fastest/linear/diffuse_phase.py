"""A filter whose prior is still diffuse, taken one step at a time. Each trajectory has its own tables."""

from typing import NamedTuple

import numpy as np

from fastest.core import memory
from fastest.core.errors import first_failure
from fastest.core.requests import Filter, Request
from fastest.kernels.base.aliases import Table
from fastest.kernels.base.matrix import ZERO
from fastest.kernels.base.path import Path, mapped
from fastest.kernels.linear.online import Prediction
from fastest.kernels.sequential.information import COUNTS, NEXT_LOOK
from fastest.kernels.sequential.workspace import NEVER, OVERFLOWED, FilterState
from fastest.linear.diffuse import uncertainty
from fastest.linear.estimators import overflow
from fastest.linear.job import Job
from fastest.linear.planner import overflowed
from fastest.linear.sequential import SequentialFilter
from fastest.linear.system import System


class DiffusePhase(NamedTuple):
    known: FilterState
    exact: bool

    @classmethod
    def of(cls, system: System, count: int) -> "DiffusePhase":
        """From the system's prior."""
        memory.require(256 * count * system.states**2, "a covariance for each trajectory", "use fewer of them")
        x, y = np.broadcast_to(system.x0, (count, 1, system.states, 1)), np.empty((count, 0, system.sensors, 1))
        result = SequentialFilter(Job(system, y, x, y, None, None, Path(False))).forward(None, slice(0, 0), whole=True)
        return cls(result.end, system.start.X is not ZERO)

    @property
    def is_collapsed(self) -> bool:
        U = self.known.U
        return bool(np.isinf(U[..., U.shape[-1] + COUNTS, NEXT_LOOK]).all())

    def prediction(self, may_share: bool) -> Prediction:
        """The state and covariance at the end of the diffuse phase."""
        state = uncertainty(self.known, self.exact)
        if may_share and len(state.P) and (state.P[:1] == state.P).all():
            state = mapped(lambda table: table[0], state)
        return Prediction(self.known.x, state)

    def run(
        self,
        request: Request | None,
        system: System,
        y: np.ndarray,
        out: tuple[Table, Table],
        step: int,
        earliest: int = 0,
    ) -> "DiffusePhase":
        """Over the steps of `y`, from `step`, at which the system starts. `out` are the means and the covariances."""
        known, exact = self.known, self.exact or system.start.X is not ZERO
        start = uncertainty(known, exact)
        system = system._replace(start=start, diffuse=known.X[..., : known.X.shape[-1] // 2], vague=0)
        sequential = SequentialFilter(Job(system, y, known.x, out[0], out[1], None, Path(False)))
        end, _, status, _ = sequential.forward(request, slice(0, y.shape[1]), known, earliest=earliest, whole=True)
        if status & OVERFLOWED:
            raise overflowed(step + 1)
        if not (sound := np.isfinite(end.x).all(axis=(1, 2, 3))).all():
            raise first_failure({int(np.argmin(sound)): overflow(step)})
        return DiffusePhase(end, exact)

    def step(self, system: System, y: np.ndarray, step: int) -> tuple[np.ndarray, np.ndarray, "DiffusePhase"]:
        """The filtered mean and covariance, and the next prediction."""
        mean, cov = np.empty(self.known.x.shape), np.empty(self.known.P.shape)
        return mean, cov, self.run(Filter(), system, y, (mean, cov), step)

    def updated(self, system: System, y: np.ndarray, step: int) -> "DiffusePhase":
        """After the sensors, but before the move."""
        n = system.states
        still = system.form._replace(F=np.eye(n)[None], Q=np.zeros((1, n, n)))
        return self.run(None, system._replace(form=still, c=np.zeros((1, n, 1))), y, (y, None), step, NEVER)
