"""The work of a study: draw a block of trajectories, run each estimator on it, and keep sums of the errors."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from fastest.core.arguments import numbers
from fastest.core.errors import EstimationError, collapses, failures_are_counted, setting
from fastest.core.model import Call
from fastest.core.simulation import Simulation
from fastest.kernels import moments
from fastest.kernels.base import threads
from fastest.kernels.base.lanes import WIDTH
from fastest.kernels.scan.scan import Scan
from fastest.kernels.steps.scoring import Key, table_of
from fastest.study import fusion
from fastest.study.error import ErrorFunction
from fastest.study.estimators import Estimator, library_call, other_outputs
from fastest.study.fusion import Fusion
from fastest.study.measures import WIDEST, Block, MeasureOptions, block_of
from fastest.study.output import Layout, Output, count_collapses, joined, output_of
from fastest.study.parts import Candidate
from fastest.study.scorer import Builders, Scorer
from fastest.study.tally import FIRST_BLOCK, Sums, Tally, block_at, power_of_two

BLOCK_BYTES = 1 << 22  # of signal and observations: near the cache, yet long beside the calls that hold the GIL
OPAQUE_BLOCKS = 2048, 64, FIRST_BLOCK  # the only sizes that an opaque estimator is given: it may compile for each
SCAN_NANOSECONDS = 2e7  # a scan that stores no trajectories takes blocks of about this time, by its own estimate

Simulator: TypeAlias = Any  # a model of ours, or any object with its `simulate`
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


def _is_complex(*arrays: np.ndarray | None) -> bool:
    return any(array is not None and array.dtype.kind == "c" for array in arrays)


def _changed(name: str) -> ValueError:
    return ValueError(f"estimator {name!r} must return the same steps and kind of result for every block")


def _pieces(count: int, largest: int) -> Iterator[tuple[int, int]]:
    """The starts and the sizes of an opaque estimator's calls on one block. The last may reach beyond it."""
    start, sizes = 0, [min(size, largest) for size in OPAQUE_BLOCKS]
    while start < count:
        size = next((size for size in sizes if size <= count - start), FIRST_BLOCK)
        yield start, size
        start += size


class TrialInfo(NamedTuple):
    """What the first block reveals."""

    layouts: dict[str, Layout]
    beyond: int  # how many steps past the data are forecast
    largest_block: int  # that is drawn at once
    block_bytes: int  # of its draws
    scorers: list[Scorer]
    largest_leaf: int  # of the tree of sums
    fused: tuple[str, ...] = ()  # the estimators that run within the scan of their scorer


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
    error: ErrorFunction | None = None
    _fusions: list[Fusion | None] = dataclasses.field(default_factory=list, init=False)  # empty until it is built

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
        blocks = {name: self._block(name, layouts[name], *pair) for name, pair in pairs.items()}
        each = (draws.signal.nbytes + draws.observations.nbytes) // count
        largest = max(FIRST_BLOCK, power_of_two(BLOCK_BYTES / max(each, 256)))
        scorers = [scorer.centred(count, blocks) for scorer in self._scorers(layouts)]
        info, builders = TrialInfo(layouts, beyond, largest, largest * each, scorers, largest), Builders()
        sums = Sums(count, {key: a for scorer in scorers for key, a in scorer.sums(count, blocks, builders).items()})
        sums.of.update({key: builder.histogram() for key, builder in builders.items()})
        extremes = np.concatenate([np.abs(array).max(axis=0, initial=0).ravel() for array in draws])
        if self.trajectories > count == FIRST_BLOCK:
            info = self._with_fusion(info, draws, outputs, blocks, sums)
        return FirstBlock(info, sums, extremes)

    def _scorers(self, layouts: dict[str, Layout]) -> list[Scorer]:
        groups: dict[object, list[str]] = {}
        for name, layout in layouts.items():
            groups.setdefault((layout.steps.tobytes(), layout.grid), []).append(name)
        return [Scorer(tuple(names), layouts[names[0]].grid, self.options, self.angles) for names in groups.values()]

    def _fuse(
        self, may_smooth: bool, draws: Simulation, outputs: dict[str, Output], blocks: dict[str, Block]
    ) -> Fusion | None:
        calls = {name: call for name in outputs if (call := library_call(self.estimators[name]))}
        candidates = {name: Candidate(call, outputs[name].mean, blocks[name]) for name, call in calls.items()}
        draws, total = self._observed(draws), len(self.estimators)
        return fusion.fuse(self.model, draws, self.u, candidates, self.error, total, may_smooth)

    def _with_fusion(
        self, info: TrialInfo, draws: Simulation, outputs: dict[str, Output], blocks: dict[str, Block], sums: Sums
    ) -> TrialInfo:
        """The scan must repeat the first block's bits: an engine may use another algorithm, as for a huge prior.

        Smoothers need a kernel that a short study would not repay. Its leaves are the same either way, so its bits are.
        """
        every_step = (a for a in info.scorers if np.array_equal(info.layouts[a.names[0]].steps, range(self.steps)))
        scorer = next((scorer for scorer in every_step if scorer.grid[1] <= WIDEST), None)
        if scorer is None or self.truth is not None or self._has_own_inputs:
            return info
        for may_smooth in (True, False) if self.trajectories > 4 * info.largest_block else (False,):
            if (fused := self._fuse(may_smooth, draws, {name: outputs[name] for name in scorer.names}, blocks)) is None:
                return info
            _, scan = scorer.scan(blocks | fused.blocks, fused.upstream)
            if len(fused.blocks) > 1 and not scan.can_unroll:
                continue
            found = self._fused_sums(scorer, fused, 0, FIRST_BLOCK, None if fused.generators else draws, blocks, {})
            keys, rows = [Key("errors", name) for name in fused.blocks], slice(moments.PREDICTED)
            if found and all(np.array_equal(found[key].table[rows], sums.of[key].table[rows]) for key in keys):
                self._fusions[:] = [fused]
                leaf = max(info.largest_block, self._affordable(scorer, scan) if fused.generators else 0)
                return info._replace(largest_leaf=leaf, fused=tuple(fused.blocks))
        return info

    def _affordable(self, scorer: Scorer, scan: Scan) -> int:
        """How many trajectories a scan that draws for itself takes at once. Only for quantiles does it store errors."""
        stored = 8 * self.steps * len(scorer.names) * (scorer.grid[1] + len(self.options.parts))
        by_memory = 4 * BLOCK_BYTES / stored if "quantiles" in self.options.measures else math.inf
        return power_of_two(min(WIDTH * SCAN_NANOSECONDS / (scan.nanoseconds * (self.steps + 100)), by_memory))

    def _fusion(self, info: TrialInfo) -> Fusion | None:
        """It is not pickled, so another process builds its own from the first block."""
        if info.fused and not self._fusions:
            draws = self._draw(0, FIRST_BLOCK, self.steps)
            outputs = {name: self._estimate(name, draws, 0, False) for name in info.fused}
            pairs = {name: self._paired(name, output, draws, 0) for name, output in outputs.items()}
            blocks = {name: self._block(name, info.layouts[name], *pair) for name, pair in pairs.items()}
            self._fusions[:] = [self._fuse(True, draws, outputs, blocks)]
        return self._fusions[0] if info.fused else None

    def _fused_sums(
        self,
        scorer: Scorer,
        fused: Fusion,
        first: int,
        count: int,
        draws: Simulation | None,
        blocks: dict[str, Block],
        builders: Builders,
    ) -> dict[Key, Any] | None:
        tables = fused.tables(self.seed, first, count, draws and self._observed(draws))
        return scorer.fused_sums(count, blocks | fused.blocks, builders, fused.upstream, tables)

    @setting(failures_are_counted, True)
    def sums(self, info: TrialInfo, first: int, count: int) -> Sums:
        """The sums of a subtree of trajectories, or of a last block that is cut short."""
        tally, end, builders = Tally(), first + count, Builders()
        while first < end:
            size = min(block_at(first, info.largest_leaf), end - first)
            tally, first = tally.add(self._leaf(info, first, size, builders)), first + size
        total = tally.total()
        total.of.update({key: builder.histogram() for key, builder in builders.items()})
        return total

    def _leaf(self, info: TrialInfo, first: int, count: int, builders: Builders) -> Sums:
        """Where a trajectory fails within the scan, separate calls take over, since they know what to do about it."""
        threads.check_halt()
        if (fused := self._fusion(info)) is None or not fused.generators:
            return self._drawn(info, fused, first, count, builders)
        if found := self._fused_sums(info.scorers[0], fused, first, count, None, {}, builders):
            return Sums(count, found)
        tally = Tally()
        for rows in threads.blocks(count, info.largest_block):
            tally = tally.add(self._drawn(info, None, first + rows.start, rows.stop - rows.start, builders))
        return tally.total()

    def _drawn(self, info: TrialInfo, fused: Fusion | None, first: int, count: int, builders: Builders) -> Sums:
        """The sums of a block whose draws are stored."""
        draws, sums = self._draw(first, count, self.steps + info.beyond), Sums(count, {})

        def blocks_of(names: Iterable[str]) -> Iterator[tuple[str, Block]]:
            for name in names:
                output = self._estimate(name, draws, first, info.beyond > 0, info.largest_block)
                yield name, self._block(name, info.layouts[name], *self._paired(name, output, draws, first))

        for scorer in info.scorers:
            inside = [name for name in scorer.names if fused and name in fused.blocks]
            blocks = dict(blocks_of(name for name in scorer.names if name not in inside))
            found = self._fused_sums(scorer, fused, first, count, draws, blocks, builders) if fused and inside else None
            sums.of.update(found or scorer.sums(count, blocks | dict(blocks_of(inside)), builders))
        return sums

    def _observed(self, draws: Simulation) -> Simulation:
        """Without the steps that are only forecast."""
        return Simulation(*(array[:, : self.steps] for array in draws))

    @property
    def _has_own_inputs(self) -> bool:
        """Whether each trajectory has."""
        return self.u is not None and self.u.ndim == 3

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

    def _estimate(self, name: str, draws: Simulation, first: int, is_longer: bool, largest: int = 0) -> Output:
        """With the `largest` size of a block, an opaque estimator is given only blocks of the sizes of `_pieces`."""
        estimator, y = self.estimators[name], draws.observations[:, : self.steps]
        if is_longer and y.shape[1:] == (1,):
            y = y[..., None]  # as `simulate` gives one step: a last axis of length 1 is that of the sensors
        if library_call(estimator) is not None:
            output, inputs = self._call(name, y, first, len(y)), self._inputs(first, len(y))
            with _naming_errors(f"estimator {name!r}", first, len(y)):
                return output._replace(others=other_outputs(estimator, self.options.averaged, y, inputs.get("u")))
        outputs = []
        for start, size in _pieces(len(y), largest) if largest else [(0, len(y))]:
            own = y.take(range(start, start + size), axis=0, mode="clip")  # a copy, since it may work in place
            outputs.append(output := self._call(name, own, first + start, count := min(size, len(y) - start)))
            if largest and (output.mean.shape[:1], output.form) != ((size,), outputs[0].form):
                raise _changed(name)
            outputs[-1] = output.first(count) if count < size else output
        return joined(outputs)

    def _call(self, name: str, y: np.ndarray, first: int, count: int) -> Output:
        """The rows of y after the first `count` only fill the block."""
        masks, inputs = list[np.ndarray](), self._inputs(first, count)
        if count < len(y) and self._has_own_inputs:
            inputs["u"] = inputs["u"].take(range(len(y)), axis=0, mode="clip")
        with _naming_errors(f"estimator {name!r}", first, count), setting(collapses, masks):
            result = self.estimators[name](y, **inputs)
        output = output_of(name, result, len(y))
        if output.is_fit and self.truth is None:
            raise TypeError(f"estimator {name!r} returns a Fit, so truth must give the true parameters")
        return output._replace(collapsed=count_collapses(masks, len(y), count)) if masks else output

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

    def _paired(self, name: str, output: Output, draws: Simulation, first: int) -> tuple[Output, np.ndarray | None]:
        """An output, and the truth of each of its entries. With an `error` it is the output's errors, and None."""
        mean, steps = output.mean, output.steps
        truth = self._truth(draws.signal[:, : self.steps] if steps is None else draws.signal, first)
        if steps is not None:
            if truth.ndim < 2 or steps.max() >= truth.shape[1]:
                raise ValueError(f"truth must reach step {steps.max()} for estimator {name!r}; got {truth.shape[1:]}")
            if steps.size != truth.shape[1] or (steps != np.arange(steps.size)).any():
                truth = truth.take(steps.ravel(), axis=1)
        if self.error is not None:
            return self._errors(name, self.error, output, truth, first), None
        axes = 2 if self.truth is None else max(min(mean.ndim, truth.ndim), 1)  # after these, one entry needs no axis
        if (mean.shape[:axes], mean.shape[axes:] or (1,)) != (truth.shape[:axes], truth.shape[axes:] or (1,)):
            like = "the signal" if self.truth is None else "the truth"
            raise ValueError(f"estimator {name!r} must return shape {truth.shape}, like {like}; got {mean.shape}")
        if output.reported is not None and output.reported.var[0].size != mean[0].size:
            size = output.reported.var.shape[-1]
            raise ValueError(f"estimator {name!r} gives the cov of an error of {size} entries, which needs error=")
        return output, truth

    def _errors(self, name: str, error: ErrorFunction, output: Output, truth: np.ndarray, first: int) -> Output:
        """A covariance of another size than the error is not the error's."""
        if truth.ndim < 2 or output.mean.shape[:2] != truth.shape[:2]:
            got = f"got {output.mean.shape} for a truth of shape {truth.shape}"
            raise ValueError(f"estimator {name!r} must return a row for each step of each trajectory; {got}")
        with _naming_errors("error", first, len(truth)):
            errors = error(output.mean, truth)
        is_its_own = output.reported is not None and output.reported.var[0].size == errors[0].size
        return output._replace(mean=errors, reported=output.reported if is_its_own else None)

    def _layout(self, name: str, output: Output, truth: np.ndarray | None) -> Layout:
        shape = output.mean.shape[1:]
        steps = np.arange(shape[0] if shape else 1) if output.steps is None else output.steps.ravel()
        is_complex = _is_complex(output.mean, truth)
        others = {key: values.shape[2:] for key, values in output.others.items()}
        layout = Layout(shape, steps, is_complex, output.reported is not None, others)
        for part, components in self.options.parts.items():
            if len(shape) > 2 or max(components) >= layout.grid[1]:
                raise ValueError(
                    f"components[{part!r}] needs estimates of shape (rows, n) with n > {max(components)}; "
                    f"estimator {name!r} gives {shape}"
                )
        return layout

    @property
    def angles(self) -> tuple[int, ...]:
        """The components of the signal that are angles."""
        angles = getattr(self.model, "state_angles", None)
        return () if angles is None or self.truth is not None or self.error else tuple(map(int, np.ravel(angles)))

    def _block(self, name: str, layout: Layout, output: Output, truth: np.ndarray | None) -> Block:
        mean, steps = output.mean, output.steps
        if (
            (mean.shape[1:], output.reported is not None) != (layout.shape, layout.has_var)
            or (_is_complex(mean, truth) and not layout.is_complex)
            or not np.array_equal(np.arange(len(layout.steps)) if steps is None else steps.ravel(), layout.steps)
        ):
            raise _changed(name)
        table = table_of("truth", "" if self.truth is None else name, "complex" * layout.is_complex)
        is_ours = isinstance(library_call(self.estimators[name]), Call)
        with np.errstate(all="ignore"):
            return block_of(name, layout, output, None if truth is None else (table, truth), self.options, is_ours)
