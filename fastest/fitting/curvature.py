"""Whether a point is a minimum, and how sharp a one, from the Hessian there."""

import itertools
from typing import NamedTuple

import numpy as np

from fastest.fitting.surface import Surface
from fastest.kernels.fitting.hessian import GAIN_TOLERANCE

FLAT = 1e-3  # a smaller curvature, in the surface's units, cannot be told from none
LONGEST = 1e4  # a valley's direction is known only so well: a longer step would meet its sides
JUMP = 0.02  # a larger change between neighbouring points is no rounding error


class Verdict(NamedTuple):
    converged: bool
    stderr: np.ndarray
    at_bound: np.ndarray  # the mask of the parameters that are at a bound
    gain_left: float = 0.0  # how far above the minimum it was judged


def _derivatives(surface: Surface, x: np.ndarray, axes: np.ndarray, h: float) -> tuple[np.ndarray, np.ndarray]:
    """The gradient and the Hessian along the rows of `axes`, by central differences."""
    centre = surface(x)

    def rises(axis: np.ndarray) -> list[float]:
        return [surface(x + step * axis) - centre for step in (h, -h)]

    up, down = np.reshape([rises(axis) for axis in axes], (-1, 2)).T
    bends = up + down
    hessian = np.diag(bends)
    for i, j in itertools.combinations(range(len(axes)), 2):
        hessian[i, j] = hessian[j, i] = (sum(rises(axes[i] + axes[j])) - (bends[i] + bends[j])) / 2
    return (up - down) / (2 * h), hessian / h**2


def _keeps_rising(surface: Surface, x: np.ndarray, axes: np.ndarray) -> bool:
    """Whether the surface goes on rising as its curvature promises. A dent in a rough one does not.

    The `axes` are a standard error long. The surface notes any lower point that this finds.
    """
    centre = surface(x)
    for axis in axes:
        for length in (0.01, 0.1):
            rise = sum(surface(x + sign * length * axis) - centre for sign in (1, -1))
            if rise < length**2 / 10 - 4 * surface.noise:
                return False
        farthest = 0.1 * (abs(x) / np.maximum(abs(axis), 1e-300))[axis != 0].min()  # in standard errors
        for length in np.geomspace(30, farthest, 4) if farthest > 30 else ():
            if max(surface(x + sign * length * axis) for sign in (1, -1)) < centre + 3:
                return False
    return True


def _ends_in_a_jump(surface: Surface, x: np.ndarray, axis: np.ndarray) -> bool:
    """Whether a flat direction is a step of a staircase, as underflow makes of a likelihood that has no bound."""
    centre = surface(x)
    for sign in (1, -1):
        near, far = 0.0, 4.0 * sign
        if not JUMP < abs(surface(x + far * axis) - centre) < np.inf:
            continue
        for _ in range(30):  # to where the value has changed by half a jump
            middle = (near + far) / 2
            near, far = (middle, far) if abs(surface(x + middle * axis) - centre) < JUMP / 2 else (near, middle)
        if JUMP / 2 < abs(surface(x + far * axis) - surface(x + near * axis)) < np.inf:
            return True
    return False


def examine(surface: Surface, units: np.ndarray) -> Verdict:
    """Judge the lowest point, and take Newton's step from it."""
    slack = np.minimum(surface.x - surface.low, surface.high - surface.x)
    surface.measure_noise(np.where(slack > units / 1e4, units, 0.0))
    x, centre, h = surface.x, surface.lowest, surface.noise**0.25
    below, above = x - surface.low, surface.high - x
    at_bound = np.minimum(below, above) < 2 * h * units
    for i in np.flatnonzero(at_bound):  # neither way may be downhill
        inward, gap = (1, below[i]) if below[i] < above[i] else (-1, above[i])
        for step in (4 * h * units[i], -0.999 * gap):
            surface(x + inward * step * np.eye(len(x))[i])
    axes = np.diag(units)[~at_bound]
    for again in (False, True):
        gradient, hessian = _derivatives(surface, x, axes, h)
        if surface.is_rough or not np.isfinite(hessian).all():
            return Verdict(False, np.full(len(x), np.nan), at_bound)
        curvatures, turn = np.linalg.eigh(hessian)
        gradient, axes = gradient @ turn, turn.T @ axes
        if again or curvatures.min(initial=1.0) > 0.03 * curvatures.max(initial=1.0):
            break
        # Along a valley the differences have cancelled: take them again with steps of the valley's own length.
        axes = np.array([min(surface.unit(x, axis), LONGEST) * axis for axis in axes])

    flat = curvatures < FLAT
    weights = 1 / np.maximum(abs(curvatures), FLAT)
    step = -(gradient * weights)[~flat] @ axes[~flat]
    for shortening in (1, 4, 16, 64):
        if surface(x + step / shortening) <= centre + surface.noise:
            break
    left = max(gradient**2 @ weights / 2, centre - surface.lowest)
    converged = left < max(GAIN_TOLERANCE, surface.noise) and not (curvatures < -FLAT).any()
    if converged:
        converged = _keeps_rising(surface, x, axes[~flat] * np.sqrt(weights[~flat, None]))
        converged &= not any(_ends_in_a_jump(surface, x, axis) for axis in axes[flat])
        converged &= centre - surface.lowest < max(GAIN_TOLERANCE, surface.noise)
    stderr = np.hypot.reduce(np.sqrt(weights[~flat, None]) * axes[~flat], axis=0, initial=0.0)
    lengths = abs(axes[flat] / units)
    stderr[(lengths > FLAT * lengths.max(axis=1, keepdims=True)).any(axis=0)] = np.inf
    return Verdict(bool(converged), np.where(at_bound | (not converged), np.nan, stderr), at_bound, left)
