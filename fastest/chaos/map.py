"""The base class of maps: orbits, itineraries, estimates and their bound."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from fastest.chaos import checks, work
from fastest.chaos.checks import empty, in_row, rows
from fastest.core import memory, ragged
from fastest.core.arguments import Numbers, Values, integer
from fastest.core.estimate import Estimate
from fastest.core.immutable import Immutable
from fastest.core.panel import Panel
from fastest.core.pickles import stored
from fastest.kernels.base import threads
from fastest.kernels.chaos import orbits, tree

LONGEST = 4096  # branches in an itinerary that is counted, listed or searched for exhaustively
MOST_NODES = 2**27  # itineraries of all lengths, in the tree of an exhaustive search
_QUICK = 256  # counting this far takes no time


@stored("orbit estimate")
@dataclass(frozen=True, eq=False)
class OrbitEstimate:
    """`sequence` (..., T), its `itinerary` (..., T-1), and `cost` (...), the sum of squared residuals."""

    sequence: np.ndarray
    itinerary: np.ndarray
    cost: Values

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.sequence, dtype=dtype, copy=copy)


class EstimateArrays(NamedTuple):
    """The arrays of one call of `estimate`, with a row for each trajectory."""

    y: np.ndarray
    itineraries: np.ndarray
    x: np.ndarray
    costs: np.ndarray


class KernelMap(NamedTuple):
    """A map as the kernels take it, and the nanoseconds that they need to evaluate it."""

    branches: np.ndarray
    cells: np.ndarray | None
    step_time: float


def kernel_map_of(map: "Map") -> KernelMap:
    return KernelMap(*map._kernel_map, map._step_time)


def _format_count(count: int) -> str:
    return f"{count:,}" if count < 10**21 else f"about 1e{math.log10(count):.0f}"


def _by_length(data: Panel) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The rows of each length, and their values."""
    if data.values.ndim > 2:
        raise ValueError(f"y must be a panel of one column of values; got {data.values.shape[2]}")
    return ((at, data.values[at, : data.lengths[at[0]]]) for at in ragged.of_one_length(data.lengths))


class Map(Immutable):
    """A map of an interval into itself, made of monotone branches that count from 0, left to right."""

    _methods: tuple[str, ...]  # of search; the first is the default
    _step_time: float  # nanoseconds for a kernel to evaluate or invert the map, roughly

    def _set_branches(self, branches: np.ndarray, cells: np.ndarray | None) -> None:
        self._branches = branches
        self._kernel_map: tuple[np.ndarray, np.ndarray | None] = branches, cells
        self._counts = [1]

    def _formula(self, x: np.ndarray) -> np.ndarray:
        """The values of points of the domain, before clipping."""
        raise NotImplementedError

    def _search(self, job: EstimateArrays, method: str) -> None:
        """Write the best itinerary of each row, and its orbit."""
        raise NotImplementedError

    def _fit(self, job: EstimateArrays) -> tuple[int, int] | None:
        """Write the best orbit of each row's itinerary. Returns the first row and step that no orbit follows."""
        raise NotImplementedError

    def _average(self, noise: float, y: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> None:
        """Write the posterior moments of each row."""
        raise ValueError("posterior needs a piecewise-linear map, and this one is curved: use estimate")

    def _iterate(self, x: np.ndarray) -> None:
        """Fill in the rows from their first samples."""
        work.over_rows(orbits.forwards, self._kernel_map, [x], self._step_time * x.shape[1])

    def _locate(self, x: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.edges[1:-1], x, side="right")

    def __call__(self, x: Numbers) -> Values:
        """The map's value, elementwise; NaN outside the domain.

        >>> fe.chaos.tent(2)([0.25, 0.875, 1.5])
        array([0.5 , 0.25,  nan])
        """
        x = checks.reals("x", x)
        low, high = self.edges[0], self.edges[-1]
        inside = (low <= x) & (x <= high)
        out = empty(x.shape)
        out[...] = np.nan
        out[inside] = np.clip(self._formula(x[inside]), low, high)
        return out[()]

    def orbit(self, x: Numbers, steps: int, *, at: int = 0, itinerary: Numbers = None) -> np.ndarray:
        """The `steps` samples whose sample `at` is `x`, (..., steps). `itinerary` gives the `at` branches before it.

        >>> fe.chaos.tent(2).orbit(0.25, 4, at=2, itinerary=[0, 1])
        array([0.4375, 0.875 , 0.25  , 0.5   ])
        """
        x, steps = checks.points("x", x, self._branches), integer("steps", steps)
        at = integer("at", at)
        if at >= max(steps, 1):
            raise ValueError(f"at must be below steps, {steps}; got {at}")
        if itinerary is None and at:
            raise ValueError(f"itinerary must give the {at} branches before sample at={at}; got None")
        before = checks.symbols([] if itinerary is None else itinerary, self._branches)
        before = checks.paired(before, at, f"at={at} and x", x.shape)
        lead = before.shape[:-1]
        out = empty((*lead, steps))
        if not out.size:
            return out
        out[..., at] = x
        arrays = rows(before), rows(out)
        if at and (failed := work.over_rows(orbits.backwards, self._kernel_map, arrays, self._step_time * at)):
            row, k = failed
            branch, target = rows(before)[row, k], rows(out)[row, k + 1]
            why = f"never reaches {target}" if self._branches["sign"][branch] else "is flat, so it has no inverse"
            raise ValueError(f"{in_row('itinerary', row, lead)} cannot lead to x: at step {k}, branch {branch} {why}")
        after = rows(out[..., at:])
        self._iterate(after)
        if not np.may_share_memory(after, out):
            rows(out)[:, at:] = after
        return out

    def itinerary(self, sequence: Numbers) -> np.ndarray:
        """The branches of all samples but the last: (..., T-1) from (..., T).

        >>> fe.chaos.tent(2).itinerary([0.3, 0.6, 0.8, 0.4])
        array([0, 1, 1])
        """
        sequence = checks.points("sequence", checks.series("sequence", sequence), self._branches)
        return self._locate(sequence[..., :-1])

    def region(self, itinerary: Numbers, at: int = 0) -> tuple[float, float] | None:
        """(low, high) of sample `at` over the orbits that follow one itinerary; None if there is none.

        >>> fe.chaos.tent(2).region([0, 1])
        (0.25, 0.5)
        """
        symbols = checks.symbols(itinerary, self._branches)
        if symbols.ndim != 1:
            raise ValueError(f"itinerary must be one sequence of branches; got shape {symbols.shape}")
        if (at := integer("at", at)) > len(symbols):
            raise ValueError(f"at must be at most {len(symbols)}, the length of the itinerary; got {at}")
        ends = empty((len(symbols) + 1, 2))
        failed = threads.alone(
            6 * self._step_time * len(ends), threads.call, tree.regions, *self._kernel_map, symbols, 0.0, ends
        )
        return None if failed >= 0 else (float(ends[at].min()), float(ends[at].max()))

    def _counted(self, length: int, most_nodes: float = math.inf) -> list[int]:
        """The numbers of itineraries of length 0 to `length`. A slow count stops once they add up to `most_nodes`."""
        if length < len(known := self._counts):
            return known[: length + 1]
        counts, nodes = [], 0
        for count, intervals in itertools.islice(tree.counts(*self._kernel_map), length + 1):
            counts.append(count)
            nodes += count
            if nodes > most_nodes and (len(counts) > _QUICK or intervals * len(self._branches) > _QUICK**2):
                break
        self._counts = counts
        return counts

    def _tree_size(self, length: int, task: str, advice: str) -> int:
        """The number of nodes in the tree of itineraries, if it is small enough to walk."""
        counts = self._counted(min(length, LONGEST), MOST_NODES)
        if length > LONGEST or sum(counts) > MOST_NODES:
            count = _format_count(counts[-1]) if len(counts) > length else f"at least {_format_count(counts[-1])}"
            raise ValueError(
                f"{task} would go through {count} itineraries of {length:,} branches; the limits are {LONGEST:,} "
                f"branches, and {MOST_NODES:,} itineraries counting the shorter ones: {advice}"
            )
        return sum(counts)

    def _unrank(self, ranks: np.ndarray, out: np.ndarray) -> None:
        """Write the itineraries that have these ranks in lexical order."""
        nanoseconds = 4 * self._step_time * sum(self._counted(out.shape[1])) + out.size
        threads.alone(nanoseconds, threads.call, tree.unrank, *self._kernel_map, ranks, np.argsort(ranks), out)

    def count_itineraries(self, length: int) -> int:
        """How many itineraries of `length` branches have a region of positive length. None of them is listed.

        >>> fe.chaos.tent(1.5).count_itineraries(10)
        216
        """
        return self._counted(integer("length", length, most=LONGEST))[-1]

    def itineraries(self, length: int) -> np.ndarray:
        """All itineraries that have a region of positive length, (count, length), in lexical order.

        >>> fe.chaos.tent(2).itineraries(2).tolist()
        [[0, 0], [0, 1], [1, 0], [1, 1]]
        """
        length, advice = integer("length", length), "count_itineraries counts them without a list"
        self._tree_size(length, f"listing those of length {length:,}", advice)
        count = self.count_itineraries(length)
        memory.require(8 * count * (length + 2), f"a list of {count:,} itineraries", advice)
        out = np.empty((count, length), np.intp)
        self._unrank(np.arange(count), out)
        return out

    def estimate(self, y: Numbers, *, itinerary: Numbers = None, method: str | None = None) -> OrbitEstimate:
        """The orbit nearest to `y`, (..., T): the maximum-likelihood estimate under white Gaussian noise.

        NaN in `y` means missing. With `itinerary`, (T-1,) or (..., T-1), only orbits that follow it count. Otherwise
        `method` finds the best one: "envelope", the default for a piecewise-linear map, or "exhaustive".
        The result has `.sequence` (..., T), `.itinerary` (..., T-1) and `.cost` (...).

        >>> fit = fe.chaos.tent(2).estimate([0.31, 0.58, 0.83, 0.35])
        >>> fit.sequence.round(3), fit.itinerary
        (array([0.294, 0.587, 0.826, 0.348]), array([0, 1, 1]))
        """
        if method is not None and not (isinstance(method, str) and method in self._methods):
            raise ValueError(f"method must be {' or '.join(map(repr, self._methods))} for this map; got {method!r:.40}")
        if isinstance(y, Panel):
            return self._estimate_each(y, itinerary, method)
        y = checks.observations(y, self._branches)
        steps, length = y.shape[-1], max(y.shape[-1] - 1, 0)
        if itinerary is None:
            symbols = empty((*y.shape[:-1], length), np.intp)
        else:
            symbols = checks.paired(checks.symbols(itinerary, self._branches), length, "y", y.shape[:-1])
        lead = symbols.shape[:-1]
        memory.require(8 * steps * (3 * math.prod(lead) + 8), advice=checks.ADVICE)
        sequence, cost = empty((*lead, steps)), np.zeros(lead)
        if sequence.size:
            data = rows(y if y.shape == sequence.shape else np.broadcast_to(y, sequence.shape))
            job = EstimateArrays(data, rows(symbols), rows(sequence), cost.reshape(-1))
            if itinerary is None and length:
                self._search(job, method or self._methods[0])
            elif failed := self._fit(job):
                row, k = failed
                raise ValueError(
                    f"no orbit follows {in_row('itinerary', row, lead)}: the branches before step {k} "
                    f"cannot lead to branch {job.itineraries[row, k]}"
                )
        return OrbitEstimate(sequence, symbols, cost[()])

    def _estimate_each(self, data: Panel, itinerary: Numbers, method: str | None) -> OrbitEstimate:
        """The itinerary of a short series ends in zeros."""
        length, given = max(data.values.shape[1] - 1, 0), None
        if itinerary is not None:
            given = checks.paired(checks.symbols(itinerary, self._branches), length, "y", (len(data),))

        def part(at: np.ndarray, y: np.ndarray) -> dict[str, Values]:
            symbols = None if given is None else given[at, : max(y.shape[1] - 1, 0)]
            return vars(self.estimate(y, itinerary=symbols, method=method))

        return OrbitEstimate(**ragged.joined(len(data), ((at, part(at, y)) for at, y in _by_length(data))))

    def posterior(self, y: Numbers, noise: float) -> Estimate:
        """The mean and the variance of each sample given `y`, (..., T), for a piecewise-linear map.

        The first sample is uniform on the domain, and the noise is white and Gaussian, of variance `noise`. No other
        estimate has a smaller mean square error. NaN in `y` means missing. The time grows as the itineraries do.

        >>> found = fe.chaos.tent(2).posterior([np.nan, 0.4], noise=1e-4)
        >>> found.mean.round(3), found.std.round(3)
        (array([0.5, 0.4]), array([0.3 , 0.01]))
        """
        if isinstance(y, Panel):
            parts = ((at, self.posterior(values, noise)) for at, values in _by_length(y))
            return ragged.joined_estimate(y, parts, False, None)
        given, y, noise = y, checks.observations(y, self._branches), checks.resolved_noise(noise, self._branches)
        memory.require(24 * y.size, advice=checks.ADVICE)
        mean, variance = empty(y.shape), empty(y.shape)
        self._average(noise, rows(y), rows(mean), rows(variance))
        mean.clip(self.edges[0], self.edges[-1], out=mean)
        return Estimate(mean, variance, np.arange(y.shape[-1]), True, None, *checks.labels(given))

    def crlb(self, sequence: Numbers, noise: float) -> np.ndarray:
        """The Cramér–Rao bound on the error variance of each sample of an orbit, (..., T), for variance `noise`.

        >>> fe.chaos.tent(2).crlb([0.3, 0.6, 0.8], noise=21)
        array([ 1.,  4., 16.])
        """
        sequence = checks.points("sequence", checks.series("sequence", sequence), self._branches)
        noise, out = checks.noise_variance(noise), empty(sequence.shape)
        if out.size:
            nanoseconds = (self._step_time + 20) * out.shape[-1]
            work.over_rows(orbits.information_shares, self._kernel_map, [rows(sequence), rows(out)], nanoseconds)
        out *= noise
        return out
