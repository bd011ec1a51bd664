"""A system's prior in the form that the filters take: see `kernels.linear.prior`."""

import numpy as np

from fastest.core.parameters import block
from fastest.kernels.base.matrix import IDENTITY
from fastest.kernels.base.path import FEW, table_entry
from fastest.kernels.base.vectors import ALL_LANES, ONE_LANE
from fastest.kernels.linear.prior import scales_floats, split_priors, survey
from fastest.linear.system import System


def _surveyed(system: System) -> tuple[np.ndarray, bool, bool, np.ndarray]:
    """The table that `survey` writes, its two answers, and a workspace."""
    form, n = system.form, system.states
    given = form.F, form.C, form.Q, form.D, system.start.P
    lead = [len(table) for table in given if table.ndim > 3][:1]
    wide = sum(lead) > FEW
    out, work = np.empty((*lead, 1, n + 2, 1)), np.empty(scales_floats(wide, n, system.sensors))
    width = ALL_LANES if wide else ONE_LANE
    is_vague, is_exact = table_entry(survey, 6, width)(width, *given, out, work)
    return out, is_vague, is_exact, work


def _split(P: np.ndarray, surveyed: np.ndarray, work: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The moderate part of P, and a square factor of the rest."""
    P = np.broadcast_to(P, (*surveyed.shape[:-2], *P.shape[-2:])).copy()
    table_entry(split_priors, 3)(surveyed, P, X := np.empty(P.shape), work)
    return P, X


def _has_entries(X: np.ndarray) -> np.ndarray:
    return np.asarray(X.any(axis=tuple(range(X.ndim - 1))))


def vague_states(system: System) -> np.ndarray:
    """The mask of the states that need a column of X for a huge variance, in any trajectory."""
    surveyed, is_vague, _, work = _surveyed(system)
    return _has_entries(_split(system.start.P, surveyed, work)[1]) if is_vague else np.zeros(system.states, bool)


def with_moderate_prior(system: System) -> System:
    """The same model, with huge variances moved from P to X.

    Given δ, the filter of an exact sensor may stay on a solution of the Riccati equation that is not stable, as for an
    MA part that is not invertible. So there P also gets a moderate variance along each column of X.
    """
    if system.form.L is not IDENTITY:
        return system
    surveyed, is_vague, is_exact, work = _surveyed(system)
    P, X, vague = system.start.P, system.diffuse, 0
    if not (is_vague or (is_exact and X is not None)):
        return system
    if is_vague:
        P, huge = _split(P, surveyed, work)
        huge = np.ascontiguousarray(huge[..., _has_entries(huge)])
        vague = huge.shape[-1]
    if is_exact and X is not None:
        size = surveyed[..., :-2, :].mT @ (X * X)
        P = P + X * (surveyed[..., -1:, :] / np.where(size > 0, size, np.inf)) @ X.mT
    if vague:
        X = huge if X is None else block([[X, huge]])
    return system._replace(start=system.start._replace(P=P), diffuse=X, vague=vague)
