"""Where the searches for an ARMA model start, for many series at once.

The first start is Hannan and Rissanen's: a regression on the lagged series and on the shocks of a long autoregression.

A model with both AR and MA terms holds every smaller one times a factor that cancels, and near such a factor its
likelihood often has further maxima: a pair of roots that nearly cancel makes a narrow peak or dip in the spectrum.
So the other starts are smaller models times such pairs: at the frequencies 0 and π, and where the periodogram of the
smaller model's residuals has its strongest peak and its deepest dip.
"""

import functools
from typing import NamedTuple

import numpy as np

from fastest.fitting.moments import lagged, mean_square, regress
from fastest.fitting.region import to_partial
from fastest.kernels.steps.arma import from_partial

LARGEST_START = 0.95  # of a partial autocorrelation from the regression
# The inverse roots (AR, MA) of the real pairs, and the moduli of those of the complex pairs.
REAL_PAIRS = [(0.9, 0.99), (-0.9, -0.8)]
COMPLEX_PAIRS = [(0.95, 0.8), (0.7, 0.98)]
FREQUENCIES = np.pi * (np.arange(48) + 0.5) / 48
CLEAR_LOSS = 15.0  # a smaller model that loses so much log-likelihood is not made good by roots that nearly cancel


class Arma(NamedTuple):
    """A row for each series. A variance of NaN says that this series does without the start."""

    ar: np.ndarray
    ma: np.ndarray
    sar: np.ndarray
    sma: np.ndarray
    variance: np.ndarray


def _stable(c: np.ndarray) -> np.ndarray:
    """AR coefficients near these, with roots well outside the circle."""
    return np.transpose(from_partial(to_partial(c.T, LARGEST_START))) if c.shape[1] else c


def _convolved(c: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """The coefficients after the leading 1, of the product of two polynomials that are given in that way."""
    out = np.zeros((len(c), c.shape[1] + factor.shape[1]))
    out[:, : c.shape[1]] = c
    out[:, : factor.shape[1]] += factor
    for j in range(factor.shape[1]):
        out[:, j + 1 : j + 1 + c.shape[1]] += factor[:, j, None] * c
    return out


def _times(model: Arma, ar: np.ndarray, ma: np.ndarray) -> Arma:
    return model._replace(ar=-_convolved(-model.ar, ar), ma=_convolved(model.ma, ma))


def _conjugate_roots(modulus: float, frequency: np.ndarray) -> np.ndarray:
    return np.column_stack([-2 * modulus * np.cos(frequency), np.full(len(frequency), modulus**2)])


@functools.lru_cache(maxsize=8)
def _gains(length: int, ar: float, ma: float) -> np.ndarray:
    """For a pair at each of FREQUENCIES, what it multiplies a periodogram of this length by."""
    lags = np.exp(-2j * np.pi * np.fft.rfftfreq(length)) ** np.array([[1], [2]])
    top, bottom = (abs(1 + _conjugate_roots(modulus, FREQUENCIES) @ lags) ** 2 for modulus in (ar, ma))
    top[:, [0, -1]] /= 2  # the other ordinates stand for two frequencies each
    return top / bottom


def _complex_pairs(smaller: Arma, residuals: np.ndarray) -> list[Arma]:
    """Each at the frequency where it leaves the least variance."""
    length, found = 2 * residuals.shape[1] + 128, []
    periodogram = abs(np.fft.rfft(np.nan_to_num(residuals / np.sqrt(smaller.variance[:, None])), length)) ** 2
    for ar, ma in COMPLEX_PAIRS:
        best = FREQUENCIES[np.vecdot(periodogram[:, None], _gains(length, ar, ma)).argmin(axis=1)]
        found.append(_times(smaller, _conjugate_roots(ar, best), _conjugate_roots(ma, best)))
    return found


def arma_starts(w: np.ndarray, variance: np.ndarray, orders: tuple[int, int, int, int], period: int) -> list[Arma]:
    """For the series w, with no mean and this variance, and the orders (p, q, P, Q)."""
    p, q, P, Q = orders
    white = Arma._make([*(np.zeros((len(w), order)) for order in orders), variance])
    if not any(orders):
        return [white]
    near, seasons = list(range(1, p + 2 * q + 1)), [period * (j + 1) for j in range(P + 2 * Q)]
    shocks = regress(w, lagged(w, sorted({*near, *seasons})))[1] if q + Q else w

    def regression(p: int, q: int) -> tuple[Arma, np.ndarray]:
        terms = (w, near[:p]), (shocks, near[:q]), (w, seasons[:P]), (shocks, seasons[:Q])
        c, residuals = regress(w, np.concatenate([lagged(*term) for term in terms], axis=1))
        ar, ma, sar, sma = c[:, :p], c[:, p : p + q], c[:, p + q : p + q + P], c[:, p + q + P :]
        left = mean_square(residuals)
        left = np.where(left > 1e-6 * variance, left, variance)
        return Arma(_stable(ar), -_stable(-ma), _stable(sar), -_stable(-sma), left), residuals

    starts = [regression(p, q)[0], *[white] * bool(q + Q)]
    if not (p and q):
        return starts

    def unless_ruled_out(start: Arma) -> Arma:
        loss = (w == w).sum(axis=1) / 2 * np.log(start.variance / starts[0].variance)
        return start._replace(variance=np.where(loss < CLEAR_LOSS, start.variance, np.nan))

    smaller = unless_ruled_out(regression(p - 1, q - 1)[0])
    starts += [_times(smaller, np.array([[-ar]]), np.array([[-ma]])) for ar, ma in REAL_PAIRS]
    if p > 1 and q > 1:
        starts += _complex_pairs(*regression(p - 2, q - 2))
    elif q > 1:  # MA roots alone, for the dip at a low frequency that differencing too often leaves
        smaller = unless_ruled_out(regression(p, q - 2)[0])
        starts.append(_times(smaller, np.zeros((1, 0)), _conjugate_roots(0.95, np.array([0.4]))))
    return starts
