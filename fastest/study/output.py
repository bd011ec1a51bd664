"""What an estimator returns for a block, in the one form that is scored."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from fastest.core.arguments import Shape, Values, numbers
from fastest.core.complexes import lower_cov
from fastest.core.estimate import Estimate, compact
from fastest.fitting.result import Fit
from fastest.kernels.steps.scoring import EXACT, INDEFINITE


class ReportedCovariance(NamedTuple):
    """The error covariances that an estimator reports. The first axis has length 1 if all trajectories share it."""

    var: np.ndarray  # (trajectories, rows, n)
    cov: np.ndarray | None = None  # (trajectories, rows, n, n), if it says more than the variances
    pseudo: np.ndarray | None = None  # likewise

    def of(self, kept: np.ndarray | slice) -> "ReportedCovariance":
        """Those of some of the trajectories."""
        var, cov, pseudo = (a if a is None or len(a) == 1 else a[kept] for a in self)
        return ReportedCovariance(np.asarray(var), cov, pseudo)

    @property
    def is_shared(self) -> bool:
        return all(a is None or len(a) == 1 for a in self)

    def real(self, is_complex: bool) -> np.ndarray:
        """The covariance of the real numbers of a row. Without a pseudo-covariance, complex errors count as proper."""
        cov = np.where(np.eye(self.var.shape[-1], dtype=bool), self.var[..., None], 0) if self.cov is None else self.cov
        return lower_cov(cov, 0.0 if self.pseudo is None else self.pseudo) if is_complex else cov.real


class Layout(NamedTuple):
    """What an estimator returns for each trajectory. It is the same in every block."""

    shape: Shape
    steps: np.ndarray
    is_complex: bool  # whether the errors are
    has_var: bool
    others: Mapping[str, Shape]  # the outputs that are averaged, each with the shape of one step's

    @property
    def grid(self) -> tuple[int, int]:
        """The rows, and the entries of each."""
        return len(self.steps), math.prod(self.shape[1:])


class Output(NamedTuple):
    mean: np.ndarray
    steps: np.ndarray | None = None  # None if it is shaped like the truth
    reported: ReportedCovariance | None = None
    is_fit: bool = False  # a fit has no variance for a parameter at a bound
    collapsed: int = 0  # in how many trajectories a particle filter collapsed
    others: Mapping[str, np.ndarray] = {}  # the outputs that are averaged

    @property
    def form(self) -> object:
        """All that must be the same for every block."""
        reported = self.reported and [None if a is None else a.shape[1:] for a in self.reported]
        return self.mean.shape[1:], None if self.steps is None else self.steps.tolist(), reported

    def first(self, count: int) -> "Output":
        """That of so many of its trajectories."""
        return self._replace(mean=self.mean[:count], reported=self.reported and self.reported.of(slice(count)))


def joined(outputs: Sequence[Output]) -> Output:
    """Outputs of one form, for consecutive trajectories, as one."""

    def stacked(*arrays: np.ndarray | None) -> np.ndarray | None:
        if (first := arrays[0]) is None or all(np.array_equal(a, first[:1]) for a in arrays):  # type: ignore[arg-type]
            return first
        pairs = zip(arrays, outputs, strict=True)
        return np.concatenate([np.broadcast_to(a, (len(each.mean), *first.shape[1:])) for a, each in pairs])  # type: ignore[arg-type]

    if len(outputs) == 1:
        return outputs[0]
    reported = outputs[0].reported and ReportedCovariance._make(
        map(stacked, *(each.reported or () for each in outputs))
    )
    mean, collapsed = np.concatenate([each.mean for each in outputs]), sum(each.collapsed for each in outputs)
    return outputs[0]._replace(mean=mean, reported=reported, collapsed=collapsed)


def _shared(array: Values, shape: Shape, core: Shape) -> np.ndarray:
    """An array of `shape` with `core` for all axes but the first, which is cut to length 1 if it only repeats."""
    array = np.broadcast_to(array, shape)
    count = len(compact(array))
    return array[:count].reshape(count, *core)


def _reported(result: Estimate, shape: Shape) -> ReportedCovariance | None:
    if (var := result.var) is None:
        return None
    is_full = np.ndim(result.cov) > np.ndim(var)
    shape = (*shape[:2], var.shape[-1]) if is_full and len(shape) == 3 else shape  # an error may be shorter
    rows, n = shape[1], math.prod(shape[2:])
    if n > 1 and not (is_full and len(shape) == 3):
        return ReportedCovariance(_shared(var, shape, (rows, n)))
    whole = shape + shape[2:] * is_full
    cov, pseudo = (None if a is None else _shared(a, whole, (rows, n, n)) for a in (result.cov, result.pseudo_cov))
    return ReportedCovariance(_shared(var, shape, (rows, n)), cov, pseudo)


def _of_fit(name: str, fit: Fit, count: int) -> Output:
    if np.shape(fit.converged) != (count,):
        raise ValueError(f"estimator {name!r} must return a fit for each trajectory: call fit with each=True")
    params = np.where(np.asarray(fit.converged)[:, None], fit.params, np.nan)
    with np.errstate(over="ignore"):
        return Output(params, None, ReportedCovariance(np.square(fit.stderr)[..., None]), True)


def output_of(name: str, result: object, count: int) -> Output:
    if result is None:
        raise TypeError(f"estimator {name!r} must return an Estimate or an array; got None")
    if isinstance(result, Fit):
        return _of_fit(name, result, count)
    if not isinstance(result, Estimate):
        return Output(numbers(f"the result of estimator {name!r}", result))
    mean, steps = numbers(f"the result of estimator {name!r}", result.mean), np.asarray(result.steps)
    if not steps.size:
        raise ValueError(f"estimator {name!r} must estimate at least one step; got shape {mean.shape}")
    return Output(mean, steps, _reported(result, mean.shape) if mean.ndim > 1 else None)


def count_collapses(masks: list[np.ndarray], size: int, count: int) -> int:
    """Among the first `count` trajectories of a block of this size, from the masks of an estimator's particle filters.

    It may run several on the block, or one on each trajectory.
    """
    whole = [mask[:count] for mask in masks if len(mask) == size]
    partial = np.concatenate([np.empty(0), *(mask for mask in masks if len(mask) != size)])
    return min(int(np.any(whole, axis=0).sum() + partial[: len(partial) * count // size].sum()), count)


def has_invalid_variance(reported: ReportedCovariance, mean: np.ndarray, truth: Values = 0.0) -> np.ndarray:
    """For each row of (trajectories, entries), whether a variance is NaN or negative.

    Rounding may take the variance of an exact estimate just below zero. Its error is then far smaller still.
    """
    if reported.var.min(initial=0.0) >= 0:
        return np.zeros(len(mean), bool)
    var = reported.var.reshape(len(reported.var), -1)
    is_rounding = (abs(mean - truth) ** 2 <= -EXACT * var) & np.isfinite(var)
    return ~((var >= 0) | is_rounding).all(axis=1)


def is_indefinite(reported: ReportedCovariance, is_complex: bool) -> np.ndarray:
    """For each trajectory, whether its positive, finite variances have impossible correlations."""
    P = reported.real(is_complex)
    sizes = np.sqrt(P.diagonal(0, -2, -1))[..., None]
    used, identity = (sizes > 0) & (sizes < np.inf), np.eye(P.shape[-1])
    correlations = np.where(used & used.mT, P / sizes / sizes.mT, identity) + INDEFINITE * identity
    correlations = np.nan_to_num(correlations, nan=2.0, posinf=2.0, neginf=2.0)
    try:
        np.linalg.cholesky(correlations)  # far quicker than the eigenvalues
    except np.linalg.LinAlgError:
        return np.linalg.eigvalsh(correlations).min(axis=(1, 2)) < 0
    return np.zeros(len(P), bool)
