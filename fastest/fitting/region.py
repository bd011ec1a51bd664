"""Where the parameters may lie, as a box in the coordinates x that a search moves in."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from fastest.kernels.fitting.bounds import ONE_SIDED, TWO_SIDED, UNBOUNDED, BoundsTransform
from fastest.kernels.steps.arma import from_partial
from fastest.tracing.tracers import Traced

INSIDE_CIRCLE = 1 - 1e-6  # the largest partial autocorrelation
NEAREST_AR = 1 - 1e-11  # the same in a second search, for a series whose AR likelihood still rises there
REMOTE = 1e6  # a bound so many times further from zero than the start would cost the parameter its digits


class Polynomial(NamedTuple):
    """1 - sign Σ c[j] Lʲ, whose coefficients are among the parameters, and whose roots lie outside the unit circle."""

    first: int
    order: int
    sign: float

    @property
    def span(self) -> slice:
        return slice(self.first, self.first + self.order)

    def is_stable(self, c: np.ndarray) -> np.ndarray:
        """Whether the roots are outside the circle, for the coefficients in each row of c."""
        with np.errstate(all="ignore"):
            return np.asarray((np.abs(to_partial(self.sign * c.T)) < 1).all(axis=0))


def to_partial(c: Traced, most: float | None = None) -> list[Traced]:
    """The inverse of `from_partial`. With `most`, any that is larger is cut to that size."""
    c = list(c)
    partial: list[Traced] = []
    while c:
        r = c.pop() if most is None else np.clip(c.pop(), -most, most)
        c, partial = [(a + r * b) / (1 - r * r) for a, b in zip(c, c[::-1], strict=True)], [r, *partial]
    return partial


def _stable_within(one: Polynomial, low: np.ndarray, high: np.ndarray) -> np.ndarray | None:
    """Coefficients within these bounds whose roots are outside the circle: the smallest, or else any that are found."""
    if one.is_stable(smallest := np.clip(0.0, low, high)):
        return smallest
    from scipy.optimize import minimize

    def radius(c: np.ndarray) -> float:
        return abs(np.roots(np.append(1.0, -one.sign * np.clip(c, low, high)))).max()

    partial = np.random.default_rng(0).uniform(-1, 1, (one.order, 200))
    tried = np.clip(one.sign * np.transpose(from_partial(partial)), low, high)
    found = np.clip(minimize(radius, min(tried, key=radius), method="Nelder-Mead").x, low, high)
    return found if one.is_stable(found) else None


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
        return self._box(INSIDE_CIRCLE)

    @functools.cached_property
    def wider_box(self) -> tuple[np.ndarray, np.ndarray]:
        """An AR likelihood's maximum is as near to the unit circle as the series is far from zero."""
        return self._box(NEAREST_AR)

    def _box(self, largest_ar: float) -> tuple[np.ndarray, np.ndarray]:
        low, high = np.array(self.low), np.array(self.high)
        for one in self.polynomials:
            if one in self._partial or one.order == 1:
                largest = largest_ar if one.sign > 0 else INSIDE_CIRCLE
                low[one.span], high[one.span] = np.clip([low[one.span], high[one.span]], -largest, largest)
        return low[self.free], high[self.free]

    @functools.cached_property
    def interior(self) -> dict[Polynomial, np.ndarray | None]:
        """Valid coefficients for each polynomial that has bounds, or None if they seem to allow none."""
        low, high = np.array(self.low), np.array(self.high)
        bounded = [one for one in self.polynomials if one not in self._partial]
        return {one: _stable_within(one, low[one.span], high[one.span]) for one in bounded}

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
        """A valid x near each row."""
        x = np.clip(params, self.low, self.high)
        for one in self._partial:
            x[:, one.span] = np.transpose(to_partial(one.sign * x[:, one.span].T, INSIDE_CIRCLE))
        for one, inside in self.interior.items():  # cutting coefficients to their bounds may have moved a root inside
            c = x[:, one.span]
            for kept in (0.9, 0.8, 0.7, 0.5, 0.5, 0.5, 0.0):
                is_bad = ~one.is_stable(c) & ~np.isnan(c[:, 0])
                c[is_bad] = inside + kept * (c[is_bad] - inside)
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
