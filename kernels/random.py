"""Uniform and normal random numbers that depend only on the seed and the trajectory, whichever thread draws them.

Each trajectory has its own SFC64 generator, keyed by (seed, trajectory) and stepped on the lanes. Normals
come from the Box–Muller transform with polynomial log, sine and cosine: it has no branch and no table, so
it vectorises, and it does not depend on the platform's maths library.

    (n₁, n₂) = r (cos θ, sin θ)        r² = -2 log u        u uniform on (0, 1), θ uniform on the circle
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from fastest.kernels.base.algebra import algebra
from fastest.kernels.base.aliases import Flag, Rule, Table
from fastest.kernels.base.jit import jit
from fastest.kernels.base.matrix import Matrix, kept, small, where
from fastest.kernels.base.path import Path
from fastest.kernels.base.table import groups
from fastest.kernels.base.threads import halted
from fastest.kernels.graph.elementary import ONE, bits, log_of_normal, near_axis
from fastest.kernels.graph.function import repeat
from fastest.kernels.graph.node import Entry, Node, select, sqrt

GOLDEN, MIXERS = 0x9E3779B97F4A7C15, (0xBF58476D1CE4E5B9, 0x94D049BB133111EB)  # the constants of SplitMix64


def _sfc64(state: Matrix) -> tuple[Matrix, Node]:
    """The next state, and 64 random bits."""
    a, b, c, counter = state.flat
    word = bits("add", bits("add", a, b), counter)
    rotated = bits("or_", bits("shl", c, 24), bits("lshr", c, 40))
    a, b = bits("xor", b, bits("lshr", b, 11)), bits("add", c, bits("shl", c, 3))
    return small([[a], [b], [bits("add", rotated, word)], [bits("add", counter, 1)]]), word


def uniform_of(word: Node) -> Node:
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
    return state, small([[uniform_of(word)] for word in pair.flat])


def on_circle(word: Node) -> tuple[Node, Node]:
    """(cos θ, sin θ). θ is drawn within π/4 of the first axis; spare bits choose its quadrant."""
    cos, sin = near_axis((uniform_of(word) - 0.5) * (math.pi / 2))
    cos = bits("xor", cos, bits("shl", word, 63))
    swap = bits("and_", bits("shl", word, 61), 1 << 62)  # 2.0 or 0.0
    return select(swap, sin, cos), select(swap, cos, sin)


def box_muller(first: Node, second: Node) -> list[Node]:
    """Two normals from two words."""
    radius = sqrt(-2.0 * log_of_normal(uniform_of(first)))
    return [radius * side for side in on_circle(second)]


@algebra
def normal_pair(state: Matrix) -> tuple[Matrix, Matrix]:
    state, pair = words(state)
    return state, _column(box_muller(*pair.flat))


def _column(entries: list[Entry]) -> Matrix:
    return small(entries).T


def next_words(state: Matrix, count: int) -> tuple[Matrix, list[Node]]:
    found = []
    for _ in range(count):
        state, word = _sfc64(state)
        found.append(word)
    return state, found


def next_normals(state: Matrix, count: int) -> tuple[Matrix, Matrix]:
    """An odd count wastes one."""
    found: list[Node] = []
    while len(found) < count:
        state, pair = normal_pair(state)
        found += list(pair.flat)
    return state, kept(_column(found[:count])) if count else _column([])


class Normals(NamedTuple):
    """A generator within a scan, whose steps each take the same number of normals. They are those of `Streams`."""

    state: Matrix
    spare: Matrix  # the second of a pair, if the last step took only the first
    has_spare: Matrix

    @classmethod
    def of(cls, state: Matrix) -> "Normals":
        return cls(state, small([[0.0]]), small([[0.0]]))

    def take(self, count: int) -> tuple["Normals", Matrix]:
        state, most = next_normals(self.state, count // 2 * 2)
        if count % 2 == 0:
            return self._replace(state=state), most

        def draw(values: list[Node]) -> list[Entry]:
            following, pair = normal_pair(_column(values[1:5]))
            return [0.0, *following.flat, *pair.flat]

        needs_pair = 1.0 - self.has_spare  # at every other step, and in all lanes at once
        _, *after, first, second = repeat([needs_pair[0, 0], *state.flat, 0.0, 0.0], draw)
        found = where(self.has_spare, _column([*self.spare.flat, *most.flat]), _column([*most.flat, first]))
        return Normals(_column(after), small([[second]]), needs_pair), found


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
            z = key[j] + np.uint64(first + i) * np.uint64(GOLDEN)
            z = (z ^ (z >> np.uint64(30))) * np.uint64(MIXERS[0])
            z = (z ^ (z >> np.uint64(27))) * np.uint64(MIXERS[1])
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


def generators(seed: int, first: int, count: int, purpose: int = 0) -> np.ndarray:
    """The same as a table."""
    return initial_states(seed, first, count, purpose).view(np.float64).reshape(count, 1, 4, 1)


class Streams:
    """The generators of `count` trajectories from `first` on. Each `purpose` has independent ones.

    Draws come as tables in the layout of `path.scratch`, and are the same on every path. A request for an
    odd number of values wastes one, so only even requests can be split without changing the stream.
    """

    def __init__(self, path: Path, seed: int, first: int, count: int, purpose: int = 0) -> None:
        self._path, self._count = Path(path.wide), count
        self.states = generators(seed, first, count, purpose)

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
