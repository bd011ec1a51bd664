"""Strictly linear estimators: the widely linear ones of a model whose processes have been made proper."""

from collections.abc import Callable

import numpy as np

from fastest.core.arguments import Numbers
from fastest.core.data import delivered, output
from fastest.core.estimate import Estimate, leading
from fastest.core.model import Out, engine_of, read
from fastest.core.panel import Panel
from fastest.core.pickles import Contents, stored
from fastest.core.requests import Horizon, Request
from fastest.core.sizes import Sizes
from fastest.core.stream import Stream
from fastest.linear.engine import LinearEngine
from fastest.linear.model import LinearModel
from fastest.linear.system import System


class ProperEngine(LinearEngine):
    """`proper` gives a system with no pseudo-covariances. If that estimates more, what is wanted comes first."""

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


class StrictlyLinear(LinearModel):
    """The best estimators of a complex model that do not use conj(y). `.cov` is their true error."""

    def __init__(self, model: LinearModel) -> None:
        self._keep(model=model)
        self._shown = engine_of(model).sizes

    def _estimate(self, request: Request, y: Numbers, u: Numbers, cov: bool, out: Out) -> Estimate:
        if isinstance(y, Panel):
            return self._estimate_panel(request, y, u, cov, out)
        direct = self._shown == self._engine.sizes
        whole = super()._estimate(request, y, u, cov, out if direct else None)
        wanted = leading(whole, self._shown.axis(request.observations))
        if not direct:
            mean = output(out, wanted.mean.shape, True, read(self._engine, y))
            mean[...] = wanted.mean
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
