"""A fit by finite differences. It only calls `build` and `loglik`, and so works for any model."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from fastest.core.arguments import Numbers
from fastest.core.errors import failures_are_counted, is_muted, setting
from fastest.core.immutable import Immutable, arguments_of
from fastest.core.listed import Listed
from fastest.core.varying import Varying
from fastest.fitting.curvature import Verdict
from fastest.fitting.region import Region
from fastest.fitting.result import Fit, Fitted
from fastest.fitting.scipy_search import search
from fastest.fitting.surface import Surface
from fastest.fitting.traced_model import Build
from fastest.kernels.fitting.hessian import GAIN_TOLERANCE


def fit_by_differences(build: Build, loglik: Callable[[Fitted], float], region: Region, x: np.ndarray) -> Fit:
    """From the point x of the region."""
    low, high = region.box

    def value(x: np.ndarray) -> float:
        return loglik(build(region.params(x)))

    with np.errstate(all="ignore"), setting(failures_are_counted, True):
        surface = Surface(value, x, low, high)
        if not math.isfinite(surface.lowest):
            raise ValueError(f"start must give a finite log-likelihood; got {-surface.lowest}")
        with setting(is_muted, True):  # the start has given its warnings; the search tries wild parameters
            converged, stderr, at_bound, _ = search(surface) if len(x) else Verdict(True, x, x > 0)
            x, lowest = surface.x, surface.lowest
            if at_bound.any():
                bound = np.where(at_bound, np.where(x - low < high - x, low, high), x)
                if abs((there := surface.ignoring_bounds(bound)) - lowest) < GAIN_TOLERANCE / 100:
                    x, lowest = bound, there
    errors = np.full(len(region.free), np.nan)
    errors[region.free] = stderr
    return Fit(region.params(x), errors, build(region.params(x)), -lowest, converged)


def _stacked(values: Sequence[Numbers]) -> Numbers:
    first = values[0]
    if all(value is first for value in values):
        return first
    if isinstance(first, dict) and all(value.keys() == first.keys() for value in values):  # a recursion's `params`
        return {name: _stacked([value[name] for value in values]) for name in first}
    if isinstance(first, Listed) and all(type(value) is type(first) for value in values):
        return type(first)(tuple(map(_stacked, zip(*[value.values for value in values], strict=True))))
    if isinstance(first, str | None) or callable(first):
        if any(value != first for value in values):
            raise TypeError
        return first
    by_trajectory = getattr(first, "by_trajectory", False)
    arrays = np.array([np.asarray(a)[i] if by_trajectory else a for i, a in enumerate(values)])
    if arrays.dtype == object:
        raise TypeError
    if not by_trajectory and (arrays == arrays[0]).all():
        return first
    return Varying(arrays, True, getattr(first, "by_step", False))


def stack_models(models: Sequence[Fitted]) -> object:
    """One model with `per_trajectory` parameters, if these differ only in numbers that can be. Else all of them."""
    if models and isinstance(first := models[0], Immutable) and all(type(model) is type(first) for model in models):
        given = [arguments_of(model) for model in models]
        try:
            return first.replace(**{name: _stacked([one[name] for one in given]) for name in given[0]})
        except (TypeError, ValueError):
            pass
    return tuple(models)
