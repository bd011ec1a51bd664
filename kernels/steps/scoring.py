"""The step that scores estimators: from their errors e to the terms that a study sums over its trajectories.

    errors        the moments of e and of |e|², and those of the squared length of each part
    NEES          eᵀ P⁻¹ e
    coverage      whether |e| <= 1.96 σ
    differences   the moments of |a|² - |b|², for the errors of two estimators on the same draws
    averages      the moments of any other output, where it is not NaN

Moments are summed about a shift that is near the mean, so a bias far larger than the spread costs no digits.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fastest.kernels.base.matrix import Matrix, column_sums, diagonal, finite, small, where, with_diagonal
from fastest.kernels.graph.node import Entry, Graph, apply, equal, sqrt
from fastest.kernels.graph.simplify import select
from fastest.kernels.linear.factor import ZERO_PIVOT, factor, squared
from fastest.kernels.nonlinear.angles import wrapped
from fastest.kernels.scan.recurrence import Recurrence, Tables

ELLIPSE = np.array([0.0, 1.959963984540054**2, -2 * math.log(0.05)])  # the 95% points of χ², by its degrees of freedom
EXACT = 1e-9  # an estimate is exact if its squared error is below this share of its negative variance
INDEFINITE = 1e-4  # how far below zero rounding, even in single precision, can take an eigenvalue of correlations

# How the step gets an estimator's covariance: not at all; as its diagonal, or whole, to be checked and factored here;
# or checked already, as the tables that the measures need.
NONE, VARIANCES, FULL, PREPARED = "none", "variances", "full", "prepared"
# The tables that all estimators share. For each column of the shifts, the moments have Σ d and Σ d².
SHIFTS, MOMENTS, TOTALS = "shifts", "moments", "totals"


class Key(NamedTuple):
    """The name of one sum."""

    measure: str  # "errors", "reported", "average", or one that `measure=` names
    name: str  # of the estimator
    part: str = ""  # of the components; empty for the whole error
    other: str = ""  # the second estimator of a difference, or the output that is averaged


def table_of(role: str, name: str, other: str = "") -> str:
    """The name of one of an estimator's inputs."""
    return repr((role, name, other))


class Scored(NamedTuple):
    """One estimator."""

    name: str
    is_complex: bool
    truth: str  # the name of its table; empty if the estimates are errors already
    cov: str
    checks_correlations: bool
    averages: tuple[tuple[str, int], ...]  # outputs, with their sizes


class Scoring(NamedTuple):
    """Estimators of the same steps, with errors of the same size."""

    size: int
    estimators: tuple[Scored, ...]
    measures: frozenset[str]
    parts: tuple[tuple[str, tuple[int, ...]], ...]
    angles: tuple[int, ...]
    is_masked: bool  # whether each estimator has a constant "kept", which is 0 for a trajectory that is left out


def distance(e: Matrix, P: Matrix, usable: Matrix) -> Matrix:
    """eᵀ P⁻¹ e over the `usable` entries. A direction whose variance is zero or infinite adds nothing."""
    usable = usable & finite(diagonal(P))
    found = factor(where(usable & usable.T, P, 0.0), usable, ZERO_PIVOT * abs(diagonal(P)))
    return column_sums(found.weights * squared(found.T @ where(usable, e, 0.0)))


def _is_indefinite(P: Matrix) -> Entry:
    """Whether its positive, finite variances have impossible correlations."""
    usable = (diagonal(P) > 0.0) & finite(diagonal(P))
    widened = with_diagonal(where(usable & usable.T, P, 0.0), (1 + INDEFINITE) * diagonal(P))
    return column_sums(usable & ~factor(widened, usable, 0.0).used)[0, 0]


def _is_invalid(var: Entry, square: Entry) -> Entry:
    """Rounding may take the variance of an exact estimate just below zero. Its error is then far smaller still."""
    return select(var >= 0.0, 0.0, select(var > -math.inf, equal(square <= -EXACT * var, 0.0), 1.0))


def _whitened(T: Iterator[Entry], e: Sequence[Entry]) -> Entry:
    """|T e|², for the next rows of a lower triangle."""
    return sum(squared(sum(next(T) * a for a in e[: i + 1])) for i in range(len(e)))


class ScoringGraph:
    """The `recurrence`, and where each sum lies among its `moments` and its `totals`.

    Its results, by the text of their keys, are sums over each trajectory. For quantiles it has outputs, named likewise.
    """

    def __init__(self, scoring: Scoring) -> None:
        self._scoring, self._graph = scoring, Graph()
        self._constants, self._inputs = Tables(), Tables({SHIFTS: []})
        self._outputs, self._terms = Tables({MOMENTS: [], TOTALS: []}), dict[Key, Entry]()
        self.moments: dict[Key, slice] = {}
        self.totals: dict[Key, slice] = {}
        errors = {scored.name: self._estimator(scored) for scored in scoring.estimators}
        for name, other in itertools.combinations(sorted(errors), 2) if "differences" in scoring.measures else ():
            self._differences(name, other, errors[name], errors[other])
        self.recurrence = Recurrence(self._constants, self._inputs, [], [], [], self._outputs, {})
        for key, term in self._terms.items():
            self.recurrence = self.recurrence.with_sum(str(key), term)
        self.by_trajectory = {key: str(key) for key in self._terms}

    def _input(self, name: str, size: int) -> list[Entry]:
        return self._inputs.setdefault(name, self._graph.inputs(size))

    def _kept(self, name: str) -> Entry:
        if not self._scoring.is_masked:
            return 1.0
        return self._constants.setdefault(table_of("kept", name), self._graph.inputs(1))[0]

    def _moment(self, key: Key, value: Entry, kept: Entry) -> tuple[Entry, Entry]:
        """Returns the value that counts, and its shift."""
        shifts = self._inputs[SHIFTS]
        shifts += self._graph.inputs(1)
        self.moments[key] = slice(self.moments[key].start if key in self.moments else len(shifts) - 1, len(shifts))
        value = select(kept, value, shifts[-1])
        d = apply("fsub", value, shifts[-1])
        self._outputs[MOMENTS] += [d, d * d]
        return value, shifts[-1]

    def _total(self, key: Key, values: Sequence[Entry]) -> None:
        totals = self._outputs[TOTALS]
        self.totals[key] = slice(len(totals), len(totals) + len(values))
        totals += [select(self._kept(key.name), a, 0.0) for a in values]

    def _errors(self, scored: Scored) -> list[list[Entry]]:
        """Of each entry: one real number, or two."""
        width = 1 + scored.is_complex
        e = self._input(table_of("estimate", scored.name), width * self._scoring.size)
        if scored.truth:
            e = [a - b for a, b in zip(e, self._input(scored.truth, len(e)), strict=True)]
            e = [wrapped(small([[a]]), 1.0)[0, 0] if j in self._scoring.angles else a for j, a in enumerate(e)]
        return [e[j : j + width] for j in range(0, len(e), width)]

    def _estimator(self, scored: Scored) -> list[list[Entry]]:
        name, kept, errors = scored.name, self._kept(scored.name), self._errors(scored)
        squares, key = [sum(map(squared, e)) for e in errors], Key("errors", scored.name)
        shifted = [[self._moment(key, a, kept) for a in e] for e in errors]
        for entry in shifted:  # |e|² - |c|², without the cancellation
            self._moment(key._replace(measure="squares"), sum((a - c) * (a + c) for a, c in entry), kept)
        self._terms[key] = sum(squares)
        sizes = {"": [apply("hypot", *e) if scored.is_complex else e[0] for e in errors]}
        for part, chosen in self._scoring.parts:
            self._terms[Key("errors", name, part)] = square = sum(squares[j] for j in chosen)
            self._moment(Key("errors", name, part), square, kept)
            sizes[part] = [sqrt(square)]
        if "quantiles" in self._scoring.measures:
            self._outputs |= {str(Key("quantiles", name, part)): values for part, values in sizes.items()}
        if scored.cov == PREPARED:
            self._prepared(scored, errors, squares)
        elif scored.cov != NONE:
            self._covariance(scored, [a for (a,) in errors], squares)
        for output, size in scored.averages:
            self._average(Key("average", name, other=output), self._input(table_of("output", name, output), size))
        return errors

    def _wholes(self) -> list[tuple[str, Sequence[int]]]:
        """The whole error and its parts, if the NEES is measured."""
        return [("", range(self._scoring.size)), *self._scoring.parts] * ("nees" in self._scoring.measures)

    def _covered(self, name: str, squares: list[Entry], variances: list[Entry]) -> None:
        limits = [select(var < 0.0, 0.0, float(ELLIPSE[1]) * var) for var in variances]
        self._total(Key("coverage", name), [square <= limit for square, limit in zip(squares, limits, strict=True)])

    def _covariance(self, scored: Scored, e: list[Entry], squares: list[Entry]) -> None:
        name, n = scored.name, len(e)
        given = self._input(table_of("cov", name), n * n if scored.cov == FULL else n)
        P = small(given).reshape(n, n) if scored.cov == FULL else with_diagonal(small(np.zeros((n, n))), small(given).T)
        variances = list(diagonal(P).flat)
        self._total(Key("predicted", name), variances)
        invalid = sum(map(_is_invalid, variances, squares))
        self._terms[Key("invalid", name)] = invalid + _is_indefinite(P) if scored.checks_correlations else invalid
        for part, chosen in self._wholes():
            own = small([[e[j]] for j in chosen])
            self._total(Key("nees", name, part), distance(own, P[np.ix_(chosen, chosen)], small([[1.0]]))[0])
        if "coverage" in self._scoring.measures:
            self._covered(name, squares, variances)

    def _prepared(self, scored: Scored, errors: list[list[Entry]], squares: list[Entry]) -> None:
        """A complex entry has an ellipse: the three entries of its whitener, its limit, and its variance."""
        name = scored.name
        for part, chosen in self._wholes():
            e = [a for j in chosen for a in errors[j]]
            T = self._input(table_of("whitener", name, part), len(e) * (len(e) + 1) // 2)
            self._total(Key("nees", name, part), [_whitened(iter(T), e)])
        if "coverage" in self._scoring.measures and not scored.is_complex:
            self._covered(name, squares, self._input(table_of("cov", name), len(errors)))
        elif "coverage" in self._scoring.measures:
            given, inside = iter(self._input(table_of("ellipses", name), 5 * len(errors))), []
            for e, square in zip(errors, squares, strict=True):
                inside.append((_whitened(given, e) <= next(given)) * (square <= float(ELLIPSE[2]) * next(given)))
            self._total(Key("coverage", name), inside)

    def _average(self, key: Key, values: list[Entry]) -> None:
        counted = [equal(a, a) for a in values]
        for value, counts in zip(values, counted, strict=True):
            self._moment(key, value, counts * self._kept(key.name))
        self._total(key, counted)
        self._terms[key] = sum(select(counts, a, 0.0) for a, counts in zip(values, counted, strict=True))
        self._terms[key._replace(measure="count")] = sum(counted)

    def _differences(self, name: str, other: str, first: list[list[Entry]], second: list[list[Entry]]) -> None:
        kept = self._kept(name) * self._kept(other)
        entries = [
            sum((a - b) * (a + b) for a, b in itertools.zip_longest(*pair, fillvalue=0.0))
            for pair in zip(first, second, strict=True)
        ]
        parts = {part: [sum(entries[j] for j in chosen)] for part, chosen in self._scoring.parts}
        for part, values in ({"": entries} | parts).items():
            for value in values:
                self._moment(Key("differences", name, part, other), value, kept)
            self._terms[Key("differences", name, part, other)] = sum(values)
