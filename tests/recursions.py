"""Recursions for the tests, and their oracle: the step in a plain Python loop."""

import copy

import numpy as np
from numpy.testing import assert_allclose

import fastest as fe
from fastest.core.varying import Varying

F, Q = np.array([[0.9, 0.3], [-0.1, 0.8]]), np.array([[0.2, 0.05], [0.05, 0.3]])
H, R = np.array([[1.0, 0.5], [0.0, 2.0]]), np.array([[0.5, 0.1], [0.1, 0.4]])


def kalman(state, y, t, u, F, Q, H, R):
    now = fe.steps.update(*state, y, H, R)
    return fe.steps.predict(now.x, now.P, F, Q), {"mean": now.x, "cov": now.P, "loglik": now.loglik, "nis": now.nis}


def kalman_filter(**changes):
    return fe.Recursion(kalman, (np.zeros(2), np.eye(2)), 2, {"F": F, "Q": Q, "H": H, "R": R} | changes)


def smoothing(level, y, t, u, gain):
    error = np.where(np.isnan(y), 0.0, y - level)
    return level + gain * error, {"mean": level + gain * error, "loglik": -(error**2) / 2}


def smoother(gain=0.3):
    return fe.Recursion(smoothing, 0.0, params={"gain": gain})


def untraceable(step):
    def in_python(state, y, t, u, **params):
        return step(state, y, range(10**9)[t], u, **params)

    return in_python


def data(*shape, gaps=0.0, is_complex=False, seed=0):
    rng = np.random.default_rng(seed)
    y = rng.normal(size=shape) + (1j * rng.normal(size=shape) if is_complex else 0)
    return np.where(rng.random(shape) < gaps, np.nan, y)


def _value(param, i, t):
    if not isinstance(param, Varying):
        return copy.copy(param)
    return np.array(param)[(i,) * param.by_trajectory + (t,) * param.by_step]


@np.errstate(all="ignore")
def in_python(model, y, u=None):
    """The outputs of a batch, (trajectories, steps, ...)."""
    rows = []
    for i, series in enumerate(y):
        params = [{name: _value(a, i, t) for name, a in model.params.items()} for t in range(len(series))]
        state = model.start(**copy.deepcopy(params[0])) if callable(model.start) else copy.deepcopy(model.start)
        rows.append([])
        for t, value in enumerate(series):
            state, outputs = model.step(state, value.copy(), t, None if u is None else u[i, t].copy(), **params[t])
            rows[-1].append(copy.deepcopy(outputs))
    return {name: np.array([[outputs[name] for outputs in row] for row in rows]) for name in rows[0][0]}


def assert_as_in_python(model, y, u=None, rtol=1e-10, atol=1e-12):
    found, expected = model.run(y, u), in_python(model, y, u)
    assert found.keys() == expected.keys()
    for name, value in expected.items():
        assert (found[name].shape, found[name].dtype.kind) == (value.shape, value.dtype.kind), name
        assert_allclose(found[name], value, rtol=rtol, atol=atol, err_msg=name)


def slope(function, step=1e-4):
    """At zero, by central differences of the fourth order."""
    return (8 * (function(step) - function(-step)) - (function(2 * step) - function(-2 * step))) / (12 * step)


def assert_gradient(model, y, u=None, rtol=1e-6, step=1e-4):
    """Against differences of the Python loop, along a random direction in each parameter."""
    rng, (loglik, gradient) = np.random.default_rng(1), model.loglik_gradient(y, u)
    assert_allclose(loglik, in_python(model, y, u)["loglik"].sum(axis=1), rtol=1e-9)
    assert gradient.keys() == model.params.keys()
    for name, param in model.params.items():
        value = np.asarray(param)
        direction = data(*value.shape, is_complex=np.iscomplexobj(value), seed=rng)

        def moved(h, name=name, param=param, value=value, direction=direction):
            new = value + h * direction
            new = Varying(new, param.by_trajectory, param.by_step) if isinstance(param, Varying) else new
            return in_python(model.replace(**{name: new}), y, u)["loglik"].sum(axis=1)

        found = (gradient[name] * np.conj(direction)).real.reshape(len(y), -1).sum(axis=1)
        assert_allclose(found, slope(moved, step), rtol=rtol, atol=1e-8, err_msg=name)


def of_arrays(function, **stacks):
    """A recursion of one step whose outputs are `function` of each row of the stacks, and its data."""

    def step(state, y, t, u, **arrays):
        result = function(**arrays)
        return state, dict(enumerate(result if isinstance(result, tuple) else [result]))

    model = fe.Recursion(step, (), params={name: fe.per_trajectory(a) for name, a in stacks.items()})
    return model, np.zeros((len(next(iter(stacks.values()))), 1, 1))
