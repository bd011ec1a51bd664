"""Rough estimates for many series at once, from which searches start. NaN is a gap."""

import numpy as np


def differenced(a: np.ndarray, lags: list[int]) -> np.ndarray:
    """Along axis 1."""
    for lag in lags:
        a = a[:, lag:] - a[:, : max(a.shape[1] - lag, 0)]
    return a


def mean_square(a: np.ndarray) -> np.ndarray:
    filled = np.where(np.isnan(a), 0.0, a)
    return np.vecdot(filled, filled) / (a == a).sum(axis=1)


def rough_variance(y: np.ndarray) -> np.ndarray:
    """For series with so many gaps that no difference is left."""
    return mean_square(y - np.nansum(y, axis=1, keepdims=True) / (y == y).sum(axis=1, keepdims=True))


def lagged(a: np.ndarray, lags: list[int]) -> np.ndarray:
    """(series, lags, T), with zeros for gaps and before the start."""
    out, filled = np.zeros((len(a), len(lags), a.shape[1])), np.where(np.isnan(a), 0.0, a)
    for i, lag in enumerate(lags):
        out[:, i, lag:] = filled[:, : max(a.shape[1] - lag, 0)]
    return out


def regress(y: np.ndarray, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients of the rows of X, (series or 1, regressors, T), and the residuals."""
    if not X.shape[1]:
        return np.zeros((len(y), 0)), y
    seen = y == y
    X = X * seen[:, None]
    gram = X @ X.mT
    scale = 1 / np.sqrt(gram.diagonal(0, 1, 2))[..., None]
    scale[~np.isfinite(scale)] = 0.0
    correlations = np.nan_to_num(gram * scale * scale.mT) + 1e-12 * np.eye(X.shape[1])  # collinear ones share
    coefficients = scale * np.linalg.solve(correlations, scale * (X @ np.where(seen, y, 0.0)[..., None]))
    return coefficients[..., 0], y - (coefficients.mT @ X)[:, 0]


def lengths_of(y: np.ndarray) -> np.ndarray:
    """The steps of each series, up to its last observation."""
    return ((y == y) * np.arange(1, y.shape[1] + 1)).max(axis=1, initial=0)


def cycles(y: np.ndarray, period: int) -> np.ndarray:
    """(series, cycles, period). The last cycle ends in NaN."""
    return np.pad(y, ((0, 0), (0, -y.shape[1] % period)), constant_values=np.nan).reshape(len(y), -1, period)


def has_gaps(y: np.ndarray) -> np.ndarray:
    """Whether each series has any between two observations."""
    is_seen = y == y
    return is_seen[:, :1].sum(axis=1) + (is_seen[:, 1:] > is_seen[:, :-1]).sum(axis=1) > 1


def left_aligned(y: np.ndarray, u: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray | None]:
    """With the gaps before each series' first observation moved to its end. u is (series or 1, T, inputs)."""
    if not y.size or not (first := (y == y).argmax(axis=1)).any():
        return y, u
    steps = (np.arange(y.shape[1]) + first[:, None]) % y.shape[1]
    return np.take_along_axis(y, steps, 1), None if u is None else np.take_along_axis(u, steps[..., None], 1)
