"""The online filter of a switching model."""

import numpy as np

from fastest.core.arguments import Numbers
from fastest.core.engine import Batch, Outcome
from fastest.core.estimate import Estimate
from fastest.core.requests import Request
from fastest.core.stream import Memory
from fastest.nonlinear.stream import NonlinearStream


class SwitchingStream(NonlinearStream):
    """Its estimates also have `probabilities`."""

    _chances: np.ndarray  # of the latest run, (*lead, rows, modes)

    def _onward(self, request: Request, batch: Batch, u: np.ndarray | None, steps: int) -> tuple[Outcome, Memory]:
        outcome, numbers = super()._onward(request, batch, u, steps)
        assert outcome.chances is not None
        self._chances = outcome.chances.reshape(*self._lead, *outcome.chances.shape[1:3])
        return outcome, numbers

    def update(self, y: Numbers, u: Numbers = None, **matrices: Numbers) -> Estimate:
        estimate = super().update(y, u, **matrices)
        estimate.probabilities = self._chances[..., -1, :]
        return estimate

    def forecast(self, steps: int, *, observations: bool = False, u: Numbers = None, cov: bool = True) -> Estimate:
        estimate = super().forecast(steps, observations=observations, u=u, cov=cov)
        estimate.probabilities = self._chances
        return estimate
