"""A study of a linear model in one kernel: eight trajectories are drawn, estimated and scored in the cache.

Each step is the algebra of `simulate`, `channel` and `apply`, and the sums are taken in the order of `moments`.
So the result has the bits that those kernels give one after another.
"""

from typing import NamedTuple

import numpy as np
from numba import literal_unroll

from fastest.kernels import measures, moments
from fastest.kernels.base.algebra import algebra
from fastest.kernels.base.aliases import Flag, Table, Tables
from fastest.kernels.base.jit import jit
from fastest.kernels.base.lanes import WIDTH
from fastest.kernels.base.matrix import Matrix, filled, small
from fastest.kernels.base.path import mapped
from fastest.kernels.base.table import groups
from fastest.kernels.base.threads import halted
from fastest.kernels.linear.apply import (
    Dynamics,
    accumulate,
    affine,
    backward,
    cleared,
    innovation,
    next_state,
    times,
)
from fastest.kernels.linear.channel import Law, Lots, transmit_step
from fastest.kernels.linear.project import project
from fastest.kernels.linear.simulate import Roots, simulate_step
from fastest.kernels.pattern import Pattern, kept, simplified
from fastest.kernels.random import normal_pair, uniform_pair


class Recursion(NamedTuple):
    """One model's filter, which all its estimators share."""

    dynamics: Dynamics
    G: Matrix
    M: Matrix


class Circuit(NamedTuple):
    """All that happens in one step."""

    dynamics: Dynamics
    roots: Roots
    law: Law | None
    recursions: tuple[Recursion, ...]
    taps: tuple[tuple[str, int], ...]  # what to store: a key of `_advance`'s `found`


class Start(NamedTuple):
    """The first state is x0 + root e, and the recursions start from their `priors`."""

    root: Matrix
    x0: Matrix
    priors: tuple[Matrix, ...]


class Normals(NamedTuple):
    """The generators, and room for one group's pairs, seen also as the first state's draw and as some steps'."""

    states: Table
    pairs: Table
    first: Table
    steps: Table
    first_size: int
    size: int


class Scoring(NamedTuple):
    """One estimator's room for a group, and its sums."""

    room: Table  # it holds the errors, or the estimates until `truth` is taken from them
    truth: Table
    entries: Table  # the same memory, with a step for each real or complex number
    crossed: Table  # and again, with entries on the lanes and a row for each trajectory
    sums: Table  # of `moments.add_crossed`, with a step for each block
    folds: Table  # room for `moments.fold_squares`
    squares: Table  # its result, for each trajectory
    errors: Table  # if they are wanted: of the whole block, or of one group at a time


def _stored(matrix: Matrix) -> Matrix:
    """As it is when it passes from one of the separate kernels' formulas to the next."""
    return small([[kept(entry) for entry in row] for row in matrix])


@algebra
def _begin(pattern: Pattern, row: Matrix, start: Start, normal: Matrix) -> Matrix:
    """The true state, what was last sent, and each recursion's predicted state, all at full width."""
    zero = filled(normal[:1], 0.0)
    sent = np.repeat(zero, len(pattern.unpacked(row).dynamics.d), axis=0)
    return affine(start.root, normal, start.x0), sent, tuple(prior + zero for prior in start.priors)


@algebra
def _advance(pattern: Pattern, row: Matrix, state: Matrix, normal: Matrix, whole: Matrix, lot: Matrix) -> Matrix:
    """The next state, and the values of the taps. Without lots, the channel neither loses nor delays."""
    now, (x, sent, estimates), following = pattern.unpacked(row), state, []
    z, y, x = mapped(_stored, simulate_step(now.dynamics, now.roots, x, normal))
    if now.law is not None:
        lots = Lots(whole[:1], lot[:1], lot[1:]) if isinstance(lot, np.ndarray) else Lots(*[_stored([[0.5]])] * 3)
        y, sent = mapped(_stored, transmit_step(now.law, lots, z, y, sent))
    found = {("signal", 0): z, ("observations", 0): y}
    for i, ((dynamics, G, M), predicted) in enumerate(zip(now.recursions, estimates, strict=True)):
        nu, before = mapped(_stored, (innovation(dynamics, predicted, y, small([[1.0]])), times(dynamics.L, predicted)))
        after = _stored(affine(M, nu, before))
        found |= {("state", i): predicted, ("innovation", i): nu, ("filtered", i): after}
        found |= {("filtered error", i): after - z, ("predicted error", i): before - z}
        following.append(next_state(dynamics, predicted, G, nu))
    return simplified(((x, sent, tuple(following)), tuple(found[tap] for tap in now.taps)))


@algebra
def _minus(a: Matrix, b: Matrix) -> Matrix:
    return a - b


@jit
def _smooth(smoothers: Table, halt: Flag) -> None:
    if smoothers is not None:
        for smoother in literal_unroll(smoothers):
            hindsight, nu, lag, carried, mean = smoother
            carried[0, 0] = cleared(carried[0, 0])
            backward(hindsight, nu, lag, carried, mean, halt)


@jit
def _project(predictors: Table, halt: Flag) -> None:
    if predictors is not None:
        for predictor in literal_unroll(predictors):
            transition, readout, states, ahead, mean = predictor
            project(transition, readout, states, ahead, mean, halt)


@jit
def _fix(fixed_points: Table, halt: Flag) -> None:
    if fixed_points is not None:
        for fixed_point in literal_unroll(fixed_points):
            gains, nu, start, mean = fixed_point
            accumulate(gains, nu, start, mean, halt)


@jit
def _score(scoring: Scoring, g: int, span: int) -> None:
    room, truth, entries, crossed, sums, folds, squares, errors = scoring
    for k in range(len(room) if truth else 0):
        room[0, k] = _minus(room[0, k], truth[0, k])
    for k in range(len(errors)):
        errors[g % groups(errors), k] = room[0, k]
    moments.add_crossed(crossed, sums, g // span, g % span == 0)
    squares[g, 0] = moments.fold_squares(entries, folds)


@jit
def _measure(digests: Table, pairs: Table, g: int) -> None:
    if digests is not None:
        for errors, digest in digests:
            measures.add_errors(errors, g * WIDTH, digest)
    if pairs is not None:
        for a, b, sums in pairs:
            measures.add_gaps(a, b, g == 0, sums)


@jit
def study(
    pattern: Pattern,
    rows: Table,
    start: Tables[Start],
    normals: Normals,
    luck: Table,
    taps: Table,
    smoothers: Table,
    predictors: Table,
    fixed_points: Table,
    scorings: tuple[Scoring, ...],
    digests: Table,
    pairs: Table,
    steps: int,
    span: int,
    halt: Flag,
) -> None:
    """Score whole groups of trajectories, one for each generator, in blocks of `span` groups.

    `luck`, unless None, is the generators of the channel's lots.
    The three kinds of estimator that need a second pass are each None, or the arguments of their own kernels.
    So are `digests` and `pairs`, for the further measures of one block.
    """
    for g in range(groups(normals.states)):
        generator = normals.states[g, 0]
        for i in range((normals.first_size + 1) // 2):
            generator, normals.pairs[0, i] = normal_pair(generator)
        state = _begin(pattern, rows[0, 0], start[0, 0], normals.first[0, 0])
        if luck is not None:
            lots, whole = uniform_pair(luck[g, 0])
        for first in range(0, steps, len(normals.steps)):
            count = min(len(normals.steps), steps - first)
            for i in range((count * normals.size + 1) // 2):
                generator, normals.pairs[0, i] = normal_pair(generator)
            for k in range(first, first + count):
                if luck is not None:
                    lots, lot = uniform_pair(lots)
                    state, taps[g, k] = _advance(pattern, rows[0, k], state, normals.steps[0, k - first], whole, lot)
                else:
                    state, taps[g, k] = _advance(pattern, rows[0, k], state, normals.steps[0, k - first], None, None)
            if halted(halt):
                return
        _smooth(smoothers, halt)
        _project(predictors, halt)
        _fix(fixed_points, halt)
        for scoring in scorings:
            _score(scoring, g, span)
        _measure(digests, pairs, g)
