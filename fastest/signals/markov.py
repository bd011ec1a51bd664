"""Signals that are Markov, or widely linear Markov, of some order."""

import dataclasses
from typing import NamedTuple

import numpy as np

from fastest.core import complexes
from fastest.core.arguments import Arguments, Numbers, frozen, integer, require_function, sample_times
from fastest.core.errors import refusing_overflow
from fastest.core.evaluate import OfTime, evaluate
from fastest.core.pickles import stored
from fastest.core.sizes import Sizes
from fastest.kernels.linear.factor import ZERO_PIVOT
from fastest.kernels.linear.form import Form
from fastest.kernels.linear.riccati import NEGATIVE, Uncertainty
from fastest.linear.system import System
from fastest.signals.covariance import Covariance, Part
from fastest.signals.processes import Output
from fastest.signals.regression import projection
from fastest.statespace import raising
from fastest.statespace.model import StateSpace

HIGHEST_FOUND = 8
HIGHEST_CHECKED = 64
ALL_PAIRS = 1024  # with more times than this, the property is tested at the short lags and a spread of long ones


@stored("markov")
@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Markov(Covariance):
    """A covariance with its `order`, and noise-free `forward` and `backward` models whose y is the signal."""

    order: int
    forward: StateSpace
    backward: StateSpace


class _LaggedCovariances(NamedTuple):
    """The real covariances Cov(z[k], z[k - lag]) at chosen lags; zero where k < lag."""

    lags: np.ndarray
    table: np.ndarray

    def __call__(self, back: int, lag: Numbers) -> np.ndarray:
        """Cov(z[k - back], z[k - back - lag]) for every k."""
        chosen = np.roll(self.table[:, np.searchsorted(self.lags, lag)], back, axis=0)
        chosen[:back] = 0.0
        return chosen

    def reversed(self) -> "_LaggedCovariances":
        steps = len(self.table)
        later = steps - 1 - np.arange(steps)[:, None] + self.lags
        table = self.table[np.minimum(later, steps - 1), np.arange(len(self.lags))].mT
        return _LaggedCovariances(self.lags, table * (later < steps)[..., None, None])


def _lagged_covariances(functions: Arguments, times: np.ndarray, lags: np.ndarray) -> tuple[_LaggedCovariances, bool]:
    k, j = np.nonzero(np.arange(len(times))[:, None] >= lags)
    values = [evaluate(name, function, times[k], times[k - lags[j]]) for name, function in functions.items()]
    for name, value in zip(functions, values, strict=True):
        if value.ndim != 1:
            raise ValueError(f"{name} must return one number, for a scalar signal; got shape {value.shape[1:]}")
        if not np.isfinite(value).all():
            raise ValueError(f"{name} must be finite; it is not at t = {times[k[np.argmin(np.isfinite(value))]]}")
    is_complex = len(values) > 1 or np.iscomplexobj(values[0])
    table = np.zeros((len(times), len(lags), 1 + is_complex, 1 + is_complex))
    matrices = [value[:, None, None] for value in values]
    table[k, j] = complexes.lower_cov(*matrices) if is_complex else matrices[0]
    variance = table[:, 0]
    excess = np.maximum(-np.linalg.eigvalsh(variance)[:, 0], abs(variance - variance.mT).max(axis=(1, 2)))
    if (bad := excess > NEGATIVE * abs(variance).max(axis=(1, 2))).any():
        raise ValueError(f"r(t, t) must be real, and at least 0 and |pseudo(t, t)|; it is not at t = {times[bad][0]}")
    return _LaggedCovariances(lags, table), is_complex


def _regression(K: _LaggedCovariances, order: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The projection of each z[k] on the `order` samples before it, its error covariance, and the deviations."""
    back = range(1, order + 1)
    V = np.block([[K(i, j - i) if i <= j else K(j, i - j).mT for j in back] for i in back])
    cross = np.concatenate([K(0, i) for i in back], axis=-1)
    sizes = np.sqrt(np.stack([np.trace(K(i, 0), axis1=1, axis2=2) for i in range(order + 1)], axis=1))
    A = projection(cross, V, sizes[:, 1:].repeat(K.table.shape[-1], axis=1))
    return A, K(0, 0) - A @ cross.mT, sizes


def _first_violation(K: _LaggedCovariances, order: int, tested: np.ndarray, times: np.ndarray) -> float | None:
    """The first time at which the residual of the regression on `order` samples correlates with an earlier one."""
    A, rest, sizes = _regression(K, order)
    coefficients = np.split(A, order, axis=-1)
    terms = sizes[:, 0] + sum(abs(a).max(axis=(1, 2)) * sizes[:, i + 1] for i, a in enumerate(coefficients))
    if (bad := np.linalg.eigvalsh(rest)[:, 0] < -NEGATIVE * terms**2).any():
        raise ValueError(f"r is the covariance of no process: an error variance is negative at t = {times[bad][0]}")
    lags = tested[tested > order]
    left = K(0, lags) - sum(a[:, None] @ K(i + 1, lags - i - 1) for i, a in enumerate(coefficients))
    earlier = sizes[np.maximum(np.arange(len(times))[:, None] - lags, 0), 0]
    allowed = NEGATIVE * np.sqrt(abs(np.trace(rest, axis1=1, axis2=2))) + 10 * ZERO_PIVOT * terms
    bad = (abs(left).max(axis=(2, 3)) > allowed[:, None] * earlier).any(axis=1)
    return times[bad][0] if bad.any() else None


def _model(K: _LaggedCovariances, order: int, is_complex: bool) -> StateSpace:
    """The state is the last `order` samples, newest first."""
    (A, rest, sizes), d = _regression(K, order), K.table.shape[-1]
    H, origin = np.eye(d, d * order)[None], np.zeros((1, d * order, 1))
    F, Q = H.mT @ A + np.eye(d * order, k=-d), H.mT @ raising.tidied(rest, sizes[:, :1, None] ** 2 * np.eye(d)) @ H
    form = Form(F[1:], H, Q[1:], np.zeros((1, d, d)), None)
    system = System(form, origin, np.zeros((1, d, 1)), origin, Uncertainty(Q[:1]))
    return StateSpace(**raising.arguments(system, Sizes(order, 1, order == 1, is_complex)))


@refusing_overflow
def markov(r: OfTime, times: Numbers, *, pseudo: Numbers = None, order: int | None = None) -> Markov:
    """A scalar signal with covariance r(t, s), and pseudo-covariance pseudo(t, s), that is Markov at `times`.

    The functions are called with s <= t. The smallest order up to 8 is found, or the given one checked; a
    `ValueError` says that none fits. A complex signal is tested for the widely linear property.

    >>> fe.cov.markov(lambda t, s: np.minimum(t, s), [1.0, 2.0, 3.0, 4.0]).order
    1
    """
    functions = {"r": r} if pseudo is None else {"r": r, "pseudo": pseudo}
    for name, function in functions.items():
        require_function(name, function, "of two times")
    times = frozen(sample_times(times))
    if not len(times):
        raise ValueError("times must hold at least one time")
    orders = range(1, HIGHEST_FOUND + 1) if order is None else [integer("order", order, 1, HIGHEST_CHECKED)]
    tested = np.arange(len(times))
    if len(times) > ALL_PAIRS:
        tested = np.union1d(np.arange(2 * orders[-1] + 8), np.geomspace(1, len(times) - 1, 12).astype(int))
    lags = np.union1d(np.arange(orders[-1] + 1), np.maximum(tested[:, None] - np.arange(orders[-1] + 1), 0))
    K, is_complex = _lagged_covariances(functions, times, lags)
    for candidate in orders:
        if (violation := _first_violation(K, candidate, tested, times)) is None:
            forward, backward = _model(K, candidate, is_complex), _model(K.reversed(), candidate, is_complex)
            part = Part(Output("markov", forward, True, times))
            return Markov((part,), order=candidate, forward=forward, backward=backward)
    which = f"any order up to {HIGHEST_FOUND}" if order is None else f"order {order}"
    raise ValueError(
        f"the signal is not {'widely linear ' * is_complex}Markov of {which}: at t = {violation}, earlier samples "
        f"add to what the last {candidate} tell"
    )
