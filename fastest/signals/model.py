"""The model of a signal that is known only by its covariance."""

import functools
from collections.abc import Sequence

import numpy as np

from fastest.core import simulation
from fastest.core.arguments import Arguments, Numbers, Values, frozen, sample_times
from fastest.core.estimate import Estimate
from fastest.core.evaluate import OfTime
from fastest.core.immutable import copied
from fastest.core.listed import Listed
from fastest.core.model import engine_of
from fastest.core.pickles import stored
from fastest.core.recording import is_recording, is_traced
from fastest.core.requests import Filter, Predict
from fastest.core.simulation import Simulation
from fastest.core.symmetry import UNITS, Unit
from fastest.kernels.base.matrix import ZERO
from fastest.linear.draw import Source, draw
from fastest.linear.model import LinearModel
from fastest.linear.strict import ProperEngine, StrictlyLinear
from fastest.linear.system import System
from fastest.signals import chunks, generators, sampling
from fastest.signals.channel import Channel
from fastest.signals.covariance import Covariance
from fastest.signals.observer import Observer
from fastest.tracing.tape import Untraceable


class _Reversible(LinearModel):
    """A model that can also estimate from future data only."""

    def filter(
        self, y: Numbers, *, backward: bool = False, u: Numbers = None, cov: bool = True, out: np.ndarray | None = None
    ) -> Estimate:
        """Row k is step k from y[0..k], or with `backward` from y[k..]."""
        return self._estimate(Filter(backward), y, u, cov, out)

    def predict(
        self,
        y: Numbers,
        ahead: int = 1,
        *,
        observations: bool = False,
        backward: bool = False,
        u: Numbers = None,
        cov: bool = True,
        out: np.ndarray | None = None,
    ) -> Estimate:
        """Row k is step k from y[0..k-ahead], or with `backward` from y[k+ahead..]. `observations` predicts y."""
        return self._estimate(Predict(ahead, observations, backward), y, u, cov, out)


def _proper(units: Sequence[Unit], system: System) -> System:
    form = functools.reduce(generators.made_proper, units, system.form)
    return generators.as_system(form, system.start.X is not ZERO)


@stored("strict signal")
class StrictSignal(StrictlyLinear, _Reversible):
    def __init__(self, model: "SignalModel", kind: str | None = None) -> None:
        super().__init__(model, kind)
        widely, proper = engine_of(model), functools.partial(_proper, UNITS[kind])
        assert isinstance(widely, Observer | Channel)
        self._engine = widely.strictly_linear() if isinstance(widely, Observer) else ProperEngine(widely, proper)


def _kept(name: str, value: Numbers) -> Numbers:
    if isinstance(value, Listed) and name not in ("presence", "presence_again", "delay"):
        raise TypeError(f"{name} cannot be {value.name}, which is for probabilities: give it as a matrix")
    return value if isinstance(value, Listed) else copied(name, value)


@stored("signal")
class SignalModel(_Reversible):
    """Least-squares linear estimators of a signal z of mean zero, from its covariance alone.

        r[k] = gamma[k] gain z[k] + w[k] + v[k]        Cov(w) = coloured, Cov(v) = noise
        y[k] = r[k-1] with probability delay, else r[k]; y[0] is never delayed

    gamma[k] is 1 with probability `presence`, and with probability `presence_again` given that an earlier one
    was; left out, they are independent. `cov_zv` is Cov(z(t), v(s)) for s <= t, and `cov_vz` is Cov(v(t), z(s))
    for s < t. `times` are the sample times, by default 0, 1, 2, ... With `observe`, a function h(z, t), the
    observation is h(z, t) + w + v, linearised about the one-step prediction.

    The sensors are lost and delayed together, unless the probability is `per_sensor`. Longer delays are `per_lag`.

    >>> model = fe.SignalModel(fe.cov.arma([0.95], [], 0.1), noise=0.5, presence=0.72)
    >>> z, y = model.simulate(steps=50, seed=1)
    >>> round(float(model.smooth(y).var[24]), 4)
    0.1844
    """

    def __init__(
        self,
        signal: Covariance,
        noise: Numbers,
        *,
        gain: Numbers = 1,
        coloured: Covariance | None = None,
        presence: Numbers = 1,
        presence_again: Numbers = None,
        delay: Numbers = 0,
        cov_zv: Covariance | None = None,
        cov_vz: Covariance | None = None,
        noise_pseudo: Numbers = None,
        times: Numbers = None,
        observe: OfTime | None = None,
    ) -> None:
        numeric = {"noise": noise, "gain": gain, "presence": presence, "presence_again": presence_again}
        numeric |= {"delay": delay, "noise_pseudo": noise_pseudo}
        given: Arguments = {"signal": signal} | {name: _kept(name, value) for name, value in numeric.items()}
        given |= {"coloured": coloured, "cov_zv": cov_zv, "cov_vz": cov_vz, "observe": observe}
        if is_traced(times):
            raise Untraceable("its times depend on the parameters")
        given["times"] = None if times is None else frozen(sample_times(times))
        self._keep(**given)
        if is_recording():  # a fit wants only the arguments
            return
        engine: Channel | Observer = Channel(given) if observe is None else Observer(given)
        self._engine = engine
        self._channel = engine.channel if isinstance(engine, Observer) else engine
        self.__dict__["times"] = self._channel.times
        self._source: tuple[int, Source] | None = None

    def loglik(self, y: Numbers, *, u: Numbers = None) -> Values:
        """The Gaussian log-likelihood of the observed entries, constants included, for each trajectory."""
        if self._engine is self._channel and u is None and chunks.applies(self._channel):
            model, data = self._read(y)
            if len(data.table) == 1 and (total := chunks.loglik(model._channel, data.table)) is not None:
                return np.full(data.lead, total)[()]
        return super().loglik(y, u=u)

    def simulate(
        self, steps: int, trajectories: int | None = None, seed: int | None = None, *, first: int = 0
    ) -> Simulation:
        """The signal and the observations of trajectories `first`, `first` + 1, ..., through the real channel.

        The signal and the noises are Gaussian. Trajectory i depends on (seed, i) alone.
        """
        request = simulation.draws(steps, trajectories, seed, first, self._engine.trajectories)
        time_grid, law = (
            self._channel.time_grid(0, request.steps, request.steps),
            sampling.law(self._channel, request.steps),
        )
        result, signal, y = simulation.empty_simulation(request, self._engine.sizes)
        known = self._source
        if known is None or known[0] != request.steps:
            known = self._source = request.steps, sampling.source(self._channel, time_grid)
        draw(known[1], request, signal, y)
        if isinstance(self._engine, Observer):
            self._engine.apply_channel(signal, y)
        else:
            sampling.apply_channel(law, request, signal, y, 1 + self._engine.sizes.is_complex)
        return result

    def strictly_linear(self) -> LinearModel:
        """The best estimators that do not use conj(y). Those of a real model are its own."""
        return StrictSignal(self) if self._engine.sizes.is_complex else self
