"""The error covariances of each estimator, from a planner.

Each function returns the plan that the means need. It writes the covariances to `out` unless that is None.
"""

from collections.abc import Callable

import numpy as np

from fastest.core.errors import EstimationError
from fastest.kernels.base.matrix import IDENTITY, ZERO
from fastest.kernels.base.path import step_count, unpack, window
from fastest.kernels.linear import smoothed
from fastest.kernels.linear.chain import Link
from fastest.kernels.linear.project import move_cov, project, read_cov
from fastest.kernels.linear.riccati import Uncertainty
from fastest.linear.planner import Planned, Planner, Wants, impossible

Out = np.ndarray | None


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
    planned = planner.plan(Wants(M=True, filtered=out is not None), out)
    if out is not None:
        expand(planned.plan.filtered, out)
    return planned


def project_cov(
    planner: Planner, first: int, states: Uncertainty, ahead: int, observations: bool, out: np.ndarray
) -> None:
    """Predict from `states`, whose row 0 is step `first`."""
    form = window(planner.system.form, first)
    L, Z = (form.C, form.D) if observations else (form.L, form.Z)
    planner.path.run(project, (move_cov, form.F, form.Q), (read_cov, L, Z), states.P, ahead, out)
    require_finite(out, planner.first + first, "the error covariance")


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


def _smoothing(planner: Planner, first: int, has_cov: bool, run: Callable[[Planned, Link], int]) -> Planned:
    """Plan a smoother and `run` its kernel: with the backward chain only if it cannot do without."""
    chained = False
    while True:
        planned = planner.plan(Wants(M=True, smoother_gains=True, filtered=has_cov, predicted=chained))
        status = run(planned, planner.chain(planned) if chained else ZERO)
        if status >= 0:
            raise impossible(planner.first + first + status, "error")
        if status == smoothed.ACCURATE or chained or planner.system.form.L is not IDENTITY:
            return planned
        chained = True


def lagged(planner: Planner, out: Out, lag: int) -> Planned:
    N = planner.system.states
    Lam = np.empty((1, N, N) if planner.count is None else (planner.count, 1, N, N))

    def run(planned: Planned, chain: Link) -> int:
        if out is None or not planner.steps:
            return smoothed.ACCURATE
        form, plan = planner.system.form, planned.plan
        return planner.path.run(
            smoothed.lagged_cov, form.C, form.Z, plan.smoother_gains, plan.filtered, chain, lag, out, Lam
        )

    return _smoothing(planner, 0, out is not None, run)._replace(Lam=Lam)


def fixed_point(planner: Planner, out: Out, at: int, earlier: Out = None) -> tuple[Planned, np.ndarray, np.ndarray]:
    """Also returns the gains of the innovations from step `at` on, and what a later segment needs as `earlier`."""
    form, rows, n = planner.system.form, planner.steps - at, planner.system.targets
    gains, X = planner.table(rows, n, planner.system.sensors), planner.table(1, n, planner.system.states)
    cov = np.empty((0, n, n) if planner.count is None else (planner.count, 0, n, n)) if out is None else out

    def run(planned: Planned, chain: Link) -> int:
        X[...] = window(planned.plan.smoother_gains.N, at, at + 1) if earlier is None else earlier
        Z = form.Z if earlier is None else ZERO  # a later segment does not know the errors, so it cannot check them
        tables = window((form.C, Z, planned.plan.smoother_gains, planned.plan.filtered, chain), at)
        status = planner.path.run(smoothed.fixed_point_cov, *tables, X, gains, cov)
        return smoothed.ACCURATE if out is None and status == smoothed.CANCELLED else status

    planned = _smoothing(planner, at, True, run)
    return planned, gains, X
