"""Checking the points at which searches have converged, beyond the reach of their Hessians.

A point without gradient or curvature may be an inflection, a plateau, or part of a ridge of equal maxima. The Hessian
that differences give there is an artefact of their step, and can look like that of a proper maximum.
"""

from typing import NamedTuple

import numpy as np

from fastest.fitting.searches import TIE, Rotated, Unconstrained, assign, descend, has_converged, rows_of
from fastest.kernels.fitting.bounds import TWO_SIDED, UNBOUNDED
from fastest.kernels.fitting.hessian import FLAT, GAIN_TOLERANCE, PROBE, TARGET_GAIN
from fastest.kernels.fitting.state import AT_BOUND, STALLED, UNDETERMINED, Search

LONGEST = 1e15  # the square of a valley's length, in its widths, beyond which its slope is rounding
TEST_STEP = 0.3  # in standard errors
RUNGS = np.arange(13)  # a scan along an axis takes steps that shrink geometrically, both ways
ROUNDS = 4  # of escaping from a flat point, before a search counts as stalled


def _variances(best: Search) -> np.ndarray:
    return abs(best.C.diagonal(0, 1, 2))


def _is_suspect(function: Unconstrained, series: np.ndarray, best: Search) -> np.ndarray:
    """Whether a direction is flat, or one step in all directions rises far otherwise than the Hessian predicts."""
    deviation = np.sqrt(_variances(best))
    weights = np.where(deviation > 0, (1.5 + np.sin(2.4 * np.arange(best.z.shape[1]))) / deviation, 0.0)
    step = np.vecdot(best.C, weights[:, None])
    length = np.sqrt(np.vecdot(step, weights))[:, None]
    function.choose(series)
    rise = function(best.z + np.where(length > 0, TEST_STEP * step / length, 0.0))[0] - best.scalars["f"]
    ratio = np.where(length[:, 0] > 0, rise / (TEST_STEP**2 / 2), 1.0)
    is_flat = (best.status == UNDETERMINED) | ((deviation > 1) & (function.transform.shape == TWO_SIDED))
    # The probes were fitted to a curvature, which the longer central differences should have found again.
    fitted = PROBE**2 * np.maximum(1.0, 1e-4 * abs(best.scalars["f"]))[:, None]
    is_flat |= (deviation > 0) & (best.h**2 * abs(best.H.diagonal(0, 1, 2)) > 50 * fitted)
    return has_converged(best) & (is_flat.any(axis=1) | ~((ratio > 0.3) & (ratio < 3)))


class Scan(NamedTuple):
    """What is seen along each coordinate, with the others following as the Hessian says. A row for each series."""

    is_flat: np.ndarray  # the coordinates that have no curvature
    is_doubtful: np.ndarray  # those whose standard error reaches far beyond a bend of their valley
    is_lower: np.ndarray  # whether a lower point was seen
    step: np.ndarray  # to that point; or else to one that is nearly level, but far along those coordinates


def _scan(function: Unconstrained, series: np.ndarray, best: Search) -> Scan:
    (count, p), f, is_boxed = best.z.shape, best.scalars["f"], function.transform.shape == TWO_SIDED
    deviation = np.sqrt(_variances(best))
    is_flat = (best.status == UNDETERMINED) | (is_boxed & (deviation > 1e3))
    reach = np.where(is_boxed, 0.7, 4 * np.maximum(abs(best.z), 1.0))  # without a standard error to go by
    axes = np.where(is_flat[..., None], reach[..., None] * np.eye(p), np.nan_to_num(best.C / deviation[..., None]))
    lengths = np.where(is_flat[..., None], 1.6**-RUNGS, 3.0**-RUNGS)
    rise, slope = np.empty((2, count, p, 2, len(RUNGS)))
    function.choose(series.repeat(2 * len(RUNGS)))
    signed = lengths[:, :, None] * np.array([[1.0], [-1.0]])
    for j in range(p):
        points = best.z[:, None] + signed[:, j].reshape(count, -1, 1) * axes[:, j, None]
        values, gradients = function(points.reshape(-1, p))
        rise[:, j] = np.where(values < np.inf, values, np.inf).reshape(count, 2, -1) - f[:, None, None]
        slope[:, j] = np.vecdot(gradients.reshape(count, 2, -1, p), axes[:, j, None, None])
    curvature = ((slope[:, :, 0] - slope[:, :, 1]) / (2 * lengths))[..., -5:]  # 1, if the Hessian is right
    longer, shorter = curvature[..., :-1], abs(curvature[..., 1:])
    is_flat |= ((shorter > 0) & (shorter < longer) & (longer < 0.3)).any(axis=-1)

    is_doubtful = (
        ~is_flat.any(axis=1, keepdims=True)
        & (deviation > 0)
        & (rise[..., 2:5].max(axis=2) > 50 * lengths[..., 2:5] ** 2).any(axis=-1)
    )

    rise, signed, rows = rise.reshape(count, p, -1), signed.reshape(count, p, -1), np.arange(count)
    preferred = rise * np.where(signed > 0, 1.001, 1.0)  # of two mirror images, the positive one
    j, rung = np.divmod(preferred.reshape(count, -1).argmin(axis=1), rise.shape[-1])
    is_lower = rise[rows, j, rung] < -GAIN_TOLERANCE - 1e-13 * abs(f)
    wraps = is_boxed[:, None] & (signed * axes.diagonal(0, 1, 2)[..., None] > 0.5)  # z is periodic between two bounds
    level = np.where((is_flat | is_doubtful)[..., None] & (rise < 0.2) & ~wraps, signed, 0.0).max(axis=-1)
    level[is_doubtful & (best.C[rows, is_doubtful.argmax(axis=1)] < 0)] *= -1  # the axes of one valley must not cancel
    away = np.vecdot(axes.mT, level[:, None])
    step = np.where(is_lower[:, None], signed[rows, j, rung, None] * axes[rows, j], away)
    return Scan(is_flat, is_doubtful, is_lower, step)


def _along_ridge(old: Search, new: Search, scan: Scan) -> np.ndarray:
    """The coordinates in which the search from the scan's step has found another point with the same value."""
    change, moved = abs(new.scalars["f"] - old.scalars["f"]), abs(new.z - old.z)
    is_level = has_converged(new) & (change < GAIN_TOLERANCE / 10)
    # How far apart, in standard errors, two searches may end on one proper minimum.
    error = 10 * np.sqrt(change + old.scalars["gain_left"] + new.scalars["gain_left"] + TARGET_GAIN)[:, None]
    has_stayed = (
        (scan.is_flat | scan.is_doubtful)
        & (moved > np.where(scan.is_flat, 0.03, 0.3) * abs(scan.step))
        & (scan.step != 0)
    )
    differs = has_stayed | (moved > error * np.sqrt(_variances(old)))
    differs &= moved * np.sqrt(abs(old.H.diagonal(0, 1, 2))) > error
    return is_level[:, None] & ((new.status == UNDETERMINED) | (differs & has_stayed.any(axis=1, keepdims=True)))


def escape_flat_points(function: Unconstrained, series: np.ndarray, best: Search, budget: np.ndarray) -> None:
    """Go on from any point that proves not to be a minimum, and mark the coordinates that the data leave free."""

    def mark(rows: np.ndarray, is_free: np.ndarray) -> None:
        best.status[rows] = np.where(is_free & (best.status[rows] != AT_BOUND), UNDETERMINED, best.status[rows])

    rows = np.flatnonzero(_is_suspect(function, series, best))
    for _ in range(ROUNDS):
        if not len(rows):
            return
        scan = _scan(function, series[rows], rows_of(best, rows))
        mark(rows, scan.is_flat)
        if not (again := scan.step.any(axis=1)).any():
            return
        rows, scan = rows[again], Scan(*[field[again] for field in scan])
        old = rows_of(best, rows)
        new = descend(function, series[rows], (old.z + scan.step)[None], budget[rows])
        mark(rows, _along_ridge(old, new, scan))
        is_better = has_converged(new) & (new.scalars["f"] < old.scalars["f"] - TIE)
        moved = np.flatnonzero(scan.is_lower | is_better)
        rows, new = rows[moved], rows_of(new, moved)
        assign(best, rows, new)
        rows = rows[_is_suspect(function, series[rows], new)] if len(rows) else rows
    best.scalars["phase"][rows] = STALLED


def follow_valleys(function: Unconstrained, series: np.ndarray, searches: Search) -> None:
    """Search again along the axes of a valley that seemed flat, as that of a mean beside the calendar year does.

    The result is kept if it confirms the first. A valley that bends looks far steeper along a straight line.
    """
    ended, is_open = np.flatnonzero(has_converged(searches)), function.transform.shape == UNBOUNDED
    (at,), (p,) = is_open.nonzero(), is_open.shape
    flat, curvatures = searches.status[ended][:, at] == UNDETERMINED, abs(searches.H[ended][:, at, at])
    if not (chosen := (flat.sum(axis=1) > 1) & (curvatures > 0).all(axis=1)).any():
        return
    ended, flat, units = ended[chosen], flat[chosen], curvatures[chosen, None] ** -0.5
    H = searches.H[np.ix_(ended, at, at)] * units * units.mT
    values, vectors = np.linalg.eigh((H + H.mT) / 2)
    axes, origin = np.tile(np.eye(p), (len(ended), 1, 1)), searches.z[ended] * is_open
    axes[:, at[:, None], at] = vectors.mT * units / np.sqrt(np.maximum(abs(values), 1 / LONGEST))[..., None]
    rotated, w = Rotated(function, series[ended], origin, axes), searches.z[None, ended] - origin
    again = descend(rotated, np.arange(len(ended)), w, np.full(len(ended), 20 * p))
    C = axes.mT @ again.C @ axes
    length = C[:, at, at] / units[:, 0] ** 2
    kept = (~flat | ((length > 0.01 / FLAT) & (length < LONGEST))).all(axis=1) & has_converged(again)
    kept &= (again.status[:, at] != UNDETERMINED).all(axis=1)
    z = origin + (again.z[:, None] @ axes)[:, 0]
    for field, new in ((searches.z, z), (searches.C, C), (searches.status, again.status)):
        field[ended[kept]] = new[kept]
