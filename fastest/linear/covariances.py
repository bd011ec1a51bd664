"""The error covariances of each estimator, from a planner.

Each function returns the plan that the means need. It writes the covariances to `out` unless that is None.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from fastest.core.errors import EstimationError
from fastest.kernels.base.matrix import IDENTITY, ZERO
from fastest.kernels.base.path import step_count, unpack, window
from fastest.kernels.linear import smoothed
from fastest.kernels.linear.chain import Link
from fastest.kernels.linear.factor import CANCELLED
from fastest.kernels.linear.form import Uncertainty
from fastest.kernels.linear.project import move_cov, move_factor, project, read_cov
from fastest.linear.planner import Planned, Planner, Wants, impossible

Out = np.ndarray | None


def _mark_infinite(cov: np.ndarray, R: np.ndarray) -> None:
    """Add κ R Rᵀ, κ → ∞, to the first rows of `cov`."""
    R = R / np.maximum(abs(R).max(axis=-1, keepdims=True), np.finfo(float).tiny)
    part = R @ R.mT
    infinite = abs(part) > CANCELLED * (abs(R) @ abs(R).mT)
    np.copyto(cov[..., : step_count(R), :, :], np.copysign(np.inf, part), where=infinite)


def _mark_unseen(planner: Planner, planned: Planned, cov: np.ndarray, steps: np.ndarray, until: np.ndarray) -> None:
    """Mark what is still diffuse in row i of `cov`: the error of `steps[i]` given the data to `until[i]`."""
    R, unseen = (unpack(table, planner.count or 1) for table in (planned.states.R, planned.states.unseen))
    rows = np.searchsorted(steps, step_count(R))
    R, unseen = R.take(steps[:rows], axis=-3), unseen.take(until[:rows] + 1, axis=-3, mode="clip")
    left = R @ unseen
    _mark_infinite(cov, np.where(abs(left) > CANCELLED * (abs(R) @ abs(unseen)), left, 0.0))


def expand(table: np.ndarray, out: np.ndarray) -> np.ndarray:
    """Copy a table that may have settled early into all the steps of `out`."""
    table, rows = unpack(table, len(out)), step_count(table)
    if not np.may_share_memory(table, out):
        out[..., :rows, :, :] = table
    out[..., rows:, :, :] = table[..., -1:, :, :].copy()
    return out


def require_finite(table: np.ndarray, first: int, what: str, cause: str = "the model is unstable") -> None:
    if not np.isfinite(table).all():
        bad = ~np.isfinite(table).all(axis=(0, 2, 3) if table.ndim == 4 else (1, 2))
        raise EstimationError(f"{what} overflows at step {first + np.argmax(bad)}: {cause}")


def filtered(planner: Planner, out: Out) -> Planned:
    planned = planner.plan(
        Wants(M=True, filtered=out is not None, predicted=out is not None and planner.is_diffuse), out
    )
    if out is not None:
        expand(planned.plan.filtered, out)
        if planned.is_diffuse:
            _mark_unseen(planner, planned, out, np.arange(planner.steps), np.arange(planner.steps))
    return planned


def project_cov(
    planner: Planner, first: int, states: Uncertainty, ahead: int, observations: bool, out: np.ndarray
) -> None:
    """Predict from `states`, whose row 0 is step `first`."""
    form = window(planner.system.form, first)
    L, Z = (form.C, form.D) if observations else (form.L, form.Z)
    planner.path.run(project, (move_cov, form.F, form.Q), (read_cov, L, Z), states.P, ahead, out)
    require_finite(out, planner.first + first, "the error covariance")
    if states.R is not ZERO:
        rows = min(step_count(out), step_count(states.R) + ahead)
        R = np.empty((*out.shape[:-3], rows, out.shape[-1], planner.system.states))
        planner.path.run(project, (move_factor, form.F, ZERO), (move_factor, L, ZERO), states.R, ahead, R)
        _mark_infinite(out, R)


def predicted(planner: Planner, out: Out, ahead: int, observations: bool) -> Planned:
    planned = planner.plan(Wants(predicted=out is not None))
    if out is not None:
        project_cov(planner, 0, planned.states, ahead, observations, out)
    return planned


def forecast(planner: Planner, out: Out, observations: bool) -> Planned:
    planned = planner.plan(Wants())
    if out is not None:
        project_cov(planner, planner.steps, planned.end, step_count(out), observations, out)
    return planned


def _smoothing(planner: Planner, first: int, has_cov: bool, run: Callable[[Planned, Any], int]) -> Planned:
    """Plan a smoother and `run` its kernel: with the backward chain only if it cannot do without."""
    chained = planner.is_diffuse
    while True:
        planned = planner.plan(Wants(M=True, hindsight=True, filtered=has_cov, predicted=chained))
        status = run(planned, planner.chain(planned) if chained else ZERO)
        if status >= 0:
            raise impossible(planner.first + first + status, "error")
        if status == smoothed.ACCURATE or chained or planner.system.form.L is not IDENTITY:
            return planned
        chained = True


def lagged(planner: Planner, out: Out, lag: int) -> Planned:
    def run(planned: Planned, chain: Link) -> int:
        if out is None or not planner.steps:
            return smoothed.ACCURATE
        form, plan = planner.system.form, planned.plan
        return planner.path.run(smoothed.lagged_cov, form.C, form.Z, plan.hindsight, plan.filtered, chain, lag, out)

    planned = _smoothing(planner, 0, out is not None, run)
    if out is not None and planned.is_diffuse:
        steps = np.arange(planner.steps)
        _mark_unseen(planner, planned, out, steps, steps + lag)
    return planned


def fixed_point(planner: Planner, out: Out, at: int, earlier: Out = None) -> tuple[Planned, np.ndarray, np.ndarray]:
    """Also returns the gains of the innovations from step `at` on, and what a later segment needs as `earlier`."""
    form, rows, n = planner.system.form, planner.steps - at, planner.system.targets
    gains, X = planner.table(rows, n, planner.system.sensors), planner.table(1, n, planner.system.states)
    cov = np.empty((0, n, n) if planner.count is None else (planner.count, 0, n, n)) if out is None else out

    def run(planned: Planned, chain: Link) -> int:
        X[...] = window(planned.plan.hindsight.N, at, at + 1) if earlier is None else earlier
        Z = form.Z if earlier is None else ZERO  # a later segment does not know the errors, so it cannot check them
        tables = window((form.C, Z, planned.plan.hindsight, planned.plan.filtered, chain), at)
        status = planner.path.run(smoothed.fixed_point_cov, *tables, X, gains, cov)
        return smoothed.ACCURATE if out is None and status == smoothed.CANCELLED else status

    planned = _smoothing(planner, at, True, run)
    if out is not None and planned.is_diffuse:
        _mark_unseen(planner, planned, out, np.full(rows, at), np.arange(at, planner.steps))
    return planned, gains, X
