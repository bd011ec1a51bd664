"""Tests of whether standardised innovations are independent, normal and of one variance. NaN is a gap."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastest.core.arguments import Values
from fastest.core.errors import warn
from fastest.core.estimate import Estimate
from fastest.core.pickles import stored

MOST_LAGS = 10  # by default, which is also at most a fifth of the innovations


@stored("test")
class Test(NamedTuple):
    statistic: Values
    pvalue: Values


@stored("diagnostics")
class Diagnostics(NamedTuple):
    """A small p-value speaks against the model."""

    ljung_box: Test
    jarque_bera: Test
    heteroscedasticity: Test


def _standardised(innovations: Estimate) -> np.ndarray:
    """(..., sensors, T). Each sensor's is given those before it. A step of the diffuse start has none."""
    e, S = np.array(innovations.mean), np.array(innovations.cov)
    e, S = (e[..., None], S[..., None, None]) if innovations._scalar else (e, S)
    e[(np.isinf(S.diagonal(0, -2, -1)) & ~np.isnan(e)).any(axis=-1)] = np.nan
    S[np.isinf(S)] = 0.0
    for j in range(e.shape[-1]):
        is_used = (S[..., j, j] > 0) & ~np.isnan(e[..., j])
        gain = np.where(is_used[..., None], S[..., j + 1 :, j] / S[..., j, j, None], 0.0)
        e[..., j + 1 :] -= gain * np.nan_to_num(e[..., j, None])
        S[..., j + 1 :, j + 1 :] -= gain[..., None] * S[..., None, j, j + 1 :]
        e[..., j] = np.where(is_used, e[..., j] / np.sqrt(S[..., j, j]), np.nan)
    return np.ascontiguousarray(e.mT)


def _ljung_box(centred: np.ndarray, is_seen: np.ndarray, lags: int | None) -> Test:
    """n (n + 2) Σ r[k]² / pairs[k], where without gaps there are n - k pairs at lag k. A lag with none is left out."""
    from scipy.special import chdtrc

    n = is_seen.sum(axis=-1)
    last = np.clip(n // 5, 1, MOST_LAGS) if lags is None else np.full(n.shape, lags)
    total, freedom = np.zeros(n.shape), np.zeros(n.shape)
    for k in range(1, min(last.max(initial=0) + 1, centred.shape[-1])):
        pairs = (is_seen[..., k:] & is_seen[..., :-k]).sum(axis=-1)
        counts = (pairs > 0) & (k <= last)
        total += np.where(counts, np.vecdot(centred[..., k:], centred[..., :-k]) ** 2 / pairs, 0.0)
        freedom += counts
    statistic = np.where((freedom > 0) & (n > last), n * (n + 2) * total / np.vecdot(centred, centred) ** 2, np.nan)
    return Test(statistic, chdtrc(freedom, statistic))


def _jarque_bera(centred: np.ndarray, n: np.ndarray) -> Test:
    second, third, fourth = ((centred**power).sum(axis=-1) / n for power in (2, 3, 4))
    statistic = n / 6 * (third**2 / second**3 + (fourth / second**2 - 3) ** 2 / 4)
    return Test(statistic, np.exp(-statistic / 2))


def _heteroscedasticity(z: np.ndarray, is_seen: np.ndarray) -> Test:
    """The sum of squares of the last third over that of the first, against both tails of an F law."""
    from scipy.special import fdtr, fdtrc

    n, number = is_seen.sum(axis=-1, keepdims=True), is_seen.cumsum(axis=-1)
    third = np.round(n / 3)
    ratio = np.sum(z**2, axis=-1, where=number > n - third) / np.sum(z**2, axis=-1, where=number <= third)
    h = third[..., 0]
    return Test(ratio, 2 * np.minimum(fdtr(h, h, ratio), fdtrc(h, h, ratio)))


@np.errstate(all="ignore")
def diagnostics(innovations: Estimate, lags: int | None, name: Callable[[int], str]) -> Diagnostics:
    if np.iscomplexobj(innovations.mean):
        raise TypeError("diagnostics is for real models; this one is complex")
    z = _standardised(innovations)
    is_seen, z = ~np.isnan(z), np.where(np.isnan(z), 0.0, z)
    n = is_seen.sum(axis=-1)
    centred = np.where(is_seen, z - (z.sum(axis=-1) / n)[..., None], 0.0)
    tests = _ljung_box(centred, is_seen, lags), _jarque_bera(centred, n), _heteroscedasticity(z, is_seen)
    if (lost := np.isnan(tests).any(axis=(0, 1, -1)).ravel()).any():
        which = f" for {lost.sum():,} of {lost.size:,} series, such as {name(int(lost.argmax()))}" * (n.ndim > 1)
        warn(f"some diagnostics are NaN{which}: the innovations after the diffuse start are too few, or all equal")
    return Diagnostics(*[Test(*[a[..., 0][()] if z.shape[-2] == 1 else a for a in test]) for test in tests])
