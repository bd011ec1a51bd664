"""statsmodels' filter and smoother at their quickest: they keep only what is asked for, and try each method."""

import itertools
import warnings

import numpy as np
from statsmodels.tsa.statespace import kalman_filter as kf
from statsmodels.tsa.statespace.kalman_smoother import SMOOTHER_STATE, SMOOTHER_STATE_COV, KalmanSmoother

KEEP_NOTHING = kf.MEMORY_CONSERVE | kf.MEMORY_NO_FORECAST | kf.MEMORY_NO_STD_FORECAST
KEEP_FOR_SMOOTHING = kf.MEMORY_NO_FILTERED | kf.MEMORY_NO_STD_FORECAST | kf.MEMORY_NO_LIKELIHOOD


def model(F, H, Q, R, y):
    """The prior is N(0, I)."""
    n = len(F)
    made = KalmanSmoother(len(H), n, transition=F, design=H, selection=np.eye(n), state_cov=Q, obs_cov=R)
    made.initialize_known(np.zeros(n), np.eye(n))
    made.bind(np.ascontiguousarray(y))
    return made


def loglik(model):
    model.loglikelihood_burn = 0
    return model.loglike()  # which conserves memory by itself


def filtered_mean(model):
    return model.filter(conserve_memory=KEEP_NOTHING ^ kf.MEMORY_NO_FILTERED_MEAN).filtered_state.T


def filtered(model):
    result = model.filter(conserve_memory=KEEP_NOTHING ^ kf.MEMORY_NO_FILTERED)
    return result.filtered_state.T, result.filtered_state_cov.T


def _smooth(model, output):
    model.conserve_memory = KEEP_FOR_SMOOTHING
    with warnings.catch_warnings(action="ignore"):  # about the disturbances, which are not asked for
        return model.smooth(output, update_filter=False)  # or it copies all of the filter's arrays to the result


def smoothed_mean(model):
    return _smooth(model, SMOOTHER_STATE).smoothed_state.T


def smoothed(model):
    result = _smooth(model, SMOOTHER_STATE | SMOOTHER_STATE_COV)
    return result.smoothed_state.T, result.smoothed_state_cov.T


def settings(job, build):
    """For each setting, a call that does one of the jobs above on each model of `build()`. The default comes first.

    The models are built beforehand. Chandrasekhar's recursions are left out: they need a stationary prior and no gaps.
    """
    methods, first = [kf.FILTER_CONVENTIONAL, kf.FILTER_UNIVARIATE], build()[0]
    if first.k_endog > first.k_states:
        methods += [method | kf.FILTER_COLLAPSED for method in methods]
    for method, stability in itertools.product(methods, (kf.STABILITY_FORCE_SYMMETRY, 0)):
        models = build()
        for each in models:
            each.filter_method, each.stability_method = method, stability
        yield lambda models=models: [_or_nan(job, each) for each in models]


def _or_nan(job, model):
    """A setting that breaks down gives an answer that agrees with nothing."""
    try:
        return job(model)
    except np.linalg.LinAlgError:
        return np.nan
