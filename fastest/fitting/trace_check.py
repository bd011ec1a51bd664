"""Comparing the likelihood of a traced `build` with that of the models that it returns."""

import contextlib

import numpy as np

from fastest.core.arguments import Numbers
from fastest.core.errors import is_muted, setting
from fastest.core.model import Model
from fastest.core.scanned import ScannedLikelihood
from fastest.fitting.surface import NO_MODEL
from fastest.fitting.traced_model import Build
from fastest.kernels.scan.gradient import TOTAL, by
from fastest.statespace.gradient import has_faded
from fastest.tracing.tape import Untraceable


def _logliks(likelihood: ScannedLikelihood, params: np.ndarray) -> np.ndarray:
    count, vector = len(likelihood.data.table), likelihood.vector
    tables = {vector: params[None].copy(), TOTAL: np.empty((count, 1)), by(vector): np.empty((count, len(params)))}
    likelihood.gradient(count, likelihood.data.steps, likelihood.tables | tables)
    return tables[TOTAL][:, 0]


@np.errstate(all="ignore")
def check(
    likelihood: ScannedLikelihood, build: Build, params: np.ndarray, model: Model, y: Numbers, u: Numbers
) -> None:
    """A trace can be silently wrong, so it is compared with `loglik` at the start and at a point near it."""
    data = likelihood.data
    if not data.table.size:
        raise Untraceable("there are no data")
    if np.isinf(data.table).any():  # such a series has no likelihood, and must spoil no other
        y = np.where(np.isinf(data.table), np.nan, data.table)[..., 0].view(model._engine.sizes.dtype)
        y = y.reshape(*data.lead, *y.shape[1:])
    near = params * np.exp(np.random.default_rng(0).normal(0, 0.05, len(params)))
    for point in (params, near):
        found = _logliks(likelihood, point)
        if point is params and not np.isfinite(found).any():
            raise Untraceable("its gradient is lost at the start, as where an observation has no variance of its own")
        with contextlib.suppress(*NO_MODEL), setting(is_muted, point is near or is_muted.get()):
            other = model if point is params else build(point.copy())
            if isinstance(other, Model) and has_faded(found, np.ravel(other.loglik(y, u=u))).any():
                raise Untraceable("its trace gives another likelihood than its model")
