"""Bad steps and bad arguments are refused by name, and a failed trajectory spoils no other."""

import math
import warnings

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from recursions import data, kalman_filter, smoother, smoothing, untraceable

import fastest as fe
from fastest.kernels.scan.scan import Scan

Y = data(3, 9)


@pytest.fixture
def no_compiling(monkeypatch):
    monkeypatch.setattr(Scan, "__init__", lambda *args: pytest.fail("it was compiled"))


@pytest.mark.parametrize("when", [0, 7])
@pytest.mark.parametrize(
    ("following", "message"),
    [
        (lambda s: s | {"x": np.zeros(3)}, r"state\['x'\] must keep its shape.* \(2,\), .* \(3,\)"),
        (lambda s: s | {"x": s["x"] * 1j}, r"state\['x'\] must keep .* real .* complex .* give start the type"),
        (lambda s: s | {"pair": (1.0, 0.5)}, r"state\['pair'\]\[1\] must keep .* boolean .* real"),
        (lambda s: s | {"pair": (1.0,)}, r"state\['pair'\] must stay a tuple of 2; step returned a tuple of 1"),
        (lambda s: s | {"more": 1.0}, "state must stay a dict of .* 'more'"),
        (lambda s: s | {"x": None}, r"state\['x'\] must be a number or an array"),
        (lambda s: None, "state must"),
    ],
)
def test_a_state_that_changes_is_refused_before_anything_compiles(following, message, when, no_compiling):
    def step(state, y, t, u):
        return following(state) if t == when else state, {"mean": y}

    with pytest.raises((ValueError, TypeError), match=message):
        fe.Recursion(step, {"x": np.zeros(2), "pair": (0.0, True)}).run(Y)


@pytest.mark.parametrize(
    ("outputs", "call", "message"),
    [
        (lambda y: {"level": y}, "filter", "needs the output 'mean', .* it returns 'level'"),
        (lambda y: {"mean": y}, "loglik", "needs the output 'loglik'"),
        (lambda y: {}, "loglik_gradient", "needs the output 'loglik', .* it returns none"),
        (lambda y: {"loglik": [y, y]}, "loglik", "'loglik' must be one real number"),
        (lambda y: {"loglik": 1j * y}, "loglik", "'loglik' must be one real number"),
        (lambda y: {"mean": np.eye(2)}, "filter", "'mean' must be a number or a vector"),
        (lambda y: {"mean": [y, y], "cov": y}, "filter", r"'cov' must have shape \(2, 2\)"),
        (lambda y: {"mean": "text"}, "run", "output 'mean' must be a number or an array"),
        (lambda y: {"mean": [y, [y, y]]}, "run", "rows of different lengths"),
        (lambda y: {"mean": y} if y < 9 else {}, "run", r"must stay a dict of \['mean'\]"),
        (lambda y: {"mean": y if y < 9 else [y, y]}, "run", "output 'mean' must keep its shape"),
        (lambda y: y, "run", r"must return the pair \(next state, a dict of outputs\)"),
    ],
)
def test_wrong_outputs_are_refused_before_anything_compiles(outputs, call, message, no_compiling):
    with pytest.raises((ValueError, TypeError), match=message):
        getattr(fe.Recursion(lambda x, y, t, u: (x, outputs(y)), 0.0), call)(Y)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fe.Recursion(3, 0.0), "step must be a function"),
        (lambda: fe.Recursion(smoothing, None), "start must be"),
        (lambda: fe.Recursion(smoothing, (0.0, "a")), r"start\[1\] must be"),
        (lambda: fe.Recursion(smoothing, fe.per_trajectory([1, 2])), "make it a function"),
        (lambda: fe.Recursion(smoothing, 0.0, 0), "sensors"),
        (lambda: fe.Recursion(smoothing, 0.0, params=[1.0]), "params must be a dict"),
        (lambda: smoother("high"), "gain"),
        (lambda: smoother(np.nan), "gain"),
        (lambda: smoother().replace(gian=1), "no parameter or argument gian; it has gain"),
        (lambda: smoother().run(Y, outputs=["nis"]), "'nis', .* it returns 'mean', 'loglik'"),
        (lambda: smoother(fe.per_step([0.1] * 5)).run(Y), "gain"),
        (lambda: smoother(fe.per_trajectory([0.1] * 5)).run(Y), "5"),
        (lambda: smoother().run(Y, np.ones(4)), "u "),
        (lambda: smoother().run(1.0), "y "),
        (lambda: smoother().filter(Y, out=np.empty(3)), "out "),
        (lambda: kalman_filter().run(data(4, 3)), "y "),
        (lambda: smoother().run([1.0, np.inf]), r"y\[1\]"),
        (lambda: smoother().loglik([1.0, np.inf]), r"y\[1\]"),
        (lambda: fe.Recursion(smoothing, 0.0).run(Y), "gain"),
        (lambda: fe.Recursion(smoothing, lambda: 0.0, params={"gain": 1}).run(Y), "start raised TypeError.*gain"),
        (lambda: fe.Recursion(lambda x, y, t, u: (x + u[0], {}), 0.0).run(Y), "pass u="),
    ],
)
def test_a_wrong_argument_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.filterwarnings("ignore:step cannot be compiled")
@pytest.mark.parametrize("wrap", [lambda step: step, untraceable], ids=["compiled", "in Python"])
@pytest.mark.parametrize("call", ["run", "filter", "loglik", "loglik_gradient"])
def test_an_infinity_is_refused_though_the_step_would_absorb_it(call, wrap):
    def step(x, y, t, u, a):
        return x, dict.fromkeys(["mean", "loglik"], np.tanh(a * y))

    with pytest.raises(ValueError, match=r"y\[1\] is infinite"):
        getattr(fe.Recursion(wrap(step), (), params={"a": 0.5}), call)([1.0, np.inf])


def test_an_error_shows_the_users_line(no_compiling):
    def step(x, y, t, u):
        return np.ones((3, 3)) @ x, {}

    with pytest.raises(ValueError, match=r"line \d+ of .*test_errors.py, `return np.ones\(\(3, 3\)\) @ x"):
        fe.Recursion(step, np.zeros(2)).run(Y)


@pytest.mark.filterwarnings("ignore:step cannot be compiled")
@pytest.mark.parametrize("wrap", [lambda step: step, untraceable], ids=["compiled", "in Python"])
@pytest.mark.parametrize("bad", [0, 4])
@pytest.mark.parametrize("call", ["filter", "loglik", "loglik_gradient"])
def test_a_failed_trajectory_is_named_and_spoils_no_other(call, bad, wrap):
    def step(x, y, t, u, a):
        x = a * x + (np.log(y) if t else math.log(y))
        return x, {"mean": x, "loglik": x}

    def found(y):
        result = getattr(fe.Recursion(wrap(step), 0.0, params={"a": 0.5}), call)(y)
        return result.mean[:, -1] if call == "filter" else result if call == "loglik" else result[1]["a"]

    y = abs(data(9, 5))
    clean, y[bad, 0 if bad == 0 else 3] = found(y), -1
    with pytest.warns(RuntimeWarning, match=f"1 of 9 trajectories failed, first among them number {bad}") as caught:
        spoilt = found(y)
    assert sum("failed" in str(warning.message) for warning in caught) == 1
    assert np.isnan(spoilt[bad])
    assert_array_equal(np.delete(spoilt, bad), np.delete(clean, bad))


def test_a_step_that_forgets_about_gaps_is_told_so():
    model = fe.Recursion(lambda x, y, t, u: (x + y, {"mean": x + y}), 0.0)
    with pytest.warns(RuntimeWarning, match="'mean' is not finite at step 2, at or after a gap"):
        model.filter([1.0, 2.0, np.nan, 4.0])


def test_an_output_that_is_nan_only_at_gaps_is_no_failure():
    found = fe.Recursion(lambda x, y, t, u: (y, {"change": y - x}), 0.0).run([1.0, np.nan, 2.0, 4.0, np.nan])
    assert_array_equal(found["change"], [1, np.nan, np.nan, 2, np.nan])


def test_a_step_that_cannot_be_traced_warns_once_with_its_line_and_the_reason():
    def step(x, y, t, u):
        x += [1.0, 2.0][t % 2]
        return x, {"mean": x, "loglik": x}

    model = fe.Recursion(step, 0.0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert_array_equal(model.filter(Y).mean[0, :3], [1, 3, 4])
        assert model.loglik(Y[0, :3]) == 8
    (warning,) = caught
    assert warning.filename == __file__
    assert "as an integer or an index at line" in str(warning.message)
    assert "`x += [1.0, 2.0][t % 2]`" in str(warning.message)


def test_a_step_that_raises_on_some_branch_raises_only_if_it_gets_there():
    def step(x, y, t, u):
        if y > 5:
            raise ValueError("too large")
        return x, {"mean": y}

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "step cannot be compiled")
        assert_array_equal(fe.Recursion(step, ()).filter(Y).mean, Y)
        with pytest.raises(ValueError, match="at t = 1: too large"):
            fe.Recursion(step, ()).filter([1.0, 6.0])


@pytest.mark.parametrize("noise", [np.random.default_rng(0).normal, iter(range(10**9)).__next__])
def test_a_step_that_is_random_or_keeps_a_state_is_not_frozen(noise):
    with pytest.warns(RuntimeWarning, match="is it random, or does it keep a state"):
        found = fe.Recursion(lambda x, y, t, u: (x, {"mean": y + noise()}), ()).filter(np.zeros(9)).mean
    assert len(set(found)) == 9


def test_a_step_that_has_been_checked_is_checked_again_with_another_function():
    def of(noise):
        return fe.Recursion(lambda x, y, t, u: (x, {"mean": y + noise()}), ())

    assert_array_equal(of(lambda: 0.5).filter(np.zeros(9)).mean, 0.5)
    with pytest.warns(RuntimeWarning, match="is it random"):
        assert len(set(of(np.random.default_rng(0).normal).filter(np.zeros(9)).mean)) == 9
