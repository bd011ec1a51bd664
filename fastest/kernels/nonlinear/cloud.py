"""The particles of one trajectory: their memory, and resampling.

Algebra sees them as tables by group. The loops here see the same memory as flat arrays.
"""

import math
from typing import NamedTuple

import numpy as np

from fastest.kernels.base.aliases import Table
from fastest.kernels.base.lanes import WIDTH
from fastest.kernels.base.path import Path, Unrolled
from fastest.kernels.base.routines import inline, routine

# The sum of the weights, the effective size, the log-likelihood so far, and the step of the first collapse.
MASS, SIZE, LOGLIK, COLLAPSED = range(4)
WORDS = 4 * WIDTH  # of the generators, one for each lane


class Cloud(NamedTuple):
    points: Table  # step k is in row k modulo their number
    logs: Table  # of the weights, whose highest is 1. A lane past the last particle has none
    weights: Table
    normals: Table
    source: Table  # the generators, and the normals in the pairs that they come in
    memory: np.ndarray  # all that a step changes
    saved: np.ndarray  # room for a copy of it
    sums: np.ndarray
    words: np.ndarray
    flat_points: np.ndarray  # a row for each row of `points`
    flat_logs: np.ndarray
    flat_weights: np.ndarray
    flat_normals: np.ndarray
    places: np.ndarray  # where each particle starts in such a row
    parents: np.ndarray
    states: int
    width: int  # also the distance between a particle's entries


class Kept(NamedTuple):
    """The clouds between two calls, a row for each trajectory. `x` and `logs` have no columns if nobody wants them."""

    x: np.ndarray  # one particle after another
    logs: np.ndarray
    words: np.ndarray
    fate: np.ndarray


def new_cloud(path: Path, particles: int, states: int, lag: int, saves: bool) -> Cloud:
    """`path` is that of the particles."""
    width, lanes = path.width, (WIDTH,) * path.wide
    size = -(-particles // width) * width

    def zeros(count: int) -> np.ndarray:
        table = Path(True).scratch(1, -(-count // WIDTH), 1)
        table[...] = 0.0
        return table.reshape(-1)

    lengths = [WIDTH, WORDS, size, size, (lag + 1) * size * states]
    memory, normals = zeros(sum(lengths)), zeros(-(-size * states // (2 * WIDTH)) * 2 * WIDTH)
    sums, generators, logs, weights, points, _ = np.split(memory, np.cumsum(lengths))

    def table(flat: np.ndarray, rows: int) -> np.ndarray:
        return flat.reshape(-1, size // width, rows, 1, *lanes).swapaxes(0, 1)

    tables = table(points, states), table(logs, 1), table(weights, 1), table(normals[: size * states], states)
    source = Unrolled((generators.reshape(1, 1, 4, 1, WIDTH), normals.reshape(1, -1, 2, 1, WIDTH)))
    flat = sums, generators.view(np.uint64), points.reshape(lag + 1, -1), logs, weights, normals
    group, lane = np.divmod(np.arange(particles, dtype=np.uint64), np.uint64(width))
    places = group * np.uint64(width * states) + lane
    parents = np.zeros(particles + 1, np.uint64)
    return Cloud(*tables, source, memory, np.empty(len(memory) * saves), *flat, places, parents, states, width)


@routine
def copy(source: np.ndarray, target: np.ndarray) -> None:
    for j in range(len(target)):
        target[j] = source[j]


@inline
def _level(cloud: Cloud) -> None:
    """Give all particles the same weight."""
    logs, count = cloud.flat_logs, len(cloud.places)
    for j in range(len(logs)):
        logs[j] = 0.0 if j < count else -math.inf
    cloud.sums[MASS] = cloud.sums[SIZE] = count


@routine
def take_up(kept: Kept, i: int, cloud: Cloud, resumes: bool) -> None:
    """Make this the cloud of trajectory i. If it `resumes`, its weights are those of the next weighing."""
    _level(cloud)
    cloud.sums[LOGLIK], cloud.sums[COLLAPSED] = 0.0, -1.0
    for j in range(WORDS):
        cloud.words[j] = kept.words[i, j]
    for j in range(len(cloud.places) * resumes):
        cloud.flat_logs[j] = kept.logs[i, j]
        for r in range(cloud.states):
            cloud.flat_points[0, int(cloud.places[j]) + r * cloud.width] = kept.x[i, j * cloud.states + r]


@routine
def keep(cloud: Cloud, kept: Kept, i: int) -> None:
    for j in range(WORDS):
        kept.words[i, j] = cloud.words[j]
    for j in range(kept.logs.shape[1]):
        kept.logs[i, j] = cloud.flat_logs[j]
        for r in range(cloud.states):
            kept.x[i, j * cloud.states + r] = cloud.flat_points[0, int(cloud.places[j]) + r * cloud.width]


@inline
def _is_constant(row: np.ndarray, places: np.ndarray, entry: np.uint64) -> bool:
    for place in places:  # noqa: SIM110 (Numba compiles no generator)
        if row[place + entry] != row[entry]:
            return False
    return True


@routine
def resample(cloud: Cloud, latest: int) -> bool:
    """Systematic resampling of whole histories, from the uniform number that the normals start with.

    Returns whether it has left some state of the row `latest` with only one of its values.
    """
    places, parents, weights, room = cloud.places, cloud.parents, cloud.flat_weights, cloud.flat_normals
    count = len(places)
    position, scale = room[0], count / cloud.sums[MASS]
    for j in range(count):
        parents[j] = 0
    for j in range(count):  # mark the first child; the next particle overwrites the mark of one that has none
        parents[np.uint64(min(int(position), count))] = places[j]
        position += weights[j] * scale
    parent = parents[0]
    for j in range(count):
        parents[j] = parent = max(parent, parents[j])
    collapsed = False
    for slot in range(len(cloud.flat_points)):
        row = cloud.flat_points[slot]
        for r in range(cloud.states):
            entry = np.uint64(r * cloud.width)
            for j in range(count):
                room[places[j] + entry] = row[parents[j] + entry]
            if slot == latest and _is_constant(room, places, entry) and not _is_constant(row, places, entry):
                collapsed = True
        copy(room, row)
    _level(cloud)
    return collapsed
