"""Strictly linear estimators: the widely linear ones of a model whose processes have been made proper."""

from typing import Any

import numpy as np

from fastest.data import Data, delivered, output
from fastest.estimate import Estimate
from fastest.linear.driver import Estimator
from fastest.linear.model import LinearModel
from fastest.linear.system import Horizon, System
from fastest.sizes import Sizes
from fastest.stream import Stream


def _wanted(whole: Estimate, axis: tuple[int, ...]) -> Estimate:
    """The first components of an estimate, without the pseudo-covariance, which is that of the proper model."""
    mean, cov = whole.mean, whole.cov
    if not whole._scalar and mean.shape[-1:] != axis:
        first = slice(axis[0]) if axis else 0
        mean = mean[..., first]
        cov = None if cov is None else cov[..., first, first] if axis else cov[..., 0, 0].real
    return Estimate(mean, cov, whole.steps, not axis, None, whole._labels)


class _StrictStream:
    def __init__(self, whole: Stream, sizes: Sizes) -> None:
        self._whole, self._sizes = whole, sizes

    @property
    def step(self) -> int:
        return self._whole.step

    def update(self, y: Any, *, u: Any = None) -> Estimate:
        return _wanted(self._whole.update(y, u=u), self._sizes.axis())

    def forecast(self, steps: int, *, observations: bool = False, u: Any = None, cov: bool = True) -> Estimate:
        whole = self._whole.forecast(steps, observations=observations, u=u, cov=cov)
        return _wanted(whole, self._sizes.axis(observations))


class StrictlyLinear(LinearModel):
    """The best estimators of a complex model that do not use conj(y). `.cov` is their true error."""

    def __init__(self, model: LinearModel) -> None:
        self._keep(model=model)
        self._sizes, self._trajectories = model._sizes, model._trajectories
        self._input_maps = model._input_maps
        self._latest: tuple[Any, Any] = (None, None)

    def _proper(self, system: System) -> System:
        """The system with no pseudo-covariances. If it estimates more, what is wanted comes first."""
        raise NotImplementedError

    def _system(self, horizon: Horizon) -> System:
        given, (known, proper) = self.model._system(horizon), self._latest
        if given is not known:
            proper = self._proper(given)
            self._latest = given, proper
        return proper

    def _window(self, start: int, stop: int, carried: Any, sensed: int | None = None) -> tuple[System, Any]:
        system, carried = self.model._window(start, stop, carried, sensed)
        return self._proper(system), carried

    def _estimate(self, estimator: Estimator, data: Data, options: tuple[Any, Any, Any], **kwargs: Any) -> Estimate:
        sizes, (u, cov, out) = self.model._sizes, options
        direct = sizes == self._sizes
        whole = super()._estimate(estimator, data, options if direct else (u, cov, None), **kwargs)
        wanted = _wanted(whole, sizes.axis(kwargs.get("observations", False)))
        if not direct:
            mean = output(out, wanted.mean.shape, True, data)
            mean[...] = wanted.mean
            wanted.mean = delivered(mean, out)
        return wanted

    def stream(self, trajectories: int | None = None) -> Any:
        """An online filter, as for the model itself."""
        return _StrictStream(super().stream(trajectories), self.model._sizes)

    def gains(self, steps: int) -> np.ndarray:
        """The filter gains on y alone, (steps, n, m)."""
        n, m, scalar, _ = self.model._sizes
        gains = super().gains(steps)
        gains = (gains[..., None, :] if self._sizes.scalar else gains)[..., :n, :m]
        return (gains[..., 0, 0] if m == 1 else gains[..., 0, :]) if scalar else gains
