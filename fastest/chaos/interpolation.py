"""From a user's function to the piecewise polynomial that kernels use, checking that it is a map on the way."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial.polynomial import polyvander

from fastest.chaos.checks import stays_inside
from fastest.core.arguments import Numbers, numbers, real
from fastest.kernels.base.matrix import EPSILON
from fastest.kernels.chaos.branches import Branch
from fastest.kernels.chaos.spline import DEGREE

_MOST_CELLS = 2**14  # of one branch
_NODES = -np.cos(np.linspace(0, np.pi, 2 * DEGREE + 1))  # the even ones are interpolated, and the odd ones check it


def evaluate(function: Callable[[Numbers], Numbers], x: np.ndarray) -> np.ndarray:
    """The values at a 1-D x, of a function that takes either arrays or single numbers."""
    with np.errstate(all="ignore"):  # both sides of an np.where are computed everywhere
        if len(x) > 1:
            try:
                if (fx := np.asarray(function(x.copy()))).shape == x.shape and fx.dtype == np.float64:
                    return fx
            except Exception:  # it is written for one number, with `if` or `math`
                pass
        values = []
        for point in x:
            try:
                values.append(function(point))
            except Exception as error:
                raise ValueError(f"function must accept every point of the domain; at {point}: {error!r}") from error
    fx = real("the value of function", numbers("the value of function", values))
    if fx.shape != x.shape:
        raise ValueError(f"function must return one number for each point; got shape {fx.shape[1:]}")
    return fx


def _own_ends(function: Callable[[Numbers], Numbers], branch: Branch) -> np.ndarray:
    """Where to read the values at a branch's ends: on an edge, or just inside a jump that is within rounding of it."""
    ends = np.array([[branch["left"]], [branch["right"]]])
    x = ends + np.array([[1], [-1]]) * branch["rounding"] * np.append(0, 2.0 ** np.arange(-8, 2))
    fx = evaluate(function, x.ravel()).reshape(x.shape)
    with np.errstate(all="ignore"):  # values that are not finite are refused later
        # Even at a cusp, the change up to the edge is a small multiple of the change just inside.
        change = abs(fx - fx[:, -1:])
        own = change <= 16 * change[:, -2:-1] + branch["rounding"]
    return x[[0, 1], own.argmax(axis=1)]


def _refuse_turns_and_jumps(index: int, branch: Branch, x: np.ndarray, fx: np.ndarray) -> None:
    width, rise = branch["high"] - branch["low"], np.diff(fx)
    turns = (branch["sign"] * rise if branch["sign"] else -abs(rise)) < -branch["tolerance"]
    jumps = (abs(rise) > 1e-3 * width) & (np.diff(x) < branch["tolerance"])
    for bad, fault in ((turns, "turns back"), (jumps, "jumps")):
        if bad.any():
            where = f"branch {index} {fault} near {x[:, 1:][bad][0]}"
            raise ValueError(f"function must be monotone and continuous between edges; {where}")


def _cells(function: Callable[[Numbers], Numbers], branches: np.ndarray, index: int) -> np.ndarray:
    """The cells of one branch, halved until each is accurate to rounding. Sets the branch's sign."""
    branch = branches[index]
    if branch["right"] - branch["left"] <= branch["tolerance"]:
        raise ValueError(f"edges must be more than {branch['tolerance']:.2g} apart; branch {index} is a point")
    ends, size = _own_ends(function, branch), max(abs(branch["low"]), abs(branch["high"]))
    values = evaluate(function, ends)
    stays_inside(branches, np.full(2, index), ends, values)
    branch["sign"] = np.sign(values[1] - values[0])
    left, right = branch["left"][None], branch["right"][None]
    done: list[np.ndarray] = []
    while len(left):
        if len(left) + sum(map(len, done)) > _MOST_CELLS:
            raise ValueError(f"function must be smooth to float64 rounding; branch {index} is rough near {left[0]}")
        centre, radius = (left + right) / 2, (right - left) / 2
        x = np.clip(centre[:, None] + radius[:, None] * _NODES, *ends)
        fx = evaluate(function, x.ravel()).reshape(x.shape)
        stays_inside(branches, np.full(x.shape, index), x, fx)
        _refuse_turns_and_jumps(index, branch, x, fx)
        rise = fx - fx[:, DEGREE, None]  # fitting the change keeps the solver's rounding below the function's
        coefficients = np.linalg.solve(polyvander(_NODES[::2], DEGREE), rise[:, ::2].T).T
        error = abs(coefficients @ polyvander(_NODES, DEGREE).T - rise).max(axis=1)
        coefficients[:, 0] += fx[:, DEGREE]
        rounding = 4 * EPSILON * (size + abs(x).max(axis=1) * np.ptp(fx, axis=1) / radius)
        good = (error <= rounding) | (radius <= np.maximum(4 * np.spacing(abs(centre)), EPSILON**2 * size))
        curvature = abs(coefficients) @ [j * (j - 1) for j in range(DEGREE + 1)] / radius / radius
        done.append(np.column_stack([left, centre, radius, curvature, fx[:, 0], coefficients])[good])
        left, right = np.append(left[~good], centre[~good]), np.append(centre[~good], right[~good])
    cells = np.concatenate(done)
    return cells[np.argsort(cells[:, 0])]


def interpolate(function: Callable[[Numbers], Numbers], branches: np.ndarray) -> np.ndarray:
    """The cells of all branches, whose records are completed in place."""
    parts = [_cells(function, branches, index) for index in range(len(branches))]
    sizes = np.array([len(part) for part in parts])
    branches["first"], branches["last"] = np.cumsum(sizes) - sizes, np.cumsum(sizes) - 1
    return np.concatenate(parts)
