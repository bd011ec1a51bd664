"""The Markov chain of the modes."""

from typing import NamedTuple

import numpy as np

from fastest.core import memory
from fastest.core.arguments import Numbers, Shape, finite, position, real
from fastest.core.simulation import Draws
from fastest.kernels.base.path import Path
from fastest.kernels.random import Streams
from fastest.kernels.switching.modes import walk

PURPOSE = 2  # of its random numbers, after those of the two noises
SLACK = 1e-6  # by which chances may miss a sum of one, as those in float32 do


def _distributions(name: str, given: Numbers, shape: Shape) -> np.ndarray:
    """Along the last axis."""
    chances = real(name, finite(name, given))
    if chances.shape != shape:
        raise ValueError(f"{name} must have shape {shape} to match models; got {chances.shape or 'a number'}")
    if (outside := (chances < 0) | (chances > 1 + SLACK)).any():
        raise ValueError(f"{name} must hold chances from 0 to 1; {position(name, outside)} is {chances[outside][0]}")
    sums = chances.sum(axis=-1)
    if (wrong := abs(sums - 1) > SLACK).any():
        what = f"each row of {name}" if len(shape) > 1 else name
        raise ValueError(f"{what} must sum to 1; {position(name, wrong)} sums to {sums[wrong][0]}")
    return chances / sums[..., None]


def _stationary(transition: np.ndarray) -> np.ndarray:
    """By the elimination of Grassmann, Taksar and Heyman, which keeps the digits of rare changes."""
    count = len(transition)
    lasting = np.linalg.matrix_power(np.eye(count, dtype=bool) | (transition > 0), count).all(axis=0)
    if not lasting.any():
        raise ValueError("initial is needed: this transition has more than one stationary distribution")
    A, shares = transition[np.ix_(lasting, lasting)], np.ones(1)
    for j in range(len(A) - 1, 0, -1):
        A[:j, :j] += np.outer(A[:j, j], A[j, :j] / A[j, :j].sum())
    for j in range(1, len(A)):
        shares = np.append(shares * A[j, :j].sum(), shares @ A[:j, j])
        shares /= shares.sum()
    chances = np.zeros(count)
    chances[lasting] = shares
    return chances


class Chain(NamedTuple):
    transition: np.ndarray
    initial: np.ndarray

    @classmethod
    def of(cls, transition: Numbers, initial: Numbers, count: int) -> "Chain":
        matrix = _distributions("transition", transition, (count, count))
        return cls(matrix, _stationary(matrix) if initial is None else _distributions("initial", initial, (count,)))

    def draw(self, asked: Draws) -> np.ndarray:
        """(trajectories, steps)."""
        memory.require(32 * asked.count * (asked.steps + 1))
        modes, cumulative = np.empty((asked.count, asked.steps), np.int64), np.vstack(self).cumsum(axis=1)
        if modes.size:
            uniforms = Streams(Path(False), asked.seed, asked.first, asked.count, PURPOSE).uniform(asked.steps, 1)
            walk(cumulative / cumulative[:, -1:], np.ascontiguousarray(uniforms[..., 0, 0]), modes)
        return modes
