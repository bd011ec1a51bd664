"""The online filter of a nonlinear model.

A state-space model keeps the filtered belief, since the next step's time may not exist. Each call takes
that step again as a gap, which changes nothing, and goes on from there as the batch filter would.
"""

from typing import TYPE_CHECKING

import numpy as np

from fastest.core.arguments import Numbers
from fastest.core.data import refuse_infinity
from fastest.core.engine import Batch
from fastest.core.errors import warn_of_failures
from fastest.core.inputs import step_input
from fastest.core.requests import Filter, Forecast, Horizon
from fastest.core.stream import Memory, Stream
from fastest.kernels.base.matrix import ZERO
from fastest.kernels.nonlinear.belief import Belief
from fastest.nonlinear.fates import status_of
from fastest.nonlinear.system import NonlinearSystem

if TYPE_CHECKING:
    from fastest.nonlinear.engine import NonlinearEngine


class NonlinearStream(Stream):
    _engine: "NonlinearEngine"
    _belief: Belief | None = None
    _u: np.ndarray | None = None  # the latest input

    def _memory(self) -> Memory:
        tables = {} if self._belief is None else self._belief._asdict()
        return {"u": self._u} | {name: None if a is ZERO else a for name, a in tables.items()}

    def _resume(self, numbers: Memory) -> None:
        self._u = numbers["u"]
        if "x" in numbers:
            self._belief = Belief(*(ZERO if numbers[name] is None else numbers[name] for name in Belief._fields))

    @property
    def _inputs(self) -> int | None:
        """The size of u, once it is known."""
        return None if self._u is None else self._u.shape[-2] // (1 + self._sizes.is_complex)

    def _onward(self, steps: int, sensed: int, u: np.ndarray | None) -> tuple[NonlinearSystem, np.ndarray]:
        """The system for so many more steps, and the gap that it starts with."""
        behind = int(self._step > 0 and self._engine.ends_filtered)
        if behind and (u is None) != (self._u is None):
            raise TypeError(f"u is {'needed' if u is None else 'not expected'}: it must be given at every step or none")
        if behind and u is not None and self._u is not None:
            lead = np.broadcast_shapes(u.shape[:-3], self._u.shape[:-3])
            u = np.concatenate([np.broadcast_to(part, (*lead, *part.shape[-3:])) for part in (self._u, u)], axis=-3)
        horizon = Horizon(self._step + steps, self._step + sensed, first=self._step - behind)
        system = self._engine.system(horizon, u)
        gap = np.full((self._count, behind, system.sensors, 1), np.nan)
        return system._replace(start=self._belief) if self._belief is not None else system, gap

    def _report(self, fates: np.ndarray) -> None:
        """A failure is reported once."""
        new = fates if self._belief is None else np.where(self._belief.fate, 0.0, fates)
        warn_of_failures(status_of(new), self._count)

    def _advance(self, u: Numbers) -> tuple[np.ndarray, np.ndarray]:
        refuse_infinity(self._given)
        table = None if u is None else step_input(self._engine, u, self._lead, self._inputs).copy()
        system, gap = self._onward(1, 1, table)
        y = np.concatenate([gap, self._y], axis=1)
        mean = np.empty((*y.shape[:2], system.targets, 1))
        cov, end = self._engine.sweep(Filter(), system, Batch(y, mean, True))
        assert cov is not None
        self._report(end.fate)
        self._belief, self._u = end, table
        return mean[:, -1:].copy(), cov[:, -1:].copy()

    def _look_ahead(self, request: Forecast, u: np.ndarray | None, batch: Batch) -> np.ndarray | None:
        system, gap = self._onward(request.steps, request.steps * request.observations, u)
        cov, end = self._engine.sweep(request, system, batch._replace(y=gap))
        self._report(end.fate)
        return cov
