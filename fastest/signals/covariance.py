"""A covariance function: a sum of independent terms, each of which can give its factors at any sample times."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastest.core import complexes, memory
from fastest.core.arguments import Numbers, flag, number, sample_times
from fastest.core.errors import EstimationError, refusing_overflow
from fastest.core.pickles import Contents, stored
from fastest.core.recording import possibly, violated
from fastest.kernels.base import threads
from fastest.kernels.base.path import Path, mapped
from fastest.kernels.linear.expand import expand_factors
from fastest.signals.generators import Factors, summed


class TimeGrid(NamedTuple):
    """The steps from `start` to `stop`, at least one, of the sample `times`; None is 0, 1, 2, ..."""

    start: int
    stop: int
    times: np.ndarray | None

    @property
    def now(self) -> np.ndarray:
        if self.times is None:
            return np.arange(self.start, self.stop, dtype=float)
        return self.rows(self.times)

    def rows(self, by_step: np.ndarray) -> np.ndarray:
        return by_step[self.start : self.stop]


@stored("shape of a term")
class TermShape(NamedTuple):
    rows: int
    columns: int
    scalar: bool
    is_complex: bool


class Term:
    """One process. Its factors are real: those of a complex one describe its real and imaginary parts."""

    times: np.ndarray | None = None  # the only times at which it is defined; None for any
    is_complex: bool  # as far as is known without the times
    is_local = False  # whether any range of steps has factors from its own times alone, without a user's function

    def _stored(self) -> Contents:
        return vars(self)

    @classmethod
    def _restored(cls, version: int, contents: Contents) -> "Term":
        vars(term := cls.__new__(cls)).update(contents)
        return term

    def shape(self, time_grid: TimeGrid) -> TermShape:
        raise NotImplementedError

    def has_tracers(self, time_grid: TimeGrid) -> bool:
        """Whether a term that is not local depends on the parameters of a fit, which is tracing it."""
        return False

    def factors(self, time_grid: TimeGrid) -> Factors:
        """Tables for the grid's steps. F and C of its first step do not matter."""
        raise NotImplementedError

    def state(self, time_grid: TimeGrid) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        """F, H and V, if z[k] = H x[k] for a Markov x, with x[k] = F x[k-1] + noise and V = Cov(x[k])."""
        return None


@stored("part of a covariance")
class Part(NamedTuple):
    """A term in a sum. A real term in a complex sum is the covariance of a proper signal, unless `real`."""

    term: Term
    weight: float = 1.0
    real: bool = False

    def __repr__(self) -> str:
        return f"{self.weight} * " * (self.weight != 1) + repr(self.term) + ".as_real()" * self.real

    def embeddings(
        self, time_grid: TimeGrid, is_complex: bool
    ) -> tuple[Callable[..., np.ndarray], Callable[..., np.ndarray]]:
        """Functions that take the term's maps of the state, and its maps into z, to the sum's real form."""
        if not is_complex or self.term.shape(time_grid).is_complex:
            return np.asanyarray, np.asanyarray
        if self.real:
            return np.asanyarray, lambda A: complexes.lower_map(A)[..., ::2]
        return complexes.lower_map, lambda A: complexes.lower_map(A) / np.sqrt(2)

    def factors(self, time_grid: TimeGrid, is_complex: bool) -> Factors:
        (F, C, W, Z), (inner, outer) = self.term.factors(time_grid), self.embeddings(time_grid, is_complex)
        if outer is not np.asanyarray:
            Z = complexes.lower_cov(Z, Z if self.real else 0.0)
        if possibly(self.weight != 1):
            W, Z = self.weight * W, self.weight * Z
        return Factors(inner(F), outer(C), outer(W.mT).mT, Z)


class Terms(NamedTuple):
    """What a `Covariance` holds, for the models that are built on it."""

    parts: tuple[Part, ...]
    declared_complex: bool

    @property
    def times(self) -> np.ndarray | None:
        """The only times at which the terms are defined, or None."""
        bound = [part.term.times for part in self.parts if part.term.times is not None]
        if any(not np.array_equal(times, bound[0]) for times in bound):
            raise ValueError("Markov covariances in one sum must have the same times")
        return bound[0] if bound else None

    def shape(self, name: str, time_grid: TimeGrid) -> TermShape:
        shapes = [part.term.shape(time_grid) for part in self.parts]
        if len(sizes := {shape[:2] for shape in shapes}) > 1:
            raise ValueError(f"the terms of {name} must have one size; got {' and '.join(map(str, sorted(sizes)))}")
        if any(part.real and shape.is_complex for part, shape in zip(self.parts, shapes, strict=True)):
            raise ValueError(f"as_real is for a real covariance; {name} has complex values")
        is_complex = self.declared_complex or any(shape.is_complex for shape in shapes)
        return TermShape(*shapes[0][:2], all(shape.scalar for shape in shapes), is_complex)

    def factors(self, time_grid: TimeGrid, is_complex: bool) -> Factors:
        return summed([part.factors(time_grid, is_complex) for part in self.parts])


@stored("covariance")
@dataclasses.dataclass(frozen=True, eq=False)
class Covariance:
    """Cov(z(t), z(s)) of a signal of mean zero. `a + b` adds independent signals, and `2 * a` scales.

    >>> (2 * fe.cov.exponential(1.0, 1.0) + fe.cov.wiener(1.0)).dense([0.0, 1.0]).round(3)
    array([[2.   , 0.736],
           [0.736, 3.   ]])
    """

    _parts: tuple[Part, ...]
    _declared_complex: bool = False

    __array_ufunc__ = None

    def __add__(self, other: "Covariance") -> "Covariance":
        if not isinstance(other, Covariance):
            return self if isinstance(other, int) and other == 0 else NotImplemented  # so that `sum` works
        return Covariance(self._parts + other._parts, self._declared_complex or other._declared_complex)

    __radd__ = __add__

    def __mul__(self, factor: float) -> "Covariance":
        if violated((factor := number("the factor of a covariance", factor)) < 0):
            raise ValueError(f"the factor of a covariance must not be negative; got {factor}")
        return Covariance(tuple(p._replace(weight=p.weight * factor) for p in self._parts), self._declared_complex)

    __rmul__ = __mul__

    def __repr__(self) -> str:
        return " + ".join(map(repr, self._parts))

    def as_proper(self) -> "Covariance":
        """This real covariance as that of a proper complex signal, whose pseudo-covariance is zero."""
        return self._declare(False)

    def as_real(self) -> "Covariance":
        """This real covariance as that of a real signal in a complex model: it is its own pseudo-covariance."""
        return self._declare(True)

    def _declare(self, real: bool) -> "Covariance":
        if self._declared_complex or any(part.term.is_complex for part in self._parts):
            raise ValueError(f"as_{'real' if real else 'proper'} is for a real covariance; this one is complex")
        return Covariance(tuple(part._replace(real=real) for part in self._parts), True)

    @refusing_overflow
    def dense(self, times: Numbers, pseudo: bool = False) -> np.ndarray:
        """The matrix of E[z(t) z(s)ᴴ], or of E[z(t) z(s)ᵀ], over increasing `times`, in blocks by time."""
        times, pseudo, terms = sample_times(times), flag("pseudo", pseudo), terms_of(self)
        bound = terms.times
        if not len(times):
            return np.empty((0, 0))
        if bound is not None and not np.isin(times, bound).all():
            raise ValueError("times must be among those that the Markov covariance was given")
        grid = times if bound is None else bound[bound <= times[-1]]
        time_grid = TimeGrid(0, len(grid), grid)
        n, columns, _, is_complex = terms.shape("the covariance", time_grid)
        if n != columns:
            raise ValueError(f"dense needs a square covariance; this one is {n} by {columns}")
        size = n * (1 + is_complex)
        memory.require(8 * (1 + is_complex) * (len(grid) * size) ** 2, "the matrix", "use fewer times")
        factors = mapped(np.ascontiguousarray, terms.factors(time_grid, is_complex))
        K = np.empty((len(grid) * size,) * 2)
        threads.alone(100 * K.size, Path(False, True).run, expand_factors, factors, K)
        if not np.array_equal(grid, times):
            chosen = np.add.outer(size * np.searchsorted(grid, times), np.arange(size)).ravel()
            K = K[np.ix_(chosen, chosen)]
        if not np.isfinite(K).all():
            raise EstimationError("the covariance overflows at these times")
        return complexes.raise_cov(K)[pseudo] if is_complex else K


def terms_of(covariance: Covariance) -> Terms:
    return Terms(covariance._parts, covariance._declared_complex)
