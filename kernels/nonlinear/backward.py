"""The particle smoother: paths that are drawn backwards through the filter's clouds, with the paths on the lanes.

A path that is at x' at step k + 1 should go to particle j of step k with a chance proportional to w[j] p(x' | x[j]).
Computing these for all j would cost N² a step. Instead the path starts at the particle that x' came from, which has
that law already, and takes a few Metropolis steps to particles picked at random.

The candidates are the parents of all particles of step k + 1. They have equal weights if the filter resampled, and
else an effective size of at least N / 2, so a uniform pick suits them.
"""

import math
from typing import NamedTuple

import numpy as np

from fastest.kernels.base.algebra import algebra, anywhere
from fastest.kernels.base.aliases import Flag, Table, Tables
from fastest.kernels.base.jit import jit
from fastest.kernels.base.lanes import WIDTH
from fastest.kernels.base.matrix import ZERO, Matrix, column_sums, diagonal, filled, finite, log, where
from fastest.kernels.base.path import Path, Unrolled
from fastest.kernels.base.routines import routine, vectorised
from fastest.kernels.base.table import groups
from fastest.kernels.base.threads import halted
from fastest.kernels.linear.factor import ZERO_PIVOT, Factor, factor, squared
from fastest.kernels.nonlinear.angles import wrapped
from fastest.kernels.nonlinear.belief import BAD_Q, SOUND, STATUS_CODES, total
from fastest.kernels.nonlinear.cloud import MASS, RESAMPLED, Cloud, Store, copy, new_cloud, parent_of
from fastest.kernels.nonlinear.entries import as_float
from fastest.kernels.nonlinear.noise import averaged, log_density
from fastest.kernels.nonlinear.particles import Results, read_state, show
from fastest.kernels.nonlinear.program import ModelFunction
from fastest.kernels.nonlinear.setting import Setting
from fastest.kernels.random import uniform_pair

MOVES = 4  # Metropolis steps of each path, at each step of time


class Chains(NamedTuple):
    """The paths' Metropolis chains. Each has its own generator, so a path does not depend on the number of others."""

    seeds: np.ndarray  # the generators' first states, laid out as `words` is
    words: np.ndarray
    source: Table  # `words`, `picks` and `thresholds` as tables
    picks: np.ndarray  # uniform
    thresholds: np.ndarray  # logarithms of uniforms
    chosen: np.ndarray  # a particle for each path
    scores: np.ndarray  # log w p(x' | x) of those
    candidates: np.ndarray
    parents: np.ndarray  # for each particle of the later step


def new_paths(path: Path, seeds: np.ndarray, particles: int, states: int) -> tuple[Cloud, Store, Chains]:
    """The paths are a cloud of two steps, with equal weights. `seeds` has a generator's state for each."""
    count, wide = len(seeds), Path(True)
    cloud, store = new_cloud(path, count, states, lag=1, saves=False, draws=states)
    store.weights[:count], store.sums[MASS] = 1.0, count
    tables = Unrolled(wide.scratch(count, 1, rows) for rows in (4, 1, 1))
    words, picks, thresholds = (table.reshape(-1) for table in tables)
    first = wide.pack(seeds.reshape(count, 1, 4, 1)).reshape(-1)
    chosen, candidates, parents = (np.zeros(size, np.uint64) for size in (count, count, particles))
    randomness = first, words.view(np.uint64), tables, picks, thresholds
    return cloud, store, Chains(*randomness, chosen, np.zeros(count), candidates, parents)


# What depends on the model


def _factor(Q: Matrix) -> Factor:
    return factor(Q, filled(diagonal(Q), 1.0), ZERO_PIVOT * diagonal(Q))


@algebra
def _shared_factor(Q: Matrix) -> Factor:
    return ZERO if isinstance(Q, ModelFunction) else _factor(Q)


@algebra
def _scored(now: Setting, noise: Factor, x: Matrix, later: Matrix, log_weight: Matrix) -> tuple[Matrix, Matrix]:
    """log w p(later | x), but for a constant; and whether Q is singular at a particle that counts."""
    w, flaw = wrapped(later - now.f.values(x, now.t, now.u), now.angle_masks.states), ZERO
    if noise is ZERO:
        noise = _factor(Q := averaged(now.Q, [x], now.t, now.u))
        score = where(finite(total(Q)), log_weight + log_density(noise, w), -math.inf)
        flaw = finite(score) & column_sums(~noise.used)
    else:
        score = log_weight - 0.5 * column_sums(noise.weights * squared(noise.T @ w))
    return where(finite(score), score, -math.inf), flaw


@routine
def _score(setting: Tables[Setting], i: int, k: int, paths: Cloud) -> float:
    """Turn the candidates' log-weights into scores. Returns the status."""
    now, points, logs = setting[i, k], paths.points, paths.logs
    noise = _shared_factor(now.Q)
    for g in range(groups(points)):
        logs[g, 0], flaw = _scored(now, noise, points[g, k % 2], points[g, 1 - k % 2], logs[g, 0])
        if anywhere(flaw):
            return BAD_Q + STATUS_CODES * as_float(now.step)
    return SOUND


# What is compiled once for all models


@algebra
def _chances(state: Matrix) -> tuple[Matrix, Matrix, Matrix]:
    state, pair = uniform_pair(state)
    return state, pair[:1], log(pair[1:])


@routine
def _draw(source: Table) -> None:
    generators, picks, thresholds = source
    for g in range(groups(generators)):
        generators[g, 0], picks[g, 0], thresholds[g, 0] = _chances(generators[g, 0])


@vectorised
def _start(store: Store, chains: Chains) -> None:
    """Choose particles of the last step by their weights. The filter's generators bring in a digest of the data."""
    for j in range(len(chains.words)):
        row = j // WIDTH % 4
        chains.words[j] = chains.seeds[j] ^ (store.words[row * WIDTH] * np.uint64(row < 3))  # the last is a counter
    _draw(chains.source)
    cumulative, count, mass = store.normals, len(store.places), 0.0
    for j in range(count):
        cumulative[j] = mass = mass + store.weights[j]
    for p in range(len(chains.chosen)):
        low, high = 0, count - 1
        while low < high:
            middle = (low + high) >> 1
            low, high = (middle + 1, high) if cumulative[middle] < chains.picks[p] * mass else (low, middle)
        chains.chosen[p] = low


@vectorised
def _gather(store: Store, particles: np.ndarray, paths: Store, k: int) -> None:
    """Put the paths at these particles."""
    source, target = store.points[0], paths.points[k % 2]
    for r in range(store.states):
        entry = np.uint64(r * store.width)
        for p in range(len(particles)):
            target[paths.places[p] + entry] = source[store.places[particles[p]] + entry]


@vectorised
def _step_back(earlier: np.ndarray, store: Store, chains: Chains) -> None:
    """Bring back the `earlier` cloud, with the weights that it had when it moved. Propose each path's own parent."""
    is_resampled = store.sums[RESAMPLED] > 0
    for j in range(len(chains.parents)):
        chains.parents[j] = parent_of(store, j) if is_resampled else np.uint64(j)
    copy(earlier, store.memory[0])
    for j in range(len(chains.parents) * is_resampled):
        store.logs[j] = 0.0
    for p in range(len(chains.chosen)):
        chains.candidates[p] = chains.chosen[p] = chains.parents[chains.chosen[p]]
        chains.scores[p], chains.thresholds[p] = -math.inf, 0.0


@vectorised
def _propose(store: Store, paths: Store, chains: Chains, k: int, at_random: bool) -> None:
    if at_random:
        _draw(chains.source)
        for p in range(len(chains.chosen)):
            chains.candidates[p] = chains.parents[np.uint64(chains.picks[p] * len(chains.parents))]
    for p in range(len(chains.chosen)):
        paths.logs[p] = store.logs[chains.candidates[p]]
    _gather(store, chains.candidates, paths, k)


@vectorised
def _accept(scores: np.ndarray, chains: Chains) -> None:
    for p in range(len(chains.chosen)):
        score, before, candidate, chosen = scores[p], chains.scores[p], chains.candidates[p], chains.chosen[p]
        moves = score - chains.thresholds[p] > before
        chains.chosen[p], chains.scores[p] = candidate if moves else chosen, score if moves else before


@vectorised
def _write(paths: Store, k: int, row: np.ndarray) -> None:
    for p in range(len(paths.places)):
        for r in range(paths.states):
            row[p * paths.states + r] = paths.points[k % 2, int(paths.places[p]) + r * paths.width]


@jit
def run(
    setting: Tables[Setting],
    filtered: tuple[np.ndarray, Cloud, Store],
    smoothed: tuple[Cloud, Store, Chains],
    out: Results,
    drawn: np.ndarray,
    statuses: np.ndarray,
    halt: Flag,
) -> None:
    """`filtered` is the history that `particles.run` has kept, and its cloud.

    The moments go to `out`; or else the paths go to `drawn`, which has a row for each of the history's.
    """
    (history, cloud, store), (paths, path_store, chains) = filtered, smoothed
    steps = len(history) // len(statuses)
    for i in range(len(statuses)):
        status = statuses[i]
        for k in range(steps - 1, -1, -1):
            if status or halted(halt):
                break
            if k == steps - 1:
                copy(history[i * steps + k], store.memory[0])
                _start(store, chains)
            else:
                _step_back(history[i * steps + k], store, chains)
                for move in range(1 + MOVES):
                    _propose(store, path_store, chains, k, move > 0)
                    status = status or _score(setting, i, k, paths)
                    _accept(path_store.logs, chains)
            _gather(store, chains.chosen, path_store, k)
            if len(drawn):
                _write(path_store, k, drawn[i * steps + k])
            else:
                status = status or show(read_state, setting, i, k, cloud if k == steps - 1 else paths, k, out)
        statuses[i] = status
