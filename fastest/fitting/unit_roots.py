"""How often to difference each of many series, (series, T). NaN is a gap."""

import numpy as np

from fastest.fitting.moments import cycles, differenced, mean_square, rough_variance
from fastest.kernels.base.matrix import EPSILON

STRONG_SEASON = 0.64  # Wang, Smith and Hyndman's measure, with the threshold of R's package forecast
KPSS_LIMIT = 0.463  # the 5% point of the test of a constant level
SEASON_WINDOW = 11  # periods
MOST_DIFFERENCES = 2


def _loess(a: np.ndarray, window: int, is_linear: bool) -> np.ndarray:
    """Along axis 1: the constant or the line that fits about each step, with tricube weights."""
    from scipy.ndimage import correlate1d

    lags = np.arange(-(half := window // 2), half + 1)
    weights, is_seen = (1 - abs(lags / (half + 1)) ** 3) ** 3, a == a
    n0, n1, n2 = (correlate1d(is_seen * 1.0, weights * lags**j, 1, mode="constant") for j in range(3))
    s0, s1 = (correlate1d(np.where(is_seen, a, 0.0), weights * lags**j, 1, mode="constant") for j in range(2))
    spread = n0 * n2 - n1 * n1
    return np.where(is_linear & (spread > 1e-9 * n0 * n2), (s0 * n2 - s1 * n1) / spread, s0 / n0)


def seasonal_strength(y: np.ndarray, period: int) -> np.ndarray:
    """The share of the variance about the trend that the season explains, in a decomposition by loess, as in STL."""
    window = round(1.5 * period / (1 - 1.5 / SEASON_WINDOW)) | 1
    trend = _loess(y, 2 * window + 1, True)
    for _ in range(2):
        phases = _loess(cycles(y - trend, period), SEASON_WINDOW, False)
        season = np.where(y == y, phases.reshape(len(y), -1)[:, : y.shape[1]], np.nan)
        season -= _loess(season, 2 * window + 1, True)
        trend = _loess(y - season, window, True)
    return 1 - rough_variance(y - trend - season) / rough_variance(y - trend)


def kpss(y: np.ndarray) -> np.ndarray:
    """The statistic of Kwiatkowski, Phillips, Schmidt and Shin, with Bartlett's weights on 3 √n / 13 lags."""
    is_seen = y == y
    n = is_seen.sum(axis=1)
    e, lags = np.nan_to_num(y - np.nansum(y, axis=1, keepdims=True) / n[:, None]), np.floor(3 * np.sqrt(n) / 13)
    variance = np.vecdot(e, e)
    for lag in range(1, int(lags.max(initial=0)) + 1):
        variance += 2 * np.maximum(1 - lag / (lags + 1), 0) * np.vecdot(e[:, lag:], e[:, :-lag])
    return mean_square(np.where(is_seen, e.cumsum(axis=1), np.nan)) / variance


def is_flat(w: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Whether w, which was made from y, is constant but for rounding."""
    spread = np.fmax.reduce(w, axis=1, initial=-np.inf) - np.fmin.reduce(w, axis=1, initial=np.inf)
    return spread <= 64 * EPSILON * np.fmax.reduce(abs(y), axis=1, initial=0.0)


@np.errstate(all="ignore")
def differences(y: np.ndarray, period: int, least: int) -> tuple[np.ndarray, np.ndarray]:
    """d and D for each series. No difference is taken that would leave fewer than `least` values."""

    def leaves_enough(w: np.ndarray, lag: int) -> np.ndarray:
        return np.isfinite(differenced(w, [lag])).sum(axis=1) >= max(least, lag + 1)

    def once(w: np.ndarray, lag: int, where: np.ndarray) -> np.ndarray:
        return np.where(where[:, None], np.pad(differenced(w, [lag]), ((0, 0), (lag, 0)), constant_values=np.nan), w)

    d, D, w = np.zeros(len(y), int), np.zeros(len(y), bool), y
    if period > 1 and (D := leaves_enough(y, period) & ~is_flat(differenced(y, [1]), y)).any():
        D[D] = seasonal_strength(y[D], period) > STRONG_SEASON
        w = once(y, period, D)
    for done in range(MOST_DIFFERENCES):
        if (more := (d == done) & leaves_enough(w, 1) & ~is_flat(w, y) & (kpss(w) > KPSS_LIMIT)).any():
            d, w = d + more, once(w, 1, more)
    return d, D.astype(int)
