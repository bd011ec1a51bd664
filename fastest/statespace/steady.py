"""The limits of a constant model's filter."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from fastest.core.arguments import Values
from fastest.core.errors import EstimationError
from fastest.core.parameters import first_of
from fastest.core.pickles import stored
from fastest.core.requests import Forecast
from fastest.core.sizes import Sizes, shaped_covariances
from fastest.kernels.base.path import select
from fastest.kernels.linear.riccati import Uncertainty
from fastest.linear.diffuse_phase import DiffusePhase
from fastest.linear.limit import DOUBLINGS, ROUNDS, limit
from fastest.linear.planner import Planned, Planner, Wants
from fastest.linear.system import System
from fastest.statespace import hidden

# A variance that falls like 1/k cancels in one long round. Rounds that grow slowly each lose little of it.
GRADUAL = (*range(1, DOUBLINGS), DOUBLINGS)
SAME = 1e-6


@stored("steady state")
class SteadyState(NamedTuple):
    gain: Values
    predicted_cov: Values
    filtered_cov: Values


class _Limit(NamedTuple):
    P: np.ndarray
    used: np.ndarray  # the mask of the sensors that the others do not determine
    settled: np.ndarray
    stable: np.ndarray
    size: np.ndarray  # the deviations early in the recursion


def _plan(system: System, start: Uncertainty, used: np.ndarray, steps: int, wants: Wants) -> Planned:
    y = np.repeat(np.where(used, 0.0, np.nan), steps, axis=1)
    planner = Planner(system._replace(start=start), y, len(y), system.planning_path(1))
    return planner.run(lambda planner: planner.plan(wants))


def _settle(system: System, start: Uncertainty, count: int, rounds: Iterable[int] = ROUNDS) -> _Limit:
    """Follow the recursion from `start`. After a step for each state, no more sensors drop out."""
    used = np.ones((count, 1, system.sensors, 1), bool)
    planned = _plan(system, start, used, system.states + 1, Wants(density=True))
    used, form = planned.plan.density.w[:, -1:] > 0, system.form
    D = np.where(used & used.mT, form.D, np.eye(system.sensors))
    form = form._replace(C=form.C * used, D=D, W=form.W * used.mT)
    P, settled, stable = limit(form, planned.end.P, rounds)
    size = np.sqrt(abs(np.diagonal(planned.end.P, axis1=-2, axis2=-1)))[..., None]
    return _Limit(P, used, settled & ~np.isnan(P[:, 0, 0, 0]), stable, size)


def _past_the_prior(system: System, count: int) -> tuple[Uncertainty, np.ndarray]:
    """A finite uncertainty to go on from, and the mask of the trajectories in which a part stays diffuse."""
    if system.diffuse is None:
        return system.start, np.zeros(count, bool)
    n, steps = system.states, system.states + 1
    mean, P = np.empty((count, 1, n, 1)), np.empty((count, 1, n, n))
    DiffusePhase.of(system, count).run(Forecast(1), system, np.zeros((count, steps, system.sensors, 1)), (mean, P), 0)
    unseen = np.isinf(P).any(axis=(1, 2, 3), keepdims=True)
    return system.start._replace(P=np.where(unseen, 0.0, P)), unseen.ravel()


def _limit(system: System, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From a known state the covariance rises to its least limit. If that is stable, every prior leads to it."""
    known = Uncertainty(np.zeros((1, system.states, system.states)), system.start.X)
    P, used, found, stable, _ = _settle(system, known, count)
    if len(rows := np.flatnonzero(found & ~stable)):
        part = select(system, rows)
        start, unseen = _past_the_prior(part, len(rows))
        own = _settle(part, start, len(rows), rounds=GRADUAL)
        own.P[unseen], own.settled[unseen] = np.nan, False
        with np.errstate(invalid="ignore"):
            close = (abs(own.P - P[rows]) <= SAME * own.size * own.size.mT).all(axis=(1, 2, 3))
        other = ~close | (own.settled & own.stable)
        rows = rows[other]
        P[rows], used[rows], found[rows] = own.P[other], own.used[other], own.settled[other]
    return P, used, found


def _plainly_unsettled(system: System) -> bool:
    """Of the first trajectory."""
    F, C, Q, _, W, P0 = map(first_of, (*system.form[:5], system.start.P))
    X = system.diffuse
    return any(
        (hidden.feeds(Q, mode) and not W.any())
        or (hidden.feeds(P0, mode) and abs(mode.value) > 1 + hidden.PLAINLY)
        or (X is not None and hidden.feeds(first_of(X @ X.mT), mode))
        or hidden.turns_forever(F, Q, P0, mode)
        for mode in hidden.lasting_modes(F, C)
    )


def _no_limit(trajectory: int, is_batch: bool) -> EstimationError:
    which = f" in trajectory {trajectory}" * is_batch
    return EstimationError(
        f"the error covariance has no limit{which}: a part of the state that does not decay is not observed"
    )


def steady_state(system: System, sizes: Sizes, trajectories: int | None) -> SteadyState:
    lead = () if trajectories is None else (trajectories,)
    if trajectories != 0 and _plainly_unsettled(system):
        raise _no_limit(0, bool(lead))
    P, used, found = _limit(system, *(lead or [1]))
    if not found.all():
        raise _no_limit(int(np.argmin(found)), bool(lead))
    diagonal = np.arange(system.states)
    P[..., diagonal, diagonal] = P[..., diagonal, diagonal].clip(0.0)
    plan = _plan(system, Uncertainty(P, system.start.X), used, 1, Wants(M=True, filtered=True)).plan
    axis = sizes.axis()
    covs = [
        shaped_covariances(a, lead, axis, sizes.is_complex)[0].reshape((*lead, *axis, *axis))[()]
        for a in (P, plan.filtered)
    ]
    return SteadyState(sizes.gain(plan.gains.M.reshape(*lead, system.states, system.sensors))[()], *covs)
