"""The `rng` that a process's functions get: NumPy's methods, made of a few standard laws.

It computes with numbers and with tracers alike. Its `Source` gives the standard draws, and notes invalid arguments.
"""

import itertools
import math
import operator
from collections.abc import Callable
from typing import Any, NoReturn, Protocol

import numpy as np

from fastest.core.arguments import Shape
from fastest.kernels.base.matrix import LARGEST
from fastest.kernels.steps.process import NOT_FINITE
from fastest.tracing.tape import current
from fastest.tracing.tracers import Traced, as_array, cast, plain

WHOLE = 2.0**52  # beyond this, a uniform draw cannot reach every integer
LEAST = float(np.finfo(float).tiny)
SUM_TOLERANCE = math.sqrt(np.finfo(float).eps)  # of probabilities, as in NumPy
SINGULAR = 1e-13  # the share of a variance below which what is left of it is rounding

# What each argument must be, in words and as a range.
DOMAINS = {
    "loc": ("a loc, a mean or a low that is not finite", -LARGEST, LARGEST),
    "scale": ("a scale that is negative or not finite", 0.0, LARGEST),
    "range": ("a high that is below its low, or not finite", 0.0, LARGEST),
    "integers": ("a range of integers that is empty, or longer than 2**52", 1.0, WHOLE),
    "df": ("a df that is not positive and finite", LEAST, LARGEST),
    "shape": ("a shape that is negative or not finite", 0.0, LARGEST),
    "lam": ("a lam that is negative, NaN or above 2**52", 0.0, WHOLE),
    "p": ("a probability in p that is negative or NaN", 0.0, LARGEST),
    "sum": ("probabilities p that do not sum to 1", 1 - SUM_TOLERANCE, 1 + SUM_TOLERANCE),
    "left": ("too few probabilities above zero to choose without replacement", LEAST, LARGEST),
    "cov": ("a cov that is not symmetric and positive semidefinite", 0.0, LARGEST),
}
FAULT_OF = {name: NOT_FINITE + i for i, name in enumerate(DOMAINS, 1)}


class Source(Protocol):
    def draw(self, law: str, *parameters: Traced) -> Traced:
        """One number from one of `laws.LAWS`."""

    def require(self, domain: str, value: Traced) -> None:
        """Note a fault unless the value is in one of the `DOMAINS`."""


def _entries(value: Traced) -> np.ndarray:
    return np.array(plain(value), object)


def _array(entries: np.ndarray) -> Traced:
    """The inverse."""
    return np.array(entries.tolist()) if current.get() is None else as_array(entries)


def _filled(values: list[Traced], shape: Shape) -> np.ndarray:
    return np.fromiter(values, object, len(values)).reshape(shape)


def _shape(size: Any) -> Shape:
    return () if size is None else tuple(map(operator.index, size if np.iterable(size) else [size]))


def _each(draw: Callable[..., Traced], size: Any, *arguments: Traced) -> Traced:
    """`draw` for each entry of the arguments, which are broadcast together, or to `size`."""
    arrays = list(map(_entries, arguments))
    shape = np.broadcast_shapes(*(a.shape for a in arrays)) if size is None else _shape(size)
    arrays = [np.broadcast_to(a, shape) for a in arrays]
    values = [draw(*(a[at] for a in arrays)) for at in np.ndindex(shape)]
    return _array(_filled(values, shape)) if shape else values[0]


def _root(cov: np.ndarray) -> list[list[Traced]]:
    """The rows of Cholesky's factor, with a column of zeros wherever a pivot is zero or negative."""
    rows: list[list[Traced]] = [[] for _ in cov]
    for j, own in enumerate(rows):
        rests = [cov[i, j] - sum(map(operator.mul, rows[i], own)) for i in range(j, len(cov))]
        is_used = cast(rests[0] > SINGULAR * cov[j, j], np.float64)
        weight = is_used / np.sqrt(abs(rests[0]) + (1.0 - is_used))
        for row, rest in zip(rows[j:], rests, strict=True):
            row.append(rest * weight)
    return rows


class Generator:
    """The methods take the arguments of those of `numpy.random.Generator`."""

    def __init__(self, source: Source) -> None:
        self._draw, self._require = source.draw, source.require

    def __getattr__(self, name: str) -> NoReturn:
        known = ", ".join(method for method in vars(Generator) if not method.startswith("_"))
        raise AttributeError(f"the rng of a process has no {name}; it has {known}")

    def _scaled(self, standard: Callable[[], Traced], loc: Traced, scale: Traced, size: Any) -> Traced:
        def draw(loc: Traced, scale: Traced) -> Traced:
            self._require("loc", loc)
            self._require("scale", scale)
            return loc + scale * standard()

        return _each(draw, size, loc, scale)

    def _shaped(self, law: str, domain: str, parameter: Traced) -> Traced:
        self._require(domain, parameter)
        return self._draw(law, parameter)

    def random(self, size: Any = None, dtype: Any = np.float64, out: Traced = None) -> Traced:
        return self._standard("random", size, dtype, out)

    def standard_normal(self, size: Any = None, dtype: Any = np.float64, out: Traced = None) -> Traced:
        return self._standard("standard_normal", size, dtype, out)

    def _standard(self, law: str, size: Any, dtype: Any, out: Traced) -> Traced:
        if np.dtype(dtype) != np.float64:
            raise TypeError(f"dtype must be float64; got {np.dtype(dtype)}")
        if out is None:
            return _each(lambda: self._draw(law), size)
        out[...] = self._standard(law, out.shape, dtype, None)
        return out

    def uniform(self, low: Traced = 0.0, high: Traced = 1.0, size: Any = None) -> Traced:
        def draw(low: Traced, high: Traced) -> Traced:
            self._require("loc", low)
            self._require("range", high - low)
            return low + (high - low) * self._draw("random")

        return _each(draw, size, low, high)

    def integers(
        self, low: Traced, high: Traced = None, size: Any = None, dtype: Any = np.int64, endpoint: bool = False
    ) -> Traced:
        def draw(low: Traced, high: Traced) -> Traced:
            low, high = (np.trunc(cast(a, np.float64)) for a in (low, high))
            self._require("integers", count := high - low + bool(endpoint))
            value = low + np.floor(count * self._draw("random"))
            return cast(value if current.get() is not None or abs(value) < 2.0**63 else 0, kind)

        kind = np.bool_ if np.dtype(dtype).kind == "b" else np.int64
        return _each(draw, size, *((0, low) if high is None else (low, high)))

    def normal(self, loc: Traced = 0.0, scale: Traced = 1.0, size: Any = None) -> Traced:
        return self._scaled(lambda: self._draw("standard_normal"), loc, scale, size)

    def laplace(self, loc: Traced = 0.0, scale: Traced = 1.0, size: Any = None) -> Traced:
        return self._scaled(
            lambda: np.copysign(self._draw("standard_exponential"), self._draw("random") - 0.5), loc, scale, size
        )

    def exponential(self, scale: Traced = 1.0, size: Any = None) -> Traced:
        return self._scaled(lambda: self._draw("standard_exponential"), 0.0, scale, size)

    def standard_t(self, df: Traced, size: Any = None) -> Traced:
        return _each(lambda df: self._shaped("standard_t", "df", df), size, df)

    def gamma(self, shape: Traced, scale: Traced = 1.0, size: Any = None) -> Traced:
        def draw(shape: Traced, scale: Traced) -> Traced:
            self._require("scale", scale)
            return scale * self._shaped("standard_gamma", "shape", shape)

        return _each(draw, size, shape, scale)

    def poisson(self, lam: Traced = 1.0, size: Any = None) -> Traced:
        return _each(lambda lam: self._shaped("poisson", "lam", lam), size, lam)

    def multivariate_normal(
        self,
        mean: Traced,
        cov: Traced,
        size: Any = None,
        check_valid: str = "warn",
        tol: float = 1e-8,
        *,
        method: str = "svd",
    ) -> Traced:
        """`tol` is relative to the variances. Every `method` has the same law, and gives the same draws."""
        mean, cov = _entries(mean), _entries(cov)
        if mean.ndim != 1 or cov.shape != mean.shape * 2:
            raise ValueError(f"mean and cov must have the shapes (n,) and (n, n); got {mean.shape} and {cov.shape}")
        root, values = _root(cov), []
        for i, j in np.ndindex(cov.shape) if check_valid != "ignore" else ():
            error = abs(cov[i, j] - sum(map(operator.mul, root[i], root[j])))
            self._require("cov", tol * np.sqrt(abs(cov[i, i])) * np.sqrt(abs(cov[j, j])) - error)
        for entry in mean:
            self._require("loc", entry)
        for _ in np.ndindex(_shape(size)):
            normals = [self._draw("standard_normal") for _ in mean]
            values += [entry + sum(map(operator.mul, row, normals)) for entry, row in zip(mean, root, strict=True)]
        return _array(_filled(values, (*_shape(size), len(mean))))

    def _places(self, count: int, draws: int, replace: bool, p: Traced) -> list[Traced]:
        """So many of the numbers below `count`."""
        if p is None and replace:
            return [self.integers(count) for _ in range(draws)]
        if draws > count and not replace:
            raise ValueError(f"size must be at most {count} to choose without replacement; got {draws}")
        weights, places = _entries([1.0] * count if p is None else p), []
        if weights.shape != (count,):
            raise ValueError(f"p must have a probability for each of the {count} choices; got shape {weights.shape}")
        for weight in weights if p is not None else ():
            self._require("p", weight)
        self._require("sum", 1.0 if p is None else sum(weights))
        for _ in range(draws):
            *edges, total = itertools.accumulate(weights)
            self._require("left", total)
            level = total * self._draw("random")
            places.append(sum((cast(edge <= level, np.int64) for edge in edges), np.int64(0)))
            if not replace:
                weights = _filled([w * cast(places[-1] != j, np.float64) for j, w in enumerate(weights)], (count,))
        return places

    def choice(
        self, a: Traced, size: Any = None, replace: bool = True, p: Traced = None, axis: int = 0, shuffle: bool = True
    ) -> Traced:
        items, shape = _entries(a), _shape(size)
        if (count := items.shape[axis] if items.ndim else operator.index(a)) < 1:
            raise ValueError("a must be a positive number, or hold at least one choice")
        places = self._places(count, math.prod(shape), replace, p)
        if not items.ndim:
            found = _filled(places, shape)
        else:
            rows, axis = np.moveaxis(items, axis, -1), axis % items.ndim
            values = [_array(row)[place] for row in rows.reshape(-1, count) for place in places]
            found = _filled(values, rows.shape[:-1] + shape)
            found = np.moveaxis(found, range(items.ndim - 1, found.ndim), range(axis, axis + len(shape)))
        return _array(found) if found.ndim else found[()]
