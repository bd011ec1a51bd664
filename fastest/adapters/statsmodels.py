"""statsmodels keeps time on the last axis, drives the state through a selection matrix, and has our prior."""

from typing import Any

import numpy as np

from fastest.adapters.recognise import is_a
from fastest.core.varying import per_step
from fastest.statespace.model import StateSpace


def _filtered(m: Any) -> Any:
    """The record of a run of the filter. Only there are the prior and a concentrated scale worked out."""
    if is_a(record := getattr(m, "filter_results", m), "statsmodels", "FilterResults"):
        return record
    if not is_a(ssm := getattr(m, "ssm", m), "statsmodels", "KalmanFilter"):
        kind = type(getattr(m, "_results", m)).__name__
        raise TypeError(f"m must be a state-space model of statsmodels, or its results; got {kind}")
    if not (ssm.state_cov.any() or ssm.obs_cov.any()):
        raise ValueError("m has no noise, so its parameters seem not to be set: call m.update(params) first")
    if ssm.initialization is None or not ssm.initialization.initialized:
        raise ValueError("m has no initialization: call one of its initialize methods first")
    return ssm.filter()


def _steps_first(record: Any, name: str) -> np.ndarray:
    values = np.moveaxis(getattr(record, name), -1, 0)
    if name == "state_intercept" and len(values) > 1 and np.isnan(values[-1]).any():
        values = values[:-1]  # VARMAX would need regressors from beyond the data
    if np.iscomplexobj(values) and values.imag.any():
        raise ValueError(f"m has a complex {name}, which statsmodels uses only to differentiate: set real parameters")
    return values.real


def _parameter(values: np.ndarray) -> Any:
    """A constant that statsmodels stores for every step is a constant again, so that it reaches into forecasts."""
    return values[0] if (values == values[0]).all() else per_step(values)


def from_statsmodels(m: Any) -> StateSpace:
    """The `StateSpace` of a state-space results object, or of a model with its parameters set.

    Its data are the model's `endog`. Trends and regressors become `per_step` values over those steps.
    `loglik` burns no steps.

    >>> import statsmodels.api as sm
    >>> y = sm.datasets.nile.load().data["volume"]
    >>> results = sm.tsa.UnobservedComponents(y, "llevel", use_exact_diffuse=True).smooth([15099, 1469.1])
    >>> print(f"{fe.from_statsmodels(results).loglik(y):.4f}")
    -633.4646
    """
    record = _filtered(m)
    names = "transition", "state_intercept", "selection", "state_cov", "design", "obs_intercept", "obs_cov"
    F, c, selection, Q, H, d, R = (_steps_first(record, name) for name in names)
    Q = selection @ Q @ selection.mT
    x0, P0 = record.initial_state.real, record.initial_state_cov.real
    if record.filter_timing:  # the prior is of the step before the first, and matrix k leads to step k
        x0, P0 = F[0] @ x0 + c[0], F[0] @ P0 @ F[0].T + Q[0]
        F, c, Q = (values[1:] if len(values) > 1 else values for values in (F, c, Q))
    if record.nobs_diffuse:
        P0 = np.where(record.initial_diffuse_state_cov != 0, np.inf, P0)
    F, H, Q, R, c, d = map(_parameter, (F, H, Q, R, c, d))
    return StateSpace(F, H, Q, R, x0=x0, P0=P0, state_offset=c, obs_offset=d)
