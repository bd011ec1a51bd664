"""The engine of the particle filter. Trajectories go to the threads, and each thread has one cloud."""

import contextlib
from collections.abc import Callable

import numpy as np

from fastest.core import memory
from fastest.core.arguments import Arguments
from fastest.core.engine import Batch, Outcome
from fastest.core.errors import collapses, failures_are_counted, warn
from fastest.core.requests import Filter, Forecast, Horizon, Innovations, Likelihood, Predict, Request, Smooth
from fastest.core.stream import Memory
from fastest.kernels.base import threads
from fastest.kernels.base.matrix import ZERO
from fastest.kernels.base.path import Path, mapped, select
from fastest.kernels.nonlinear import particles
from fastest.kernels.nonlinear.angles import AngleMasks
from fastest.kernels.nonlinear.cloud import WORDS, SavedClouds, new_cloud
from fastest.kernels.nonlinear.particles import Results, Schedule
from fastest.kernels.random import initial_states
from fastest.linear import system as linear
from fastest.nonlinear.backward import Paths
from fastest.nonlinear.engine import covariance_table
from fastest.nonlinear.estimators import subtract_from_y
from fastest.nonlinear.failures import status_of
from fastest.nonlinear.lowering import FunctionEngine, example_input
from fastest.nonlinear.system import NonlinearSystem

PURPOSE = 1 << 20  # of the random numbers, which no simulation has
_STORED = "x", "logs", "words", "fate"  # the keys of the saved clouds in the pickle of a stream


def _digests(y: np.ndarray) -> np.ndarray:
    """64 well-mixed bits for each step of each trajectory: the sum of a hash of each entry that is no gap."""
    values = y[..., 0] + 0.0  # which has no -0.0
    words = values.view(np.uint64) + np.arange(1, y.shape[2] + 1, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    for odd in (0xFF51AFD7ED558CCD, 0xC4CEB9FE1A85EC53, 1):  # MurmurHash3's finaliser
        words = (words ^ (words >> np.uint64(33))) * np.uint64(odd)
    return np.ascontiguousarray(np.where(np.isnan(values), np.uint64(0), words).sum(axis=-1))


def _schedule(request: Request, steps: int, first: int) -> Schedule:
    match request:
        case Filter() | Likelihood() | Paths():
            return Schedule(first, 0, 0, 0)
        case Smooth(lag):
            return Schedule(first, max(steps - 1, 0) if lag is None else lag, 0, 0)
        case Predict(ahead):
            return Schedule(first, 0, ahead, 0)
        case Innovations():
            return Schedule(first, 0, 1, 0)
        case Forecast(rows):
            return Schedule(first, 0, rows, steps)
    raise ValueError('a particle filter has no fixed_point: use smooth(y, lag), or replace(method="unscented")')


def _warn_of_collapses(steps: np.ndarray, first: float) -> None:
    """`steps` count from `first`. A study counts the collapses, and needs no warning."""
    if (masks := collapses.get()) is not None:
        masks.append(steps >= 0)
    if len(found := np.flatnonzero(steps >= 0)) and not failures_are_counted.get():
        warn(
            f"the cloud of particles collapsed in {len(found):,} of {len(steps):,} trajectories, first in number "
            f"{found[0]} at step {first + steps[found[0]]:.0f}: one particle, or a few values of a state, have "
            "nearly all the weight, so cov is too small. Use more particles, or larger noises"
        )


def _spread(system: NonlinearSystem, work: Callable[[slice], None], count: int, cost: float, most: int) -> None:
    """`threads.spread`, with the errors of the functions that are called in Python."""

    def checked(rows: slice) -> None:
        work(rows)
        for callback in system.callbacks:
            if callback.error is not None:
                raise callback.error

    def in_blocks() -> None:  # Python functions gain nothing from threads, and may not be safe in them
        with threads.serial() if system.callbacks else contextlib.nullcontext():
            threads.spread(checked, count, cost, most=most)

    threads.alone(cost * bool(system.callbacks), in_blocks)


class ParticleEngine(FunctionEngine):
    def __init__(self, arguments: Arguments) -> None:
        super().__init__(arguments)
        if "R" in self.parameters.singular:
            raise ValueError('R must be positive definite for method="particle": no particle meets an exact sensor')
        self._particles, self._seed = arguments["particles"], arguments["seed"]

    def system(
        self,
        horizon: Horizon,
        u: np.ndarray | None = None,
        is_eager: bool = False,
        angle_masks: AngleMasks | None = None,
    ) -> NonlinearSystem:
        system, inputs = self._timed(horizon, angle_masks), ZERO if u is None else u
        large = max(system.states, system.sensors) > linear.UNROLLED_APPLY
        functions, large, callbacks = self.compiler.for_particles(
            system.setting.t[:, 0, 0], example_input(inputs), large
        )
        return self._watching(self._with(system, functions, inputs)._replace(large=large, callbacks=callbacks), u)

    def require_density(self) -> None:
        """Backward sampling needs that of the move."""
        if "Q" in self.parameters.singular and "Q" not in self.noise_functions:
            raise ValueError(
                "Q must be positive definite to smooth or sample particles over the whole interval, or a move has no "
                "density: use smooth(y, lag=10), which needs none"
            )

    def _fresh(self, count: int, states: int, particles: int) -> SavedClouds:
        """With room for so many particles of each trajectory."""
        memory.require(16 * count * particles * (states + 1), "the clouds", "use fewer particles or trajectories")
        words = np.tile(initial_states(self._seed, 0, WORDS // 4, PURPOSE).T.ravel(), (count, 1))
        return SavedClouds(np.zeros((count, particles * states)), np.zeros((count, particles)), words, np.zeros(count))

    def _filter(
        self, request: Request, system: NonlinearSystem, batch: Batch, kept: SavedClouds, first: int
    ) -> Outcome:
        y, (count, rows), n = batch.y, batch.mean.shape[:2], system.states
        schedule, cov = _schedule(request, y.shape[1], first), covariance_table(batch)
        each = 8 * self._particles * ((schedule.lag + 1) * n + 2) * 3
        memory.require(each * min(count, threads.count()), "the cloud", "use fewer particles, or a shorter lag")
        paths = request if isinstance(request, Paths) else None
        most = paths.block(count, rows, self._particles, n) if paths else count
        mean = np.empty((count, 0, system.targets, 1)) if isinstance(request, Likelihood | Paths) else batch.mean
        errors = np.empty((count, 0, mean.shape[2], mean.shape[2])) if cov is None else cov
        jump = mapped(lambda start: np.tile(start, (count, 1, 1, 1)), system.start.jump)
        out = Results(mean, errors, jump, np.empty(count), np.empty(count))
        read = particles.read_observation if request.observations else particles.read_state
        lanes, gap = Path(not (system.large or system.callbacks), system.large), np.full((1, system.sensors, 1), np.nan)

        def work(part: slice) -> None:
            cloud, store = new_cloud(lanes, self._particles, n, schedule.lag, schedule.ahead > 0, system.normals or n)
            model, data = select((system.setting, system.start), part), (y[part], gap, _digests(y[part]))
            mine, found = (mapped(lambda table: table[part], whole) for whole in (kept, out))
            found.mean[...] = found.cov[...] = np.nan
            history = np.empty((len(mine.status) * rows if paths else 0, store.memory.shape[1]))
            arguments = read, model, data, schedule, cloud, store, mine, found, history
            Path(False, system.large).run(particles.run, *arguments)
            if paths:
                paths.follow(lanes, model[0], (history, cloud, store), found, batch.mean[part], mine.status)

        steps = y.shape[1] * (1 + schedule.ahead * (not schedule.skip) + schedule.lag / 4) + rows
        cost = 1e6 if system.callbacks else 1e4 if system.large else 3 * (n + system.sensors)
        points = self._particles + (3 * paths.number if paths else 0)
        _spread(system, work, count, count * steps * (200 + points * cost), most)
        if isinstance(request, Likelihood):
            batch.mean[:, 0, 0, 0] = out.loglik
        elif isinstance(request, Innovations):
            subtract_from_y(y, mean, system)
        self.watch(jump)
        _warn_of_collapses(out.collapsed, system.setting.step.flat[0])
        return Outcome(cov, status_of(kept.status))

    def run(self, request: Request, system: NonlinearSystem, batch: Batch) -> Outcome:
        return self._filter(request, system, batch, self._fresh(len(batch.y), system.states, 0), 0)

    def resume(
        self, request: Request, system: NonlinearSystem, batch: Batch, numbers: Memory
    ) -> tuple[Outcome, Memory]:
        if numbers:
            kept = SavedClouds(*(np.array(numbers[name]) for name in _STORED))
        else:
            kept = self._fresh(len(batch.y), system.states, self._particles)
        return self._filter(request, system, batch, kept, int(bool(numbers))), dict(zip(_STORED, kept, strict=True))
