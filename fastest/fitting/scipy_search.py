"""The search by differences: rounds of SciPy's optimisers, each scaled by the surface's units at its start."""

import math

import numpy as np

from fastest.fitting.curvature import Verdict, examine
from fastest.fitting.surface import Surface
from fastest.kernels.fitting.hessian import GAIN_TOLERANCE

ROUNDS = 20
ITERATIONS = 40  # in a round, and 5 more for each parameter; by then its units may no longer fit
MARGIN = 1e-10  # kept from a bound, in units


def _find_magnitudes(surface: Surface) -> None:
    """Multiply or divide by ten while that helps: the positive parameters together, and then each alone."""
    size, positive = len(surface.x), surface.low >= 0
    for chosen in [positive] * int(positive.sum() > 1) + list(np.eye(size, dtype=bool)):
        for factor in (10.0, 0.1):
            for _ in range(30):
                before = surface.lowest
                if surface(np.where(chosen, factor * surface.x, surface.x)) > before - 0.01:
                    break


def _units(surface: Surface, guess: np.ndarray) -> np.ndarray:
    x = surface.x
    return guess * [surface.unit(x, direction) for direction in np.diag(guess)]


def _descend(surface: Surface, units: np.ndarray, method: str) -> None:
    from scipy.optimize import Bounds, minimize

    x, start, size = surface.x, surface.lowest, len(units)
    margin = np.maximum(MARGIN * units, 4 * np.spacing(abs(x)))
    low, high = np.minimum(surface.low + margin, x), np.maximum(surface.high - margin, x)
    h = 4 * math.sqrt(surface.noise)

    def height(z: np.ndarray) -> float:
        return surface(np.clip(x + z * units, low, high)) - start

    def with_slope(z: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = height(z), np.zeros(size)
        if value == math.inf:  # higher than the start, so that the line search steps back
            return 1.0, slope
        for i, direction in enumerate(np.eye(size)):
            for step in (h, -h):
                if bounds.lb[i] <= z[i] + step <= bounds.ub[i] and (near := height(z + step * direction)) < math.inf:
                    slope[i] = (near - value) / step
                    break
        return value, slope

    bounds, origin = Bounds((low - x) / units, (high - x) / units), np.zeros(size)
    if method == "L-BFGS-B":
        options = {"maxiter": ITERATIONS + 5 * size, "ftol": surface.noise, "gtol": 1e-3, "maxcor": max(10, size)}
        minimize(with_slope, origin, method=method, jac=True, bounds=bounds, options=options)
    else:
        simplex = {"initial_simplex": np.eye(size + 1, size), "fatol": GAIN_TOLERANCE / 10, "xatol": math.inf}
        minimize(height, origin, method=method, options=simplex)


def search(surface: Surface) -> Verdict:
    """Descend until the lowest point is a minimum, or neither optimiser gets further."""
    units, method = np.ones(len(surface.x)), "L-BFGS-B"
    for _ in range(ROUNDS):
        before = surface.lowest
        surface.forget()
        _find_magnitudes(surface)
        units = _units(surface, np.where(surface.x == 0, units, abs(surface.x) / 4))
        measured_at = surface.lowest
        _descend(surface, units, method)
        if surface.lowest < measured_at - 10:
            units = _units(surface, units)
        verdict = examine(surface, units)
        if verdict.converged and verdict.gain_left > GAIN_TOLERANCE / 100:
            verdict = examine(surface, units)  # the Hessian at the end of Newton's step is better
        stuck = before - surface.lowest < GAIN_TOLERANCE
        if verdict.converged or (stuck and method == "Nelder-Mead"):
            break
        method = "Nelder-Mead" if stuck else "L-BFGS-B"
    return verdict
