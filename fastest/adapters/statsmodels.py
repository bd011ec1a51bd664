"""Models of statsmodels. Time is its last axis, its state noise passes a selection matrix, and its prior is as ours."""

import operator
from typing import NamedTuple

import numpy as np

from fastest.adapters.recognise import Foreign, is_a
from fastest.core.arguments import Numbers, finite, flag
from fastest.core.errors import warn
from fastest.core.varying import per_step
from fastest.statespace.model import StateSpace
from fastest.statespace.prior import stationary_cov

_MATRICES = "transition", "state_intercept", "selection", "state_cov", "design", "obs_intercept", "obs_cov"
_matrices = operator.attrgetter(*_MATRICES)
_UNSET = "its parameters seem not to be set: call m.update(params) first"
_NO_START = "m has no initialization of some or all states: call one of its initialize methods first"


class _Steps(NamedTuple):
    """A model's matrices, each with a first axis of steps, or of length 1."""

    F: np.ndarray
    c: np.ndarray
    Q: np.ndarray
    H: np.ndarray
    d: np.ndarray
    R: np.ndarray


class _Initial(NamedTuple):
    mean: np.ndarray
    cov: np.ndarray  # its finite part
    diffuse: np.ndarray  # a mask of the states


def _real(name: str, values: np.ndarray) -> np.ndarray:
    if values.imag.any():
        raise ValueError(f"m has a complex {name}, which statsmodels uses only to differentiate: set real parameters")
    return values.real


def _steps(source: Foreign) -> _Steps:
    given = zip(_MATRICES, _matrices(source), strict=True)
    F, c, selection, Q, H, d, R = [(_real(name, a) if a.dtype.kind == "c" else a).T for name, a in given]
    if len(c) > 1 and np.isnan(c[-1]).any():
        c = c[:-1]  # VARMAX would need regressors from beyond the data
    return _Steps(F.mT, c, selection.mT @ Q.mT @ selection, H.mT, d, R.mT)


def _of_record(record: Foreign) -> tuple[_Steps, _Initial]:
    """The matrices and the prior from a run of the filter, which has worked out any concentrated scale."""
    infinite = record.initial_diffuse_state_cov
    diffuse = np.zeros(record.k_states, bool) if infinite is None else infinite.diagonal() != 0
    return _steps(record), _Initial(record.initial_state.real, record.initial_state_cov.real, diffuse)


def _initialize(prior: _Initial, start: Foreign, first: int, steps: _Steps) -> None:
    """Fill in the states from `first` on that an `Initialization` describes."""
    kind, states = start.initialization_type, slice(first, first + start.k_states)
    if kind is None:
        if sum(map(len, start.blocks)) < start.k_states:
            raise ValueError(_NO_START)
        for index, block in start.blocks.items():
            _initialize(prior, block, first + index[0], steps)
    elif kind == "stationary":
        F, Q = finite("F", steps.F[0, states, states]), finite("Q", steps.Q[0, states, states])
        refusal = "m starts stationary, which needs the eigenvalues of its transition inside the unit circle"
        prior.cov[states, states] = stationary_cov(F, Q, refusal)
        if np.count_nonzero(c := steps.c[0, states]):
            prior.mean[states] = np.linalg.solve(np.eye(len(F)) - F, c)
    else:
        prior.mean[states] = start.constant.real
        if kind == "diffuse":
            prior.diffuse[states] = True
        elif kind == "known":
            prior.cov[states, states] = start.stationary_cov.real
        else:
            np.fill_diagonal(prior.cov[states, states], start.approximate_diffuse_variance)


def _is_as_built(model: Foreign, ssm: Foreign, steps: _Steps) -> bool:
    """Whether a model has parameters and is still the same as a new one: `update` leaves no other trace."""
    if is_a(model, "statsmodels", "ExponentialSmoothing"):  # which cannot always clone
        return not ssm.initialization.stationary_cov.any()
    # Only a concentrated scale, or a factor that no sensor sees, has a variance from the start.
    if not ssm.filter_concentrated and (np.count_nonzero(steps.R) or np.count_nonzero(steps.H[0] @ steps.Q[0])):
        return False
    try:
        exog = getattr(model, "_input_exog", model.data.orig_exog)  # ARIMA adds its trend to the regressors
        new = model.clone(np.asarray(model.data.orig_endog), exog=None if exog is None else np.asarray(exog))
    except (AttributeError, NotImplementedError, TypeError, ValueError):  # users' own classes seldom clone
        return False
    pairs = list(zip(_matrices(ssm), _matrices(new.ssm), strict=True))
    pairs += [(getattr(model, name), a) for name, a in vars(new).items() if name.startswith("_polynomial")]
    return bool(model.param_names) and all(np.array_equal(*pair, equal_nan=True) for pair in pairs)


def _of_model(model: Foreign, ssm: Foreign) -> tuple[_Steps, _Initial]:
    steps, start, n = _steps(ssm), ssm.initialization, ssm.k_states
    if not (np.count_nonzero(steps.R) or np.count_nonzero(ssm.state_cov)):
        raise ValueError(f"m has no noise, so {_UNSET}")
    if _is_as_built(model, ssm, steps):
        raise ValueError(f"m is as it was built, so {_UNSET}")
    if start is None:
        raise ValueError(_NO_START)
    if getattr(model, "initialization_method", None) == "concentrated":
        raise ValueError("m has a concentrated start, which only its results hold: convert m.filter(params) instead")
    prior = _Initial(np.zeros(n), np.zeros((n, n)), np.zeros(n, bool))
    _initialize(prior, start, 0, steps)
    return _of_record(ssm.filter()) if ssm.filter_concentrated else (steps, prior)


def _read(m: Foreign) -> tuple[_Steps, _Initial]:
    source: Foreign
    if is_a(source := getattr(m, "filter_results", m), "statsmodels", "FilterResults"):
        steps, prior = _of_record(source)
    elif is_a(source := getattr(m, "ssm", m), "statsmodels", "KalmanFilter"):
        steps, prior = _of_model(m, source)
    elif is_a(inner := getattr(m, "_results", m), "statsmodels", "MLEResults") or is_a(m, "statsmodels", "MLEModel"):
        raise ValueError("m lost its matrices to remove_data(): convert it before that, or a new model after update")
    else:
        raise TypeError(f"m must be a state-space model of statsmodels, or its results; got {type(inner).__name__}")
    if not source.filter_timing:
        return steps, prior
    # The prior is of the step before the first, and matrix k leads to step k.
    F, c, Q = steps[:3]
    prior = prior._replace(mean=F[0] @ prior.mean + c[0], cov=F[0] @ prior.cov @ F[0].T + Q[0])
    F, c, Q = (values[1:] if len(values) > 1 else values for values in (F, c, Q))
    return steps._replace(F=F, c=c, Q=Q), prior


def _in_original_units(steps: _Steps, model: Foreign) -> _Steps:
    mean, std = (np.asarray(values, float) for values in (model._endog_mean, model._endog_std))
    return steps._replace(H=std[:, None] * steps.H, d=mean + std * steps.d, R=np.outer(std, std) * steps.R)


def _parameter(values: np.ndarray) -> Numbers:
    """A constant that statsmodels stores for every step is a constant again, so that it reaches into forecasts."""
    return values[0] if len(values) == 1 or (values == values[0]).all() else per_step(values)


def from_statsmodels(m: Foreign, *, standardized: bool | None = None) -> StateSpace:
    """The `StateSpace` of a state-space results object, or of a model with its parameters set.

    Its data are the model's `endog`. Trends and regressors become `per_step` values over those steps.
    `loglik` burns no steps. For a model that standardises its data, as `DynamicFactorMQ` does, `standardized`
    says whether ours takes and gives those units, or the original ones.

    >>> import statsmodels.api as sm
    >>> y = sm.datasets.nile.load().data["volume"]
    >>> results = sm.tsa.UnobservedComponents(y, "llevel", use_exact_diffuse=True).smooth([15099, 1469.1])
    >>> print(f"{fe.from_statsmodels(results).loglik(y):.4f}")
    -633.4646
    """
    keeps_units = standardized is None or flag("standardized", standardized)
    (steps, prior), model = _read(m), getattr(m, "model", m)
    if getattr(model, "standardize", False) and hasattr(model, "_endog_std"):
        if standardized is None:
            warn(
                "m standardises its data, and so this model takes and gives standardised values: pass "
                "standardized=False for the original units, or standardized=True to keep these"
            )
        steps = steps if keeps_units else _in_original_units(steps, model)
    P0 = prior.cov.copy()
    P0.reshape(-1)[:: len(P0) + 1][prior.diffuse] = np.inf
    F, c, Q, H, d, R = map(_parameter, steps)
    return StateSpace(F, H, Q, R, x0=prior.mean, P0=P0, state_offset=c, obs_offset=d)
