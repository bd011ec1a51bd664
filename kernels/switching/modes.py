"""Modes as the kernels see them. Each of these answers as a `Setting` does."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastest.kernels.base.jit import jit
from fastest.kernels.base.matrix import IDENTITY, ZERO, Matrix, equal, where
from fastest.kernels.base.static import Static
from fastest.kernels.linear.form import Form
from fastest.kernels.nonlinear.belief import Belief, Line
from fastest.kernels.nonlinear.circle import Circles
from fastest.kernels.nonlinear.setting import TANGENT, Jump, Setting


class Affine(NamedTuple):
    """A linear mode."""

    F: Matrix
    c: Matrix
    Q: Matrix
    H: Matrix
    d: Matrix
    R: Matrix
    circles: Circles
    method: Static = TANGENT

    @property
    def effort(self) -> int:
        return 1

    def sensor(self, belief: Belief, seen: Matrix = None) -> tuple[Belief, Form, Matrix]:
        return belief, Form(IDENTITY, self.H, ZERO, self.R, ZERO), self.H @ belief.x + self.d

    def emit(self, belief: Belief) -> tuple[Belief, Line]:
        return belief, Line(self.H @ belief.x + self.d, self.H, self.R)

    def target(self, belief: Belief) -> Line:
        return Line(belief.x, IDENTITY, ZERO)

    def arrive(self, belief: Belief, flow: Jump) -> tuple[Belief, Line, Matrix]:
        return belief, Line(self.F @ belief.x + self.c, self.F, self.Q), ZERO


def _chosen(mode: Matrix, answers: Sequence[tuple[Belief, Line]]) -> tuple[Belief, Line]:
    belief, (value, _, noise) = answers[0]
    for j, (other, line) in enumerate(answers[1:], 1):
        is_j = equal(mode, float(j))
        belief = belief._replace(fate=where(is_j, other.fate, belief.fate))
        value, noise = where(is_j, line.value, value), where(is_j, line.noise, noise)
    return belief, Line(value, ZERO, noise)


class Chosen(NamedTuple):
    """For a simulation: the modes, and the one that each trajectory is in, now and at the next step."""

    settings: tuple[Setting, ...]
    mode: Matrix
    following: Matrix
    circles: Circles
    span: Matrix = ZERO

    @property
    def effort(self) -> int:
        return len(self.settings)

    def emit(self, belief: Belief) -> tuple[Belief, Line]:
        return _chosen(self.mode, [now.emit(belief) for now in self.settings])

    def depart(self, belief: Belief) -> Jump:
        return Jump()

    def attempt(self, belief: Belief, flow: Jump) -> Jump:
        return flow

    def arrive(self, belief: Belief, flow: Matrix) -> tuple[Belief, Line, Matrix]:
        return *_chosen(self.following, [now.arrive(belief, flow)[:2] for now in self.settings]), ZERO


@jit
def walk(cumulative: np.ndarray, uniforms: np.ndarray, modes: np.ndarray) -> None:
    """The Markov chain. Row i of `cumulative` is the distribution function after mode i; its last row starts."""
    for i in range(len(modes)):
        mode = len(cumulative) - 1
        for k in range(modes.shape[1]):
            row, mode = mode, 0
            while cumulative[row, mode] <= uniforms[i, k]:
                mode += 1
            modes[i, k] = mode
