"""The bootstrap particle filter, one trajectory after another, with the particles on the lanes.

A step stirs its observation into the generators, resamples if need be, moves the particles and weighs them. So
trajectories with different data share no random numbers, while a gap is a prediction whatever follows it.
"""

import math
import operator
from typing import NamedTuple

import numpy as np

from fastest.kernels.base.algebra import algebra, anywhere
from fastest.kernels.base.aliases import Flag, Rule, Table, Tables
from fastest.kernels.base.jit import jit
from fastest.kernels.base.matrix import (
    ZERO,
    Matrix,
    column_sums,
    covariance,
    filled,
    finite,
    maximum,
    observed,
    where,
)
from fastest.kernels.base.routines import routine
from fastest.kernels.base.table import groups
from fastest.kernels.base.threads import halted
from fastest.kernels.linear.factor import Factor, factor
from fastest.kernels.nonlinear.angles import widest, wrapped
from fastest.kernels.nonlinear.belief import BAD_DRAW, BAD_Q, BAD_R, DIVERGED, LOST, SOUND, STATUS_CODES, Belief, total
from fastest.kernels.nonlinear.cloud import (
    COLLAPSED,
    LOGLIK,
    MASS,
    SIZE,
    Cloud,
    SavedClouds,
    Store,
    copy,
    copy_row,
    has_few_values,
    keep,
    renew,
    take_up,
)
from fastest.kernels.nonlinear.entries import across, arctan2, as_float, cos, sin, weight
from fastest.kernels.nonlinear.noise import averaged, flawed, log_density
from fastest.kernels.nonlinear.program import ModelFunction
from fastest.kernels.nonlinear.setting import Setting
from fastest.kernels.nonlinear.sigma import cholesky
from fastest.kernels.steps.process import ParticleModel

FEWEST = 2.0  # a cloud of a smaller effective size has collapsed
CHECK_EVERY = 16  # steps between two calls of `has_few_values`, which would slow every step


class Schedule(NamedTuple):
    """What a run does. Steps count from the start of its tables."""

    first: int  # 1 if the kept clouds are those of step 0, else 0
    lag: int
    ahead: int  # how far the rows are predicted, if at all
    skip: int  # the step of row 0


class Results(NamedTuple):
    """What a run writes. Parts that nobody wants are tables of no steps."""

    mean: Table
    cov: Table
    jump: Table  # see `angles.widest`
    loglik: np.ndarray
    collapsed: np.ndarray  # the first step at which each cloud did, or -1


# Moving


@algebra
def _root(noise: Matrix) -> Matrix:
    """That of a covariance which all particles share."""
    return ZERO if noise is ZERO or isinstance(noise, ModelFunction) else cholesky(noise)[0]


@algebra
def _born(now: Setting, prior: Belief, root: Matrix, normal: Matrix) -> Matrix:
    if isinstance(now, ParticleModel):
        return now.born(normal)
    return wrapped(prior.x + root @ normal, now.angle_masks.states)


@algebra
def _moved(now: Setting, root: Matrix, x: Matrix, log: Matrix, normal: Matrix) -> tuple[Matrix, Matrix]:
    """Also returns whether Q, or the argument of a draw, is flawed at a particle that counts."""
    if isinstance(now, ParticleModel):
        x, flaw = now.moved(x, normal)
        return x, finite(log) & flaw
    flaw = ZERO
    if root is ZERO:
        Q = averaged(now.Q, [x], now.t, now.u)
        root, flaw = where(finite(total(Q)), cholesky(Q)[0], math.nan), finite(log) & flawed(Q)
    return wrapped(now.f.values(x, now.t, now.u) + root @ normal, now.angle_masks.states), flaw


@algebra
def _flaw_of_move(now: Setting) -> Matrix:
    return (BAD_DRAW if isinstance(now, ParticleModel) else BAD_Q) + STATUS_CODES * now.step


@routine
def _move(setting: Tables[Setting], priors: Tables[Belief], i: int, k: int, cloud: Cloud) -> float:
    """From step k - 1, or from the prior, to step k. Returns the status."""
    points, logs, normals = cloud.points, cloud.logs, cloud.normals
    now, slot, before = setting[i, max(k - 1, 0)], k % len(points), (k - 1) % len(points)
    if k == 0:
        prior = priors[i, 0]
        prior_root = _root(prior.P)
        for g in range(groups(points)):
            points[g, 0] = _born(now, prior, prior_root, normals[g, 0])
        return SOUND
    root = _root(now.Q)
    for g in range(groups(points)):
        points[g, slot], flaw = _moved(now, root, points[g, before], logs[g, 0], normals[g, 0])
        if anywhere(flaw):
            return as_float(_flaw_of_move(now))
    return SOUND


# Weighing


@algebra
def _factored(R: Matrix, y: Matrix) -> Factor:
    return ZERO if R is ZERO or isinstance(R, ModelFunction) else factor(R, observed(y), 0.0)


@algebra
def _unweighed(log: Matrix, jump: Matrix) -> tuple[Matrix, Matrix]:
    """The highest log-weight so far, and the widest jump, at the width of the cloud."""
    return filled(log, -math.inf), ZERO if jump is ZERO else where(log, jump, jump)


@algebra
def _weighed(now: Setting, noise: Factor, y: Matrix, x: Matrix, log: Matrix, so_far: Matrix) -> Matrix:
    """The new log-weight, whether R is flawed, and `so_far`. A particle outside a function's domain has no weight."""
    seen, flaw, (top, jump) = observed(y), ZERO, so_far
    sound = finite(column_sums(x))
    if isinstance(now, ParticleModel):
        log = log + where(column_sums(seen), now.density(y, x), 0.0)
        log = where(sound & finite(log), log, -math.inf)
        return log, flaw, (maximum(top, log), jump)
    nu = where(seen, wrapped(y - now.h.values(x, now.t, now.u), now.angle_masks.sensors), 0.0)
    if noise is ZERO:
        R = where(seen & seen.T, averaged(now.R, [x], now.t, now.u), 0.0)
        noise, sound = factor(R, seen, 0.0), sound & finite(total(R))
        flaw = sound & finite(log) & (flawed(R) + column_sums(seen & ~noise.used))
    log = log + log_density(noise, nu)
    log = where(sound & finite(log), log, -math.inf)
    return log, flaw, (maximum(top, log), widest(jump, nu))


@algebra
def _highest(so_far: Matrix) -> tuple[Matrix, ...]:
    return tuple(A if A is ZERO else across(maximum, A) for A in so_far)


@algebra
def _nothing(like: Matrix) -> tuple[Matrix, Matrix]:
    return filled(like, 0.0), filled(like, 0.0)


@algebra
def _scaled(log: Matrix, top: Matrix, sums: Matrix) -> tuple[Matrix, Matrix, Matrix]:
    """The log-weight and the weight beside the highest, and the sums of weights and of their squares."""
    w = weight(log - top)
    return log - top, w, (sums[0] + w, sums[1] + w * w)


@algebra
def _added(A: Matrix) -> Matrix:
    return across(operator.add, A)


@routine
def _weigh(setting: Tables[Setting], i: int, k: int, y: Matrix, cloud: Cloud, jump: Table) -> float:
    now, points, logs, weights = setting[i, k], cloud.points, cloud.logs, cloud.weights
    slot, noise, so_far = k % len(points), _factored(now.R, y), _unweighed(logs[0, 0], jump[i, 0])
    for g in range(groups(points)):
        logs[g, 0], flaw, so_far = _weighed(now, noise, y, points[g, slot], logs[g, 0], so_far)
        if anywhere(flaw):
            return BAD_R + STATUS_CODES * as_float(now.step)
    top, jump[i, 0] = _highest(so_far)
    if as_float(top) == -math.inf:
        return LOST + STATUS_CODES * as_float(now.step)
    sums = _nothing(logs[0, 0])
    for g in range(groups(points)):
        logs[g, 0], weights[g, 0], sums = _scaled(logs[g, 0], top, sums)
    mass = as_float(_added(sums[0]))
    cloud.sums[LOGLIK] += as_float(top) + math.log(mass / cloud.sums[MASS])
    cloud.sums[MASS], cloud.sums[SIZE] = mass, mass * mass / as_float(_added(sums[1]))
    return SOUND


# Reading


class Reading(NamedTuple):
    value: Matrix
    noise: Matrix
    angles: Matrix
    flaw: Matrix = ZERO


@algebra
def read_state(now: Setting, x: Matrix, normal: Matrix) -> Reading:
    return Reading(now.target(x) if isinstance(now, ParticleModel) else x, ZERO, now.angle_masks.states)


@algebra
def read_observation(now: Setting, x: Matrix, normal: Matrix) -> Reading:
    if isinstance(now, ParticleModel):
        return Reading(now.observed(x, normal), ZERO, ZERO)
    reading = Reading(now.h.values(x, now.t, now.u), now.R, now.angle_masks.sensors)
    if not isinstance(now.R, ModelFunction):
        return reading
    R = averaged(now.R, [x], now.t, now.u)
    return reading._replace(noise=R, flaw=flawed(R))


def _counted(w: Matrix, A: Matrix) -> Matrix:
    return where(w, w * A, 0.0)


@algebra
def _summed(sums: Matrix, w: Matrix, reading: Reading) -> tuple[Matrix, Matrix]:
    """The weighted sums of the values, and for angles those of their sines and cosines. They start as None."""
    terms = [reading.value]
    if reading.angles is not ZERO:
        angles = where(reading.angles, reading.value, 0.0)
        terms += [sin(angles), cos(angles)]
    if sums is None:
        return tuple(filled(_counted(w, term), 0.0) for term in terms), ZERO
    flaw = ZERO if reading.flaw is ZERO else w & reading.flaw
    return tuple(old + _counted(w, term) for old, term in zip(sums, terms, strict=True)), flaw


@algebra
def _mean(sums: Matrix, mass: Matrix, reading: Reading) -> Matrix:
    plain, *directions = map(_added, sums)
    if not directions:
        return plain / mass
    return wrapped(where(reading.angles, arctan2(*directions), plain / mass), reading.angles)


@algebra
def _scattered(so_far: Matrix, w: Matrix, reading: Reading, mean: Matrix) -> Matrix:
    error = wrapped(reading.value - mean, reading.angles)
    term = _counted(w, error @ error.T + reading.noise)
    return filled(term, 0.0) if so_far is None else covariance(so_far + term)


@algebra
def _divided(scatter: Matrix, mass: Matrix) -> Matrix:
    return _added(scatter) / mass


@algebra
def _is_broken(A: Matrix) -> Matrix:
    return ~finite(A)


@routine
def show(read: Rule, setting: Tables[Setting], i: int, k: int, cloud: Cloud, row: int, out: Results) -> float:
    """Write the moments of step k under the present weights."""
    now, points, weights = setting[i, k], cloud.points, cloud.weights
    slot, mass = k % len(points), cloud.sums[MASS]
    sample = read(now, points[0, slot], cloud.normals[0, 0])
    sums, _ = _summed(None, weights[0, 0], sample)
    for g in range(groups(points)):
        sums, flaw = _summed(sums, weights[g, 0], read(now, points[g, slot], cloud.normals[g, 0]))
        if anywhere(flaw):
            return BAD_R + STATUS_CODES * as_float(now.step)
    mean = _mean(sums, mass, sample)
    if anywhere(_is_broken(mean)):
        return DIVERGED
    if out.cov:
        scatter = _scattered(None, weights[0, 0], sample, mean)
        for g in range(groups(points)):
            scatter = _scattered(scatter, weights[g, 0], read(now, points[g, slot], cloud.normals[g, 0]), mean)
        cov = _divided(scatter, mass)
        if anywhere(_is_broken(cov)):
            return DIVERGED
        out.cov[i, row] = cov
    out.mean[i, row] = mean
    return SOUND


# The filter


@jit
def run(
    read: Rule,
    model: tuple[Tables[Setting], Tables[Belief]],
    data: tuple[Table, Table, np.ndarray],
    schedule: Schedule,
    cloud: Cloud,
    store: Store,
    kept: SavedClouds,
    out: Results,
    history: np.ndarray,
    halt: Flag,
) -> None:
    """`data` is y, a gap, and a digest of each observation that is zero at a gap. `out` must start as NaN.

    `history` gets the cloud of each step of each trajectory, if it has any rows.
    """
    (setting, priors), (y, gap, digests), (first, lag, ahead, skip) = model, data, schedule
    steps = len(y)
    for i in range(groups(y)):
        take_up(kept, i, store, first > 0)
        status = kept.status[i]
        for k in range(steps + 1):
            if ahead and skip <= k <= skip + len(out.mean) - ahead:  # a prediction goes on, and is then undone
                copy_row(store.memory, 0, 1)
                for later in range(k, k + ahead):
                    if status:
                        break
                    renew(store, later, np.uint64(0))
                    status = _move(setting, priors, i, later, cloud)
                    status = status or _weigh(setting, i, later, gap[0, 0], cloud, out.jump)
                    if k == skip or later == k + ahead - 1:
                        status = status or show(read, setting, i, later, cloud, later - skip, out)
                    if halted(halt):
                        return
                copy_row(store.memory, 1, 0)
            if status or k == steps:
                break
            if k >= first:
                renew(store, k, digests[i, k])
                status = _move(setting, priors, i, k, cloud)
            status = status or _weigh(setting, i, k, y[i, k], cloud, out.jump)
            if not status and cloud.sums[COLLAPSED] < 0:
                is_checked = (k + 1) % CHECK_EVERY == 0 or k == steps - 1
                if (digests[i, k] and cloud.sums[SIZE] < FEWEST) or (is_checked and has_few_values(store, k)):
                    cloud.sums[COLLAPSED] = k
            if len(history):
                copy(store.memory[0], history[i * steps + k])
            if out.mean and not ahead:
                for row in range(max(k - lag, first), steps if k == steps - 1 else k - lag + 1):
                    status = status or show(read, setting, i, row, cloud, row, out)
            if halted(halt):
                return
        kept.status[i], out.collapsed[i] = status, cloud.sums[COLLAPSED]
        out.loglik[i] = math.nan if status else cloud.sums[LOGLIK]
        keep(store, kept, i)
