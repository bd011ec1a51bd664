"""Modes as the kernels see them. Each of these answers as a `Setting` does."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastest.kernels.base.jit import jit
from fastest.kernels.base.matrix import IDENTITY, ZERO, Matrix, equal, where
from fastest.kernels.base.static import Static
from fastest.kernels.linear.form import Form
from fastest.kernels.nonlinear.angles import AngleMasks
from fastest.kernels.nonlinear.belief import Belief, Linearization
from fastest.kernels.nonlinear.setting import TANGENT, Setting


class Affine(NamedTuple):
    """A linear mode."""

    F: Matrix
    c: Matrix
    Q: Matrix
    H: Matrix
    d: Matrix
    R: Matrix
    angle_masks: AngleMasks
    method: Static = TANGENT

    def sensor(self, belief: Belief, seen: Matrix = None) -> tuple[Belief, Form, Matrix]:
        return belief, Form(IDENTITY, self.H, ZERO, self.R, ZERO), self.H @ belief.x + self.d

    def emit(self, belief: Belief) -> tuple[Belief, Linearization]:
        return belief, Linearization(self.H @ belief.x + self.d, self.H, self.R)

    def target(self, belief: Belief) -> Linearization:
        return Linearization(belief.x, IDENTITY, ZERO)

    def transition(self, belief: Belief) -> tuple[Belief, Linearization, Matrix]:
        return belief, Linearization(self.F @ belief.x + self.c, self.F, self.Q), ZERO


def _chosen(mode: Matrix, answers: Sequence[tuple[Belief, Linearization]]) -> tuple[Belief, Linearization]:
    belief, (value, _, noise) = answers[0]
    for j, (other, line) in enumerate(answers[1:], 1):
        is_j = equal(mode, float(j))
        belief = belief._replace(status=where(is_j, other.status, belief.status))
        value, noise = where(is_j, line.value, value), where(is_j, line.noise, noise)
    return belief, Linearization(value, ZERO, noise)


class Chosen(NamedTuple):
    """For a simulation: the modes, and the one that each trajectory is in, now and at the next step."""

    settings: tuple[Setting, ...]
    mode: Matrix
    following: Matrix
    angle_masks: AngleMasks
    span: Matrix = ZERO

    def emit(self, belief: Belief) -> tuple[Belief, Linearization]:
        return _chosen(self.mode, [now.emit(belief) for now in self.settings])

    def transition(self, belief: Belief) -> tuple[Belief, Linearization, Matrix]:
        return *_chosen(self.following, [now.transition(belief)[:2] for now in self.settings]), ZERO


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
