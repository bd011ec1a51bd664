"""The branches of a map, and what one branch does to a point or to an interval.

Kernels take a map as `branches`, an array of BRANCH records, and `cells`: None if the branches are
straight, which removes the curved code at compile time, and otherwise the array that `spline` reads.
"""

import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numba import types
from numba.extending import intrinsic

from fastest.kernels.base.aliases import Builder, Context, Intrinsic, Kind, Operand, Signature
from fastest.kernels.base.inner import inner
from fastest.kernels.chaos import spline

Branch: TypeAlias = Any
Cells: TypeAlias = Any
LINE, LOGISTIC, SINE, SPLINE = range(4)
BRANCH = np.dtype(
    [
        ("left", float),
        ("right", float),
        ("sign", float),  # 1 if it rises, -1 if it falls, 0 if it is flat
        ("kind", np.intp),
        ("a", float),  # the slope of a line, the rate of the logistic map or the height of the sine
        ("b", float),  # the intercept of a line
        ("first", np.intp),  # the cells of a spline
        ("last", np.intp),
        ("low", float),  # the domain
        ("high", float),
        ("rounding", float),  # an end of an interval that is this near an edge is on it
        ("tolerance", float),  # an interval no longer than this is a single point
    ],
    align=True,
)


@intrinsic
def pick(_: Context, condition: Kind, a: Kind, b: Kind) -> Intrinsic:
    """`a if condition else b`, of floats, with no jump: a processor cannot predict a chaotic sequence either."""

    def build(context: Context, builder: Builder, signature: Signature, args: Sequence[Operand]) -> Operand:
        choice = builder.select(*args)
        choice.set_metadata("unpredictable", builder.module.add_metadata([]))
        return choice

    return types.float64(types.boolean, types.float64, types.float64), build


@inner
def clip(x: float, low: float, high: float) -> float:
    x = pick(x > low, x, low)
    return pick(x < high, x, high)


@inner
def locate(branches: np.ndarray, x: float) -> int:
    """The branch of a point. An inner edge belongs to the branch on its right."""
    i, count = 0, len(branches)
    while count > 1:
        half = count >> 1
        i += half * (x >= branches[i + half].left)
        count -= half
    return i


@inner
def value(branch: Branch, cells: Cells, x: float) -> float:
    if cells is None:
        fx = branch.a * x + branch.b
    elif branch.kind == LOGISTIC:
        fx = branch.a * x * (1.0 - x)
    elif branch.kind == SINE:
        fx = branch.a * math.sin(math.pi * x)
    else:
        fx = spline.evaluate(cells, branch.first, branch.last, x)[0]
    return clip(fx, branch.low, branch.high)


@inner
def slope(branch: Branch, cells: Cells, x: float) -> float:
    if cells is None:
        return branch.a
    if branch.kind == LOGISTIC:
        return branch.a * (1.0 - 2.0 * x)
    if branch.kind == SINE:
        return branch.a * math.pi * math.sin(math.pi * (0.5 - x))
    return spline.evaluate(cells, branch.first, branch.last, x)[1]


@inner
def inverse(branch: Branch, cells: Cells, fx: float) -> float:
    """The point of the branch whose value is nearest to `fx`."""
    if cells is None:
        x = (fx - branch.b) / branch.a
    elif branch.kind == SPLINE:
        x = spline.solve(cells, branch.first, branch.last, branch.sign, fx)
    else:
        if branch.kind == LOGISTIC:
            x = 2.0 * fx / (branch.a + math.sqrt(branch.a * max(branch.a - 4.0 * fx, 0.0)))
        else:
            x = math.asin(clip(fx / branch.a, 0.0, 1.0)) / math.pi
        x = x if branch.sign > 0 else 1.0 - x
    return clip(x, branch.left, branch.right)


@inner
def steepness(branch: Branch, cells: Cells, x: float, z: float) -> tuple[float, float]:
    """Bounds on |slope| of a curved branch between two of its points."""
    if branch.kind == SPLINE:
        return spline.steepness(cells, branch.first, branch.last, min(x, z), max(x, z))
    one, other = abs(slope(branch, cells, x)), abs(slope(branch, cells, z))  # both maps are concave
    return min(one, other), max(one, other)


@inner
def is_point(branch: Branch, p: float, q: float) -> bool:
    """Whether the map has shrunk the interval from p to q so far that an edge cannot split it."""
    return q - p <= 2.0 * branch.tolerance


@inner
def enters(branch: Branch, p: float, q: float) -> bool:
    """Whether the search follows an interval into a branch. Merely touching it is not enough."""
    if is_point(branch, p, q):
        middle = 0.5 * (p + q)
        return branch.left <= middle and (middle < branch.right or branch.right == branch.high)
    overlap = clip(q, branch.left, branch.right) - clip(p, branch.left, branch.right)
    return overlap > clip(0.5 * (branch.right - branch.left), 0.0, branch.tolerance)


@inner
def touches(branch: Branch, p: float, q: float) -> bool:
    """Whether an interval has a point in a branch, edges included."""
    return p <= branch.right + branch.tolerance and q >= branch.left - branch.tolerance


@inner
def cut(branch: Branch, p: float, q: float) -> tuple[float, float]:
    """The part of an interval in a branch. Ends within rounding of an edge move onto it, or the error would grow."""
    reach = 0.0 if is_point(branch, p, q) else branch.rounding
    near_left, near_right = branch.left + reach, branch.right - reach
    p = pick(p < near_left, branch.left, pick(p > near_right, branch.right, p))
    q = pick(q < near_left, branch.left, pick(q > near_right, branch.right, q))
    return p, q


@inner
def image(branch: Branch, cells: Cells, p: float, q: float) -> tuple[float, float]:
    """The values of an interval that lies in a branch."""
    one, other = value(branch, cells, p), value(branch, cells, q)
    return pick(one < other, one, other), pick(one > other, one, other)


@inner
def take_branch(branch: Branch, cells: Cells, p: float, q: float) -> tuple[float, float, float, float]:
    """Take a branch: the next interval, and (s0, h) such that its point s comes from the point s0 + s h of this one.

    Points are counted from 0 at p to 1 at q. On a curved branch (s0, h) holds for the two ends alone.
    """
    start, stop = cut(branch, p, q)
    s0, s1 = 0.0, 1.0
    if not is_point(branch, p, q):
        s0, s1 = clip((start - p) / (q - p), 0.0, 1.0), clip((stop - p) / (q - p), 0.0, 1.0)
    s0, s1 = pick(branch.sign < 0, s1, s0), pick(branch.sign < 0, s0, s1)
    p, q = image(branch, cells, start, stop)
    return p, q, s0, s1 - s0
