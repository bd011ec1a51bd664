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
from fastest.study.fusion import Candidate, FusedKernel
from fastest.study.measures import BlockMeasures, Errors, MeasureOptions, Measurer
from fastest.study.output import Layout, Output, count_collapses, has_invalid_variance, is_indefinite, output_of
from fastest.study.tally import FIRST_BLOCK, ErrorMoments, Key, Sums, Tally, Totals, block_at, power_of_two

BLOCK_BYTES = 1 << 22  # of signal and observations: near the cache, yet long beside the calls that hold the GIL

Simulator: TypeAlias = Any  # a model of ours, or any object with its `simulate`
Estimator: TypeAlias = Callable[..., object]
Truth: TypeAlias = np.ndarray | Callable[[np.ndarray], object] | None


@contextlib.contextmanager
def _naming_errors(source: str, first: int, count: int) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        kinds = (EstimationError, ValueError, TypeError, MemoryError)
        kind = next((kind for kind in kinds if isinstance(error, kind)), RuntimeError)
        where = f"trajectories {first} to {first + count - 1}"
        raise kind(f"{source} failed on {where}: {type(error).__name__}: {error}") from error


class TrialInfo(NamedTuple):
    """The shapes and sizes that the first block reveals."""

    layouts: dict[str, Layout]
    beyond: int  # how many steps past the data are forecast
    largest_block: int
    block_bytes: int  # of the draws of the largest block
    is_fused: bool = False  # whether some estimators are scored by the fused kernel


class FirstBlock(NamedTuple):
    """The result of a trial's first block."""

    info: TrialInfo
    sums: Sums
    extremes: np.ndarray  # of the draws, which a checkpoint keeps as their fingerprint


@dataclasses.dataclass(frozen=True, eq=False)
class Trial:
    """The model, the estimators and the options of one run: all that a worker needs."""

    model: Simulator
    steps: int
    estimators: dict[str, Estimator]
    seed: int
    u: np.ndarray | None
    truth: Truth
    options: MeasureOptions
    trajectories: int  # at most
    _fusions: list[FusedKernel | None] = dataclasses.field(default_factory=list, init=False)  # empty until it is built

    def __reduce__(self) -> tuple[object, ...]:
        return Trial, tuple(getattr(self, field.name) for field in dataclasses.fields(self) if field.init)

    @setting(failures_are_counted, True)
    def begin(self, count: int) -> FirstBlock:
        """Run the first block, which compiles, plans, and shows what the model and the estimators return."""
        draws = self._draw(0, count, self.steps)
        outputs = {name: self._estimate(name, draws, 0, False) for name in self.estimators}
        last = {name: int(output.steps.max()) for name, output in outputs.items() if output.steps is not None}
        beyond = 0 if isinstance(self.truth, np.ndarray) else max(0, max(last.values(), default=0) + 1 - self.steps)
        if beyond:
            draws = self._extended(draws, beyond, max(last, key=last.__getitem__))
        pairs = {name: self._paired(name, output, draws, 0) for name, output in outputs.items()}
        layouts = {name: self._layout(name, *pair) for name, pair in pairs.items()}
        each = (draws.signal.nbytes + draws.observations.nbytes) // count
        largest = max(FIRST_BLOCK, power_of_two(BLOCK_BYTES / max(each, 256)))
        info, measurer = TrialInfo(layouts, beyond, largest, largest * each), Measurer(self.options)
        sums, errors = Sums(count, {}), dict[str, Errors]()
        for name, pair in pairs.items():
            self._score(name, layouts[name], *pair, sums, errors)
        sums.of.update(measurer.measure(BlockMeasures(errors, {}, {})))
        sums.of.update(measurer.histograms())
        extremes = np.concatenate([np.abs(array).max(axis=0, initial=0).ravel() for array in draws])
        if not self._fusions:
            is_long = self.trajectories * self.steps >= fusion.WORTH_COMPILING and self.trajectories > FIRST_BLOCK
            calls = self._library_calls if is_long and not beyond and self.truth is None else {}
            candidates = {
                name: Candidate(call, sums.of[Key("errors", name)], errors.get(name)) for name, call in calls.items()
            }
            total = len(self.estimators)
            self._fusions.append(
                fusion.fuse(self.model, self.steps, self.seed, self.u, candidates, total, self.options)
            )
        return FirstBlock(info._replace(is_fused=self._fusions[0] is not None), sums, extremes)

    @property
    def _library_calls(self) -> dict[str, Call]:
        return {name: call for name, estimator in self.estimators.items() if (call := recognise(estimator))}

    def _fusion(self) -> FusedKernel | None:
        """The fused kernel. It is not pickled, so another process builds its own from the first block."""
        if not self._fusions:
            self.begin(FIRST_BLOCK)
        return self._fusions[0]

    @setting(failures_are_counted, True)
    def sums(self, info: TrialInfo, first: int, count: int) -> Sums:
        """The sums of a subtree of trajectories, or of a last block that is cut short."""
        tally, end, measurer = Tally(), first + count, Measurer(self.options)
        fused = self._fusion() if info.is_fused else None
        most = fused.most_blocks if fused and not self.options and len(fused.estimators) == len(info.layouts) else 1
        while first < end:
            threads.check_halt()
            block = min(block_at(first, info.largest_block), end - first)
            sums, draws = Sums(min(most * block, end - first), {}), None
            if fused:
                draws = fused.score(first, block, sums, block_measures := fused.block_measures(measurer, block))
            if not sums.of:  # separate calls take one block at a time
                sums, block_measures, most = Sums(block, {}), BlockMeasures({}, {}, {}), 1
            if others := [name for name in info.layouts if Key("errors", name) not in sums.of]:
                draws = draws or self._draw(first, sums.trajectories, self.steps + info.beyond)
                for name in others:
                    output = self._estimate(name, draws, first, info.beyond > 0)
                    pair = self._paired(name, output, draws, first)
                    self._score(name, info.layouts[name], *pair, sums, block_measures.errors)
            if self.options:
                sums.of.update(measurer.measure(block_measures))
            tally = tally.add(sums)
            first += sums.trajectories
        total = tally.total()
        total.of.update(measurer.histograms())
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

    def _extended(self, draws: Simulation, beyond: int, name: str) -> Simulation:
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

    def _estimate(self, name: str, draws: Simulation, first: int, is_longer: bool) -> Output:
        estimator, y = self.estimators[name], draws.observations[:, : self.steps]
        if is_longer and y.shape[1:] == (1,):
            y = y[..., None]  # as `simulate` gives one step: a last axis of length 1 is that of the sensors
        if recognise(estimator) is None:
            y = y.copy()  # it may work in place, and the next estimator needs the same draws
        masks: list[np.ndarray] = []
        with _naming_errors(f"estimator {name!r}", first, len(y)), setting(collapses, masks):
            result = estimator(y, **self._inputs(first, len(y)))
        output = output_of(name, result, len(y))
        if output.is_fit and self.truth is None:
            raise TypeError(f"estimator {name!r} returns a Fit, so truth must give the true parameters")
        return output._replace(collapsed=count_collapses(masks, len(y))) if masks else output

    def _truth(self, signal: np.ndarray, first: int) -> np.ndarray:
        if self.truth is None:
            return signal
        if isinstance(self.truth, np.ndarray):
            return np.broadcast_to(self.truth, (len(signal), *self.truth.shape))
        with _naming_errors("truth", first, len(signal)):
            result = self.truth(signal.copy())
        truth = numbers("the result of truth", result)
        if truth.shape[:1] != signal.shape[:1] or not truth.size:
            raise ValueError(f"truth must return shape ({len(signal)}, ...) for {signal.shape}; got {truth.shape}")
        return truth

    def _paired(self, name: str, output: Output, draws: Simulation, first: int) -> tuple[Output, np.ndarray]:
        """An output, and the truth of each of its entries."""
        mean, steps = output.mean, output.steps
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
        return output, truth

    def _layout(self, name: str, output: Output, truth: np.ndarray) -> Layout:
        shape = output.mean.shape[1:]
        steps = np.arange(shape[0] if shape else 1) if output.steps is None else output.steps.ravel()
        layout = Layout(shape, steps, "c" in (output.mean.dtype.kind, truth.dtype.kind), output.reported is not None)
        for part, components in self.options.parts.items():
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
        self, name: str, layout: Layout, output: Output, truth: np.ndarray, sums: Sums, errors: dict[str, Errors]
    ) -> None:
        """Put an estimator's moments in `sums`, and in `errors` what other measures need, if any are asked for."""
        mean, steps, reported, is_fit, collapsed = output
        if (
            (mean.shape[1:], reported is not None) != (layout.shape, layout.has_var)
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
            if reported is not None and not is_fit:
                invalid = has_invalid_variance(reported, mean, truth)
                if "nees" in self.options.measures and recognise(self.estimators[name]) is None:
                    invalid |= is_indefinite(reported, layout.is_complex)  # only the NEES reads the correlations
            table = moments.reduce(mean, truth)
            if invalid.any() or not math.isfinite(table[moments.BIAS, -1]):  # else no trajectory failed
                is_finite = (np.isfinite(mean) & np.isfinite(truth)).all(axis=1)
                kept, invalid = np.flatnonzero(is_finite & ~invalid), is_finite & invalid
                mean, truth, reported = mean[kept], truth[kept], reported and reported.of(kept)
                table = moments.reduce(mean, truth)
            if reported is not None and is_fit:
                var = reported.var[: len(kept), :, 0]
                totals = np.stack([np.nansum(var, axis=0), (var == var).sum(axis=0)])
                sums.of[Key("reported", name)] = Totals(len(kept), totals)
            elif reported is not None and len(kept):
                table[moments.PREDICTED, :-1] = (
                    reported.var[0] if len(reported.var) == 1 else reported.var.mean(0)
                ).ravel()
            sums.of[Key("errors", name)] = ErrorMoments(len(kept), table, collapsed, int(invalid.sum()))
            if self.options:
                errors[name] = Errors((mean - truth).reshape(len(kept), *layout.grid), kept, layout.steps, reported)
