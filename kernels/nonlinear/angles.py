"""Angles, in radians. A mask says which rows of a matrix hold them; it is ZERO if none does."""

import math
from typing import NamedTuple

from fastest.kernels.base.matrix import ZERO, Matrix, detached, maximum, where
from fastest.kernels.graph.elementary import ROUNDER
from fastest.kernels.scan.matrices import Outputs

_STRAIGHT = 1e-3  # radians; a function that stays so near its tangent is taken to have followed it


class AngleMasks(NamedTuple):
    """The masks of a model's angles."""

    sensors: Matrix = ZERO
    states: Matrix = ZERO


NO_ANGLES = AngleMasks()


def _turns(A: Matrix) -> Matrix:
    """The nearest multiple of 2π."""
    return math.tau * detached((A * (1 / math.tau) + ROUNDER) - ROUNDER)


def wrapped(A: Matrix, angles: Matrix) -> Matrix:
    """A with its angles in (-π, π]."""
    if angles is ZERO:
        return A
    near = A - _turns(A)
    return where(angles, where(near > math.pi, near - math.tau, where(near <= -math.pi, near + math.tau, near)), A)


def unwrapped(images: Matrix, centre: Matrix, linear: Matrix, angles: Matrix) -> Matrix:
    """The images of points about a centre, without the turns by which they jump.

    Each goes the short way round, unless it has the `linear` change: an unknown heading spreads by more than π.
    """
    change = images - centre
    error = change - linear
    turns = where(abs(error - _turns(error)) < _STRAIGHT, _turns(error), _turns(change))
    return where(angles, images - turns, images)


def widest(so_far: Matrix, nu: Matrix) -> Matrix:
    """The largest innovation of each sensor that looks like an angle and is not declared. The others stay NaN."""
    return ZERO if so_far is ZERO else maximum(so_far, abs(nu))


def wrapping(angles: Matrix, A: Matrix, state: tuple[()]) -> tuple[tuple[()], Outputs]:
    """The step that wraps a table."""
    return state, {"wrapped": lambda: wrapped(A, angles)}
