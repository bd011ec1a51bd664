"""A whole Monte Carlo study of a linear model in one kernel (loop fusion).

For eight trajectories at a time, it simulates a step, runs each Kalman filter with its precomputed gains,

    ν = y - C x - d        estimate = L x + M ν        x ← F x + c + G ν

and adds the errors to their sums, so no trajectory leaves the cache. A step calls the same functions as `simulate`,
`channel` and `apply`, and the sums are taken in the order of `moments`. So the result has the bits that those kernels
give one after another.
"""

from typing import NamedTuple

import numpy as np
from numba import literal_unroll

from fastest.kernels import measures, moments
from fastest.kernels.base.algebra import algebra
from fastest.kernels.base.aliases import Flag, Table, Tables
from fastest.kernels.base.jit import jit
from fastest.kernels.base.lanes import WIDTH
from fastest.kernels.base.matrix import Matrix, filled, kept, small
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
from fastest.kernels.linear.channel import ChannelLaw, Uniforms, transmit_step
from fastest.kernels.linear.project import project
from fastest.kernels.linear.simulate import Roots, simulate_step
from fastest.kernels.pattern import Pattern, simplified
from fastest.kernels.random import normal_pair, uniform_pair


class SharedFilter(NamedTuple):
    """One model's filter, which all its estimators share."""

    dynamics: Dynamics
    G: Matrix
    M: Matrix


class StepModel(NamedTuple):
    """The matrices of one step: of the simulation, the channel and each filter."""

    dynamics: Dynamics
    roots: Roots
    law: ChannelLaw | None
    filters: tuple[SharedFilter, ...]
    outputs: tuple[tuple[str, int], ...]  # what to store, as keys of `_step`'s `found`


class InitialState(NamedTuple):
    """The first state is x0 + root e, and the filters start from their `priors`."""

    root: Matrix
    x0: Matrix
    priors: tuple[Matrix, ...]


class NormalBuffers(NamedTuple):
    """The generators, and one group's normal draws. `first` and `steps` are other views of the memory of `pairs`."""

    states: Table
    pairs: Table
    first: Table
    steps: Table
    first_size: int
    size: int


class ScoreBuffers(NamedTuple):
    """One estimator's errors on a group of trajectories, and its sums."""

    values: Table  # it holds the errors, or the estimates until `truth` is taken from them
    truth: Table
    entries: Table  # the same memory, with a step for each real or complex number
    transposed: Table  # and again, with entries on the lanes and a row for each trajectory
    sums: Table  # of `moments.add_transposed`, with a step for each block
    workspace: Table  # workspace for `moments.sum_squares`
    squares: Table  # its result, for each trajectory
    errors: Table  # a copy for the optional measures: of the whole block, or of one group at a time


def _rounded(matrix: Matrix) -> Matrix:
    """Round here, as the separate kernels do when they store a matrix: no multiply-add is fused across it."""
    return kept(small(matrix))


@algebra
def _initial_state(pattern: Pattern, row: Matrix, start: InitialState, normal: Matrix) -> Matrix:
    """The true state, the last observation before any delay, and each filter's predicted state, all at full width."""
    zero = filled(normal[:1], 0.0)
    sent = np.repeat(zero, len(pattern.unpacked(row).dynamics.d), axis=0)
    return affine(start.root, normal, start.x0), sent, tuple(prior + zero for prior in start.priors)


@algebra
def _step(pattern: Pattern, row: Matrix, state: Matrix, normal: Matrix, whole: Matrix, pair: Matrix) -> Matrix:
    """The next state, and the values to store. Without uniforms, the channel neither loses nor delays."""
    now, (x, sent, estimates), following = pattern.unpacked(row), state, []
    z, y, x = mapped(_rounded, simulate_step(now.dynamics, now.roots, x, normal))
    if now.law is not None:
        uniforms = (
            Uniforms(whole[:1], pair[:1], pair[1:])
            if isinstance(pair, np.ndarray)
            else Uniforms(*[_rounded([[0.5]])] * 3)
        )
        y, sent = mapped(_rounded, transmit_step(now.law, uniforms, z, y, sent))
    found = {("signal", 0): z, ("observations", 0): y}
    for i, ((dynamics, G, M), predicted) in enumerate(zip(now.filters, estimates, strict=True)):
        nu, before = mapped(
            _rounded, (innovation(dynamics, predicted, y, small([[1.0]])), times(dynamics.L, predicted))
        )
        after = _rounded(affine(M, nu, before))
        found |= {("state", i): predicted, ("innovation", i): nu, ("filtered", i): after}
        found |= {("filtered error", i): after - z, ("predicted error", i): before - z}
        following.append(next_state(dynamics, predicted, G, nu))
    return simplified(((x, sent, tuple(following)), tuple(found[output] for output in now.outputs)))


@algebra
def _minus(a: Matrix, b: Matrix) -> Matrix:
    return a - b


@jit
def _smooth(smoothers: Table, halt: Flag) -> None:
    if smoothers is not None:
        for smoother in literal_unroll(smoothers):
            smoother_gains, nu, lag, carried, mean = smoother
            carried[0, 0] = cleared(carried[0, 0])
            backward(smoother_gains, nu, lag, carried, mean, halt)


@jit
def _predict(predictors: Table, halt: Flag) -> None:
    if predictors is not None:
        for predictor in literal_unroll(predictors):
            transition, readout, states, ahead, mean = predictor
            project(transition, readout, states, ahead, mean, halt)


@jit
def _fixed_points(fixed_points: Table, halt: Flag) -> None:
    if fixed_points is not None:
        for fixed_point in literal_unroll(fixed_points):
            gains, nu, start, mean = fixed_point
            accumulate(gains, nu, start, mean, halt)


@jit
def _score(scoring: ScoreBuffers, g: int, block_groups: int) -> None:
    values, truth, entries, transposed, sums, workspace, squares, errors = scoring
    for k in range(len(values) if truth else 0):
        values[0, k] = _minus(values[0, k], truth[0, k])
    for k in range(len(errors)):
        errors[g % groups(errors), k] = values[0, k]
    moments.add_transposed(transposed, sums, g // block_groups, g % block_groups == 0)
    squares[g, 0] = moments.sum_squares(entries, workspace)


@jit
def _measure(partial_sums: Table, differences: Table, g: int) -> None:
    if partial_sums is not None:
        for errors, partial in partial_sums:
            measures.add_errors(errors, g * WIDTH, partial)
    if differences is not None:
        for a, b, sums in differences:
            measures.add_differences(a, b, g == 0, sums)


@jit
def study(
    pattern: Pattern,
    rows: Table,
    start: Tables[InitialState],
    normals: NormalBuffers,
    uniform_states: Table,
    outputs: Table,
    smoothers: Table,
    predictors: Table,
    fixed_points: Table,
    scorings: tuple[ScoreBuffers, ...],
    partial_sums: Table,
    differences: Table,
    steps: int,
    block_groups: int,
    halt: Flag,
) -> None:
    """Score whole groups of trajectories, one for each generator, in blocks of `block_groups` groups.

    `uniform_states`, unless None, holds the generators of the channel's uniform draws.
    The three kinds of estimator that need a second pass are each None, or the arguments of their own kernels.
    So are `partial_sums` and `differences`, for the optional measures of one block.
    """
    for g in range(groups(normals.states)):
        generator = normals.states[g, 0]
        for i in range((normals.first_size + 1) // 2):
            generator, normals.pairs[0, i] = normal_pair(generator)
        state = _initial_state(pattern, rows[0, 0], start[0, 0], normals.first[0, 0])
        if uniform_states is not None:
            uniform_state, whole = uniform_pair(uniform_states[g, 0])
        for first in range(0, steps, len(normals.steps)):
            count = min(len(normals.steps), steps - first)
            for i in range((count * normals.size + 1) // 2):
                generator, normals.pairs[0, i] = normal_pair(generator)
            for k in range(first, first + count):
                if uniform_states is not None:
                    uniform_state, pair = uniform_pair(uniform_state)
                    state, outputs[g, k] = _step(pattern, rows[0, k], state, normals.steps[0, k - first], whole, pair)
                else:
                    state, outputs[g, k] = _step(pattern, rows[0, k], state, normals.steps[0, k - first], None, None)
            if halted(halt):
                return
        _smooth(smoothers, halt)
        _predict(predictors, halt)
        _fixed_points(fixed_points, halt)
        for scoring in scorings:
            _score(scoring, g, block_groups)
        _measure(partial_sums, differences, g)
