"""`loglik_gradient` against differences of the step in Python."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from recursions import assert_gradient, data, kalman_filter, smoother, smoothing

import fastest as fe
from fastest.kernels.scan import gradient as scanned
from fastest.recursive.compiled import StepGraph

Y = data(4, 12, gaps=0.3)
Y[1, 0] = Y[2, -1] = Y[3] = np.nan


def by_where(x, y, t, u, a):
    seen = ~np.isnan(y)
    return np.where(seen, x + a * (y - x), a * x), {"loglik": np.where(seen, -((y - a * x) ** 2), 0)}


def by_if(x, y, t, u, a):
    if np.isnan(y):
        return a * x, {"loglik": 0}
    return x + a * (y - x), {"loglik": -np.log(1 + (y - x) ** 2 / a)}


def by_nan_to_num(x, y, t, u, a):
    return x + np.nan_to_num(a * (y - x)), {"loglik": -np.nansum([(y - a * x) ** 2, x * x])}


def by_fmax(x, y, t, u, a):
    return a * np.fmax(x, a * y), {"loglik": np.fmin(a * y * x, 0.3)}


def by_product_of_masks(x, y, t, u, a):
    term = a * y * x
    return a * x + 1, {"loglik": np.where(y > 0, term, 0) + np.where(y < -1, term**2, 0)}


def with_a_branch_that_is_not_defined(x, y, t, u, a):
    z = a * np.nan_to_num(y) + x
    return a * np.where(z > 0, np.sqrt(z), -np.log1p(-z)), {"loglik": np.log(z) if z > 0 else z / a}


def with_a_branch_that_overflows(x, y, t, u, a):
    z = 2000 * a * np.nan_to_num(y) + x
    return a * x, {"loglik": np.where(z > 30, z, np.log1p(np.exp(z))) / 2000}


def remembering_the_observation(last, y, t, u, a):
    error = y - a * last
    return y, {"loglik": 0.0 if np.isnan(error) else -(error**2)}


def remembering_a_multiple(last, y, t, u, a):
    return a * y, {"loglik": np.nan_to_num(-(np.sin(y - a * last) ** 2))}


def remembering_a_nan_of_its_own(last, y, t, u, a):
    return np.sqrt(a * np.nan_to_num(y, nan=2)), {"loglik": np.nan_to_num(a * last)}


def remembering_a_nan_on_one_branch(last, y, t, u, a):
    return (a * y * np.nan_to_num(last) if t % 3 else a), {"loglik": np.nan_to_num(a * last)}


def with_an_absolute_value_at_rest(x, y, t, u, a):
    error = np.nan_to_num(y - x)
    return x + a * error, {"loglik": -abs(a * error) - np.sqrt((a * error) ** 2) - np.hypot(a * error, error)}


def with_a_distance_at_rest(x, y, t, u, a):
    error = np.nan_to_num(y - a * x) * np.array([1, a])
    squares = error @ error, error @ [[2, 1], [1, a + 1]] @ error / 3, np.sum(a * error**2 / (1 + x * x))
    return a * x + error[1], {"loglik": np.linalg.norm(error) + np.sqrt(squares).sum()}


@pytest.mark.parametrize(
    "step",
    [
        by_where,
        by_if,
        by_nan_to_num,
        by_fmax,
        by_product_of_masks,
        with_a_branch_that_is_not_defined,
        with_a_branch_that_overflows,
        remembering_the_observation,
        remembering_a_multiple,
        remembering_a_nan_of_its_own,
        remembering_a_nan_on_one_branch,
        with_an_absolute_value_at_rest,
        with_a_distance_at_rest,
    ],
)
def test_gaps_and_branches(step):
    assert_gradient(fe.Recursion(step, 0.4, params={"a": 0.6}), Y, step=1e-5)


def test_a_delay_line_that_holds_gaps():
    def step(past, y, t, u, weights):
        error = y - weights @ past
        return np.append(y * weights[0], past[:-1]), {"loglik": np.where(np.isnan(error), 0, -(error**2))}

    assert_gradient(fe.Recursion(step, np.zeros(3), params={"weights": [0.5, -0.2, 0.1]}), data(3, 40, gaps=0.1))


@pytest.mark.parametrize(
    "gain",
    [fe.per_step(np.linspace(0.2, 0.7, 15)), fe.per_trajectory([0.1, 0.2, 0.3, 0.4]), 0.0, 1.0, 1],
    ids=["per_step", "per_trajectory", "zero", "one", "whole"],
)
def test_each_kind_of_parameter_also_through_the_start(gain):
    model = fe.Recursion(smoothing, lambda gain: np.sin(gain), params={"gain": gain})
    assert model.loglik_gradient(Y)[1]["gain"].shape == (4, 15)[: 1 + (np.size(gain) == 15)]
    assert_gradient(model, Y)


def test_a_parameter_for_each_step_of_each_trajectory():
    assert_gradient(smoother(fe.per_trajectory(fe.per_step(0.5 + data(4, 12) / 9))), Y)


def test_matrices():
    assert_gradient(kalman_filter(), data(2, 6, 2, gaps=0.3), step=1e-5)


def test_complex_parameters_and_one_that_is_not_used():
    def step(x, y, t, u, pole, A, unused):
        error = np.where(np.isnan(y), 0, y - x[0])
        return pole * A @ x.conj() + error, {"loglik": -(abs(error) ** 2)}

    params = {"pole": 0.3 + 0.4j, "A": data(2, 2, is_complex=True) / 2, "unused": [1.0, 2.0]}
    assert_gradient(fe.Recursion(step, np.ones(2, complex), params=params), data(3, 9, gaps=0.2, is_complex=True))


def test_a_whole_parameter_that_counts_a_loop_leaves_the_others_their_gradient():
    def step(x, y, t, u, a, count):
        for _ in range(count):
            x = np.sin(a * x + np.nan_to_num(y))
        return x, {"loglik": x}

    found = fe.Recursion(step, 0.0, params={"a": 0.5, "count": 2}).loglik_gradient(Y)[1]
    expected = fe.Recursion(lambda *args, a: step(*args, a, 2), 0.0, params={"a": 0.5}).loglik_gradient(Y)[1]
    assert_array_equal([found["a"], found["count"]], [expected["a"], np.zeros(4)])


@pytest.mark.parametrize("least", [2, 5])
def test_segments_that_are_run_again_change_no_bit(least, monkeypatch):
    def found():
        monkeypatch.setattr(StepGraph, "_made", type(StepGraph._made)(4))
        gain = fe.per_step(np.linspace(0.2, 0.7, 37))
        loglik, gradient = fe.Recursion(
            lambda x, y, t, u, gain, a, key=least + scanned.HISTORY_BYTES: by_where(x, y, t, u, a * gain + t / 99),
            lambda gain, a: gain * a,
            params={"gain": gain, "a": 0.9},
        ).loglik_gradient(data(19, 37, gaps=0.2))
        return np.column_stack([loglik, *gradient.values()])

    whole = found()
    monkeypatch.setattr(scanned, "HISTORY_BYTES", 1)
    monkeypatch.setattr(scanned, "LEAST_SEGMENT", least)
    assert_array_equal(found(), whole)


def test_a_million_steps_need_a_few_times_the_memory_of_the_data():
    model, y = kalman_filter(), data(1_000_000, 2)
    model.loglik_gradient(y[:100_000])
    tracemalloc.start()
    loglik, gradient = model.loglik_gradient(y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < y.nbytes
    expected, by = fe.StateSpace(**model.params, P0=1.0).loglik_gradient(y)
    assert_allclose([loglik, *gradient["F"].flat], [expected, *by["F"].flat], rtol=1e-8)


def test_a_gradient_that_is_not_finite_is_announced():
    model = fe.Recursion(lambda x, y, t, u, a: (x, {"loglik": np.sqrt(a)}), (), params={"a": 0.0})
    with pytest.warns(RuntimeWarning, match="the gradient by a is not finite"):
        model.loglik_gradient([1.0])
