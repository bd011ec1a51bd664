"""The work of a study: draw a block of trajectories, run each estimator on it, and keep sums of the errors."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from fastest.core.arguments import numbers
from fastest.core.errors import EstimationError, collapses, failures_are_counted, setting
from fastest.core.model import Call, recognise
from fastest.core.simulation import Simulation
from fastest.kernels import moments
from fastest.kernels.base import threads
from fastest.study import fusion
from fastest.study.answer import Answer, Layout, answer_of, count_collapses, has_invalid_variance, is_indefinite
from fastest.study.fusion import Fusion, Pilot
from fastest.study.measures import Asked, Errors, Survey, Surveyor
from fastest.study.tally import FIRST_BLOCK, ErrorMoments, Key, Sums, Tally, Totals, block_at, power_of_two

BLOCK_BYTES = 1 << 22  # of signal and observations: near the cache, yet long beside the calls that hold the GIL

Simulator: TypeAlias = Any  # a model of ours, or any object with its `simulate`
Estimator: TypeAlias = Callable[..., object]
Truth: TypeAlias = np.ndarray | Callable[[np.ndarray], object] | None


@contextlib.contextmanager
def _blaming(culprit: str, first: int, count: int) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        kinds = (EstimationError, ValueError, TypeError, MemoryError)
        kind = next((kind for kind in kinds if isinstance(error, kind)), RuntimeError)
        where = f"trajectories {first} to {first + count - 1}"
        raise kind(f"{culprit} failed on {where}: {type(error).__name__}: {error}") from error


class Outline(NamedTuple):
    """What the first block shows of a trial."""

    layouts: dict[str, Layout]
    beyond: int  # how many steps past the data are forecast
    largest_block: int
    block_bytes: int  # of the draws of the largest block
    is_fused: bool = False  # whether some estimators are scored by the fused kernel


class Opening(NamedTuple):
    outline: Outline
    sums: Sums
    extremes: np.ndarray  # of the draws, by which a checkpoint knows them


@dataclasses.dataclass(frozen=True, eq=False)
class Trial:
    """All that a worker needs."""

    model: Simulator
    steps: int
    estimators: dict[str, Estimator]
    seed: int
    u: np.ndarray | None
    truth: Truth
    asked: Asked
    trajectories: int  # at most
    _fusions: list[Fusion | None] = dataclasses.field(default_factory=list, init=False)  # this process's, once known

    def __reduce__(self) -> tuple[object, ...]:
        return Trial, tuple(getattr(self, field.name) for field in dataclasses.fields(self) if field.init)

    @setting(failures_are_counted, True)
    def begin(self, count: int) -> Opening:
        """Run the first block, which compiles, plans, and shows what the model and the estimators return."""
        draws = self._draw(0, count, self.steps)
        answers = {name: self._ask(name, draws, 0, False) for name in self.estimators}
        last = {name: int(answer.steps.max()) for name, answer in answers.items() if answer.steps is not None}
        beyond = 0 if isinstance(self.truth, np.ndarray) else max(0, max(last.values(), default=0) + 1 - self.steps)
        if beyond:
            draws = self._continued(draws, beyond, max(last, key=last.__getitem__))
        pairs = {name: self._paired(name, answer, draws, 0) for name, answer in answers.items()}
        layouts = {name: self._layout(name, *pair) for name, pair in pairs.items()}
        each = (draws.signal.nbytes + draws.observations.nbytes) // count
        largest = max(FIRST_BLOCK, power_of_two(BLOCK_BYTES / max(each, 256)))
        outline, surveyor = Outline(layouts, beyond, largest, largest * each), Surveyor(self.asked)
        sums, errors = Sums(count, {}), dict[str, Errors]()
        for name, pair in pairs.items():
            self._score(name, layouts[name], *pair, sums, errors)
        sums.of.update(surveyor.measure(Survey(errors, {}, {})))
        sums.of.update(surveyor.histograms())
        extremes = np.concatenate([np.abs(array).max(axis=0, initial=0).ravel() for array in draws])
        if not self._fusions:
            is_long = self.trajectories * self.steps >= fusion.WORTH_COMPILING and self.trajectories > FIRST_BLOCK
            ours = self._ours if is_long and not beyond and self.truth is None else {}
            heads = {name: Pilot(call, sums.of[Key("errors", name)], errors.get(name)) for name, call in ours.items()}
            total = len(self.estimators)
            self._fusions.append(fusion.fuse(self.model, self.steps, self.seed, self.u, heads, total, self.asked))
        return Opening(outline._replace(is_fused=self._fusions[0] is not None), sums, extremes)

    @property
    def _ours(self) -> dict[str, Call]:
        return {name: call for name, estimator in self.estimators.items() if (call := recognise(estimator))}

    def _fusion(self) -> Fusion | None:
        """Another process makes its own, from the first block."""
        if not self._fusions:
            self.begin(FIRST_BLOCK)
        return self._fusions[0]

    @setting(failures_are_counted, True)
    def sums(self, outline: Outline, first: int, count: int) -> Sums:
        """Of a subtree of trajectories, or of a last block that is cut short."""
        tally, end, surveyor = Tally(), first + count, Surveyor(self.asked)
        fused = self._fusion() if outline.is_fused else None
        most = fused.most_blocks if fused and not self.asked and len(fused.wires) == len(outline.layouts) else 1
        while first < end:
            threads.check_halt()
            block = min(block_at(first, outline.largest_block), end - first)
            sums, draws = Sums(min(most * block, end - first), {}), None
            if fused:
                draws = fused.score(first, block, sums, survey := fused.survey(surveyor, block))
            if not sums.of:  # the plain way takes one block at a time
                sums, survey, most = Sums(block, {}), Survey({}, {}, {}), 1
            if others := [name for name in outline.layouts if Key("errors", name) not in sums.of]:
                draws = draws or self._draw(first, sums.trajectories, self.steps + outline.beyond)
                for name in others:
                    answer = self._ask(name, draws, first, outline.beyond > 0)
                    pair = self._paired(name, answer, draws, first)
                    self._score(name, outline.layouts[name], *pair, sums, survey.errors)
            if self.asked:
                sums.of.update(surveyor.measure(survey))
            tally = tally.add(sums)
            first += sums.trajectories
        total = tally.total()
        total.of.update(surveyor.histograms())
        return total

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

    def _ask(self, name: str, draws: Simulation, first: int, is_longer: bool) -> Answer:
        estimator, y = self.estimators[name], draws.observations[:, : self.steps]
        if is_longer and y.shape[1:] == (1,):
            y = y[..., None]  # as `simulate` gives one step: a last axis of length 1 is that of the sensors
        if recognise(estimator) is None:
            y = y.copy()  # it may work in place, and the next estimator needs the same draws
        masks: list[np.ndarray] = []
        with _blaming(f"estimator {name!r}", first, len(y)), setting(collapses, masks):
            result = estimator(y, **self._inputs(first, len(y)))
        answer = answer_of(name, result, len(y))
        if answer.is_fit and self.truth is None:
            raise TypeError(f"estimator {name!r} returns a Fit, so truth must give the true parameters")
        return answer._replace(collapsed=count_collapses(masks, len(y))) if masks else answer

    def _truth(self, signal: np.ndarray, first: int) -> np.ndarray:
        if self.truth is None:
            return signal
        if isinstance(self.truth, np.ndarray):
            return np.broadcast_to(self.truth, (len(signal), *self.truth.shape))
        with _blaming("truth", first, len(signal)):
            result = self.truth(signal.copy())
        truth = numbers("the result of truth", result)
        if truth.shape[:1] != signal.shape[:1] or not truth.size:
            raise ValueError(f"truth must return shape ({len(signal)}, ...) for {signal.shape}; got {truth.shape}")
        return truth

    def _paired(self, name: str, answer: Answer, draws: Simulation, first: int) -> tuple[Answer, np.ndarray]:
        """An answer, and the truth of each of its entries."""
        mean, steps = answer.mean, answer.steps
        truth = self._truth(draws.signal[:, : self.steps] if steps is None else draws.signal, first)
        if steps is not None:
            if truth.ndim < 2 or steps.max() >= truth.shape[1]:
                raise ValueError(f"truth must reach step {steps.max()} for estimator {name!r}; got {truth.shape[1:]}")
            if steps.size != truth.shape[1] or (steps != np.arange(steps.size)).any():
                truth = truth.take(steps.ravel(), axis=1)
        axes = 2 if self.truth is None else max(min(mean.ndim, truth.ndim), 1)  # after these, one entry needs no axis
        if (mean.shape[:axes], mean.shape[axes:] or (1,)) != (truth.shape[:axes], truth.shape[axes:] or (1,)):
            like = "the signal" if self.truth is None else "the truth"
            raise ValueError(f"estimator {name!r} must return shape {truth.shape}, like {like}; got {mean.shape}")
        return answer, truth

    def _layout(self, name: str, answer: Answer, truth: np.ndarray) -> Layout:
        shape = answer.mean.shape[1:]
        steps = np.arange(shape[0] if shape else 1) if answer.steps is None else answer.steps.ravel()
        layout = Layout(shape, steps, "c" in (answer.mean.dtype.kind, truth.dtype.kind), answer.claim is not None)
        for part, components in self.asked.parts.items():
            if len(shape) > 2 or max(components) >= layout.grid[1]:
                raise ValueError(
                    f"components[{part!r}] needs estimates of shape (rows, n) with n > {max(components)}; "
                    f"estimator {name!r} gives {shape}"
                )
        return layout

    def _wrapped(self, errors: np.ndarray) -> np.ndarray:
        """(trajectories, rows, n), with the errors of angles brought into (-π, π]."""
        for j in self.angles:
            errors[..., j] -= math.tau * np.ceil(errors[..., j] / math.tau - 0.5)
        return errors

    @property
    def angles(self) -> tuple[int, ...]:
        """The components of the signal that are angles."""
        angles = getattr(self.model, "state_angles", None)
        return () if angles is None or self.truth is not None else tuple(np.ravel(angles).astype(int))

    def _score(
        self, name: str, layout: Layout, answer: Answer, truth: np.ndarray, sums: Sums, errors: dict[str, Errors]
    ) -> None:
        """Enter an estimator's moments in `sums`, and in `errors` what other measures need, if any are asked for."""
        mean, steps, claim, is_fit, collapsed = answer
        if (
            (mean.shape[1:], claim is not None) != (layout.shape, layout.has_var)
            or ("c" in (mean.dtype.kind, truth.dtype.kind) and not layout.is_complex)
            or not np.array_equal(np.arange(len(layout.steps)) if steps is None else steps.ravel(), layout.steps)
        ):
            raise ValueError(f"estimator {name!r} must return the same steps and kind of result for every block")
        count, dtype = len(mean), complex if layout.is_complex else float
        mean, truth = (np.require(a, dtype, ["C", "A", "W"]).reshape(count, -1) for a in (mean, truth))
        with np.errstate(all="ignore"):
            if self.angles:
                mean = self._wrapped((mean - truth).reshape(count, *layout.grid)).reshape(count, -1)
                truth = np.zeros_like(mean)
            kept, invalid = np.arange(count), np.zeros(count, bool)
            if claim is not None and not is_fit:
                invalid = has_invalid_variance(claim, mean, truth)
                if "nees" in self.asked.measures and recognise(self.estimators[name]) is None:
                    invalid |= is_indefinite(claim, layout.is_complex)  # only the NEES reads the correlations
            table = moments.reduce(mean, truth)
            if invalid.any() or not math.isfinite(table[moments.BIAS, -1]):  # else no trajectory failed
                is_finite = (np.isfinite(mean) & np.isfinite(truth)).all(axis=1)
                kept, invalid = np.flatnonzero(is_finite & ~invalid), is_finite & invalid
                mean, truth, claim = mean[kept], truth[kept], claim and claim.of(kept)
                table = moments.reduce(mean, truth)
            if claim is not None and is_fit:
                var = claim.var[: len(kept), :, 0]
                reported = np.stack([np.nansum(var, axis=0), (var == var).sum(axis=0)])
                sums.of[Key("reported", name)] = Totals(len(kept), reported)
            elif claim is not None and len(kept):
                table[moments.PREDICTED, :-1] = (claim.var[0] if len(claim.var) == 1 else claim.var.mean(0)).ravel()
            sums.of[Key("errors", name)] = ErrorMoments(len(kept), table, collapsed, int(invalid.sum()))
            if self.asked:
                errors[name] = Errors((mean - truth).reshape(len(kept), *layout.grid), kept, layout.steps, claim)
