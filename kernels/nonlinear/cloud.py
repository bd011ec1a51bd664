"""The particles of one trajectory: their memory, their random numbers, and resampling.

Algebra sees them as a `Cloud` of tables by group. The loops here see the same memory as a `Store` of flat arrays, so
they are compiled once for all models.
"""

import math
from typing import NamedTuple

import numpy as np

from fastest.kernels.base.aliases import Table
from fastest.kernels.base.lanes import WIDTH
from fastest.kernels.base.path import Path, Unrolled
from fastest.kernels.base.routines import inline, routine, vectorised
from fastest.kernels.graph.elementary import ONE
from fastest.kernels.random import normal_pair, uniform_pair

# The sum of the weights, the effective size, the log-likelihood so far, the step of the first collapse, and whether the
# latest move began by resampling.
MASS, SIZE, LOGLIK, COLLAPSED, RESAMPLED = range(5)
WORDS = 4 * WIDTH  # of the generators, one for each lane
NEGLIGIBLE = 0.01  # a weight, beside the highest
COPIES = 4  # of each value, on average, from which the effective size overstates the cloud
_MARKED = np.uint64(ONE)  # with it, the bits of a place are those of a float from 1 up


class Cloud(NamedTuple):
    points: Table  # step k is in row k modulo their number
    logs: Table  # of the weights, whose highest is 1. A lane past the last particle has none
    weights: Table
    normals: Table
    sums: np.ndarray


class Store(NamedTuple):
    memory: np.ndarray  # all that a step changes, and room for a copy of it
    sums: np.ndarray
    words: np.ndarray
    points: np.ndarray  # a row for each row of the cloud's
    logs: np.ndarray
    weights: np.ndarray
    normals: np.ndarray
    places: np.ndarray  # where each particle starts in such a row
    parents: np.ndarray  # where its parent does, plus _MARKED
    source: Table  # the generators, and the normals in the pairs that they come in
    states: int
    width: int  # also the distance between a particle's entries


class SavedClouds(NamedTuple):
    """The clouds between two calls, a row for each trajectory. `x` and `logs` have no columns if nobody wants them."""

    x: np.ndarray  # one particle after another
    logs: np.ndarray
    words: np.ndarray
    status: np.ndarray


def new_cloud(path: Path, particles: int, states: int, lag: int, saves: bool, draws: int) -> tuple[Cloud, Store]:
    """`path` is that of the particles, each of which `draws` so many normals at a step."""
    width, lanes = path.width, (WIDTH,) * path.wide
    size = -(-particles // width) * width

    def zeros(count: int) -> np.ndarray:
        table = Path(True).scratch(1, -(-count // WIDTH), 1)
        table[...] = 0.0
        return table.reshape(-1)

    lengths = [WIDTH, WORDS, size, size, size + WIDTH, (lag + 1) * size * states]
    memory = zeros((1 + saves) * -(-sum(lengths) // WIDTH) * WIDTH).reshape(1 + saves, -1)
    sums, generators, logs, weights, marks, points, _ = np.split(memory[0], np.cumsum(lengths))
    drawn = -(-(size * draws + 1) // (2 * WIDTH)) * 2 * WIDTH
    normals = zeros(max(drawn, size * states))  # resampling works there too

    def table(flat: np.ndarray, rows: int) -> np.ndarray:
        return flat.reshape(-1, size // width, rows, 1, *lanes).swapaxes(0, 1)

    tables = table(points, states), table(logs, 1), table(weights, 1), table(normals[: size * draws], draws)
    source = Unrolled((generators.reshape(1, 1, 4, 1, WIDTH), normals[:drawn].reshape(1, -1, 2, 1, WIDTH)))
    flat = sums, generators.view(np.uint64), points.reshape(lag + 1, -1), logs, weights, normals
    group, lane = np.divmod(np.arange(particles, dtype=np.uint64), np.uint64(width))
    places, parents = group * np.uint64(width * states) + lane, marks[: particles + 1].view(np.uint64)
    return Cloud(*tables, sums), Store(memory, *flat, places, parents, source, states, width)


@vectorised
def copy(source: np.ndarray, target: np.ndarray) -> None:
    for j in range(len(target)):
        target[j] = source[j]


@routine
def copy_row(memory: np.ndarray, source: int, target: int) -> None:
    copy(memory[source], memory[target])


@vectorised
def _level(logs: np.ndarray, sums: np.ndarray, count: int) -> None:
    """Give all particles the same weight."""
    for j in range(count):
        logs[j] = 0.0
    for j in range(count, len(logs)):
        logs[j] = -math.inf
    sums[MASS] = sums[SIZE] = count


@routine
def take_up(kept: SavedClouds, i: int, store: Store, resumes: bool) -> None:
    """Make this the cloud of trajectory i. If it `resumes`, its weights are those of the next weighing."""
    _level(store.logs, store.sums, len(store.places))
    store.sums[LOGLIK], store.sums[COLLAPSED] = 0.0, -1.0
    for j in range(WORDS):
        store.words[j] = kept.words[i, j]
    for j in range(len(store.places) * resumes):
        store.logs[j] = kept.logs[i, j]
        for r in range(store.states):
            store.points[0, int(store.places[j]) + r * store.width] = kept.x[i, j * store.states + r]


@routine
def keep(store: Store, kept: SavedClouds, i: int) -> None:
    for j in range(WORDS):
        kept.words[i, j] = store.words[j]
    for j in range(kept.logs.shape[1]):
        kept.logs[i, j] = store.logs[j]
        for r in range(store.states):
            kept.x[i, j * store.states + r] = store.points[0, int(store.places[j]) + r * store.width]


@vectorised
def _choose_parents(weights: np.ndarray, mass: float, uniform: float, places: np.ndarray, parents: np.ndarray) -> None:
    """Systematically. Each particle marks its first child, or if it has none the next one overwrites that mark.

    Positions are integers, and marks are compared as floats, so these loops have no branch and no long wait.
    """
    count, marks = len(places), parents.view(np.float64)
    digits = 61 - int(math.log2(count))  # of a position, after its binary point
    position, scale = int(uniform * (1 << digits)), (count << digits) / mass
    for j in range(count):
        parents[j] = 0
    for j in range(count):
        parents[np.uint64(min(position >> digits, count))] = places[j] + _MARKED
        position += int(weights[j] * scale)
    mark = 1.0
    for j in range(count):
        marks[j] = mark = marks[j] if marks[j] > mark else mark


@inline
def parent_of(store: Store, j: int) -> np.uint64:
    """The particle that the latest resampling has copied into particle j."""
    group, lane = divmod(store.parents[j] - _MARKED, np.uint64(store.width * store.states))
    return group * np.uint64(store.width) + lane


@inline
def _is_constant(row: np.ndarray, places: np.ndarray, entry: np.uint64) -> bool:
    for place in places:  # noqa: SIM110 (Numba compiles no generator)
        if row[place + entry] != row[entry]:
            return False
    return True


@vectorised
def has_few_values(store: Store, k: int) -> bool:
    """Whether at step k all the weight is on copies of three values of some state, or of fewer.

    A state without noise keeps the copies that resampling made. The effective size counts each copy, so it stays high.
    A state that is known exactly is exempt, and so is a discrete one, whose values are whole numbers.
    """
    row, places = store.points[k % len(store.points)], store.places
    for r in range(store.states):
        entry, first, second, third = np.uint64(r * store.width), math.nan, math.nan, math.nan
        values, particles, is_whole, varies = 0, 0, True, False
        for j in range(len(places)):
            value = row[places[j] + entry]
            varies |= abs(value - row[entry]) > 0
            if store.weights[j] > NEGLIGIBLE:
                particles += 1
                if (value != first) & (value != second) & (value != third):
                    first, second, third = value, first, second
                    values, is_whole = values + 1, is_whole and value == np.floor(value)
                    if values > 3:
                        break
        if values <= 3 and particles >= COPIES * values and varies and not is_whole:
            return True
    return False


@vectorised
def _resample(store: Store, latest: int) -> bool:
    """Whole histories. Returns whether it has left some state of the row `latest` with only one of its values.

    That is no collapse for a discrete state, whose values are whole numbers.
    """
    spare, places, parents, collapsed = store.normals, store.places, store.parents, False
    _choose_parents(store.weights, store.sums[MASS], spare[0], places, parents)
    for slot in range(len(store.points)):
        row = store.points[slot]
        for r in range(store.states):
            entry = np.uint64(r * store.width)
            for j in range(len(places)):
                spare[places[j] + entry] = row[parents[j] - _MARKED + entry]
            if slot == latest and _is_constant(spare, places, entry) and not _is_constant(row, places, entry):
                collapsed |= spare[entry] != np.floor(spare[entry])
        copy(spare, row)
    _level(store.logs, store.sums, len(places))
    return collapsed


@routine
def renew(store: Store, k: int, digest: np.uint64) -> None:
    """Before the move to step k: stir its observation's `digest` into the generators, resample if need be, and draw."""
    (generators, pairs), sums = store.source, store.sums
    for j in range(WORDS * 3 // 4):  # the last quarter holds counters
        store.words[j] ^= digest
    state, pairs[0, 0] = uniform_pair(generators[0, 0])
    is_thin = k > 0 and sums[SIZE] < len(store.places) / 2
    sums[RESAMPLED] = is_thin
    if is_thin and _resample(store, (k - 1) % len(store.points)) and sums[COLLAPSED] < 0:
        sums[COLLAPSED] = k - 1
    for j in range(len(pairs)):
        state, pairs[0, j] = normal_pair(state)
    generators[0, 0] = state
