"""The online filter of a nonlinear model.

A state-space model keeps the filtered belief, since the next step's time may not exist. Each call takes
that step again as a gap, which changes nothing, and goes on from there as the batch filter would.
"""

from typing import Any

import numpy as np

from fastest.arguments import finite
from fastest.inputs import input_table
from fastest.kernels.base.matrix import ZERO
from fastest.linear.system import Horizon
from fastest.nonlinear import driver, estimators
from fastest.nonlinear.notices import report_failures
from fastest.nonlinear.system import System
from fastest.stream import Stream


def _resumed(model: Any, trajectories: Any, step: int, belief: Any, u: Any) -> "NonlinearStream":
    stream = NonlinearStream(model, trajectories)
    stream._step, stream._belief, stream._u = step, belief, u
    return stream


class NonlinearStream(Stream):
    """The model gives its `_stretch` for a horizon and a table of inputs, and says whether it `_ends_filtered`."""

    def __init__(self, model: Any, trajectories: Any) -> None:
        super().__init__(model._sizes, trajectories, model._trajectories)
        self._model, self._u = model, ZERO
        self._belief: Any = None

    def __reduce__(self) -> tuple[Any, ...]:
        return _resumed, (self._model, *(self._lead or [None]), self._step, self._belief, self._u)

    @property
    def _inputs(self) -> int | None:
        """The size of u, once it is known."""
        return None if self._u is ZERO else self._u.shape[-2] // (1 + self._sizes.is_complex)

    def _resume(self, steps: int, sensed: int, u: Any) -> tuple[System, np.ndarray]:
        """The system for so many more steps, and the gap that it starts with."""
        behind = int(self._step > 0 and self._model._ends_filtered)
        if behind and (u is ZERO) != (self._u is ZERO):
            raise TypeError(f"u is {'needed' if u is ZERO else 'not expected'}: it must be given at every step or none")
        if behind and u is not ZERO:
            lead = np.broadcast_shapes(u.shape[:-3], self._u.shape[:-3])
            u = np.concatenate([np.broadcast_to(part, (*lead, *part.shape[-3:])) for part in (self._u, u)], axis=-3)
        horizon = Horizon(self._step + steps, self._step + sensed, first=self._step - behind)
        system = self._model._stretch(horizon, u)
        gap = np.full((self._count, behind, system.sensors, 1), np.nan)
        return system._replace(start=self._belief) if self._step else system, gap

    def _report(self, fates: np.ndarray) -> None:
        """A failure is reported once."""
        report_failures(fates if self._belief is None else np.where(self._belief.fate, 0.0, fates))

    def _advance(self, u: Any) -> tuple[np.ndarray, np.ndarray]:
        self._refuse_infinity()
        table = ZERO if u is None else self._input(u, self._inputs or (None if finite("u", u).ndim else 1)).copy()
        if table is not ZERO and not table.shape[-2]:
            raise ValueError(f"u must hold at least one input; got shape {np.shape(u)}")
        system, gap = self._resume(1, 1, table)
        y = np.concatenate([gap, self._y], axis=1)
        mean = np.empty((*y.shape[:2], system.targets, 1))
        cov, end = driver.run(system, estimators.filtering, y, mean, True)
        self._report(end.fate)
        self._belief, self._u = end, table
        return mean[:, -1:].copy(), cov[:, -1:].copy()

    def _look_ahead(self, mean: np.ndarray, observations: bool, u: Any, has_cov: bool) -> np.ndarray | None:
        steps, table = mean.shape[1], ZERO
        if u is not None:
            table, lead = input_table(u, steps, self._inputs, self._lead, self._sizes.is_complex)
            if lead != self._lead:
                raise ValueError(
                    f"the leading axes of u must be those of the stream, {self._lead}, or none; got {lead}"
                )
        system, gap = self._resume(steps, steps * observations, table)
        cov, end = driver.run(system, lambda job: estimators.forecasting(job, observations), gap, mean, has_cov)
        self._report(end.fate)
        return cov
