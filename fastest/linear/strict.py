"""Restricted estimators: the widely linear ones of a model whose processes have been made proper.

One code serves complex numbers and quaternions: see `core.symmetry`.
"""

import math
from collections.abc import Callable

import numpy as np

from fastest.core.arguments import Numbers
from fastest.core.data import delivered, output, with_whole_gaps
from fastest.core.engine import Batch, Outcome
from fastest.core.estimate import Estimate, leading
from fastest.core.model import Out, engine_of, read
from fastest.core.panel import Panel
from fastest.core.pickles import Contents, stored
from fastest.core.requests import Horizon, Request
from fastest.core.sizes import Sizes
from fastest.core.stream import Stream
from fastest.core.symmetry import UNITS
from fastest.kernels.base import threads
from fastest.linear.engine import LinearEngine
from fastest.linear.model import LinearModel
from fastest.linear.stream import LinearStream
from fastest.linear.system import System


class _QuaternionStream(LinearStream):
    def _read(self, y: Numbers) -> None:
        super()._read(y)
        self._y[...] = with_whole_gaps(self._y, 4)


class ProperEngine(LinearEngine):
    """`proper` gives a system with no pseudo-covariances. If that estimates more, what is wanted comes first.

    A real model is one of quaternions. Only a whole quaternion can be missing, as only a whole complex number can.
    """

    def __init__(self, widely: LinearEngine, proper: Callable[[System], System]) -> None:
        self.sizes, self.trajectories, self.B, self.D = widely.sizes, widely.trajectories, widely.B, widely.D
        self._widely, self._proper = widely, proper
        self._latest: tuple[System, System] | None = None

    def tables(self, horizon: Horizon) -> System:
        given, latest = self._widely.tables(horizon), self._latest
        if latest is None or given is not latest[0]:
            latest = self._latest = given, self._proper(given)
        return latest[1]

    def tables_from(self, horizon: Horizon) -> System:
        return self._proper(self._widely.tables_from(horizon))

    def run(self, request: Request, system: System, batch: Batch) -> Outcome:
        y = batch.y if self.sizes.is_complex else with_whole_gaps(batch.y, 4)
        return super().run(request, system, batch._replace(y=y))

    def stream(self, model: object, trajectories: int | None) -> Stream:
        return (LinearStream if self.sizes.is_complex else _QuaternionStream)(model, self, trajectories)


@stored("strict stream")
class StrictStream:
    def __init__(self, whole: Stream, sizes: Sizes) -> None:
        self._whole, self._sizes = whole, Sizes(*sizes)

    def _stored(self) -> Contents:
        return {"whole": self._whole, "sizes": tuple(self._sizes)}

    @property
    def step(self) -> int:
        return self._whole.step

    def update(self, y: Numbers, u: Numbers = None) -> Estimate:
        return leading(self._whole.update(y, u=u), self._sizes.axis())

    def forecast(self, steps: int, *, observations: bool = False, u: Numbers = None, cov: bool = True) -> Estimate:
        whole = self._whole.forecast(steps, observations=observations, u=u, cov=cov)
        return leading(whole, self._sizes.axis(observations))


def _copy_rows(source: np.ndarray, target: np.ndarray, size: int) -> None:
    """Copy rows of `size` entries that lie apart in `source`. NumPy is far quicker with each row as one item."""
    item = np.dtype((np.void, size * source.itemsize))
    source, target = (array.reshape(-1, size).view(item) for array in (source, target))
    threads.spread(lambda rows: np.copyto(target[rows], source[rows]), len(source), source.nbytes / 4)


def require_quaternions(model: LinearModel, kind: object) -> None:
    if not isinstance(kind, str) or kind not in UNITS:
        raise ValueError(f'kind must be "strict" or "semi"; got {kind!r:.40}')
    n, m, _, is_complex = engine_of(model).sizes
    if is_complex:
        raise ValueError("model must be real, with four numbers to a quaternion; a complex one has strictly_linear()")
    if n % 4 or m % 4:
        raise ValueError(f"model must have four numbers to a quaternion; it estimates {n} numbers, and observes {m}")


class StrictlyLinear(LinearModel):
    """The best estimators of a complex model that do not use conj(y). `.cov` is their true error.

    With a `kind`, they are the restricted estimators of a model of quaternions.
    """

    def __init__(self, model: LinearModel, kind: str | None = None) -> None:
        if kind is not None:  # `replace` comes here too
            require_quaternions(model, kind)
        self._keep(model=model, **{"kind": kind} if kind else {})
        self._shown = engine_of(model).sizes

    def _estimate(self, request: Request, y: Numbers, u: Numbers, cov: bool, out: Out) -> Estimate:
        if isinstance(y, Panel):
            return self._estimate_panel(request, y, u, cov, out)
        direct = self._shown == self._engine.sizes
        whole = super()._estimate(request, y, u, cov, out if direct else None)
        wanted = leading(whole, self._shown.axis(request.observations))
        if not direct:
            mean = output(out, wanted.mean.shape, self._shown.is_complex, read(self._engine, y))
            _copy_rows(wanted.mean, mean, math.prod(self._shown.axis(request.observations)))
            wanted.mean = delivered(mean, out)
        return wanted

    def stream(self, trajectories: int | None = None) -> StrictStream:  # type: ignore[override]
        """An online filter, as for the model itself."""
        return StrictStream(super().stream(trajectories), self._shown)

    def gains(self, steps: int) -> np.ndarray:
        """The filter gains on y alone, (steps, n, m)."""
        n, m, scalar, _ = self._shown
        gains = super().gains(steps)
        gains = (gains[..., None, :] if self._engine.sizes.scalar else gains)[..., :n, :m]
        return (gains[..., 0, 0] if m == 1 else gains[..., 0, :]) if scalar else gains
