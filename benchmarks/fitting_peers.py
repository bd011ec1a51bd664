"""Other libraries' maximum-likelihood fits, at their quickest.

Each peer yields a call for each setting worth trying. A call fits every row of y, and returns the parameters in the
order of our family. None works out standard errors. An ARIMA model's series are differenced first.
"""

import itertools
import warnings
from typing import NamedTuple

import numpy as np
import statsmodels.api as sm

import fastest as fe


class Arima(NamedTuple):
    order: tuple[int, int, int]
    seasonal: tuple[int, int, int, int] = (0, 0, 0, 0)

    def family(self):
        return fe.families.arima(self.order, self.seasonal)


class Structural(NamedTuple):
    slope: bool = False
    period: int | None = None

    def family(self):
        return fe.families.structural(slope=self.slope, seasonal=self.period)


def _sarimax(kind, row):
    options = {"simple_differencing": True, "concentrate_scale": True, "filter_univariate": True}
    model = sm.tsa.SARIMAX(row, order=kind.order, seasonal_order=kind.seasonal, **options)
    params = model.fit(disp=False, return_params=True)
    return np.append(params, model.filter(params, return_ssm=True).scale)


def _components(kind, row):
    model = sm.tsa.UnobservedComponents(row, "lltrend" if kind.slope else "llevel", seasonal=kind.period)
    model.ssm.filter_univariate = True
    return model


def _all_variances(kind, row):
    return _components(kind, row).fit(disp=False, return_params=True)


def _variances_over_the_noise(kind, row):
    """`UnobservedComponents` has no `concentrate_scale`, but its filter has."""
    model = _components(kind, row)
    model.ssm.filter_concentrated, start = True, model.start_params
    with model.fix_params({"sigma2.irregular": 1.0}):
        ratios = model.fit(start[1:] / start[0], disp=False, return_params=True)
    return ratios * model.filter(ratios, return_ssm=True).scale


def statsmodels(kind, y):
    def fit_all(fit):
        with warnings.catch_warnings(action="ignore"):
            return [fit(kind, row) for row in y]

    for fit in [_sarimax] if isinstance(kind, Arima) else [_all_variances, _variances_over_the_noise]:
        yield lambda fit=fit: fit_all(fit)


def rustima(kind, y):
    from rustima import sarimax_batch_fit

    def fit_all(concentrate):
        fits = sarimax_batch_fit(list(y), *kind, simple_differencing=True, concentrate_scale=concentrate)
        return [[*fit["params"], fit["scale"]] if concentrate else fit["params"] for fit in fits]

    for concentrate in (False, True):
        yield lambda concentrate=concentrate: fit_all(concentrate)


def _differenced(kind, y):
    y, (_, times, _, period) = np.diff(y, kind.order[1]), kind.seasonal
    for _ in range(times):
        y = y[:, period:] - y[:, :-period]
    return y


def ssfortran(kind, y):
    import ssfortran as ss

    if is_arima := isinstance(kind, Arima):
        (p, _, q), (P, _, Q, period) = kind
        parts = [ss.ARIMA((p, 0, q), (P, 0, Q, period))]
    else:
        parts = [ss.Irregular(), ss.Trend() if kind.slope else ss.Level()]
        parts += [ss.Seasonal(kind.period)] if kind.period else []

    def fit_all(concentrate, gradient):
        models = [ss.StructuralModel(row, parts) for row in (_differenced(kind, y) if is_arima else y)]
        for model in models:
            model.concentrate_scale = concentrate
        fits = ss.fit_many(models, compute_cov=False, gradient=gradient)
        params = np.array([fit.params for fit in fits])
        params[:, -1 if is_arima else 0 :] *= [[fit.scale] for fit in fits]
        return params

    for setting in itertools.product((False, True), ("auto", "numerical")):
        yield lambda setting=setting: fit_all(*setting)
