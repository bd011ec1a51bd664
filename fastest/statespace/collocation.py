"""The integrals of a differential equation whose matrices are functions of time.

Each step is halved until, on each piece, polynomials through Chebyshev points match the functions, and A turns the
state by little. With Ψ(t) the transition from t to the end of the piece,

    Ψ(t) = I + ∫ Ψ A over the rest of the piece        F = Ψ(start)        Q = ∫ Ψ Q Ψᴴ        B = ∫ Ψ B
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastest.core.errors import EstimationError
from fastest.kernels.base.matrix import EPSILON
from fastest.statespace.integrals import Integrals, integrals

POINTS = 17
TAIL = 6  # the highest coefficients, which must vanish
TOLERANCE = 1e-11
TURN = 4.0  # the most that the rate of A times the length of a piece may be
TINY = np.finfo(float).tiny  # smaller numbers have fewer digits
GLIMPSE = 2.0**-12  # of a step: over so little of it, a function is smooth but for its rounding
ROUNDING = 1e-6  # the most that may be taken for that, relative to the largest entry of the matrix
DEEPEST = 80  # halvings
BLOCK_NUMBERS = 1 << 14  # of one matrix for each piece that is in hand

Sampler = Callable[[np.ndarray], np.ndarray]  # from (count,) times to (count, rows, columns)


class _Rule(NamedTuple):
    """On a piece from 0 to 1."""

    points: np.ndarray
    tail: np.ndarray  # from values to the highest coefficients
    rest: np.ndarray  # from values to the integrals from each point to 1


@functools.cache
def _rule() -> _Rule:
    from numpy.polynomial import chebyshev

    x = chebyshev.chebpts2(POINTS)
    coefficients = np.linalg.inv(chebyshev.chebvander(x, POINTS - 1))
    rest = -chebyshev.chebvander(x, POINTS) @ chebyshev.chebint(coefficients, lbnd=1) / 2
    rest[-1] = 0.0
    # The ends are sampled from just inside, so that a jump between two steps belongs to neither.
    return _Rule(np.clip((x + 1) / 2, 1e-13, 1 - 1e-13), coefficients[-TAIL:], rest)


def _over_points(weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.tensordot(weights, values, axes=1)


def _tail(values: np.ndarray) -> np.ndarray:
    """The size of the highest coefficients, on a first axis of length 1."""
    return abs(_over_points(_rule().tail, values)).max(axis=0, keepdims=True)


def _entries(matrices: list[np.ndarray]) -> np.ndarray:
    return np.concatenate([a.reshape(*a.shape[:2], -1) for a in matrices], axis=-1)


def _collocated(A: np.ndarray, Q: np.ndarray, B: np.ndarray) -> Integrals:
    """From values (points, pieces, rows, columns), already times the length. Picard's series gives Ψ."""
    rest, n = _rule().rest, A.shape[-1]
    Psi = term = np.broadcast_to(np.eye(n), A.shape)
    for _ in range(n + 40):
        term = _over_points(rest, term @ A)
        Psi = Psi + term
        if (abs(term).max(axis=0) <= EPSILON * abs(Psi).max(axis=0)).all():
            break
    return Integrals(Psi[0], _over_points(rest[0], Psi @ Q @ Psi.conj().mT), _over_points(rest[0], Psi @ B))


def _joined(first: Integrals, then: Integrals) -> Integrals:
    F = then.F
    return Integrals(F @ first.F, F @ first.Q @ F.conj().mT + then.Q, F @ first.B + then.B)


def _gathered(count: int, parts: list[tuple[np.ndarray | slice, Integrals]]) -> Integrals:
    whole = []
    for tables in zip(*[part for _, part in parts], strict=True):
        whole.append(np.empty((count, *tables[0].shape[1:]), np.result_type(*{table.dtype for table in tables})))
        for (rows, _), table in zip(parts, tables, strict=True):
            whole[-1][rows] = table
    return Integrals(*whole)


class Integrator:
    """For one call: it counts the pieces, so that it ends whatever the functions do."""

    def __init__(self, samplers: list[Sampler], n: int, steps: int) -> None:
        self._samplers = samplers  # of A, Q and B
        self._block = max(BLOCK_NUMBERS // n**2, 1)
        self._allowance = 2**18 + 1024 * steps

    def _sampled(self, start: np.ndarray, length: np.ndarray) -> list[np.ndarray]:
        """A, Q and B at the points of these pieces."""
        times = start + length * _rule().points[:, None]
        samples = [sample(times.ravel()) for sample in self._samplers]
        return [a.reshape(*times.shape, *a.shape[1:]) for a in samples]

    def _rounding(self, start: np.ndarray, length: np.ndarray) -> np.ndarray:
        """The noise in each entry, which no halving removes. Some entries of R D Rᵀ may be nothing else."""
        glimpses = []
        for place in (0.382, 0.764):  # two, since one may hold a jump
            matrices = self._sampled(start + place * length, GLIMPSE * length)
            bounds = [ROUNDING * abs(a).max(axis=(0, 2, 3), keepdims=True) for a in matrices]
            glimpses.append(_entries([np.minimum(_tail(a), most) for a, most in zip(matrices, bounds, strict=True)]))
        return np.minimum(*glimpses)[0]

    def over(self, start: np.ndarray, length: np.ndarray, sizes: np.ndarray | None = None, depth: int = 0) -> Integrals:
        """`sizes` holds, for each piece, about the integral over its step of the modulus of each entry."""
        if (count := len(start)) > self._block:
            blocks = [slice(first, first + self._block) for first in range(0, count, self._block)]
            each = [self.over(start[b], length[b], None if sizes is None else sizes[b], depth) for b in blocks]
            return _gathered(count, list(zip(blocks, each, strict=True)))
        self._allowance -= count
        if self._allowance < 0 or depth > DEEPEST:
            raise EstimationError(
                f"A, Q and B cannot be integrated near t = {start[0]:.6g}: they are too rough or unbounded there, or "
                "A is too stiff for so long a step"
            )
        A, Q, B = matrices = self._sampled(start, length)
        entries = _entries(matrices) * length[:, None]
        if not np.isfinite(entries).all():
            raise EstimationError(f"A, Q or B, times dt, overflows near t = {start[0]:.6g}: use other units")
        sizes = np.maximum(abs(entries[1:-1]).max(axis=0), 0.0 if sizes is None else sizes)
        smooth = (_tail(entries) <= TOLERANCE * np.maximum(sizes, TINY)).all(axis=(0, 2))
        if not depth and (rough := ~smooth).any():
            sizes[rough] += 4 * self._rounding(start[rough], length[rough]) * length[rough, None] / TOLERANCE
        turns = abs(np.linalg.eigvals(abs(A).max(axis=0))).max(axis=1) * length / TURN
        constant = (entries == entries[0]).all(axis=(0, 2)) & np.isfinite(abs(A[0]).sum(axis=(1, 2)) * length)
        ready = smooth & (turns <= 1)
        halved = ~ready & ~constant
        if turns[halved & smooth].sum() > self._allowance:
            raise EstimationError(
                f"A is too stiff for functions of time near t = {start[halved & smooth][0]:.6g}: use shorter steps, "
                "or matrices that are constant over each"
            )
        parts: list[tuple[np.ndarray | slice, Integrals]] = [
            (ready, _collocated(*[a[:, ready] * length[ready, None, None] for a in (A, Q, B)]))
        ]
        for i in np.flatnonzero(~ready & constant):
            parts.append((slice(i, i + 1), integrals(A[0, i], Q[0, i], B[0, i], length[i : i + 1])))
        if halved.any():
            half = length[halved] / 2
            starts = np.column_stack([start[halved], start[halved] + half]).ravel()
            halves = self.over(starts, half.repeat(2), sizes[halved].repeat(2, axis=0), depth + 1)
            parts.append((halved, _joined(*[Integrals(*[a[i::2] for a in halves]) for i in (0, 1)])))
        return _gathered(count, parts)
