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
from fastest.study.histogram import Census
from fastest.study.tally import ErrorMoments, Key, Totals

MEASURES = ("nees", "coverage", "quantiles", "differences")
ELLIPSE = np.array([0.0, BAND**2, -2 * np.log(0.05)])  # the 95% points of χ², by its degrees of freedom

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

    def lengths(self, components: tuple[int, ...]) -> "Errors":
        real = self.values.view(float)
        squares = kernel.squared_lengths(real.reshape(-1, real.shape[2]), _columns(components, self.is_complex))
        return Errors(np.sqrt(squares).reshape(*real.shape[:2], 1), self.kept, self.steps, None)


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
        """P⁻¹ of a shared claim, laid out like `lagged_products`: (lags, rows, columns)."""
        weights, size = {}, len(self._whitened[""][0])
        for part, (columns, (T,)) in self._whitened.items():
            weights[part] = np.zeros((size, len(T), size))
            place = abs(columns - columns[:, None]), slice(None), np.minimum(columns, columns[:, None])
            weights[part][place] = ((2 - np.eye(len(columns))) * (T.mT @ T)).transpose(1, 2, 0)
        return weights

    def nees(self, errors: Errors) -> dict[str, np.ndarray]:
        """For the whole and for each part, each row's sum of eᵀ P⁻¹ e."""
        e = errors.values.view(float)
        if all(len(T) == 1 for _, T in self._whitened.values()):  # the sum is the trace of P⁻¹ Σ e eᵀ
            products = kernel.lagged_products(errors.flat.view(float), e.shape[2]).reshape(-1, *e.shape[1:])
            sums = {part: np.einsum("lkj,lkj->k", weights, products) for part, weights in self._weights.items()}
        else:
            sums = {part: _distances(T, e[..., columns]).sum(axis=0) for part, (columns, T) in self._whitened.items()}
        return {part: np.where(np.isnan(a), np.inf, a) for part, a in sums.items()}  # finite errors overflowed

    @functools.cached_property
    def _limits(self) -> np.ndarray:
        var = self.claim.var
        return BAND * np.sqrt(np.maximum(var, 0.0), order="C").reshape(len(var), var.shape[1] * var.shape[2])

    def covered(self, errors: Errors) -> np.ndarray:
        """How many errors of each entry lie in their 95% interval, which for a complex one is an ellipse."""
        if not self._is_complex:
            return kernel.within(errors.flat, self._limits)
        var, _, pseudo = self.claim
        own = 0.0 if pseudo is None else np.diagonal(pseudo, axis1=-2, axis2=-1)[..., None, None]
        T = _whiteners(lower_cov(var[..., None, None], own))
        limits = ELLIPSE[np.count_nonzero(np.diagonal(T, axis1=-2, axis2=-1), axis=-1)]
        inside = _distances(T, errors.values[..., None].view(float)) <= limits
        return (inside & (abs(errors.values) ** 2 <= ELLIPSE[2] * var)).sum(axis=0, dtype=float).ravel()


def _difference(a: Errors, b: Errors) -> ErrorMoments:
    """The moments of |a|² - |b|², over the trajectories on which neither failed."""
    first, second = a.flat, b.flat
    if not np.array_equal(a.kept, b.kept):
        first, second = first[np.isin(a.kept, b.kept)], second[np.isin(b.kept, a.kept)]
    table, dtype = np.zeros((moments.ROWS, first.shape[1] + 1)), np.result_type(first, second)
    if len(first):
        table[[moments.BIAS, moments.VARIANCE]] = kernel.gaps(np.asarray(first, dtype), np.asarray(second, dtype))
    return ErrorMoments(len(first), table)


class Surveyor:
    """Takes the measures of the blocks of one task."""

    def __init__(self, asked: Asked) -> None:
        self.asked = asked
        self.censuses: dict[Key, Census] = {}
        self._judges: dict[str, Judge] = {}

    def measure(self, block: Mapping[str, Errors]) -> dict[Key, ErrorMoments | Totals]:
        """The sums of one block, but for its histograms, which are added to the `censuses`."""
        with np.errstate(all="ignore"):
            found = dict(pair for name, errors in block.items() for pair in self._honesty(name, errors))
            found.update(self._sizes("", block))
            for part, components in self.asked.parts.items():
                found.update(self._sizes(part, {name: errors.lengths(components) for name, errors in block.items()}))
        return found

    def _honesty(self, name: str, errors: Errors) -> Found:
        if (claim := errors.claim) is None:
            return
        if (judge := self._judges.get(name)) is None or judge.claim is not claim:
            judge = self._judges[name] = Judge(claim, errors.is_complex, self.asked.parts)
        if "nees" in self.asked.measures:
            for part, sums in judge.nees(errors).items():
                yield Key("nees", name, part), Totals(len(errors.kept), sums)
        if "coverage" in self.asked.measures:
            yield Key("coverage", name), Totals(len(errors.kept), judge.covered(errors))

    def _sizes(self, part: str, block: Mapping[str, Errors]) -> Found:
        for name, errors in block.items():
            flat, count = errors.flat, len(errors.kept)
            if part:
                table = moments.reduce(flat, np.zeros(flat.shape))
                yield Key("errors", name, part), ErrorMoments(count, table)
            if "quantiles" in self.asked.measures:
                key, sizes = Key("quantiles", name, part), abs(flat) if errors.is_complex else flat
                if key not in self.censuses:
                    self.censuses[key] = Census(sizes)
                self.censuses[key].add(sizes)
        if "differences" in self.asked.measures:
            for name, other in itertools.combinations(sorted(block), 2):
                a, b = block[name], block[other]
                if a.values.shape[1:] == b.values.shape[1:] and np.array_equal(a.steps, b.steps):
                    yield Key("differences", name, part, other), _difference(a, b)
