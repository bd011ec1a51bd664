"""What a `Recursion` takes and gives, compiled and in Python."""

import collections
import dataclasses
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from recursions import assert_as_in_python, assert_gradient, data, in_python, kalman_filter, smoother, untraceable

import fastest as fe

Y = data(11, 9, gaps=0.2)
Y.flags.writeable = False
Pair = collections.namedtuple("Pair", "level count")


@pytest.fixture(params=["compiled", "in Python"])
def either(request):
    """It turns a recursion into the one to test."""
    if request.param == "compiled":
        yield lambda model: model
    else:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "step cannot be compiled")
            yield lambda model: model.replace(step=untraceable(model.step))


def nested(state, y, t, u):
    (level, count), seen = state["pair"], not np.isnan(y)
    state["history"][1:] = state["history"][:-1]
    state["history"][0] = y if seen else 0
    following = {
        "history": state["history"],
        "pair": Pair(level + (y - level) / (count + 1) if seen else level, state["pair"].count + seen),
        "rest": (state["rest"][0] * 1j + level, state["rest"][1] ^ (y > 0)),
    }
    outputs = {"history": state["history"], "count": count, "z": state["rest"][0], "odd": state["rest"][1], "t": t}
    return following, outputs | {"constant": 2.5, "list": [level, 1], "matrix": np.eye(2) * level, "none": np.zeros(0)}


def test_a_state_is_any_tree_of_real_complex_and_boolean_arrays(either):
    start = {"pair": Pair(0, 0), "history": np.zeros(3), "rest": (1j, False)}
    assert_as_in_python(either(fe.Recursion(nested, start)), Y)
    assert not start["history"].any()


@pytest.mark.parametrize(
    ("start", "step"),
    [
        (0, lambda x, y: x + y if y > 1.5 else x),
        (np.array([0, 1]), lambda x, y: x / 2 + (y > 0)),
        ([0.0, 1.0], lambda x, y: [x[1], x[0] + (y > 0)]),
        (np.float32(1), lambda x, y: x / 2),
        (np.array([True, False]), lambda x, y: x[::-1] | (y > 1)),
        (np.array(1.0), lambda x, y: 0 if y > 0 else x + 1),
        (1j, lambda x, y: 1.0 if y > 1.5 else x * 1j),
    ],
)
def test_a_start_of_any_type_that_can_hold_the_state(start, step, either):
    model = either(fe.Recursion(lambda x, y, t, u: (step(x, y), {"x": np.add(x, 0j)}), start))
    assert_as_in_python(model, Y)


@pytest.mark.parametrize("shape", [(9,), (9, 2), (11, 9, 2)])
def test_inputs_come_as_a_vector(shape, either):
    model, u = either(fe.Recursion(lambda x, y, t, u: (x + u.sum(), {"x": x, "u": u}), 0.0)), data(*shape)
    expected = in_python(model, Y, np.broadcast_to(u.reshape(-1, 9, 1 + (u.ndim > 1)), (11, 9, 1 + (u.ndim > 1))))
    for name, found in model.run(Y, u).items():
        assert_allclose(found, expected[name])


def test_complex_data_and_inputs(either):
    def step(w, y, t, u):
        return w + 0.1 * (y - w @ u) * u.conj(), {"mean": w}

    assert_as_in_python(
        either(fe.Recursion(step, [0j, 0j])), data(3, 9, is_complex=True), data(3, 9, 2, is_complex=True)
    )


def test_every_method_agrees_with_the_loop(either):
    model, y = either(kalman_filter(R=fe.per_step([np.eye(2) * (1 + t) for t in range(5)]))), data(2, 5, 2, gaps=0.2)
    expected, estimate, stream = in_python(model, y), model.filter(y), model.stream(2)
    assert_allclose(estimate.mean, expected["mean"])
    assert_allclose(estimate.cov, expected["cov"])
    assert_allclose(model.loglik(y), expected["loglik"].sum(axis=1))
    assert_allclose(model.run(y, outputs=["nis"]).pop("nis"), expected["nis"])
    for t in range(5):
        assert stream.step == t
        now = stream.update(y[:, t])
        assert_array_equal(now.mean, estimate.mean[:, t])
        assert_array_equal(now.cov, estimate.cov[:, t])
    assert not hasattr(stream, "forecast")
    assert_gradient(either(smoother(1)), Y[:2])
    assert_gradient(either(smoother(fe.per_step(np.linspace(0.2, 0.5, 9)))), Y[:2])


def test_a_mean_can_go_without_its_covariance_and_into_an_array():
    model, y, out = kalman_filter(), data(3, 5, 2), np.empty((3, 5, 2))
    estimate = model.filter(y, cov=False, out=out)
    assert estimate.mean is out
    assert estimate.cov is None
    assert_array_equal(out, model.filter(y).mean)
    strided = np.empty((3, 5, 4))[..., ::2]
    assert_array_equal(model.filter(y, out=strided).mean, out)
    assert_array_equal(model.filter(y, out=y).mean, out)


@pytest.mark.parametrize("shape", [(9,), (2, 3, 9), (0, 9), (4, 0), (0,), (9, 300)])
def test_any_axes_of_trajectories_and_no_data(shape, either):
    y = data(*shape)[..., ::-1]
    model = either(smoother())
    loglik, gradient = model.loglik_gradient(y) if y.size < 99 else (model.loglik(y), {"gain": y[:, 0]})
    assert model.filter(y).mean.shape == model.run(y)["loglik"].shape == shape
    assert np.shape(loglik) == np.shape(gradient["gain"]) == shape[:-1]
    assert_allclose([loglik, model.loglik(y)], [model.run(y)["loglik"].sum(axis=-1)] * 2)
    assert y.size or not np.any(gradient["gain"])


def test_one_series_goes_through_each_trajectorys_parameters():
    found = smoother(fe.per_trajectory([0.1, 0.5])).filter(Y[0]).mean
    assert_array_equal(found, [smoother(gain).filter(Y[0]).mean for gain in (0.1, 0.5)])


def test_replace_changes_a_copy_and_a_recursion_copies_its_arguments():
    gain, start = np.array(0.3), np.zeros(())
    model = fe.Recursion(smoother().step, start, params={"gain": gain})
    gain[...] = start[...] = 9
    assert_array_equal(model.replace(gain=0.5).loglik(Y), smoother(0.5).loglik(Y))
    assert_array_equal(model.loglik(Y), smoother().loglik(Y))
    with pytest.raises(AttributeError):
        model.start = 1.0
    with pytest.raises(TypeError):
        model.params["gain"] = 1.0


def test_parameters_may_have_any_names():
    names = ["self", "y", "step", "start", "fitted", "params", "captured"]
    model = fe.Recursion(
        lambda x, y, t, u, /, **p: (x, {"loglik": y * sum(p.values())}), (), params=dict.fromkeys(names, 1.0)
    )
    assert model.replace(**dict.fromkeys(names, 2.0)).loglik([3.0]) == 42
    assert model.loglik_gradient([3.0])[1] == dict.fromkeys(names, 3)


@dataclasses.dataclass
class Smoother:
    gain: float

    def __call__(self, level, y, t, u):
        return smoother().step(level, y, t, u, self.gain)


def test_a_step_may_be_an_object():
    assert_allclose(fe.Recursion(Smoother(0.3), 0.0).loglik(Y), smoother().loglik(Y))


def test_labelled_data_keep_their_labels():
    index = pd.period_range("2020-01", periods=9, freq="M")
    table, expected = pd.DataFrame(Y[:3].T, index, list("abc")), smoother().filter(Y[:3]).mean
    frame = smoother().filter(table["b"]).to_frame()
    assert frame.index.equals(index)
    assert_array_equal(frame["mean"], expected[1])
    assert_array_equal(smoother().filter(table).mean, expected)
    assert_array_equal(smoother().run(xr.DataArray(Y[:3].T, dims=["time", "series"]))["mean"], expected)
    own = smoother(fe.per_trajectory(pd.Series([0.9, 0.3, 0.3], list("cab"))))
    assert_array_equal(own.filter(table).mean[:2], expected[:2])


def test_labelled_inputs_are_matched_with_the_rows():
    u, model = pd.Series(np.arange(12.0), range(1997, 2009)), fe.Recursion(lambda x, y, t, u: (x, {"u": u[0]}), ())
    assert_array_equal(model.run(pd.Series(Y[0], range(2000, 2009)), u)["u"], np.arange(3, 12))


def test_a_model_and_a_stream_survive_pickling():
    model = pickle.loads(pickle.dumps(smoother(fe.per_step(np.linspace(0.1, 0.9, 9)))))
    stream, found = model.stream(), []
    for value in Y[0]:
        found.append(stream.update(value).mean)
        stream = pickle.loads(pickle.dumps(stream))
    assert_allclose(found, in_python(model, Y[:1])["mean"][0])


def test_a_stream_takes_inputs_and_is_unchanged_by_a_call_that_fails(either):
    stream = either(fe.Recursion(lambda x, y, t, u: (x + u[0] * y + t, {"mean": x}), 1.0)).stream()
    assert stream.update(2.0, 3.0).mean == 1
    for y, u in [(np.inf, 1.0), ([1.0, 2.0], 1.0), (1.0, None)]:
        with pytest.raises((ValueError, TypeError)):
            stream.update(y, u)
    assert [stream.update(1.0, 1.0).mean for _ in range(2)] == [7, 9]


def test_a_complex_stream_may_begin_with_a_gap():
    model = fe.Recursion(lambda x, y, t, u: (x if np.isnan(y) else x + y, {"mean": x}), 0j)
    stream = model.stream()
    assert [stream.update(y).mean for y in (np.nan, 1j, np.nan, 2.0, 0.0)] == [0, 0, 1j, 1j, 2 + 1j]


@pytest.mark.parametrize(
    ("mean", "cov", "scalar", "var"),
    [((5,), (5,), None, (5,)), ((3, 5), (3, 5), None, (3, 5)), ((5, 2), (5, 2, 2), None, (5, 2))],
)
def test_an_estimate_needs_only_a_mean_and_a_covariance(mean, cov, scalar, var):
    estimate = fe.Estimate(np.zeros(mean), np.ones(cov))
    assert estimate.var.shape == var
    assert_array_equal(estimate.steps, np.arange(5))
