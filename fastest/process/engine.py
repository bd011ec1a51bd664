"""Running a process: its simulation on the scan, and its estimators on the particle filter."""

import functools
from collections.abc import Callable, Hashable
from typing import NamedTuple, TypeVar

import numpy as np

from fastest.core import memory, simulation
from fastest.core.arguments import Arguments, Numbers
from fastest.core.errors import failures_are_counted, is_muted, warn, warn_of_failures
from fastest.core.parameters import Parameters, first_of
from fastest.core.requests import Horizon
from fastest.core.simulation import Draws, Simulation
from fastest.core.sizes import Sizes
from fastest.kernels.base.aliases import Table
from fastest.kernels.base.matrix import ZERO
from fastest.kernels.base.recent import Recent
from fastest.kernels.random import generators
from fastest.kernels.scan.matrices import Job
from fastest.kernels.steps import process
from fastest.kernels.steps.process import FAULTS, Functions, ParticleModel, RandomFunction
from fastest.nonlinear.particles import ParticleEngine
from fastest.nonlinear.system import NonlinearSystem, prior
from fastest.process import python, tracing
from fastest.process.generator import DOMAINS, FAULT_OF
from fastest.process.python import SIGNATURES, Survey
from fastest.recursive.captures import fingerprint
from fastest.recursive.engine import Reader
from fastest.recursive.layout import Leaf, Widened
from fastest.tracing.tape import Untraceable

MOST_INPUTS = 64  # that are tried, to learn the sizes before any u is given
_CAUSES = {FAULT_OF[name]: f"a draw was given {words}" for name, (words, *_) in DOMAINS.items()}

Result = TypeVar("Result")


class Traces(NamedTuple):
    survey: Survey
    functions: dict[str, RandomFunction]
    reasons: dict[str, str]  # why the others cannot be compiled

    @property
    def simulated(self) -> Functions | None:
        found = [self.functions[name] for name in Functions._fields if name in self.functions]
        return Functions(*found) if len(found) == len(Functions._fields) else None


_traces: Recent[Hashable, Traces] = Recent(64)


def _widening(given: Arguments, u: np.ndarray | None, work: Callable[[Survey], Result]) -> Result:
    """`work` on the functions, with a state of whole numbers only if it stays so."""
    widened: dict[str, Leaf] = {}
    while True:
        try:
            return work(python.survey(given, u, widened))
        except Widened as error:
            name, leaf = error.args
            widened["start" if name == "move" else name] = leaf


def _traced(survey: Survey) -> Traces:
    found = Traces(survey, {}, {})
    for name, user in survey.functions.items():
        try:
            found.functions[name] = tracing.traced(user, survey.example)
        except Untraceable as reason:
            found.reasons[name] = f"{name} cannot be compiled, because {reason}{reason.line}"
    return found


def _example(u: np.ndarray | None) -> np.ndarray | None:
    """One step's input."""
    return None if u is None else first_of(u)[:, 0] if u.size else np.ones(u.shape[-2])


def _tell_of_failures(statuses: np.ndarray) -> None:
    """A study counts them, but would not say that an argument was invalid."""
    failed = {int(i): divmod(statuses.flat[i], FAULTS) for i in np.flatnonzero(statuses)}
    lost = "the signal stopped being finite, or an observation was infinite"
    causes = {i: f"{_CAUSES.get(fault, lost)} at step {step:.0f}" for i, (step, fault) in failed.items()}
    warn_of_failures(causes, len(statuses))
    for fault in sorted({fault for _, fault in failed.values()} & _CAUSES.keys()) if failures_are_counted.get() else ():
        warn(f"some trajectories of the process count as failed, because {_CAUSES[fault]}")


class ProcessEngine(ParticleEngine):
    trajectories: int | None = None

    def __init__(self, arguments: Arguments) -> None:
        start, signal = arguments["start"], arguments["signal"]
        given = arguments | {
            "start": start if callable(start) else lambda rng: start,
            "signal": signal or (lambda x: x),
        }
        self._given = {name: given[name] for name in SIGNATURES if given[name] is not None}
        self._simulated = {name: self._given[name] for name in Functions._fields}
        self._particles, self._seed = arguments["particles"], arguments["seed"]
        self.parameters, self._has_warned = Parameters(), False

    @staticmethod
    def _traces(given: Arguments, u: np.ndarray | None) -> Traces:
        """They are traced again only if something that they can read has changed."""
        trace, key = functools.partial(_widening, given, _example(u), _traced), fingerprint(given)
        return trace() if key is None else _traces.get((key, None if u is None else u.shape[-2]), trace)

    def inputs_of(self, asked: Draws, u: Numbers) -> tuple[Draws, np.ndarray | None]:
        """As `simulation.with_inputs`, which needs no sizes."""
        return simulation.with_inputs(Reader(Sizes(1, 1, False, False), None, self.parameters), asked, u)  # type: ignore[arg-type]

    def simulation(self, asked: Draws, u: np.ndarray | None) -> Job | None:
        """None if the functions cannot be compiled."""
        if (functions := self._traces(self._simulated, u).simulated) is None:
            return None
        start = generators(asked.seed, asked.first, asked.count)
        return Job(process.step, functions, ZERO if u is None else u, start, asked.steps, process.begin)

    def simulate(self, asked: Draws, u: np.ndarray | None) -> Simulation:
        survey, _, reasons = self._traces(self._simulated, u)
        if reasons and not self._has_warned and not is_muted.get():
            self._has_warned = True
            warn(f"{'; '.join(reasons.values())}. The process is simulated in Python, which is far slower")
        statuses, job = np.zeros((asked.count, 1, 1, 1)), self.simulation(asked, u)

        def fill(survey: Survey) -> Simulation:
            leaves = [survey.functions[name].result for name in ("signal", "observe")]
            memory.require(8 * asked.count * asked.steps * sum(leaf.size for leaf in leaves))
            signal, y = (np.empty((asked.count, asked.steps, leaf.size)) for leaf in leaves)
            if job is None:
                for i in range(asked.count):
                    own = None if u is None else (u if u.ndim == 3 else u[i])[..., 0]
                    statuses[i] = python.simulate(survey.functions, (asked.seed, asked.first + i), own, signal[i], y[i])
            elif asked.steps:
                job.run(asked.count, {"signal": signal[..., None], "y": y[..., None]}, statuses)
            z, seen = (
                leaf.values(a.reshape(*asked.lead, *a.shape[1:])) for leaf, a in zip(leaves, (signal, y), strict=True)
            )
            is_bare = asked.steps == 1 and not leaves[1].shape  # its steps would be read as the axis of sensors
            return Simulation(z, seen[..., None] if is_bare else seen)

        result = fill(survey) if job else _widening(self._simulated, _example(u), fill)
        _tell_of_failures(statuses)
        return result

    @functools.cached_property
    def sizes(self) -> Sizes:  # type: ignore[override]
        """The length of u is not yet known, so several are tried."""
        if "log_density" not in self._given:
            raise TypeError("a Process can estimate only with a log_density(y, x, t, u); without one it has simulate")
        errors = []
        for inputs in range(MOST_INPUTS + 1):
            try:
                found = _widening(self._given, np.ones(inputs) if inputs else None, lambda survey: survey.functions)
            except (TypeError, ValueError) as error:
                errors.append(error)
                continue
            if any(user.result.kind is np.complex128 for user in found.values()):
                raise TypeError("a Process with a log_density must be real: write a complex number as its two parts")
            signal = found["signal"].result
            return Sizes(signal.size, found["observe"].result.size, not signal.shape, False)
        raise next((error for error in errors if "pass u=" not in str(error)), errors[0])

    def system(self, horizon: Horizon, u: np.ndarray | None = None, *_: object, **__: object) -> NonlinearSystem:
        (n, m, *_unused), traces = self.sizes, self._traces(self._given, u)
        if traces.reasons or (functions := traces.simulated) is None:
            raise TypeError(f"{'; '.join(traces.reasons.values())}. The particle filter of a Process needs its trace")
        states, targets, sensors = (traces.survey.functions[name].result.size for name in ("move", "signal", "observe"))
        if (targets, sensors) != (n, m):
            raise ValueError("the lengths of the signal and of an observation must not depend on that of u")
        memory.require(8 * (horizon.steps - horizon.first))
        t = np.arange(horizon.first, max(horizon.steps, horizon.first + 1), dtype=float).reshape(-1, 1, 1)
        inputs = ZERO if u is None else u if u.shape[-3] else np.zeros((1, *u.shape[-2:]))
        setting = ParticleModel(functions, traces.functions["log_density"], t, inputs, t)
        start = prior(np.zeros((1, states, 1)), ZERO, exact=False)
        return NonlinearSystem(setting, start, m, n, normals=max(functions.move.code.normals, 1))

    def watch(self, jump: Table) -> None:
        pass
