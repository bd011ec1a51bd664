"""The checked arguments of a `SignalModel`, and the generators that they make."""

from typing import NamedTuple

import numpy as np

from fastest.core import memory
from fastest.core.arguments import Arguments
from fastest.core.errors import EstimationError, refusing_overflow
from fastest.core.parameters import Parameters, classify_covariances, core_shape, is_complex
from fastest.core.recording import possibly
from fastest.core.requests import Horizon
from fastest.core.sizes import Sizes
from fastest.kernels.base.matrix import EPSILON
from fastest.kernels.base.path import arrays, step_count, window
from fastest.kernels.linear import definite
from fastest.kernels.linear.form import Form
from fastest.linear.engine import LinearEngine
from fastest.linear.system import System
from fastest.signals import chances, generators
from fastest.signals.covariance import Covariance, Terms, TimeGrid, terms_of
from fastest.signals.generators import Factors

COVARIANCES = ("signal", "coloured", "cov_zv", "cov_vz")


class ChannelTables(NamedTuple):
    """The tables of the channel's numeric arguments. `chances` gives the layout of the probabilities."""

    gain: np.ndarray
    noise: np.ndarray
    presence: np.ndarray
    again: np.ndarray | None  # `presence_again`; None if the presences are independent
    delay: np.ndarray


def _terms(name: str, value: object) -> Terms:
    if not isinstance(value, Covariance):
        raise TypeError(f"{name} must be a covariance from fastest.cov; got {value!r:.60}")
    return terms_of(value)


def _sample_times(times: np.ndarray | None, covariances: dict[str, Terms]) -> np.ndarray | None:
    for name, terms in covariances.items():
        if (bound := terms.times) is not None:
            times = bound if times is None else times
            if not np.array_equal(times, bound[: len(times)]):
                raise ValueError(f"times must be those of the Markov covariance in {name}, or the first of them")
    if times is not None and not len(times):
        raise ValueError("times must hold at least one time")
    return times


class Channel(LinearEngine):
    """The engine of a `SignalModel` without `observe`."""

    @refusing_overflow
    def __init__(self, a: Arguments) -> None:
        named = [name for name in COVARIANCES if name == "signal" or a[name] is not None]
        self.covariances = {name: _terms(name, a[name]) for name in named}
        self.times = _sample_times(a["times"], self.covariances)
        shapes = {name: terms.shape(name, TimeGrid(0, 1, self.times)) for name, terms in self.covariances.items()}
        n, _, scalar, complex_model = shapes["signal"]
        named = [name for name, shape in shapes.items() if shape.is_complex]
        named += [name for name in ("gain", "noise") if is_complex(a[name])]
        named += ["noise_pseudo"] * (a["noise_pseudo"] is not None)
        if named and not complex_model:
            raise ValueError(
                f"{named[0]} makes the observations complex, but nothing says whether the signal is: "
                "use signal.as_proper() or signal.as_real()"
            )
        gain = core_shape(a["gain"])
        m = n if not gain else max(gain[0], 1) if len(gain) > 1 else 1
        for name, expected in zip(COVARIANCES, ((n, n), (m, m), (n, m), (m, n)), strict=True):
            if name in shapes and shapes[name][:2] != expected:
                raise ValueError(f"{name} must be a covariance of size {expected}; got one of {shapes[name][:2]}")
        self.sizes, self.parameters = Sizes(n, m, scalar, complex_model), Parameters(complex_model)
        read = self.parameters
        presence, again = chances.presences(read, a["presence"], a["presence_again"], m)
        self.effects = ChannelTables(
            read.pair(("gain", ""), (a["gain"], None), (m, n), "to match the signal", also=(n,) if m == 1 else None),
            read.covariance("noise", a["noise"], a["noise_pseudo"], m, "to match the gain"),
            presence,
            again,
            chances.delays(read, a["delay"], m),
        )
        self.trajectories = read.trajectories
        self._systems: dict[Horizon, System] = {}
        self.lags = self.effects.delay.shape[-1] * possibly(self.effects.delay != 0)  # the longest delay
        correlated = not self.covariances.keys().isdisjoint({"cov_zv", "cov_vz"})
        if correlated and self.times is not None and (ties := np.diff(self.times) == 0).any():
            tie = self.times[1:][ties][0]
            raise ValueError(f"times cannot repeat with cov_zv or cov_vz, which give each time one noise; {tie} does")
        self.exact = "noise" in read.singular or correlated or chances.may_always_delay(self.effects.delay)
        self.loses = possibly(presence != 1)
        self.scales = m != n or possibly(self.effects.gain != np.eye(self.effects.noise.shape[-1]))

    @property
    def lookback(self) -> int:
        """How many earlier steps the generators of a step depend on: one for the transition, and one for each lag."""
        return 1 + self.lags

    def tables(self, horizon: Horizon) -> System:
        system = self._systems.get(horizon)
        if system is None:
            form = self.generators(self.time_grid(0, horizon.steps, horizon.sensed))
            form = generators.reversed_in_time(form, horizon.steps) if horizon.backward else form
            system = generators.as_system(form, self.exact)
            kept = {known: other for known, other in self._systems.items() if known.sensed == horizon.sensed}
            self._systems = (kept if len(kept) < 4 else {}) | {horizon: system}
        return system

    def tables_from(self, horizon: Horizon) -> System:
        first = max(horizon.first - self.lookback, 0)
        form = self.generators(self.time_grid(first, horizon.steps, horizon.sensed))
        return generators.as_system(window(form, horizon.first - first), self.exact)

    def time_grid(self, start: int, stop: int, sensed: int) -> TimeGrid:
        """The times of these steps, if the model has so many. The channel's own arguments must reach `sensed`."""
        if self.times is not None and len(self.times) < stop:
            raise ValueError(f"times must hold at least {stop} times for this call; it has {len(self.times)}")
        for name in self.parameters.steps:
            self.parameters.require_steps(name, sensed)
        return TimeGrid(start, max(stop, start + 1), self.times)

    def factors(self, name: str, time_grid: TimeGrid) -> Factors:
        """The checked factors of one of the model's covariances."""
        factors = self.covariances[name].factors(time_grid, self.sizes.is_complex)
        if name in ("signal", "coloured"):
            verdict, place = classify_covariances(Z := factors.Z.copy(), time_grid.start)
            if verdict == definite.INDEFINITE:  # a variance may reach zero, and miss it by the rounding of its factors
                variances = np.einsum("kii->ki", Z)
                np.abs(variances, out=variances, where=variances > -16 * EPSILON * variances.max(axis=0))
                verdict, place = classify_covariances(Z, time_grid.start)
            if verdict > definite.SINGULAR:
                fault = "not symmetric" if verdict == definite.ASYMMETRIC else "not positive semidefinite"
                both = ", with its pseudo-variance," * self.sizes.is_complex
                raise EstimationError(f"the variance of {name}{both} is {fault}{place}: it belongs to no process")
            return factors._replace(Z=Z)
        return factors

    @refusing_overflow
    def generators(self, time_grid: TimeGrid) -> Form:
        """The generators of z and y. If the grid starts after 0, its first `lookback` steps are wrong."""
        gain, noise, presence, again, delay = window(self.effects, time_grid.start, time_grid.stop)
        g = generators.seen_directly(self.factors("signal", time_grid))
        if self.scales:
            g = generators.with_gain(g, gain)
        parts = 1 + self.sizes.is_complex
        if again is not None:
            self._require_memory(g, (presence.shape[-2] // parts + 1) * g.F.shape[-1], "presence_again", time_grid)
            g = generators.with_dependent_presence(g, presence, again, parts)
        elif self.loses:
            g = generators.with_presence(g, presence, parts)
        if "coloured" in self.covariances:
            g = generators.with_coloured_noise(g, self.factors("coloured", time_grid))
        g = generators.with_white_noise(g, noise)
        for name, operator in (("cov_zv", generators.with_past_noise), ("cov_vz", generators.with_past_signal)):
            if name in self.covariances:
                g = operator(g, self.factors(name, time_grid), generators.scaled(presence, gain))
        if self.lags:
            self._require_memory(g, g.F.shape[-1] + self.lags * noise.shape[-1], "delay", time_grid)
            g = generators.with_delay(g, delay, parts)
        return g

    def _require_memory(self, g: Form, states: int, cause: str, time_grid: TimeGrid) -> None:
        """For the tables of a filter of so many states, which has F and a few covariances for each step."""
        steps = min(max(map(step_count, arrays(g))) + self.lookback, time_grid.stop - time_grid.start) + 1
        what = f"the model, which has {states:,} states with its {cause},"
        memory.require(32 * steps * states**2, what, "use fewer sensors, lags or steps")
