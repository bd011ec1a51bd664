"""Checking a trace against the function itself: near the model's start, and far off on its other branches.

A tracer can be silently wrong, as in a plain array of objects, under `type(x)`, or where a NaN is sorted or
multiplied by a constant zero.
"""

import numpy as np

from fastest.kernels.nonlinear import program as p
from fastest.kernels.nonlinear.program import Program
from fastest.tracing.formulas import ON_ARRAYS
from fastest.tracing.function import Probe, UserFunction
from fastest.tracing.tape import Untraceable

_COMPARISONS = {p.LESS, p.AT_MOST, p.EQUAL}
_PARTIAL = {p.SQRT, p.LOG, p.LOG2, p.LOG10, p.LOG1P, p.POWER}
_EXACT = {p.SELECT, p.SHARP, p.ABS, p.NEGATE, *_COMPARISONS}
_CANDIDATES, _MOST_FAR = 256, 12
_MOST_NUMBERS = 2_000_000


def _evaluate(program: Program, constants: np.ndarray, points: np.ndarray, n: int, length: int) -> np.ndarray:
    """The results of the first instructions, (length, points). A column of `points` is x, t and u."""
    inputs = {p.STATE: points, p.TIME: points[n:], p.INPUT: points[n + 1 :], p.CONSTANT: constants}
    found = np.empty((length, points.shape[1]))
    for at, (op, *operands) in enumerate(program.code[:length]):
        if op > p.CONSTANT:
            found[at] = ON_ARRAYS[op](*[found[i] for i in operands])
        else:
            found[at] = operands[0] if op == p.LITERAL else inputs[op][operands[0]]
    return found


def _candidates(start: np.ndarray, constants: np.ndarray, count: int, user: UserFunction) -> np.ndarray:
    """Points about the function's own numbers, where its branches are likely to part. The later ones lie wider."""
    rng, shape, n = np.random.default_rng(0), (len(start), count), user.columns
    marks = np.append(constants[(constants != 0) & (abs(constants) < 1e100)], 1.0)
    chosen = marks[rng.integers(len(marks), size=shape)]
    far = chosen * 10 ** (rng.standard_normal(shape) * np.geomspace(0.1, 3, count)) * np.sign(rng.random(shape) - 0.4)
    far[n, ::2] = chosen[n, ::2]  # a time is often tested for equality
    far[n] = abs(np.rint(far[n])) if user.counts_steps else far[n]
    return np.where(rng.random(shape) < 0.7, far, start[:, None])


def _novel(outcomes: np.ndarray, known: int) -> list[int]:
    """Columns after the `known` ones in which a test first comes out another way, then a combination of tests."""
    singles = np.unique((outcomes != outcomes[:, :1]).argmax(axis=1)).tolist()
    combinations: dict[bytes, int] = {}
    for column, key in enumerate(map(bytes, np.packbits(outcomes, axis=0).T)):
        combinations.setdefault(key, column)
    return [column for column in dict.fromkeys([*singles, *combinations.values()]) if column >= known][:_MOST_FAR]


@np.errstate(all="ignore")
def check(user: UserFunction, program: Program, length: int, constants: np.ndarray, probes: list[Probe]) -> None:
    """The first `length` instructions are all that the function did, whether or not they reach its result."""
    if not probes:
        return
    given = [] if user.jacobian is None else [at for row in program.jacobian for at in row]
    wanted, n = [*program.values, *given], user.columns
    code = program.code[:length]
    points = np.array([np.concatenate([x, [t], u]) for x, t, u in probes]).T
    tests = [at for at, (op, *_) in enumerate(code) if op in _COMPARISONS]
    partial = [at for at, (op, *_) in enumerate(code) if op in _PARTIAL]
    # Rounding goes by the numbers that are computed with, not by a bound such as the 1e308 of `nan_to_num`.
    terms = [i for at, (op, *args) in enumerate(code) if op > p.CONSTANT and op not in _EXACT for i in (at, *args)]
    if tests or partial:
        count = min(_CANDIDATES, _MOST_NUMBERS // len(code))
        points = np.hstack([points, _candidates(points[:, 0], constants, count, user)])
    found = _evaluate(program, constants, points, n, len(code))
    outcomes = np.vstack([found[tests] != 0, np.isfinite(found[wanted]), np.isnan(found[partial])])
    overflows = np.isinf(found[np.isfinite(found[:, 0])]).any(axis=0)  # what is left after one proves nothing
    far = _novel(np.where(overflows, outcomes[:, :1], outcomes), len(probes))
    for column in [*range(len(probes)), *far]:
        at, ours = points[:, column], found[:, column]
        point = Probe(at[:n], at[n], at[n + 1 :])
        try:
            expected = np.append(user.value(*point), user.slope(*point) if given else [])
        except (TypeError, ValueError):  # outside its domain
            continue
        tolerance = 1e-9 * abs(expected) + 1e-14 * abs(ours[terms]).max(initial=0.0, where=np.isfinite(ours[terms]))
        if column in far:  # where it may be badly conditioned
            tolerance *= 1e3
        if not ((abs(ours[wanted] - expected) <= tolerance) | ~np.isfinite(expected)).all():
            cause = "does it use a NaN" if np.isnan(ours).any() else "is it random, or does it keep a state"
            raise Untraceable(f"its trace gives other values than it does: {cause}?")
