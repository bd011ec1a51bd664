"""Checking a trace against the function itself: at points that it will meet, and far off on its other branches.

A tracer can be silently wrong, as in a plain array of objects, under `type(x)`, or where a NaN is sorted or
multiplied by a constant zero.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from fastest.kernels.graph.function import Loop, evaluate
from fastest.kernels.graph.node import COMPARISONS, MARKERS, Entry, Node, ordered
from fastest.tracing.tape import Tape, Untraceable

_PARTIAL = {"sqrt", "log", "log2", "log10", "log1p", "power"}
_EXACT = {"select", "fabs", "fneg", "vector", "item", *MARKERS, *COMPARISONS}
_CANDIDATES, _MOST_FAR = 256, 12
_MOST_NUMBERS = 2_000_000


class Trial(NamedTuple):
    """A point is a column, with a number for each input of the trace."""

    probes: np.ndarray
    far: Callable[[np.ndarray, int], np.ndarray] | None  # so many more points, given the function's own numbers
    python: Callable[[np.ndarray], np.ndarray | None]  # its results at a point; None outside its domain


def scattered(start: np.ndarray, marks: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Points about the `marks`, where branches are likely to part, and the marks chosen. The later ones lie wider."""
    rng, shape = np.random.default_rng(0), (len(start), count)
    chosen = marks[rng.integers(len(marks), size=shape)]
    far = chosen * 10 ** (rng.standard_normal(shape) * np.geomspace(0.1, 3, count)) * np.sign(rng.random(shape) - 0.4)
    return np.where(rng.random(shape) < 0.7, far, start[:, None]), chosen


def _recorded(tape: Tape, inputs: Sequence[Node], wanted: Sequence[Entry]) -> list[Node]:
    """All that the function did, whether or not it reaches the result. The bodies of loops are left out."""
    known = dict.fromkeys(inputs)
    for node in ordered([*tape.values(), *wanted], inputs):
        if node.op != "input" and all(a in known for a in node.args if isinstance(a, Node)):
            known[node] = None
    return list(known)[len(inputs) :]


def _novel(outcomes: np.ndarray, known: int) -> list[int]:
    """Columns after the `known` ones in which a test first comes out another way, then a combination of tests."""
    singles = np.unique((outcomes != outcomes[:, :1]).argmax(axis=1)).tolist()
    combinations: dict[bytes, int] = {}
    for column, key in enumerate(map(bytes, np.packbits(outcomes, axis=0).T)):
        combinations.setdefault(key, column)
    return [column for column in dict.fromkeys([*singles, *combinations.values()]) if column >= known][:_MOST_FAR]


def evaluated(nodes: list[Node], inputs: Sequence[Node], points: np.ndarray) -> Callable[[Iterable[Entry]], np.ndarray]:
    """A function that gives the values of some entries, (entries, points)."""
    values = dict(zip(inputs, points, strict=True)) | {node: node.args[0] for node in nodes if node.op == "constant"}
    evaluate((node for node in nodes if node.op != "constant"), values)

    def of(entries: Iterable[Entry]) -> np.ndarray:
        rows = [values[a] if isinstance(a, Node) else a for a in entries]
        found = np.empty((len(rows), points.shape[1]))
        for i, row in enumerate(rows):
            found[i] = row
        return found

    return of


def _sensitivity(nodes: list[Node], inputs: Sequence[Node], wanted: Sequence[Entry], point: np.ndarray) -> np.ndarray:
    """How far the results move when the inputs that are not whole move by a thousand times their rounding."""
    shakes = np.random.default_rng(0).uniform(-1e-13, 1e-13, (len(point), 8)) * (point % 1 != 0)[:, None]
    return np.ptp(evaluated(nodes, inputs, point[:, None] * (1 + shakes))(wanted), axis=1)


@np.errstate(all="ignore")
def check(tape: Tape, inputs: Sequence[Node], wanted: Sequence[Entry], trial: Trial) -> None:
    nodes, points, near = _recorded(tape, inputs, wanted), trial.probes, trial.probes.shape[1]
    tests, partial = ([node for node in nodes if node.op in ops] for ops in (COMPARISONS, _PARTIAL))
    if trial.far and (tests or partial):
        marks = [node.args[0] for node in nodes if node.op == "constant" and abs(node.args[0]) < 1e100]
        points = np.hstack([points, trial.far(np.array([*marks, 1.0]), min(_CANDIDATES, _MOST_NUMBERS // len(nodes)))])
    of, numbers = evaluated(nodes, inputs, points), [a for a in nodes if a.op != "vector" and type(a.op) is not Loop]
    found, results = of(numbers), of(wanted)
    # Rounding goes by the numbers that are computed with, not by a bound such as the 1e308 of `nan_to_num`.
    rounded = [node for node in numbers if node.op not in _EXACT and node.op not in ("constant", "dot")]
    terms = abs(of({a for node in rounded for a in (node, *node.args)}))
    largest = terms.max(axis=0, initial=0.0, where=np.isfinite(terms))
    outcomes = np.vstack([of(tests) != 0, np.isfinite(results), np.isnan(of(partial))])
    overflows = np.isinf(found[np.isfinite(found[:, 0])]).any(axis=0)  # what is left after one proves nothing
    for column in [*range(near), *_novel(np.where(overflows, outcomes[:, :1], outcomes), near)]:
        if (expected := trial.python(points[:, column])) is None:
            continue
        is_finite = np.isfinite(expected)
        tolerance = (1e-9 * abs(np.where(is_finite, expected, 0.0)) + 1e-14 * largest[column]) * (
            1 if column < near else 1e3
        )
        error = np.where(is_finite, abs(results[:, column] - expected), 0.0)
        if not (error <= tolerance).all():  # unless the point is badly conditioned, the trace is wrong
            tolerance = np.fmax(tolerance, 10 * _sensitivity(nodes, inputs, wanted, points[:, column]))
        if not (error <= tolerance).all():
            cause = "does it use a NaN" if np.isnan(found[:, column]).any() else "is it random, or does it keep a state"
            raise Untraceable(f"its trace gives other values than it does: {cause}?")
