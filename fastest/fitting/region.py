"""Where the parameters may lie, as a box in the coordinates x that a search moves in."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from fastest.kernels.fitting.bounds import ONE_SIDED, TWO_SIDED, UNBOUNDED, BoundsTransform
from fastest.tracing.tracers import Traced

INSIDE_CIRCLE = 1 - 1e-6  # the largest partial autocorrelation
REMOTE = 1e6  # a bound so many times further from zero than the start would cost the parameter its digits


class Polynomial(NamedTuple):
    """1 - sign Σ c[j] Lʲ, whose coefficients are among the parameters, and whose roots lie outside the unit circle."""

    first: int
    order: int
    sign: float

    @property
    def span(self) -> slice:
        return slice(self.first, self.first + self.order)


def from_partial(partial: Traced) -> list[Traced]:
    """The coefficients of an autoregression with these partial autocorrelations, by Levinson's recursion."""
    c: list[Traced] = []
    for r in partial:
        c = [*(a - r * b for a, b in zip(c, c[::-1], strict=True)), r]
    return c


def to_partial(c: Traced, most: float | None = None) -> list[Traced]:
    """The inverse. With `most`, any that is larger is cut to that size."""
    c = list(c)
    partial: list[Traced] = []
    while c:
        r = c.pop() if most is None else np.clip(c.pop(), -most, most)
        c, partial = [(a + r * b) / (1 - r * r) for a, b in zip(c, c[::-1], strict=True)], [r, *partial]
    return partial


@dataclasses.dataclass(frozen=True)
class Region:
    """x leaves out the parameters that equal bounds fix, and has a polynomial's partial autocorrelations.

    A polynomial with bounds on its coefficients keeps those, and its region ends in a wall.
    """

    low: tuple[float, ...]
    high: tuple[float, ...]
    polynomials: tuple[Polynomial, ...] = ()

    @functools.cached_property
    def free(self) -> np.ndarray:
        return np.less(self.low, self.high)

    @functools.cached_property
    def _partial(self) -> list[Polynomial]:
        return [one for one in self.polynomials if np.isinf(self.low[one.span] + self.high[one.span]).all()]

    @functools.cached_property
    def box(self) -> tuple[np.ndarray, np.ndarray]:
        low, high = np.array(self.low), np.array(self.high)
        for one in self.polynomials:
            if one in self._partial or one.order == 1:
                low[one.span], high[one.span] = np.clip([low[one.span], high[one.span]], -INSIDE_CIRCLE, INSIDE_CIRCLE)
        return low[self.free], high[self.free]

    def params(self, x: Traced) -> Traced:
        """Of one point, which may be traced."""
        params = np.array(self.low, x.dtype).view(type(x))
        params[self.free] = x
        for one in self.polynomials:
            if one in self._partial:
                params[one.span] = [one.sign * c for c in from_partial(params[one.span])]
            elif self.free[one.span].any():
                for r in to_partial(one.sign * params[one.span]):
                    params[one.first] = np.where(abs(r) < 1, params[one.first], np.nan)
        return params

    def points(self, params: np.ndarray) -> np.ndarray:
        """The nearest x for each row."""
        x = params.copy()
        for one in self._partial:
            x[:, one.span] = np.transpose(to_partial(one.sign * x[:, one.span].T, INSIDE_CIRCLE))
        return np.clip(x[:, self.free], *self.box)


def bounds_transform(low: np.ndarray, high: np.ndarray, x: np.ndarray) -> BoundsTransform:
    """For searches that start at the rows of x."""
    size = np.maximum(abs(x).max(axis=0, initial=0.0), 1.0)
    has_low, has_high = low / REMOTE > -size, high / REMOTE < size
    from_low = has_low & ~(has_high & (abs(high) < abs(low)))
    anchor, other = np.where(from_low, low, np.where(has_high, high, 0.0)), np.where(from_low, high, low)
    shape = np.where(has_low & has_high, TWO_SIDED, np.where(has_low | has_high, ONE_SIDED, UNBOUNDED))
    span = np.where(shape == TWO_SIDED, other - anchor, np.where(has_high, -1.0, 1.0))
    return BoundsTransform(shape, anchor, span, low, high)


def unconstrain(transform: BoundsTransform, x: np.ndarray) -> np.ndarray:
    """The z that the transform takes to x."""
    share = (x - transform.anchor) / transform.span
    root = np.sqrt(abs(share))
    return np.ascontiguousarray(
        np.where(
            transform.shape == TWO_SIDED,
            np.arcsin(np.minimum(root, 1)),
            np.where(transform.shape == ONE_SIDED, root, share),
        )
    )
