"""The model of a signal that is known only by its covariance."""

from typing import Any

import numpy as np

from fastest import simulation
from fastest.arguments import flag, frozen, increasing
from fastest.data import Data
from fastest.estimate import Estimate
from fastest.immutable import copied
from fastest.kernels.base.matrix import ZERO
from fastest.kernels.base.path import window
from fastest.linear.draw import Source, draw
from fastest.linear.model import LinearModel
from fastest.linear.strict import StrictlyLinear
from fastest.linear.system import Horizon, System
from fastest.nonlinear import driver, estimators
from fastest.nonlinear.observer import Observer
from fastest.nonlinear.stream import NonlinearStream
from fastest.signals import generators, sampling
from fastest.signals.channel import Channel
from fastest.signals.covariance import Covariance
from fastest.simulation import Simulation
from fastest.stream import Stream


class _Reversible(LinearModel):
    """A model that can also estimate from future data only."""

    def filter(self, y: Any, *, backward: bool = False, u: Any = None, cov: bool = True, out: Any = None) -> Estimate:
        """Row k is step k from y[0..k], or with `backward` from y[k..]."""
        return self._predict(self._data(y), 0, False, (u, cov, out), flag("backward", backward))

    def predict(
        self,
        y: Any,
        ahead: int = 1,
        *,
        observations: bool = False,
        backward: bool = False,
        u: Any = None,
        cov: bool = True,
        out: Any = None,
    ) -> Estimate:
        """Row k is step k from y[0..k-ahead], or with `backward` from y[k+ahead..]. `observations` predicts y."""
        return self._predict(self._data(y), ahead, observations, (u, cov, out), flag("backward", backward))


class _Observable(_Reversible):
    """A model that hands its estimators to the nonlinear filter if it has an `observe` function."""

    _observer: Observer | None = None
    _ends_filtered = False

    def _observe(self, observer: Observer | None) -> None:
        if observer is not None:
            self._observer, self._estimators = observer, estimators

    @property
    def _widely(self) -> LinearModel:
        """The model whose generators have their pseudo-covariances."""
        return self

    def _driven(self, system: Any, u: Any, horizon: Horizon, lead: tuple[int, ...]) -> tuple[Any, Any]:
        system, lead = super()._driven(system, u, horizon, lead)
        if self._observer is not None:
            system = self._observer.system(self._widely._system(horizon).form, horizon, self._widely is not self)
        return system, lead

    def _stretch(self, horizon: Horizon, u: Any) -> Any:
        assert self._observer is not None
        system, _ = self._widely._window(horizon.first, horizon.steps, None, horizon.sensed)
        super()._driven(system, None if u is ZERO else u, horizon, ())  # which refuses inputs
        return self._observer.system(system.form, horizon, self._widely is not self)

    def _solve(
        self, system: Any, estimator: Any, data: Data, mean: np.ndarray, has_cov: bool, backward: bool = False
    ) -> Any:
        if self._observer is None:
            return super()._solve(system, estimator, data, mean, has_cov, backward)
        return driver.solve(system, estimator, data, mean, has_cov)

    def gains(self, steps: int) -> np.ndarray:
        if self._observer is not None:
            raise TypeError("gains is for linear models; with observe, the gains depend on the data")
        return super().gains(steps)

    def stream(self, trajectories: int | None = None) -> Stream:
        return super().stream(trajectories) if self._observer is None else NonlinearStream(self, trajectories)


class _StrictSignal(StrictlyLinear, _Observable):
    def __init__(self, model: "SignalModel") -> None:
        super().__init__(model)
        self._observe(model._observer)

    @property
    def _widely(self) -> LinearModel:
        return self.model

    def _proper(self, system: System) -> System:
        return generators.as_system(generators.made_proper(system.form), system.start.X is not ZERO)


class SignalModel(_Observable):
    """Least-squares linear estimators of a signal z of mean zero, from its covariance alone.

        r[k] = gamma[k] gain z[k] + w[k] + v[k]        Cov(w) = coloured, Cov(v) = noise
        y[k] = r[k-1] with probability delay, else r[k]; y[0] is never delayed

    gamma[k] is 1 with probability `presence`, and with probability `presence_again` given that an earlier one
    was; left out, they are independent. `cov_zv` is Cov(z(t), v(s)) for s <= t, and `cov_vz` is Cov(v(t), z(s))
    for s < t. `times` are the sample times, by default 0, 1, 2, ... With `observe`, a function h(z, t), the
    observation is h(z, t) + w + v, linearised about the one-step prediction.

    >>> model = fe.SignalModel(fe.cov.arma([0.95], [], 0.1), noise=0.5, presence=0.72)
    >>> z, y = model.simulate(steps=50, seed=1)
    >>> round(float(model.smooth(y).var[24]), 4)
    0.1844
    """

    def __init__(
        self,
        signal: Covariance,
        noise: Any,
        *,
        gain: Any = 1,
        coloured: Covariance | None = None,
        presence: Any = 1,
        presence_again: Any = None,
        delay: Any = 0,
        cov_zv: Covariance | None = None,
        cov_vz: Covariance | None = None,
        noise_pseudo: Any = None,
        times: Any = None,
        observe: Any = None,
    ) -> None:
        numeric = {"noise": noise, "gain": gain, "presence": presence, "presence_again": presence_again}
        numeric |= {"delay": delay, "noise_pseudo": noise_pseudo}
        given: dict[str, Any] = {"signal": signal} | {name: copied(name, value) for name, value in numeric.items()}
        given |= {"coloured": coloured, "cov_zv": cov_zv, "cov_vz": cov_vz, "observe": observe}
        given["times"] = None if times is None else frozen(increasing("times", times))
        self._keep(**given)
        self._observe(None if observe is None else Observer(given))
        self._channel = Channel(given) if self._observer is None else self._observer.channel
        self.__dict__["times"] = self._channel.times
        self._sizes, self._trajectories = self._channel.sizes, self._channel.parameters.trajectories
        self._systems: dict[Horizon, System] = {}
        self._source: tuple[int, Source] | None = None

    def _system(self, horizon: Horizon) -> System:
        system = self._systems.get(horizon)
        if system is None:
            form = self._channel.generators(self._channel.clock(0, horizon.steps, horizon.sensed))
            form = generators.reversed_in_time(form, horizon.steps) if horizon.backward else form
            system = generators.as_system(form, self._channel.exact)
            kept = {known: other for known, other in self._systems.items() if known.sensed == horizon.sensed}
            self._systems = (kept if len(kept) < 4 else {}) | {horizon: system}
        return system

    def _window(self, start: int, stop: int, carried: Any, sensed: int | None = None) -> tuple[System, Any]:
        first = max(start - 2, 0)  # the generators of a step depend on the two before it
        form = self._channel.generators(self._channel.clock(first, stop, stop if sensed is None else sensed))
        return generators.as_system(window(form, start - first), self._channel.exact), None

    def simulate(
        self, steps: int, trajectories: int | None = None, seed: int | None = None, *, first: int = 0
    ) -> Simulation:
        """The signal and the observations of trajectories `first`, `first` + 1, ..., through the real channel.

        The signal and the noises are Gaussian. Trajectory i depends on (seed, i) alone.
        """
        request = simulation.matching(simulation.request(steps, trajectories, seed, first), self._trajectories)
        clock, law = self._channel.clock(0, request.steps, request.steps), sampling.law(self._channel, request.steps)
        result, signal, y = simulation.blank(request, *self._sizes)
        known = self._source
        if known is None or known[0] != request.steps:
            known = self._source = request.steps, sampling.source(self._channel, clock)
        draw(known[1], request, signal, y)
        if self._observer is None:
            sampling.send(law, request, signal, y)
        else:
            self._observer.send(self._system(Horizon(request.steps, request.steps)).form, signal, y)
        return result

    def strictly_linear(self) -> LinearModel:
        """The best estimators that do not use conj(y). Those of a real model are its own."""
        return _StrictSignal(self) if self._sizes.is_complex else self
