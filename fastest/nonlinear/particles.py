"""The engine of the particle filter. Trajectories go to the threads, and each thread has one cloud."""

import numpy as np

from fastest.core import memory
from fastest.core.arguments import Arguments
from fastest.core.engine import Batch, Outcome
from fastest.core.errors import collapses, failures_are_counted, warn
from fastest.core.requests import Filter, Forecast, Innovations, Likelihood, Predict, Request, Smooth
from fastest.core.stream import Memory
from fastest.kernels.base import threads
from fastest.kernels.base.lanes import WIDTH
from fastest.kernels.base.path import Path, mapped, select
from fastest.kernels.nonlinear import particles
from fastest.kernels.nonlinear.cloud import WORDS, Kept, new_cloud
from fastest.kernels.nonlinear.particles import Course, Findings
from fastest.kernels.random import initial_states
from fastest.linear import system as linear
from fastest.nonlinear.engine import covariance_table
from fastest.nonlinear.estimators import subtract_from_y
from fastest.nonlinear.fates import status_of
from fastest.nonlinear.lowering import FunctionEngine
from fastest.nonlinear.system import NonlinearSystem

PURPOSE = 1 << 20  # of the random numbers, which no simulation has


def _digests(y: np.ndarray) -> np.ndarray:
    """64 well-mixed bits for each step of each trajectory: the sum of a hash of each entry that is no gap."""
    values = y[..., 0] + 0.0  # which has no -0.0
    words = values.view(np.uint64) + np.arange(1, y.shape[2] + 1, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    for odd in (0xFF51AFD7ED558CCD, 0xC4CEB9FE1A85EC53, 1):  # MurmurHash3's finaliser
        words = (words ^ (words >> np.uint64(33))) * np.uint64(odd)
    return np.ascontiguousarray(np.where(np.isnan(values), np.uint64(0), words).sum(axis=-1))


def _course(request: Request, steps: int, first: int) -> Course:
    match request:
        case Filter() | Likelihood():
            return Course(first, 0, 0, 0)
        case Smooth(lag):
            return Course(first, max(steps - 1, 0) if lag is None else lag, 0, 0)
        case Predict(ahead):
            return Course(first, 0, ahead, 0)
        case Innovations():
            return Course(first, 0, 1, 0)
        case Forecast(rows):
            return Course(first, 0, rows, steps)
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


class ParticleEngine(FunctionEngine):
    def __init__(self, arguments: Arguments) -> None:
        super().__init__(arguments)
        if "R" in self.parameters.singular:
            raise ValueError('R must be positive definite for method="particle": no particle meets an exact sensor')
        self._particles, self._seed = arguments["particles"], arguments["seed"]

    @property
    def unrolled(self) -> int:
        return linear.UNROLLED_APPLY

    def _fresh(self, count: int, states: int, particles: int) -> Kept:
        """With room for so many particles of each trajectory."""
        memory.require(16 * count * particles * (states + 1), "the clouds", "use fewer particles or trajectories")
        words = np.tile(initial_states(self._seed, 0, WORDS // 4, PURPOSE).T.ravel(), (count, 1))
        return Kept(np.zeros((count, particles * states)), np.zeros((count, particles)), words, np.zeros(count))

    def _filter(self, request: Request, system: NonlinearSystem, batch: Batch, kept: Kept, first: int) -> Outcome:
        y, (count, rows), n = batch.y, batch.mean.shape[:2], system.states
        course, cov = _course(request, y.shape[1], first), covariance_table(batch)
        each = 8 * self._particles * ((course.lag + 1) * n + 2) * 3
        memory.require(each * min(count, threads.count()), "the cloud", "use fewer particles, or a shorter lag")
        mean = np.empty((count, 0, n, 1)) if isinstance(request, Likelihood) else batch.mean
        errors = np.empty((count, 0, mean.shape[2], mean.shape[2])) if cov is None else cov
        jump = mapped(lambda start: np.tile(start, (count, 1, 1, 1)), system.start.jump)
        out = Findings(mean, errors, jump, np.empty(count), np.empty(count))
        read = particles.read_observation if request.observations else particles.read_state
        lanes, gap = system.path(WIDTH), np.full((1, system.sensors, 1), np.nan)

        def work(part: slice) -> None:
            cloud, store = new_cloud(lanes, self._particles, n, course.lag, saves=course.ahead > 0)
            model, data = select((system.setting, system.start), part), (y[part], gap, _digests(y[part]))
            mine, found = (mapped(lambda table: table[part], whole) for whole in (kept, out))
            found.mean[...] = found.cov[...] = np.nan
            Path(False, system.large).run(particles.run, read, model, data, course, cloud, store, mine, found)

        steps = y.shape[1] * (1 + course.ahead * (not course.skip) + course.lag / 4) + rows
        cost = 1e6 if system.callbacks else 1e4 if system.large else 3 * (n + system.sensors)
        system.spread(work, count, count * steps * (200 + self._particles * cost))
        if isinstance(request, Likelihood):
            batch.mean[:, 0, 0, 0] = out.loglik
        elif isinstance(request, Innovations):
            subtract_from_y(y, mean, system)
        self.watch(jump)
        _warn_of_collapses(out.collapsed, system.setting.step.flat[0])
        return Outcome(cov, status_of(kept.fate))

    def run(self, request: Request, system: NonlinearSystem, batch: Batch) -> Outcome:
        return self._filter(request, system, batch, self._fresh(len(batch.y), system.states, 0), 0)

    def resume(
        self, request: Request, system: NonlinearSystem, batch: Batch, numbers: Memory
    ) -> tuple[Outcome, Memory]:
        if numbers:
            kept = Kept(*(np.array(numbers[name]) for name in Kept._fields))
        else:
            kept = self._fresh(len(batch.y), system.states, self._particles)
        return self._filter(request, system, batch, kept, int(bool(numbers))), kept._asdict()
