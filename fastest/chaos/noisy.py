"""An orbit seen through white Gaussian noise: the model of a study."""

import functools
import math
from collections.abc import Callable

import numpy as np

from fastest.chaos import checks, work
from fastest.chaos.map import Map, OrbitEstimate, kernel_map_of
from fastest.core import memory
from fastest.core.arguments import Numbers, Values, integer, number
from fastest.core.immutable import Immutable
from fastest.core.pickles import stored
from fastest.core.simulation import Simulation, draws
from fastest.kernels.chaos import orbits

_BLOCK = 128  # trajectories whose draws stay in cache
_POWER_SAMPLE = 512, 2048  # orbits and steps, which give the mean square to about 0.1%


@stored("noisy orbit")
class NoisyOrbit(Immutable):
    """y[k] = x[k] + noise, where x is an orbit of `map`.

    Give the noise's variance as `noise`, or as `snr_db`, which is 10 log10(mean of x² / variance). With `x0` every
    trajectory is `map.orbit(x0, steps)`; without, each is a typical orbit of its own.

    >>> model = fe.chaos.NoisyOrbit(fe.chaos.tent(2), snr_db=20)
    >>> model.simulate(steps=10, trajectories=3, seed=1).observations.shape
    (3, 10)
    """

    map: Map

    def __init__(
        self, map: Map, *, noise: float | None = None, snr_db: float | None = None, x0: float | None = None
    ) -> None:
        if not isinstance(map, Map):
            raise TypeError(f"map must be a map of fastest.chaos, such as tent(2); got {map!r:.40}")
        if (noise is None) == (snr_db is None):
            raise ValueError(f"give one of noise and snr_db; got {'neither' if noise is None else 'both'}")
        self._branches, self._cells, self._step_time = kernel_map_of(map)
        self._keep(
            map=map,
            noise=None if noise is None else checks.noise_variance(noise),
            snr_db=None if snr_db is None else checks.parameter("snr_db", snr_db, -500, 500, closed=True),
            x0=None if x0 is None else float(checks.points("x0", number("x0", x0), self._branches)),
        )

    def _default_estimators(self) -> dict[str, Callable[..., OrbitEstimate]]:
        return {"ml": self.map.estimate}

    @functools.cached_property
    def _typical_power(self) -> float:
        x = np.empty(_POWER_SAMPLE)
        orbits.typical(self._branches, self._cells, 0, 0, x)
        return float(np.mean(x * x))

    def _variance(self, orbit: np.ndarray | None) -> float:
        if self.noise is not None:
            return self.noise
        power = self._typical_power if orbit is None else float(np.mean(orbit * orbit))
        if not power:
            raise ValueError(f"snr_db needs a signal, but the orbit from x0={self.x0} is all zero; give noise instead")
        return power / 10 ** (self.snr_db / 10)

    def _orbit(self, steps: int) -> np.ndarray | None:
        return None if self.x0 is None else self.map.orbit(self.x0, max(steps, 1))

    def variance(self, steps: int) -> float:
        """The variance of the noise on `steps` samples. It depends on `steps` only with both `snr_db` and `x0`.

        >>> fe.chaos.NoisyOrbit(fe.chaos.tent(2), snr_db=10, x0=0.5).variance(2)
        0.0625
        """
        steps = integer("steps", steps)
        return self.noise if self.noise is not None else self._variance(self._orbit(steps))

    def loglik(self, y: Numbers) -> Values:
        """The Gaussian log-likelihood of `y`, (..., T), at the best orbit: (...). With `x0` there is only one orbit.

        NaN in `y` means missing.

        >>> fe.chaos.NoisyOrbit(fe.chaos.tent(2), noise=0.01).loglik([0.31, 0.58, 0.83, 0.35]).round(3)
        np.float64(5.518)
        """
        if self.noise == 0:
            raise ValueError("noise must be above 0 for y to have a likelihood; got 0.0")
        y = checks.observations(y, self._branches)
        orbit = self._orbit(steps := y.shape[-1])
        variance = self._variance(orbit)
        cost = self.map.estimate(y).cost if orbit is None else np.nansum((y - orbit[:steps]) ** 2, axis=-1)
        seen = np.count_nonzero(~np.isnan(y), axis=-1)
        with np.errstate(over="ignore"):
            return -0.5 * (cost / variance + seen * (math.log(2 * math.pi) + math.log(variance)))

    def simulate(
        self, steps: int, trajectories: int | None = None, seed: int | None = None, *, first: int = 0
    ) -> Simulation:
        """The pair (signal, observations), each (trajectories, steps), or (steps,) if `trajectories` is None.

        Trajectory i depends on `seed` and on `first` + i alone.

        >>> fe.chaos.NoisyOrbit(fe.chaos.tent(2), noise=0.01, x0=0.125).simulate(3, seed=1).signal
        array([0.125, 0.25 , 0.5  ])
        """
        asked = draws(steps, trajectories, seed, first)
        memory.require(16 * asked.steps * asked.count, advice=f"{checks.ADVICE}, or fastest.monte_carlo")
        result = Simulation(checks.empty((*asked.lead, asked.steps)), checks.empty((*asked.lead, asked.steps)))
        if not result.signal.size:
            return result
        x, y = (checks.rows(array) for array in result)
        orbit = self._orbit(asked.steps)
        deviation = math.sqrt(self._variance(orbit))

        def draw(block: slice) -> None:
            if orbit is None:
                orbits.typical(self._branches, self._cells, asked.seed, asked.first + block.start, x[block])
            else:
                x[block] = orbit
            orbits.add_noise(x[block], deviation, asked.seed, asked.first + block.start, y[block])

        nanoseconds = 5 * asked.steps + (orbit is None) * self._step_time * (orbits.BURN_IN + asked.steps)
        size = _BLOCK if orbit is None else max(_BLOCK, _BLOCK * orbits.BURN_IN // asked.steps)
        work.in_blocks(draw, asked.count, nanoseconds, size)
        return result
