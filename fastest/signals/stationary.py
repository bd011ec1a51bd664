"""Wiener filtering and prediction from a stationary autocovariance, by the multichannel Levinson recursion."""

import math
from collections.abc import Iterator

import numpy as np

from fastest.core import complexes, memory, simulation
from fastest.core.arguments import Arguments, Numbers, finite, flag, integer, position
from fastest.core.data import Data, as_table, delivered, observations, output, refuse_infinity
from fastest.core.errors import EstimationError, refusing_overflow
from fastest.core.estimate import Estimate
from fastest.core.immutable import Immutable, copied
from fastest.core.model import Out
from fastest.core.panel import Panel
from fastest.core.parameters import Parameters, is_complex, require_steps
from fastest.core.pickles import stored
from fastest.core.ragged import by_length, joined_estimate
from fastest.core.simulation import Simulation
from fastest.core.sizes import Sizes, shaped_covariances
from fastest.core.spacing import warn_of_uneven_steps
from fastest.core.symmetry import COMPLEX_J
from fastest.core.varying import Varying
from fastest.kernels.base import threads
from fastest.kernels.linear import levinson
from fastest.kernels.linear.riccati import NEGATIVE
from fastest.signals.recursive import ProcessDraws

ROWS = 256  # of weights at a time: BLAS slows on fewer, and more would multiply more zeros


def _lags(a: Arguments, name: str, pseudo_name: str, m: int | None, complex_model: bool) -> np.ndarray:
    """A real table by lag. `m` is the number of columns, or None for a square table."""
    given = finite(name, a[name])
    table = given.reshape(len(given), 1, -1) if given.ndim in (1, 2) and given.size else given
    if table.ndim != 3 or not table.size or table.shape[2] != (m or table.shape[1]):
        expected = "(lags,) or (lags, m, m)" if m is None else f"(lags,) or (lags, n, {m}), to match autocov"
        raise ValueError(f"{name} must have shape {expected}; got {given.shape}")
    if not complex_model:
        return table
    other = finite(pseudo_name, 0.0 if a[pseudo_name] is None else a[pseudo_name])
    if other.shape != given.shape and (other.ndim or other != 0):
        raise ValueError(f"{pseudo_name} must have the shape of {name}, {given.shape}, or be 0; got {other.shape}")
    return complexes.lower_cov(table, np.broadcast_to(other, given.shape).reshape(table.shape))


def _too_short(name: str, needed: int, has: int) -> ValueError:
    return ValueError(f"{name} is too short: this call needs {needed} lags, from 0; it has {has}")


def _negative(step: int) -> EstimationError:
    return EstimationError(f"the error variance is negative at step {step}: cross is too large for target_var")


@stored("stationary")
class Stationary(Immutable):
    """Least-squares estimates of a target x, or of y itself, from a stationary y of mean zero, without gaps.

    `autocov[h]` is E[y[k+h] y[k]ᴴ] and `cross[h]` is E[x[k+h] y[k]ᴴ], for h >= 0: numbers, or matrices for
    vectors. `pseudo` and `cross_pseudo` are the same with ᵀ. `target_var` is Var(x), which may be `per_step`;
    without it there are no error covariances. The Levinson recursion takes time T² and memory T.

    >>> fe.Stationary([1.0, 0.5, 0.25]).predict([2.0, 4.0, 0.0]).mean
    array([0., 1., 2.])
    """

    _knows_pseudo = True

    @refusing_overflow
    def __init__(
        self,
        autocov: Numbers,
        *,
        pseudo: Numbers = None,
        cross: Numbers = None,
        cross_pseudo: Numbers = None,
        target_var: Numbers = None,
    ) -> None:
        given = {"autocov": autocov, "pseudo": pseudo, "cross": cross, "cross_pseudo": cross_pseudo}
        a = {name: copied(name, value) for name, value in {**given, "target_var": target_var}.items()}
        for name, value in a.items():
            if isinstance(value, Varying) and (name != "target_var" or value.by_trajectory):
                raise TypeError(f"{name} must be a plain array{' or per_step' * (name == 'target_var')}; got {value!r}")
            if cross is None and value is not None and name in ("cross_pseudo", "target_var"):
                raise ValueError(f"{name} describes a target, so it needs cross")
        self._keep(**a)
        self._is_complex = pseudo is not None or cross_pseudo is not None or any(map(is_complex, a.values()))
        read, parts = Parameters(self._is_complex), 1 + self._is_complex
        self._R = self._cross = _lags(a, "autocov", "pseudo", None, self._is_complex)
        n = self._m = self._R.shape[1] // parts
        K, J = complexes.raise_cov(self._R[0]) if self._is_complex else (self._R[0], None)
        self._variance = read.covariance("autocov[0]", K, J, n, "", pseudo_name="pseudo[0]")[0]
        if cross is not None:
            self._cross = _lags(a, "cross", "cross_pseudo", self._m, self._is_complex)
            n, self._knows_pseudo = self._cross.shape[1] // parts, False
            self._variance = np.full((n * parts,) * 2, np.nan)
        self._variances = None  # by step; the recursion then starts from zero, and they are added after it
        if target_var is not None:
            table = read.covariance("target_var", a["target_var"], None, n, "to match cross")
            self._variance = table[0]
            if read.steps:
                self._variance, self._variances = np.zeros(table.shape[1:]), table[: read.steps["target_var"]]
        self._axis = (n,) if np.ndim(a["autocov" if cross is None else "cross"]) == 3 else ()

    def _data(self, y: Numbers) -> Data:
        data = observations(y, self._m, self._is_complex)
        warn_of_uneven_steps(data.labels)
        if not np.isfinite(np.vdot(data.given, data.given)):  # one fast pass
            refuse_infinity(data.given)
            if (gaps := np.isnan(data.given)).any():
                raise ValueError(f"Stationary cannot take gaps, and {position('y', gaps)} is missing: use SignalModel")
        return data

    def _begin(self, order: int, leads: range) -> tuple[levinson.Lags, levinson.Predictors]:
        """The start of a recursion up to `order`, for targets that come `leads` steps after the last sample."""
        for table, needed in ((self._cross, order + leads[-1]), (self._R, order)):
            if len(table) < needed:
                raise _too_short("autocov" if table is self._R else "cross", needed, len(table))
        m, n = self._R.shape[1], self._cross.shape[1]
        memory.require(24 * order * m * (m + n * len(leads)), "the recursion", "forecast fewer steps")
        R = np.concatenate([self._R[1 : order + 1], np.full((1, m, m), np.nan)])[:order]  # the last is only checked
        cross = np.concatenate([R, *(self._cross[lead : lead + order] for lead in leads)], axis=1)
        errors, V = np.tile(self._variance, (len(leads), 1)), (self._R[0] + self._R[0].T) / 2
        targets = np.diag(self._variance) if self._variances is None else np.full(n, np.inf)
        sizes = np.concatenate([np.diag(V), np.tile(targets, len(leads))])
        if self._is_complex:  # either part may be nothing but rounding
            sizes = sizes.reshape(-1, 2).sum(axis=1).repeat(2)
        lagged, cross = R.reshape(-1, m).T.copy(), cross.transpose(1, 0, 2).reshape(len(sizes), -1).copy()
        weights = np.zeros((len(sizes), order * m)), np.zeros((m, order * m))
        moments = levinson.Lags(lagged, cross, np.sqrt(sizes), 1 + self._is_complex)
        return moments, levinson.Predictors(*weights, V, V.copy(), errors)

    def _advance(
        self,
        recursion: tuple[levinson.Lags, levinson.Predictors],
        first: int,
        stop: int,
        weights: np.ndarray,
        errors: np.ndarray,
    ) -> None:
        cost = (stop - first) * recursion[1].ahead.size * len(recursion[1].behind)
        status, k = threads.alone(cost, threads.call, levinson.levinson, *recursion, first, stop, weights, errors)
        if status == levinson.BAD_TARGET and self.cross is not None:
            raise _negative(k)
        if status != levinson.DONE:
            both = ", with pseudo," * (self.pseudo is not None)
            raise EstimationError(f"autocov{both} is not positive semidefinite: no process has it (found at step {k})")

    def _weights(self, ahead: int, errors: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """Blocks of the steps from `ahead` on, with their weights on y from step 0. It fills their rows of `errors`."""
        order, (_, n, m) = len(errors) - ahead, self._cross.shape
        if order <= 0:
            return
        recursion = self._begin(order, range(ahead, ahead + 1))
        for rows in threads.blocks(order, max(ROWS // n, 1)):
            weights = np.zeros((rows.stop - rows.start, n, rows.stop * m))
            self._advance(recursion, rows.start, rows.stop, weights, errors[ahead:])
            yield slice(ahead + rows.start, ahead + rows.stop), weights.reshape(-1, rows.stop * m)

    def _finished(self, errors: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """The error covariances of these steps, from what the recursion left."""
        errors = (errors + errors.mT) / 2
        if self._is_complex and not self._knows_pseudo:
            errors = COMPLEX_J.averaged(errors)
        variances = np.einsum("kii->ki", errors)
        if self._variances is not None and len(steps):
            require_steps("target_var", len(self._variances), steps[-1] + 1)
            errors += (own := self._variances[steps])
            if (bad := variances < -NEGATIVE * (steps[:, None] + 1) * np.einsum("kii->ki", own)).any():
                raise _negative(steps[bad.any(axis=1)][0])
        np.maximum(variances, 0.0, out=variances)
        return errors

    def _result(
        self, data: Data, mean: np.ndarray, errors: np.ndarray, steps: np.ndarray, cov: bool, out: Out
    ) -> Estimate:
        K, pseudo, errors = None, None, self._finished(errors, steps)
        if flag("cov", cov) and not np.isnan(self._variance).any():
            K, pseudo = shaped_covariances(errors, data.lead, self._axis, self._is_complex)
        return Estimate(
            delivered(mean, out),
            K,
            steps,
            not self._axis,
            pseudo if self._knows_pseudo else None,
            data.labels,
            data.names,
        )

    def _arrays(self, data: Data, rows: int, out: np.ndarray | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The mean, and it and the data as real matrices with a row for each trajectory."""
        count = len(data.table)
        mean = output(out, (*data.lead, rows, *self._axis), self._is_complex, data)
        flat = as_table(mean.reshape(count, rows * math.prod(self._axis)))[..., 0]
        return mean, flat, np.ascontiguousarray(data.table).reshape(count, data.steps * self._R.shape[1])

    def filter(self, y: Numbers, *, cov: bool = True, out: np.ndarray | None = None) -> Estimate:
        """Row k is x[k] from y[0..k]."""
        return self.predict(y, 0, cov=cov, out=out)

    @refusing_overflow
    def predict(self, y: Numbers, ahead: int = 1, *, cov: bool = True, out: np.ndarray | None = None) -> Estimate:
        """Row k is x[k] from y[0..k-ahead], or zero where k < ahead."""
        if isinstance(y, Panel):
            parts = by_length(self, y, None, lambda model, y, _: model.predict(y, ahead, cov=cov))
            return joined_estimate(y, parts, False, out)
        data, n = self._data(y), len(self._variance)
        ahead, errors = min(integer("ahead", ahead), data.steps), np.tile(self._variance, (data.steps, 1, 1))
        mean, flat, series = self._arrays(data, data.steps, out)
        for rows, weights in self._weights(ahead, errors):
            np.matmul(series[:, : weights.shape[1]], weights.T, out=flat[:, rows.start * n : rows.stop * n])
        flat[:, : ahead * n] = 0.0
        return self._result(data, mean, errors, np.arange(data.steps), cov, out)

    @refusing_overflow
    def forecast(self, y: Numbers, steps: int, *, cov: bool = True, out: np.ndarray | None = None) -> Estimate:
        """Row k is x[T+k] from all of y."""
        if isinstance(y, Panel):
            parts = by_length(self, y, None, lambda model, y, _: model.forecast(y, steps, cov=cov))
            return joined_estimate(y, parts, True, out)
        data, steps, (_, n, m) = self._data(y), integer("steps", steps), self._cross.shape
        recursion = self._begin(data.steps, range(1, steps + 1)) if data.steps and steps else None
        mean, flat, series = self._arrays(data, steps, out)
        if recursion is None:
            flat[...], errors = 0.0, np.broadcast_to(self._variance, (steps, n, n))
        else:
            self._advance(recursion, 0, data.steps, np.empty((0, 0, 0)), np.empty((0, 0, 0)))
            np.matmul(series, recursion[1].ahead[m:].T, out=flat)
            errors = recursion[1].target_error.reshape(steps, n, n)
        return self._result(data, mean, errors, data.steps + np.arange(steps), cov, out)

    @refusing_overflow
    def simulate(
        self, steps: int, trajectories: int | None = None, seed: int | None = None, *, first: int = 0
    ) -> Simulation:
        """Gaussian draws of the target and of y, for trajectories `first`, `first` + 1, ...

        The target is its filtered estimate plus an independent error, which gives it all the moments that the
        model states. Without `cross` it is y. Trajectory i depends on (seed, i) alone.

        >>> fe.Stationary([1.0, 0.5, 0.25]).simulate(3, trajectories=8, seed=1).observations.shape
        (8, 3)
        """
        if self.cross is not None and self.target_var is None:
            raise ValueError("simulate needs target_var: without it the target has no law")
        asked, n = simulation.draws(steps, trajectories, seed, first), math.prod(self._axis)
        if len(self._R) < asked.steps:
            raise _too_short("autocov", asked.steps, len(self._R))
        result, signal, y = simulation.empty_simulation(asked, Sizes(n, self._m, not self._axis, self._is_complex))
        if not y.size:
            return result
        own = Stationary(self.autocov, pseudo=0.0 if self._is_complex and self.pseudo is None else self.pseudo)
        observed = own._drawn(asked, None)
        observed.write(y)
        (observed if self.cross is None else self._drawn(asked, observed)).write(signal)
        return result

    def _drawn(self, asked: simulation.Draws, observed: ProcessDraws | None) -> ProcessDraws:
        """Draw the target given the `observed` y, or without that, y itself from its own past."""
        errors, steps = np.tile(self._variance, (asked.steps, 1, 1)), np.arange(asked.steps)
        drawn = ProcessDraws(asked, len(self._variance), purpose=int(observed is not None))

        def add_errors(rows: slice) -> None:
            cov = self._finished(errors[rows], steps[rows])
            like = self._variance if self._variances is None else self._variances[rows]
            drawn.scale(rows, cov, COMPLEX_J.averaged(like) if self._is_complex else like)

        if observed is None:
            add_errors(slice(0, 1))
        for rows, weights in self._weights(int(observed is None), errors):
            add_errors(rows)
            drawn.add(rows, weights, observed or drawn)
        return drawn

    def strictly_linear(self) -> "Stationary":
        """The best estimators that do not use conj(y). Those of a real model are its own."""
        if not self._is_complex:
            return self
        return _StrictStationary(self.autocov, pseudo=0.0, cross=self.cross, target_var=self.target_var)


@stored("strict stationary")
class _StrictStationary(Stationary):
    _knows_pseudo = False
