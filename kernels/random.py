"""Uniform and normal random numbers that depend only on the seed and the trajectory, whichever thread draws them.

Each trajectory has its own SFC64 generator, keyed by (seed, trajectory) and stepped on the lanes. Normals
come from the Box–Muller transform with polynomial log, sine and cosine: it has no branch and no table, so
it vectorises, and it does not depend on the platform's maths library.

    (n₁, n₂) = r (cos θ, sin θ)        r² = -2 log u        u uniform on (0, 1), θ uniform on the circle
"""

import functools
import math

import numpy as np

from fastest.kernels.base.algebra import algebra
from fastest.kernels.base.aliases import Flag, Rule, Table
from fastest.kernels.base.jit import jit
from fastest.kernels.base.matrix import Matrix, small
from fastest.kernels.base.path import Path
from fastest.kernels.base.table import groups
from fastest.kernels.base.threads import halted
from fastest.kernels.graph.elementary import ONE, bits, log_of_normal, near_axis
from fastest.kernels.graph.node import Node, select, sqrt


def _sfc64(state: Matrix) -> tuple[Matrix, Node]:
    """The next state, and 64 random bits."""
    a, b, c, counter = state.flat
    word = bits("add", bits("add", a, b), counter)
    rotated = bits("or_", bits("shl", c, 24), bits("lshr", c, 40))
    a, b = bits("xor", b, bits("lshr", b, 11)), bits("add", c, bits("shl", c, 3))
    return small([[a], [b], [bits("add", rotated, word)], [bits("add", counter, 1)]]), word


def _uniform(word: Node) -> Node:
    """The top 52 bits, as the middle of one of 2⁵² equal parts of (0, 1)."""
    return bits("or_", bits("lshr", word, 12), ONE) - (1.0 - 2.0**-53)


@algebra
def words(state: Matrix) -> tuple[Matrix, Matrix]:
    """The next state, and the generator's next two outputs."""
    state, first = _sfc64(state)
    state, second = _sfc64(state)
    return state, small([[first], [second]])


@algebra
def uniform_pair(state: Matrix) -> tuple[Matrix, Matrix]:
    state, pair = words(state)
    return state, small([[_uniform(word)] for word in pair.flat])


@algebra
def normal_pair(state: Matrix) -> tuple[Matrix, Matrix]:
    """r (cos θ, sin θ) with r² = -2 log u. θ is drawn within π/4 of the first axis; spare bits choose its quadrant."""
    state, pair = words(state)
    first, second = pair.flat
    radius = sqrt(-2.0 * log_of_normal(_uniform(first)))
    angle = (_uniform(second) - 0.5) * (math.pi / 2)
    cos, sin = near_axis(angle)
    cos = bits("xor", cos, bits("shl", second, 63))
    swap = bits("and_", bits("shl", second, 61), 1 << 62)  # 2.0 or 0.0
    return state, small([[radius * select(swap, sin, cos)], [radius * select(swap, cos, sin)]])


@jit
def _draw(pair: Rule, states: Table, out: Table, halt: Flag) -> None:
    for g in range(groups(states)):
        state = states[g, 0]
        for k in range(len(out)):
            state, out[g, k] = pair(state)
        states[g, 0] = state
        if halted(halt):
            return


@jit
def _seed(key: np.ndarray, first: int, states: np.ndarray) -> None:
    """Each word of a state is output number `first` + i of a SplitMix64 generator with its own key."""
    for i in range(len(states)):
        for j in range(3):
            z = key[j] + np.uint64(first + i) * np.uint64(0x9E3779B97F4A7C15)
            z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
            z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
            states[i, j] = z ^ (z >> np.uint64(31))
        states[i, 3] = 1


@functools.lru_cache(maxsize=64)
def _key(seed: int, purpose: int) -> np.ndarray:
    return np.random.SeedSequence(seed, spawn_key=(purpose,)).generate_state(3, np.uint64)


def initial_states(seed: int, first: int, count: int, purpose: int = 0) -> np.ndarray:
    """The SFC64 states, (count, 4). They are already well mixed, so no outputs need discarding."""
    states = np.empty((count, 4), np.uint64)
    _seed(_key(seed, purpose), first, states)
    return states


class Streams:
    """The generators of `count` trajectories from `first` on. Each `purpose` has independent ones.

    Draws come as tables in the layout of `path.scratch`, and are the same on every path. A request for an
    odd number of values wastes one, so only even requests can be split without changing the stream.
    """

    def __init__(self, path: Path, seed: int, first: int, count: int, purpose: int = 0) -> None:
        self._path, self._count = Path(path.wide), count
        self.states = initial_states(seed, first, count, purpose).view(np.float64).reshape(count, 1, 4, 1)

    def draw(self, pair: Rule, steps: int, rows: int) -> np.ndarray:
        size = steps * rows
        out = self._path.scratch(self._count, (size + 1) // 2, 2)
        self._path.run(_draw, pair, self.states, out)
        lane_axis = out.shape[4:]
        return out.reshape(len(out), size + size % 2, *lane_axis)[:, :size].reshape(
            len(out), steps, rows, 1, *lane_axis
        )

    def normal(self, steps: int, rows: int) -> np.ndarray:
        return self.draw(normal_pair, steps, rows)

    def uniform(self, steps: int, rows: int) -> np.ndarray:
        """Values strictly between 0 and 1."""
        return self.draw(uniform_pair, steps, rows)
