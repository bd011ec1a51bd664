"""The online filter of a nonlinear model.

A state-space model keeps the filtered belief, since the next step's time may not exist. Each call takes
that step again as a gap, which changes nothing, and goes on from there as the batch filter would.
"""

from typing import TYPE_CHECKING

import numpy as np

from fastest.core.arguments import Numbers
from fastest.core.data import refuse_infinity
from fastest.core.engine import Batch, Outcome
from fastest.core.errors import warn_of_failures
from fastest.core.inputs import step_input
from fastest.core.requests import Filter, Forecast, Horizon, Request
from fastest.core.stream import Memory, Stream

if TYPE_CHECKING:
    from fastest.nonlinear.engine import NonlinearEngine


class NonlinearStream(Stream):
    _engine: "NonlinearEngine"
    _numbers: Memory = {}  # noqa: RUF012 (what the engine goes on from; it is replaced, never changed)
    _u: np.ndarray | None = None  # the latest input

    def _memory(self) -> Memory:
        return {"u": self._u} | self._numbers

    def _resume(self, numbers: Memory) -> None:
        self._u, self._numbers = numbers["u"], {name: table for name, table in numbers.items() if name != "u"}

    @property
    def _inputs(self) -> int | None:
        """The size of u, once it is known."""
        return None if self._u is None else self._u.shape[-2] // (1 + self._sizes.is_complex)

    @property
    def _behind(self) -> int:
        return int(self._step > 0 and self._engine.ends_filtered)

    def _onward(self, request: Request, batch: Batch, u: np.ndarray | None, steps: int) -> tuple[Outcome, Memory]:
        """Run so many more steps, after the gap that they start with."""
        behind, sensed = self._behind, steps * (request.observations or isinstance(request, Filter))
        if behind and (u is None) != (self._u is None):
            raise TypeError(f"u is {'needed' if u is None else 'not expected'}: it must be given at every step or none")
        if behind and u is not None and self._u is not None:
            lead = np.broadcast_shapes(u.shape[:-3], self._u.shape[:-3])
            u = np.concatenate([np.broadcast_to(part, (*lead, *part.shape[-3:])) for part in (self._u, u)], axis=-3)
        horizon = Horizon(self._step + steps, self._step + sensed, first=self._step - behind)
        y = np.concatenate([np.full((self._count, behind, *self._y.shape[2:]), np.nan), batch.y], axis=1)
        system = self._engine.system(horizon, u)
        outcome, numbers = self._engine.resume(request, system, batch._replace(y=y), self._numbers)
        known = self._numbers.get("fate")  # a failure is reported once
        warn_of_failures({i: why for i, why in outcome.status.items() if known is None or not known.flat[i]}, len(y))
        return outcome, numbers

    def _advance(self, u: Numbers) -> tuple[np.ndarray, np.ndarray]:
        refuse_infinity(self._given)
        table = None if u is None else step_input(self._engine, u, self._lead, self._inputs).copy()
        mean = np.empty((self._count, self._behind + 1, self._sizes.n * (1 + self._sizes.is_complex), 1))
        outcome, numbers = self._onward(Filter(), Batch(self._y, mean, True), table, 1)
        assert outcome.cov is not None
        self._numbers, self._u = numbers, table
        return mean[:, -1:].copy(), outcome.cov[:, -1:].copy()

    def _look_ahead(self, request: Forecast, u: np.ndarray | None, batch: Batch) -> np.ndarray | None:
        return self._onward(request, batch, u, request.steps)[0].cov
