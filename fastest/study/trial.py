"""The work of a study: draw a block of trajectories, run each estimator on it, and keep moments of the errors."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from fastest.core.arguments import numbers
from fastest.core.errors import EstimationError, failures_are_counted
from fastest.core.estimate import Estimate, compact
from fastest.core.model import recognise
from fastest.core.simulation import Simulation
from fastest.kernels import moments
from fastest.kernels.base import threads
from fastest.study.tally import FIRST_BLOCK, ErrorMoments, Sums, Tally, block_at, power_of_two

BLOCK_BYTES = 1 << 22  # of signal and observations: near the cache, yet long beside the calls that hold the GIL


@contextlib.contextmanager
def _counting_failures() -> Iterator[None]:
    token = failures_are_counted.set(True)
    try:
        yield
    finally:
        failures_are_counted.reset(token)


class Answer(NamedTuple):
    """What an estimator returned for a block."""

    mean: np.ndarray
    var: np.ndarray | None
    steps: np.ndarray


class Layout(NamedTuple):
    """What an estimator returns for each trajectory. It is the same in every block."""

    shape: tuple[int, ...]
    steps: np.ndarray
    is_complex: bool  # whether the errors are
    has_var: bool


@dataclasses.dataclass(frozen=True)
class Trial:
    """All that a worker needs. `begin` finds the fields that have defaults."""

    model: Any
    steps: int
    estimators: dict[str, Callable[..., Any]]
    seed: int
    u: np.ndarray | None
    forms: dict[str, Layout] = dataclasses.field(default_factory=dict)
    beyond: int = 0  # how many steps past the data are forecast
    largest_block: int = FIRST_BLOCK
    block_bytes: int = 0  # of the draws of the largest block

    @_counting_failures()
    def begin(self, count: int) -> tuple["Trial", Simulation, Sums]:
        """Run the first block, which compiles, plans, and shows what the model and the estimators return."""
        draws = self._draw(0, count, self.steps)
        answers = {name: self._ask(name, draws, 0) for name in self.estimators}
        forms = {
            name: Layout(mean.shape[1:], steps, "c" in (mean.dtype.kind, draws.signal.dtype.kind), var is not None)
            for name, (mean, var, steps) in answers.items()
        }
        furthest = max(forms, key=lambda name: forms[name].steps.max())
        beyond = max(0, int(forms[furthest].steps.max()) + 1 - self.steps)
        if beyond:
            draws = self._continued(draws, beyond, furthest)
        each = (draws.signal.nbytes + draws.observations.nbytes) // count
        largest = max(FIRST_BLOCK, power_of_two(BLOCK_BYTES / max(each, 256)))
        trial = dataclasses.replace(self, forms=forms, beyond=beyond, largest_block=largest, block_bytes=largest * each)
        return trial, draws, Sums(count, {name: trial._score(name, answers[name], draws) for name in answers})

    @_counting_failures()
    def sums(self, first: int, count: int) -> Sums:
        """Of a subtree of trajectories, or of a last block that is cut short."""
        tally, end = Tally(), first + count
        while first < end:
            threads.check_halt()
            size = min(block_at(first, self.largest_block), end - first)
            draws = self._draw(first, size, self.steps + self.beyond)
            scores = {name: self._score(name, self._ask(name, draws, first), draws) for name in self.estimators}
            tally = tally.add(Sums(size, scores))
            first += size
        return tally.total()

    def _inputs(self, first: int, count: int) -> dict[str, np.ndarray]:
        if self.u is None:
            return {}
        return {"u": self.u[first : first + count] if self.u.ndim == 3 else self.u}

    def _draw(self, first: int, count: int, steps: int) -> Simulation:
        pair = self.model.simulate(steps, count, self.seed, first=first, **self._inputs(first, count))
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise TypeError(f"model.simulate must return the pair (signal, observations); got {type(pair).__name__}")
        signal, y = pair
        if type(y) is not np.ndarray or y.dtype.kind not in "biu":  # whole numbers may be symbols, and stay so
            y = numbers("the simulated observations", y)
        draws = Simulation(numbers("the simulated signal", signal), y)
        if any(array.shape[:2] != (count, steps) for array in draws) or not draws.signal.size:
            got = " and ".join(str(array.shape) for array in draws)
            raise ValueError(f"model.simulate must return two arrays of shape ({count}, {steps}, ...); got {got}")
        return draws

    def _continued(self, draws: Simulation, beyond: int, name: str) -> Simulation:
        """The same draws with further steps, which are the truth for a forecast."""
        problem = f"estimator {name!r} forecasts {beyond} steps past the data, but the model"
        try:
            longer = self._draw(0, len(draws.signal), self.steps + beyond)
        except ValueError as error:
            raise ValueError(f"{problem} cannot simulate that far: {error}") from error
        for short, long in zip(draws, longer, strict=True):
            if not np.array_equal(short.ravel(), long[:, : self.steps].ravel(), equal_nan=True):
                raise ValueError(f"{problem}'s draws change with their length; forecast from y[:, :-{beyond}] instead")
        return longer

    def _ask(self, name: str, draws: Simulation, first: int) -> Answer:
        estimator, y = self.estimators[name], draws.observations[:, : self.steps]
        if self.beyond and y.shape[1:] == (1,):
            y = y[..., None]  # as `simulate` gives one step: a last axis of length 1 is that of the sensors
        if recognise(estimator) is None:
            y = y.copy()  # it may work in place, and the next estimator needs the same draws
        try:
            result = estimator(y, **self._inputs(first, len(y)))
        except Exception as error:
            kinds = (EstimationError, ValueError, TypeError, MemoryError)
            kind = next((kind for kind in kinds if isinstance(error, kind)), RuntimeError)
            where = f"trajectories {first} to {first + len(y) - 1}"
            raise kind(f"estimator {name!r} failed on {where}: {type(error).__name__}: {error}") from error
        if result is None:
            raise TypeError(f"estimator {name!r} must return an Estimate or an array; got None")
        mean, var, steps = (
            (result.mean, result.var, np.asarray(result.steps))
            if isinstance(result, Estimate)
            else (result, None, np.arange(self.steps))
        )
        mean = numbers(f"the result of estimator {name!r}", mean)
        if not steps.size:
            raise ValueError(f"estimator {name!r} must estimate at least one step; got shape {mean.shape}")
        expected = (len(y), steps.size, *draws.signal.shape[2:])
        if (mean.shape[:2], mean.shape[2:] or (1,)) != (expected[:2], expected[2:] or (1,)):
            raise ValueError(f"estimator {name!r} must return shape {expected}, like the signal; got {mean.shape}")
        return Answer(mean, var, steps)

    def _score(self, name: str, answer: Answer, draws: Simulation) -> ErrorMoments:
        form, (mean, var, steps) = self.forms[name], answer
        if (
            (mean.shape[1:], var is not None) != (form.shape, form.has_var)
            or (mean.dtype.kind == "c" and not form.is_complex)
            or not np.array_equal(steps, form.steps)
        ):
            raise ValueError(f"estimator {name!r} must return the same steps and kind of result for every block")
        truth = draws.signal
        if len(steps) != truth.shape[1] or (steps != np.arange(len(steps))).any():
            truth = truth.take(steps, axis=1)
        count, dtype = len(mean), complex if form.is_complex else float
        mean, truth = (np.require(a, dtype, ["C", "A", "W"]).reshape(count, -1) for a in (mean, truth))
        kept = np.arange(count)
        table = moments.reduce(mean, truth, kept)
        if not math.isfinite(table[moments.BIAS, -1]):  # only then is a search for failures worth its pass
            kept = np.flatnonzero((np.isfinite(mean) & np.isfinite(truth)).all(axis=1))
            table = moments.reduce(mean, truth, kept)
        if var is not None and len(kept):
            var = np.broadcast_to(var, answer.mean.shape)
            shared = len(compact(var)) == 1
            with np.errstate(over="ignore"):
                predicted = var[0] if shared else (var if len(kept) == count else var[kept]).mean(axis=0)
            table[moments.PREDICTED, :-1] = predicted.ravel()
        return ErrorMoments(len(kept), table)
