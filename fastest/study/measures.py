"""The optional measures of a study: NEES, coverage, quantiles and paired differences, block by block."""

import functools
import itertools
from collections.abc import Iterator, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np

from fastest.core.axes import BAND
from fastest.core.complexes import lower_cov
from fastest.kernels import measures as kernel
from fastest.kernels import moments
from fastest.kernels.measures import BinIndices, MeasureSums
from fastest.study.histogram import Histogram, HistogramBuilder
from fastest.study.tally import ErrorMoments, Key, Totals

MEASURES = ("nees", "coverage", "quantiles", "differences")
ELLIPSE = np.array([0.0, BAND**2, -2 * np.log(0.05)])  # the 95% points of χ², by its degrees of freedom
NO_BINS = BinIndices(np.empty(0, np.uint32), np.empty((0, 0), np.uint16), np.empty(0, np.int64))

Entries: TypeAlias = Iterator[tuple[Key, ErrorMoments | Totals]]


class MeasureOptions(NamedTuple):
    """The checked arguments `measure` and `components`."""

    measures: frozenset[str]
    parts: Mapping[str, tuple[int, ...]]

    def __bool__(self) -> bool:
        return bool(self.measures or self.parts)


class ReportedCovariance(NamedTuple):
    """The error covariances that an estimator reports. The first axis has length 1 if all trajectories share it."""

    var: np.ndarray  # (trajectories, rows, n)
    cov: np.ndarray | None = None  # (trajectories, rows, n, n), if it says more than the variances
    pseudo: np.ndarray | None = None  # likewise

    def of(self, kept: np.ndarray) -> "ReportedCovariance":
        """Those of some of the trajectories."""
        var, cov, pseudo = (a if a is None or len(a) == 1 else a[kept] for a in self)
        return ReportedCovariance(np.asarray(var), cov, pseudo)

    @property
    def is_shared(self) -> bool:
        return all(a is None or len(a) == 1 for a in self)

    def real(self, is_complex: bool) -> np.ndarray:
        """The covariance of the real numbers of a row. Without a pseudo-covariance, complex errors count as proper."""
        cov = np.where(np.eye(self.var.shape[-1], dtype=bool), self.var[..., None], 0) if self.cov is None else self.cov
        return lower_cov(cov, 0.0 if self.pseudo is None else self.pseudo) if is_complex else cov.real


def _columns(components: tuple[int, ...], is_complex: bool) -> np.ndarray:
    """Where these components lie among the real numbers of a row."""
    return np.array([2 * j + part for j in components for part in (0, 1)] if is_complex else components)


class Errors(NamedTuple):
    """An estimator's errors on those trajectories of a block on which it did not fail."""

    values: np.ndarray  # (trajectories, rows, n), contiguous
    kept: np.ndarray  # their numbers in the block
    steps: np.ndarray
    reported: ReportedCovariance | None

    @property
    def is_complex(self) -> bool:
        return self.values.dtype.kind == "c"

    @property
    def flat(self) -> np.ndarray:
        return self.values.reshape(len(self.values), self.values.shape[1] * self.values.shape[2])


class BlockMeasures(NamedTuple):
    """The errors and partial sums of one block. The fused kernel fills in the sums of its own estimators."""

    errors: dict[str, Errors]  # for a fused estimator, `values` holds only one group
    partial_sums: dict[str, MeasureSums]
    differences: dict[tuple[str, str], np.ndarray]  # the sums of `add_differences`


def _whiteners(P: np.ndarray) -> np.ndarray:
    return kernel.whiteners(np.array(P, float, order="C").reshape(-1, *P.shape[-2:])).reshape(P.shape)


def _distances(T: np.ndarray, e: np.ndarray) -> np.ndarray:
    """eᵀ P⁻¹ e over the last axis, for the whiteners T of P."""
    white = np.einsum("...ij,...j->...i", T, e)
    return np.einsum("...i,...i->...", white, white)


class ConsistencyCheck:
    """NEES and coverage: errors against their reported covariance. A shared one is factored once for all blocks."""

    def __init__(self, reported: ReportedCovariance, is_complex: bool, parts: Mapping[str, tuple[int, ...]]) -> None:
        self.reported, self._is_complex, self._parts = reported, is_complex, parts

    @functools.cached_property
    def _whitened(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """For the whole and for each part, its columns and their whiteners."""
        P = self.reported.real(self._is_complex)
        columns = {part: _columns(chosen, self._is_complex) for part, chosen in self._parts.items()}
        every = {"": np.arange(P.shape[-1]), **columns}
        return {part: (chosen, _whiteners(P[..., chosen[:, None], chosen])) for part, chosen in every.items()}

    @functools.cached_property
    def _weights(self) -> dict[str, np.ndarray]:
        """P⁻¹ of a shared covariance, laid out like `MeasureSums.products`: (lags, rows, columns)."""
        weights, size = {}, len(self._whitened[""][0])
        for part, (columns, (T,)) in self._whitened.items():
            weights[part] = np.zeros((size, len(T), size))
            place = abs(columns - columns[:, None]), slice(None), np.minimum(columns, columns[:, None])
            weights[part][place] = ((2 - np.eye(len(columns))) * (T.mT @ T)).transpose(1, 2, 0)
        return weights

    def nees(self, errors: Errors, partial: MeasureSums) -> dict[str, np.ndarray]:
        """For the whole and for each part, each row's sum of eᵀ P⁻¹ e."""
        e = errors.values.view(float)
        if self.reported.is_shared:  # the sum is the trace of P⁻¹ Σ e eᵀ
            products = partial.products.reshape(-1, *e.shape[1:])
            sums = {part: np.einsum("lkj,lkj->k", weights, products) for part, weights in self._weights.items()}
        else:
            sums = {part: _distances(T, e[..., columns]).sum(axis=0) for part, (columns, T) in self._whitened.items()}
        return {part: np.where(np.isnan(a), np.inf, a) for part, a in sums.items()}  # finite errors overflowed

    @functools.cached_property
    def limits(self) -> np.ndarray:
        var = self.reported.var
        return BAND * np.sqrt(np.maximum(var, 0.0), order="C").reshape(len(var), var.shape[1] * var.shape[2])

    def covered(self, errors: Errors, partial: MeasureSums) -> np.ndarray:
        """How many errors of each entry lie in their 95% interval, which for a complex one is an ellipse."""
        if not self._is_complex:
            return partial.covered
        var, _, pseudo = self.reported
        own = 0.0 if pseudo is None else np.diagonal(pseudo, axis1=-2, axis2=-1)[..., None, None]
        T = _whiteners(lower_cov(var[..., None, None], own))
        limits = ELLIPSE[np.count_nonzero(np.diagonal(T, axis1=-2, axis2=-1), axis=-1)]
        inside = _distances(T, errors.values[..., None].view(float)) <= limits
        return (inside & (abs(errors.values) ** 2 <= ELLIPSE[2] * var)).sum(axis=0, dtype=float).ravel()


def _zero_differences(errors: Errors) -> np.ndarray:
    return np.zeros((4, errors.flat.shape[1] + 1))


def _difference(a: Errors, b: Errors, sums: np.ndarray | None) -> ErrorMoments:
    """The moments of |a|² - |b|², over the trajectories on which neither failed, from their `sums` if it has them."""
    count = len(a.kept)
    if sums is None:
        first, second = a.flat, b.flat
        if not np.array_equal(a.kept, b.kept):
            first, second = first[np.isin(a.kept, b.kept)], second[np.isin(b.kept, a.kept)]
        count, sums, dtype = len(first), _zero_differences(a), np.result_type(first, second)
        kernel.add_differences(np.asarray(first, dtype), np.asarray(second, dtype), True, sums)
    table, (d, squares) = np.zeros((moments.ROWS, sums.shape[1])), sums[1:3] / max(count, 1)
    table[moments.BIAS], table[moments.VARIANCE] = sums[0] + d, squares - d * d
    return ErrorMoments(count, table)


class Measurer:
    """Computes the measures of the blocks of one task."""

    def __init__(self, options: MeasureOptions) -> None:
        self.options = options
        self._builders: dict[Key, HistogramBuilder] = {}
        self._checks: dict[str, ConsistencyCheck] = {}

    def prepare(self, samples: dict[str, Errors]) -> BlockMeasures:
        """Empty sums for a block of the `kept` trajectories, whose errors will be like these `values`."""
        partial_sums = {name: self._zero_sums(name, errors) for name, errors in samples.items()}
        return BlockMeasures(
            samples, partial_sums, {pair: _zero_differences(samples[pair[0]]) for pair in self._pairs(samples)}
        )

    def measure(self, block_measures: BlockMeasures) -> dict[Key, ErrorMoments | Totals]:
        """The sums of one block, but for its histograms, which are kept until the task ends."""
        (block, partial_sums, differences), found = block_measures, dict[Key, ErrorMoments | Totals]()
        with np.errstate(all="ignore"):
            for name, errors in block.items():
                if name not in partial_sums:
                    partial_sums[name] = self._zero_sums(name, errors)
                    kernel.add_errors(errors.flat.view(float), 0, partial_sums[name])
                found.update(self._whole(name, errors, partial_sums[name]))
            found.update(self._differences("", block, differences))
            for index, part in enumerate(self.options.parts):
                lengths = {}
                for name, (_, kept, steps, _) in block.items():
                    values = partial_sums[name].lengths[index * len(kept) : (index + 1) * len(kept), :, None]
                    lengths[name] = Errors(values, kept, steps, None)
                found.update(self._part(part, lengths))
        return found

    def histograms(self) -> dict[Key, Histogram]:
        """The histograms of all the blocks so far."""
        return {key: builder.histogram() for key, builder in self._builders.items()}

    def _check(self, name: str, reported: ReportedCovariance, is_complex: bool) -> ConsistencyCheck:
        if name not in self._checks or self._checks[name].reported is not reported:
            self._checks[name] = ConsistencyCheck(reported, is_complex, self.options.parts)
        return self._checks[name]

    def _builder(self, name: str, part: str, sample: np.ndarray) -> HistogramBuilder:
        if (key := Key("quantiles", name, part)) not in self._builders:
            self._builders[key] = HistogramBuilder(sample)
        return self._builders[key]

    def _zero_sums(self, name: str, errors: Errors) -> MeasureSums:
        (measures, parts), reported, count = self.options, errors.reported, len(errors.kept)
        _, rows, columns = errors.values.view(float).shape
        lags = columns if "nees" in measures and reported is not None and reported.is_shared else 0
        limits, indices, members = np.empty((0, 0)), NO_BINS, np.zeros((len(parts), columns), bool)
        if "coverage" in measures and reported is not None and not errors.is_complex:
            limits = self._check(name, reported, False).limits
        if "quantiles" in measures and not errors.is_complex:
            indices = self._builder(name, "", errors.flat).indices(count)
        for member, components in zip(members, parts.values(), strict=True):
            member[_columns(components, errors.is_complex)] = True
        products, covered = np.zeros((lags, rows * columns)), np.zeros(rows * columns)
        return MeasureSums(products, limits, covered, indices, members, np.empty((len(parts) * count, rows)))

    def _whole(self, name: str, errors: Errors, partial: MeasureSums) -> Entries:
        measures, count = self.options.measures, len(errors.kept)
        if "quantiles" in measures and errors.is_complex:
            self._builder(name, "", sizes := abs(errors.flat)).add(sizes)
        elif "quantiles" in measures:
            self._builder(name, "", errors.flat).count(partial.indices)
        if errors.reported is not None:
            check = self._check(name, errors.reported, errors.is_complex)
            for part, sums in check.nees(errors, partial).items() if "nees" in measures else ():
                yield Key("nees", name, part), Totals(count, sums)
            if "coverage" in measures:
                yield Key("coverage", name), Totals(count, check.covered(errors, partial))

    def _part(self, part: str, lengths: Mapping[str, Errors]) -> Entries:
        for name, errors in lengths.items():
            flat = errors.flat
            yield Key("errors", name, part), ErrorMoments(len(flat), moments.reduce(flat, np.zeros(flat.shape)))
            if "quantiles" in self.options.measures:
                self._builder(name, part, flat).add(flat)
        yield from self._differences(part, lengths, {})

    def _pairs(self, block: Mapping[str, Errors]) -> Iterator[tuple[str, str]]:
        """The estimators whose difference is measured."""
        for name, other in itertools.combinations(sorted(block), 2) if "differences" in self.options.measures else ():
            a, b = block[name], block[other]
            if a.values.shape[1:] == b.values.shape[1:] and np.array_equal(a.steps, b.steps):
                yield name, other

    def _differences(
        self, part: str, block: Mapping[str, Errors], differences: Mapping[tuple[str, str], np.ndarray]
    ) -> Entries:
        for name, other in self._pairs(block):
            yield (
                Key("differences", name, part, other),
                _difference(block[name], block[other], differences.get((name, other))),
            )
