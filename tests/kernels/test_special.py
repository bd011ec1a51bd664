"""The special functions and their slopes, against mpmath and, at their edges, SciPy."""

import math

import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import fastest as fe

SIZES = np.concatenate([np.geomspace(1e-12, 0.4, 9), np.linspace(0.45, 12.05, 30), [17.3, 26.2]])
BOTH, HUGE = np.concatenate([SIZES, -SIZES]), np.array([1e3, 1e8, 1e40, 1e150])
CASES = {
    "gammaln": (lambda x: mp.log(abs(mp.gamma(x))), [*BOTH, *HUGE, 1e-150, 1 + 1e-9, 2 - 1e-9, -1000.5, -3 + 1e-9]),
    "gamma": (mp.gamma, [*BOTH, 100.0]),
    "log_expit": (lambda x: -mp.log1p(mp.exp(-x)), [*BOTH, -1e3, 300]),
    "digamma": (mp.digamma, [*BOTH, *HUGE, -1000.25]),
    "erf": (mp.erf, [*BOTH, 1e-200]),
    "erfc": (mp.erfc, BOTH),
    "erfcx": (lambda x: mp.exp(x * x) * mp.erfc(x), [*BOTH, 1e3, 1e8]),
    "ndtr": (mp.ncdf, [*BOTH, -37]),
    "log_ndtr": (lambda x: mp.log(mp.ncdf(x)) if x < 0 else mp.log1p(-mp.ncdf(-x)), [*BOTH, -1e3, -1e8]),
    "expit": (lambda x: 1 / (1 + mp.exp(-x)), [*BOTH, -600, 300]),
    "logit": (lambda x: mp.log(x / (1 - x)), [1e-100, 1e-9, 0.1, 0.3, 0.5 + 1e-12, 0.74, 0.9, 1 - 1e-12]),
}


def value_and_slope(function, x):
    def step(state, y, t, u, x):
        value, slope = fe.steps.linearize(function, x)
        return state, {"loglik": value, "slope": slope}

    model = fe.Recursion(step, (), params={"x": fe.per_trajectory(x)})
    (value, gradient), outputs = model.loglik_gradient([0.0]), model.run([0.0])
    return value, gradient["x"], outputs["slope"][:, 0]


@pytest.mark.parametrize("name", CASES)
def test_values_and_slopes_keep_their_digits_in_the_tails(name):
    exact, points = CASES[name]
    with mp.workdps(360):
        steps = [(mp.mpf(x), abs(mp.mpf(x)) * mp.mpf(10) ** -20) for x in points]
        expected = np.array([(exact(x), (exact(x + h) - exact(x - h)) / (2 * h)) for x, h in steps], float)
    value, backwards, forwards = value_and_slope(getattr(special, name), points)
    assert_allclose(value, expected[:, 0], rtol=2e-13)
    assert_allclose(backwards, expected[:, 1], rtol=1e-11)
    assert_allclose(forwards, expected[:, 1], rtol=1e-11)


def test_poles_infinities_and_nan_are_scipys():
    x = np.array([0.0, 1, 2, -1, -2, 0.5, 40, -40, 800, -800, 1e300, -1e300, np.inf, -np.inf, np.nan])

    def step(state, y, t, u):
        x = np.where(u[0], u[0] * np.inf, y)
        return state, {name: getattr(special, name)(x) for name in CASES} | {"xlogy": special.xlogy([0, 2], x)}

    y, u = np.append(np.where(np.isinf(x), 0, x), 0.3), np.append(np.where(np.isinf(x), np.sign(x), 0), 0)
    found = fe.Recursion(step, ()).run(y, u)
    assert_allclose(found.pop("xlogy")[:-1], special.xlogy([0, 2], x[:, None]), rtol=1e-13)
    for name, values in found.items():
        known = (x != -np.inf) | ("gamma" not in name)  # Γ has no limit there
        assert_allclose(values[:-1][known], getattr(special, name)(x[known]), rtol=1e-12, atol=1e-300, err_msg=name)


@pytest.mark.parametrize("function", [math.gamma, math.lgamma, math.erf, math.erfc])
def test_those_of_math_are_traced_too(function):
    x = [0.3, 2.5, -1.5]
    assert_allclose(value_and_slope(function, x)[0], list(map(function, x)), rtol=1e-14)
