"""What every online filter shares: reading one observation, counting steps, and presenting the results."""

import math
from collections.abc import Collection
from typing import TypeAlias

import numpy as np

from fastest.core import memory
from fastest.core.arguments import Arguments, Numbers, Shape, flag, integer, numbers
from fastest.core.data import as_table, refuse_complex
from fastest.core.engine import Batch, Engine
from fastest.core.estimate import Estimate
from fastest.core.inputs import input_table, series_labels
from fastest.core.labelled import axes_of
from fastest.core.matching import Names, series_order
from fastest.core.pickles import Contents, stored
from fastest.core.requests import Forecast
from fastest.core.simulation import lead_of
from fastest.core.sizes import shaped_covariances

Memory: TypeAlias = dict[str, np.ndarray | None]  # a filter's state for a pickle, one trajectory after another


def observation_shapes(lead: Shape, m: int, may_be_shared: bool) -> dict[Shape, bool]:
    """The shapes that one step's y may have, and whether each leaves out the axis of the sensors."""
    shapes = {(*lead, m): False} | ({lead: True} if m == 1 else {})
    return {shape[1:]: has_no_axis for shape, has_no_axis in shapes.items()} | shapes if may_be_shared else shapes


def one_observation(y: Numbers, shapes: Collection[Shape]) -> np.ndarray:
    if y is None:
        raise TypeError("y must be an observation; got None (mark a missing value with NaN)")
    y = np.array(y) if isinstance(y, float) else numbers("y", y)
    if y.shape not in shapes:
        allowed = " or ".join(str(shape or "a number") for shape in shapes)
        raise ValueError(f"y must be one step's observation, of shape {allowed}; got {y.shape}")
    return y


def in_order(name: str, value: Numbers, series: Names) -> Numbers:
    """One step's values with a label for each trajectory, in the order of the model's `series`."""
    if series is None or not (axes := axes_of(value)) or len(value) != len(series):
        return value
    order = series_order(name, axes[0].labels, series, "the model")
    return value if order is None else numbers(name, value)[order]


@stored("stream")
class Stream:
    """An online filter, for one trajectory or many. It is picklable, and its memory does not grow.

    `step` is the step that the next `update` estimates. A call that raises leaves the stream as it was.

    >>> stream = fe.StateSpace(F=1.0, H=1.0, Q=0.0, R=1.0, P0=1.0).stream()
    >>> [float(stream.update(y).mean) for y in (2.0, np.nan, 4.0)]
    [1.0, 1.0, 2.0]
    >>> stream.forecast(2).steps
    array([3, 4])
    """

    def __init__(self, model: object, engine: Engine, trajectories: int | None) -> None:
        sizes, required = engine.sizes, engine.trajectories
        self._model, self._engine, self._sizes, self._step = model, engine, sizes, 0
        self._lead = lead_of(trajectories, required)
        self._count, self._dtype = math.prod(self._lead), sizes.dtype
        memory.require(32 * self._count * (sizes.n + sizes.m), "the stream", "use fewer trajectories")
        self._row: np.ndarray = np.zeros((*self._lead, sizes.m), self._dtype)
        self._y = as_table(self._row.reshape(self._count, 1, sizes.m))  # the latest observation, as kernels read it
        shapes = observation_shapes(self._lead, sizes.m, required is not None)
        self._slots = {shape: self._row[..., 0] if has_no_axis else self._row for shape, has_no_axis in shapes.items()}
        self._axis, self._series = sizes.axis(), series_labels(engine)
        self._mean_shape = (*self._lead, *self._axis)
        self._is_plain = not (self._lead or sizes.is_complex)

    @property
    def step(self) -> int:
        return self._step

    def _stored(self) -> Contents:
        trajectories = self._count if self._lead else None
        return {"model": self._model, "trajectories": trajectories, "step": self._step, "numbers": self._memory()}

    @staticmethod
    def _restored(version: int, contents: Contents) -> "Stream":
        from fastest.core.model import engine_of

        model = contents["model"]
        stream = engine_of(model).stream(model, contents["trajectories"])
        stream._step = contents["step"]
        stream._resume(contents["numbers"])
        return stream

    def _memory(self) -> Memory:
        raise NotImplementedError

    def _resume(self, numbers: Memory) -> None:
        """Restore the state that `_memory` gave at `_step`."""
        raise NotImplementedError

    def _advance(self, u: Numbers) -> tuple[np.ndarray, np.ndarray]:
        """New one-step tables of the filtered mean and covariance, from `_y` at `_step`.

        The new state may take effect only when `_step` goes up. An infinity in `_y` is not yet refused.
        """
        raise NotImplementedError

    def _advance_with(self, u: Numbers, given: Arguments) -> tuple[np.ndarray, np.ndarray]:
        """`_advance`, with some of this step's matrices given by the caller."""
        raise TypeError(f"{min(given)} can be given only to the stream of a StateSpace without S")

    @property
    def _inputs(self) -> int | None:
        """The size of u, if it is known."""
        return self._engine.inputs

    def _look_ahead(self, request: Forecast, u: np.ndarray | None, batch: Batch) -> np.ndarray | None:
        """Fill the table of means from `_step` on, and return the table of covariances."""
        raise NotImplementedError

    def _read(self, y: Numbers) -> None:
        y = one_observation(y, self._slots)
        if self._sizes.is_complex:
            y = np.where(np.isnan(y), complex(np.nan, np.nan), y)  # a NaN in either part hides both
        else:
            refuse_complex(y)
        self._slots[y.shape][...] = self._given = y

    def update(
        self,
        y: Numbers,
        u: Numbers = None,
        *,
        F: Numbers = None,
        Q: Numbers = None,
        H: Numbers = None,
        R: Numbers = None,
    ) -> Estimate:
        """Take in this step's observation, (m,) or (trajectories, m), and return its estimate, with no axis of rows.

        NaN is a gap. `u`, (p,) or (trajectories, p), is this step's input: it acts on y now, and on the next state.
        For a `StateSpace` without `S`, `F` and `Q` replace the model's move into this step, and `H` and `R` its
        sensors. Step 0 has no move.
        """
        if self._series is not None:
            y, u = in_order("y", y, self._series), in_order("u", u, self._series)
        self._read(y)
        if F is Q is H is R is None:
            mean, cov = self._advance(u)
        else:
            given = {name: a for name, a in zip("FQHR", (F, Q, H, R), strict=True) if a is not None}
            mean, cov = self._advance_with(u, given)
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
        K, pseudo = shaped_covariances(cov, self._lead, self._axis, self._sizes.is_complex)
        mean = mean[..., 0].view(self._dtype).reshape(self._mean_shape)[()]
        return Estimate(mean, K[row], self._step, not self._axis, None if pseudo is None else pseudo[row])

    def forecast(self, steps: int, *, observations: bool = False, u: Numbers = None, cov: bool = True) -> Estimate:
        """Row k is step `step` + k, from all the observations so far. Inputs `u` need a row for each of these steps."""
        request = Forecast(integer("steps", steps), flag("observations", observations))
        steps, axis = request.steps, self._sizes.axis(request.observations)
        memory.require(8 * steps)
        mean = memory.empty((*self._lead, steps, *axis), self._dtype)
        table = as_table(mean.reshape(self._count, steps, *(axis or (1,))))
        inputs, lead = input_table(self._engine, u, steps, self._lead, self._inputs)
        if lead != self._lead:
            raise ValueError(f"the leading axes of u must be those of the stream, {self._lead}, or none; got {lead}")
        errors = self._look_ahead(request, inputs, Batch(self._y[:, :0], table, flag("cov", cov)))
        K, pseudo = shaped_covariances(errors, self._lead, axis, self._sizes.is_complex)
        return Estimate(mean, K, np.arange(self._step, self._step + steps), not axis, pseudo)

    def __repr__(self) -> str:
        return f"<stream at step {self._step}{f' of {self._count} trajectories' * bool(self._lead)}>"
