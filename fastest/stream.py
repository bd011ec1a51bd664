"""What every online filter shares: reading one observation, counting steps, and presenting the results."""

import math
from typing import Any

import numpy as np

from fastest import memory
from fastest.arguments import finite, flag, integer, numbers
from fastest.data import Data, as_table
from fastest.estimate import Estimate
from fastest.sizes import Sizes, present


class Stream:
    """An online filter, for one trajectory or many. It is picklable, and its memory does not grow.

    `step` is the step that the next `update` estimates. A call that raises leaves the stream as it was.

    >>> stream = fe.StateSpace(F=1.0, H=1.0, Q=0.0, R=1.0, P0=1.0).stream()
    >>> [float(stream.update(y).mean) for y in (2.0, np.nan, 4.0)]
    [1.0, 1.0, 2.0]
    >>> stream.forecast(2).steps
    array([3, 4])
    """

    def __init__(self, sizes: Sizes, trajectories: Any, required: int | None = None) -> None:
        """`required` is the number of trajectories of the model's `per_trajectory` parameters, if it has any."""
        count = required if trajectories is None else integer("trajectories", trajectories)
        if required not in (None, count):
            raise ValueError(
                f"trajectories must be {required}, or left out, to match the per_trajectory parameters; got {count}"
            )
        self._sizes, self._required, self._step = sizes, required, 0
        self._lead = () if count is None else (count,)
        self._count, self._dtype = math.prod(self._lead), complex if sizes.is_complex else float
        memory.require(32 * self._count * (sizes.n + sizes.m), "the stream", "use fewer trajectories")
        self._row = np.zeros((*self._lead, sizes.m), self._dtype)
        self._y = as_table(self._row.reshape(self._count, 1, sizes.m))  # the latest observation, as kernels read it
        self._slots = {self._row.shape: self._row}  # views of it, by the shapes that y may have
        if sizes.m == 1:
            self._slots[self._lead] = self._row[..., 0]
        if required is not None:
            self._slots = {shape[1:]: view for shape, view in self._slots.items()} | self._slots
        self._axis = sizes.axis()
        self._mean_shape = (*self._lead, *self._axis)
        self._is_plain = not (self._lead or sizes.is_complex)

    @property
    def step(self) -> int:
        return self._step

    def _advance(self, u: Any) -> tuple[np.ndarray, np.ndarray]:
        """New one-step tables of the filtered mean and covariance, from `_y` at `_step`.

        The new state may take effect only when `_step` goes up. An infinity in `_y` is not yet refused.
        """
        raise NotImplementedError

    def _look_ahead(self, mean: np.ndarray, observations: bool, u: Any, has_cov: bool) -> np.ndarray | None:
        """Fill the table `mean` from `_step` on, and return the table of covariances."""
        raise NotImplementedError

    def _read(self, y: Any) -> None:
        if y is None:
            raise TypeError("y must be an observation; got None (mark a missing value with NaN)")
        y = np.array(y) if isinstance(y, float) else numbers("y", y)
        slot = self._slots.get(y.shape)
        if slot is None:
            shapes = " or ".join(str(shape or "a number") for shape in self._slots)
            raise ValueError(f"y must be one step's observation, of shape {shapes}; got {y.shape}")
        if self._sizes.is_complex:
            y = np.where(np.isnan(y), complex(np.nan, np.nan), y)  # a NaN in either part hides both
        elif y.dtype.kind == "c":
            raise TypeError("y is complex but the model is real; give the model a complex or _pseudo argument")
        slot[...] = self._given = y

    def _refuse_infinity(self) -> None:
        Data(self._y, self._lead, self._given).refuse_infinity()

    def _input(self, u: Any, p: int | None) -> np.ndarray:
        """One step's input of size `p` (any, if None) as a table, shared or by trajectory."""
        given = finite("u", u)
        if given.dtype.kind == "c" and not self._sizes.is_complex:
            raise TypeError("u is complex but the model is real")
        values = np.ascontiguousarray(given, self._dtype)
        if p == 1 and given.shape == self._lead:
            values = values.reshape(*self._lead, 1)
        if values.shape[:-1] not in ((), self._lead) or p not in (None, values.shape[-1]):
            each = f" or ({self._count}, {p or 'p'})" * bool(self._lead)
            raise ValueError(f"u must be one step's input, of shape ({p or 'p'},){each}; got {given.shape}")
        return as_table(values[..., None, :])

    def update(self, y: Any, *, u: Any = None) -> Estimate:
        """Take in this step's observation, (m,) or (trajectories, m), and return its estimate, with no axis of rows.

        NaN is a gap. `u`, (p,) or (trajectories, p), is this step's input: it acts on y now, and on the next state.
        """
        self._read(y)
        mean, cov = self._advance(u)
        if not self._is_plain:
            estimate = self._estimate(mean, cov)
        elif self._axis:
            estimate = Estimate(mean.ravel(), cov[(0,) * (cov.ndim - 2)], self._step, False)
        else:
            estimate = Estimate(mean.flat[0], cov.flat[0], self._step, True)
        self._step += 1
        return estimate

    def _estimate(self, mean: np.ndarray, cov: np.ndarray) -> Estimate:
        row = (slice(None),) * len(self._lead) + (0,)
        K, pseudo = present(cov, self._lead, self._axis, self._sizes.is_complex)
        mean = mean[..., 0].view(self._dtype).reshape(self._mean_shape)[()]
        return Estimate(mean, K[row], self._step, not self._axis, None if pseudo is None else pseudo[row])

    def forecast(self, steps: int, *, observations: bool = False, u: Any = None, cov: bool = True) -> Estimate:
        """Row k is step `step` + k, from all the observations so far. Inputs `u` need a row for each of these steps."""
        steps, observations = integer("steps", steps), flag("observations", observations)
        axis = self._sizes.axis(observations)
        memory.require(8 * steps)
        mean = memory.empty((*self._lead, steps, *axis), self._dtype)
        table = as_table(mean.reshape(self._count, steps, *(axis or (1,))))
        errors = self._look_ahead(table, observations, u, flag("cov", cov))
        K, pseudo = (None, None) if errors is None else present(errors, self._lead, axis, self._sizes.is_complex)
        return Estimate(mean, K, np.arange(self._step, self._step + steps), not axis, pseudo)

    def __repr__(self) -> str:
        return f"<stream at step {self._step}{f' of {self._count} trajectories' * bool(self._lead)}>"
