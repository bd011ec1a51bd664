"""The limit of the Riccati recursion, by doubling the number of steps.

From any P₀, 2ʲ steps of the recursion lead to P₀ + H. Here A is the closed loop at P₀, G = Cᵀ Π⁻¹ C, H starts
as the change over one step, and each doubling is

    H ← H + A (I + H G)⁻¹ H Aᵀ        G ← G + Aᵀ G (I + H G)⁻¹ A        A ← A (I + H G)⁻¹ A

Only Π is inverted, so F and D may be singular, and no matrix need be definite. A second round, from the result
of the first, corrects its rounding errors, and its A dies out only if that result stabilises the loop.
"""

from typing import NamedTuple

from fastest.kernels.base.algebra import algebra, anywhere
from fastest.kernels.base.aliases import Flag, Table, Tables
from fastest.kernels.base.jit import jit
from fastest.kernels.base.matrix import (
    EPSILON,
    Matrix,
    column_sums,
    deviations,
    diagonal,
    filled,
    solve,
    sqrt,
    symmetric,
    where,
    with_diagonal,
)
from fastest.kernels.base.table import groups
from fastest.kernels.base.threads import halted
from fastest.kernels.linear.factor import flushed
from fastest.kernels.linear.form import Form
from fastest.kernels.linear.riccati import joseph, prediction_error

SMALL_CORRECTION = 1e-6  # of the terms of the recursion: what it leaves is that much smaller again
EXPLODED = 1e50  # a loop that has grown so much will not die out, and its square still fits


class Settling(NamedTuple):
    """Masks of one entry."""

    settled: Matrix  # the round changed P very little
    stable: Matrix  # the closed loop died out


class _Doubled(NamedTuple):
    """In units of the deviations of P."""

    A: Matrix
    G: Matrix
    H: Matrix
    running: Matrix


def _total(A: Matrix) -> Matrix:
    return column_sums(column_sums(abs(A)).T)


def _identity(A: Matrix) -> Matrix:
    return with_diagonal(filled(A, 0.0), filled(diagonal(A), 1.0))


def _unit(size: Matrix) -> Matrix:
    return where(size > 0.0, size, 1.0)


@algebra
def _begin(now: Form, P: Matrix) -> tuple[_Doubled, Matrix]:
    """One step from P, and the deviations that set the size of its terms."""
    PCt = P @ now.C.T
    Pi = now.C @ PCt + now.D
    scale = 1.0 / _unit(deviations(Pi))
    Pi = scale * Pi * scale.T
    gain = (scale * solve(Pi, scale * (now.F @ PCt + now.W).T)).T
    error, G = prediction_error(now, gain), (scale * now.C).T @ solve(Pi, scale * now.C)
    H = joseph(P, now.D, error, error, now.Q) - P
    size = sqrt(abs(diagonal(P)) + abs(diagonal(now.Q)) + abs(diagonal(H)))
    unit = _unit(size)
    per = 1.0 / unit
    A = per * error.a * unit.T
    return _Doubled(A, symmetric(unit * G * unit.T), symmetric(per * H * per.T), filled(_total(A), 1.0)), size


@algebra
def _double(before: _Doubled) -> _Doubled:
    """A lane that has stopped keeps its values, so that they do not depend on its neighbours."""
    A, G, H, running = before
    one = _identity(A)
    inverse = solve(one + H @ G, one)
    V = inverse @ A
    change = symmetric(A @ (inverse @ H) @ A.T)
    after = A @ V, symmetric(G + A.T @ (G @ V)), H + change
    A, G, H = (where(running, new, old) for new, old in zip(after, before, strict=False))
    done = (_total(A) < 0.5) & (_total(change) * _total(A) <= EPSILON)
    return _Doubled(A, G, H, running & ~done & (_total(A) < EXPLODED))


@algebra
def _finish(P: Matrix, size: Matrix, first: _Doubled, last: _Doubled) -> tuple[Matrix, Settling]:
    """The first step must be small too, or P may be going round a cycle. Rows that have cancelled become zero."""
    units, before = _unit(size) * _unit(size).T, deviations(P)
    small = (abs(first.H) + abs(last.H)) * units <= SMALL_CORRECTION * (size * size.T + abs(P))
    after = symmetric(P + last.H * units)
    left = column_sums(abs(flushed(after, before * before.T + abs(P))))
    return where(left & left.T, after, 0.0), Settling(~_total(~small), _total(last.A) < 0.5)


@jit
def double_steps(form: Tables[Form], doublings: int, P: Table, verdict: Tables[Settling], halt: Flag) -> None:
    """Move each P on by up to 2 ** `doublings` steps."""
    for g in range(groups(P)):
        start = P[g, 0]
        first, size = _begin(form[g, 0], start)
        doubled = first
        for _ in range(doublings):
            doubled = _double(doubled)
            if halted(halt) or not anywhere(doubled.running):
                break
        P[g, 0], verdict[g, 0] = _finish(start, size, first, doubled)
