"""The measures that a study takes on request, from the errors of a block and from what the estimators claim."""

import functools
import itertools
from collections.abc import Iterator, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np

from fastest.core.axes import BAND
from fastest.core.complexes import lower_cov
from fastest.kernels import measures as kernel
from fastest.kernels import moments
from fastest.kernels.measures import Digest, Places
from fastest.study.histogram import Census, Histogram
from fastest.study.tally import ErrorMoments, Key, Totals

MEASURES = ("nees", "coverage", "quantiles", "differences")
ELLIPSE = np.array([0.0, BAND**2, -2 * np.log(0.05)])  # the 95% points of χ², by its degrees of freedom
NOWHERE = Places(np.empty(0, np.uint32), np.empty((0, 0), np.uint16), np.empty(0, np.int64))

Found: TypeAlias = Iterator[tuple[Key, ErrorMoments | Totals]]


class Asked(NamedTuple):
    measures: frozenset[str]
    parts: Mapping[str, tuple[int, ...]]

    def __bool__(self) -> bool:
        return bool(self.measures or self.parts)


class Claim(NamedTuple):
    """What an estimator says of its errors. The first axis has length 1 if all trajectories share it."""

    var: np.ndarray  # (trajectories, rows, n)
    cov: np.ndarray | None = None  # (trajectories, rows, n, n), if it says more than the variances
    pseudo: np.ndarray | None = None  # likewise

    def of(self, kept: np.ndarray) -> "Claim":
        """For some of the trajectories."""
        var, cov, pseudo = (a if a is None or len(a) == 1 else a[kept] for a in self)
        return Claim(np.asarray(var), cov, pseudo)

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
    """Of the trajectories of a block that an estimator did not fail on."""

    values: np.ndarray  # (trajectories, rows, n), contiguous
    kept: np.ndarray  # their places in the block
    steps: np.ndarray
    claim: Claim | None

    @property
    def is_complex(self) -> bool:
        return self.values.dtype.kind == "c"

    @property
    def flat(self) -> np.ndarray:
        return self.values.reshape(len(self.values), self.values.shape[1] * self.values.shape[2])


class Survey(NamedTuple):
    """The measures of one block, while they are taken. The fused kernel enters its estimators' as it goes."""

    errors: dict[str, Errors]  # of those that it entered, `values` holds one group and no more
    digests: dict[str, Digest]
    gaps: dict[tuple[str, str], np.ndarray]  # the sums of `add_gaps`


def _whiteners(P: np.ndarray) -> np.ndarray:
    return kernel.whiteners(np.array(P, float, order="C").reshape(-1, *P.shape[-2:])).reshape(P.shape)


def _distances(T: np.ndarray, e: np.ndarray) -> np.ndarray:
    """eᵀ P⁻¹ e over the last axis, for the whiteners T of P."""
    white = np.einsum("...ij,...j->...i", T, e)
    return np.einsum("...i,...i->...", white, white)


class Judge:
    """Holds errors against a claim. What it derives from a shared claim serves for every block."""

    def __init__(self, claim: Claim, is_complex: bool, parts: Mapping[str, tuple[int, ...]]) -> None:
        self.claim, self._is_complex, self._parts = claim, is_complex, parts

    @functools.cached_property
    def _whitened(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """For the whole and for each part, its columns and their whiteners."""
        P = self.claim.real(self._is_complex)
        columns = {part: _columns(chosen, self._is_complex) for part, chosen in self._parts.items()}
        every = {"": np.arange(P.shape[-1]), **columns}
        return {part: (chosen, _whiteners(P[..., chosen[:, None], chosen])) for part, chosen in every.items()}

    @functools.cached_property
    def _weights(self) -> dict[str, np.ndarray]:
        """P⁻¹ of a shared claim, laid out like the `products` of a digest: (lags, rows, columns)."""
        weights, size = {}, len(self._whitened[""][0])
        for part, (columns, (T,)) in self._whitened.items():
            weights[part] = np.zeros((size, len(T), size))
            place = abs(columns - columns[:, None]), slice(None), np.minimum(columns, columns[:, None])
            weights[part][place] = ((2 - np.eye(len(columns))) * (T.mT @ T)).transpose(1, 2, 0)
        return weights

    def nees(self, errors: Errors, digest: Digest) -> dict[str, np.ndarray]:
        """For the whole and for each part, each row's sum of eᵀ P⁻¹ e."""
        e = errors.values.view(float)
        if self.claim.is_shared:  # the sum is the trace of P⁻¹ Σ e eᵀ
            products = digest.products.reshape(-1, *e.shape[1:])
            sums = {part: np.einsum("lkj,lkj->k", weights, products) for part, weights in self._weights.items()}
        else:
            sums = {part: _distances(T, e[..., columns]).sum(axis=0) for part, (columns, T) in self._whitened.items()}
        return {part: np.where(np.isnan(a), np.inf, a) for part, a in sums.items()}  # finite errors overflowed

    @functools.cached_property
    def limits(self) -> np.ndarray:
        var = self.claim.var
        return BAND * np.sqrt(np.maximum(var, 0.0), order="C").reshape(len(var), var.shape[1] * var.shape[2])

    def covered(self, errors: Errors, digest: Digest) -> np.ndarray:
        """How many errors of each entry lie in their 95% interval, which for a complex one is an ellipse."""
        if not self._is_complex:
            return digest.covered
        var, _, pseudo = self.claim
        own = 0.0 if pseudo is None else np.diagonal(pseudo, axis1=-2, axis2=-1)[..., None, None]
        T = _whiteners(lower_cov(var[..., None, None], own))
        limits = ELLIPSE[np.count_nonzero(np.diagonal(T, axis1=-2, axis2=-1), axis=-1)]
        inside = _distances(T, errors.values[..., None].view(float)) <= limits
        return (inside & (abs(errors.values) ** 2 <= ELLIPSE[2] * var)).sum(axis=0, dtype=float).ravel()


def _no_gaps(errors: Errors) -> np.ndarray:
    return np.zeros((4, errors.flat.shape[1] + 1))


def _difference(a: Errors, b: Errors, sums: np.ndarray | None) -> ErrorMoments:
    """The moments of |a|² - |b|², over the trajectories on which neither failed, from their `sums` if it has them."""
    count = len(a.kept)
    if sums is None:
        first, second = a.flat, b.flat
        if not np.array_equal(a.kept, b.kept):
            first, second = first[np.isin(a.kept, b.kept)], second[np.isin(b.kept, a.kept)]
        count, sums, dtype = len(first), _no_gaps(a), np.result_type(first, second)
        kernel.add_gaps(np.asarray(first, dtype), np.asarray(second, dtype), True, sums)
    table, (d, squares) = np.zeros((moments.ROWS, sums.shape[1])), sums[1:3] / max(count, 1)
    table[moments.BIAS], table[moments.VARIANCE] = sums[0] + d, squares - d * d
    return ErrorMoments(count, table)


class Surveyor:
    """Takes the measures of the blocks of one task."""

    def __init__(self, asked: Asked) -> None:
        self.asked = asked
        self._censuses: dict[Key, Census] = {}
        self._judges: dict[str, Judge] = {}

    def prepare(self, samples: dict[str, Errors]) -> Survey:
        """Empty sums for a block of the `kept` trajectories, whose errors will be like these `values`."""
        digests = {name: self._no_digest(name, errors) for name, errors in samples.items()}
        return Survey(samples, digests, {pair: _no_gaps(samples[pair[0]]) for pair in self._pairs(samples)})

    def measure(self, survey: Survey) -> dict[Key, ErrorMoments | Totals]:
        """The sums of one block, but for its histograms, which are kept until the task ends."""
        (block, digests, gaps), found = survey, dict[Key, ErrorMoments | Totals]()
        with np.errstate(all="ignore"):
            for name, errors in block.items():
                if name not in digests:
                    digests[name] = self._no_digest(name, errors)
                    kernel.add_errors(errors.flat.view(float), 0, digests[name])
                found.update(self._whole(name, errors, digests[name]))
            found.update(self._differences("", block, gaps))
            for index, part in enumerate(self.asked.parts):
                lengths = {}
                for name, (_, kept, steps, _) in block.items():
                    values = digests[name].lengths[index * len(kept) : (index + 1) * len(kept), :, None]
                    lengths[name] = Errors(values, kept, steps, None)
                found.update(self._part(part, lengths))
        return found

    def histograms(self) -> dict[Key, Histogram]:
        """Of all the blocks so far."""
        return {key: census.histogram() for key, census in self._censuses.items()}

    def _judge(self, name: str, claim: Claim, is_complex: bool) -> Judge:
        if name not in self._judges or self._judges[name].claim is not claim:
            self._judges[name] = Judge(claim, is_complex, self.asked.parts)
        return self._judges[name]

    def _census(self, name: str, part: str, sample: np.ndarray) -> Census:
        if (key := Key("quantiles", name, part)) not in self._censuses:
            self._censuses[key] = Census(sample)
        return self._censuses[key]

    def _no_digest(self, name: str, errors: Errors) -> Digest:
        (measures, parts), claim, count = self.asked, errors.claim, len(errors.kept)
        _, rows, columns = errors.values.view(float).shape
        lags = columns if "nees" in measures and claim is not None and claim.is_shared else 0
        limits, places, members = np.empty((0, 0)), NOWHERE, np.zeros((len(parts), columns), bool)
        if "coverage" in measures and claim is not None and not errors.is_complex:
            limits = self._judge(name, claim, False).limits
        if "quantiles" in measures and not errors.is_complex:
            places = self._census(name, "", errors.flat).places(count)
        for member, components in zip(members, parts.values(), strict=True):
            member[_columns(components, errors.is_complex)] = True
        products, covered = np.zeros((lags, rows * columns)), np.zeros(rows * columns)
        return Digest(products, limits, covered, places, members, np.empty((len(parts) * count, rows)))

    def _whole(self, name: str, errors: Errors, digest: Digest) -> Found:
        measures, count = self.asked.measures, len(errors.kept)
        if "quantiles" in measures and errors.is_complex:
            self._census(name, "", sizes := abs(errors.flat)).add(sizes)
        elif "quantiles" in measures:
            self._census(name, "", errors.flat).count(digest.places)
        if errors.claim is not None:
            judge = self._judge(name, errors.claim, errors.is_complex)
            for part, sums in judge.nees(errors, digest).items() if "nees" in measures else ():
                yield Key("nees", name, part), Totals(count, sums)
            if "coverage" in measures:
                yield Key("coverage", name), Totals(count, judge.covered(errors, digest))

    def _part(self, part: str, lengths: Mapping[str, Errors]) -> Found:
        for name, errors in lengths.items():
            flat = errors.flat
            yield Key("errors", name, part), ErrorMoments(len(flat), moments.reduce(flat, np.zeros(flat.shape)))
            if "quantiles" in self.asked.measures:
                self._census(name, part, flat).add(flat)
        yield from self._differences(part, lengths, {})

    def _pairs(self, block: Mapping[str, Errors]) -> Iterator[tuple[str, str]]:
        """The estimators whose difference is measured."""
        for name, other in itertools.combinations(sorted(block), 2) if "differences" in self.asked.measures else ():
            a, b = block[name], block[other]
            if a.values.shape[1:] == b.values.shape[1:] and np.array_equal(a.steps, b.steps):
                yield name, other

    def _differences(self, part: str, block: Mapping[str, Errors], gaps: Mapping[tuple[str, str], np.ndarray]) -> Found:
        for name, other in self._pairs(block):
            yield Key("differences", name, part, other), _difference(block[name], block[other], gaps.get((name, other)))
