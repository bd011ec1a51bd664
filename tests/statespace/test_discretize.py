"""Differential equations whose matrices are functions of time."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from junk import JUNK, outcome_is_finite_or_a_clear_error
from numpy.testing import assert_allclose
from scipy.integrate import quad, solve_ivp

import fastest as fe


def solved(A, Q, B, start, end):
    """The equations of the transition, the covariance and the response, side by side."""

    def slopes(t, flat):
        F, P, G = np.split(flat.reshape(2, 5), [2, 4], axis=1)
        return np.column_stack([A(t) @ F, A(t) @ P + P @ A(t).conj().T + Q(t), A(t) @ G + B(t)[:, None]]).ravel()

    begin = np.eye(2, 5, dtype=A(0).dtype).ravel()
    result = solve_ivp(slopes, (start, end), begin, "DOP853", rtol=1e-13, atol=1e-14).y[:, -1].reshape(2, 5)
    return result[:, :2], result[:, 2:4], result[:, 4]


@pytest.mark.parametrize("damping", [-0.3, -0.3 + 2j])
@pytest.mark.parametrize("unit", [1.0, 1e-20])
def test_matrices_that_do_not_commute_are_integrated_in_any_units(damping, unit):
    def A(t):
        return np.array([[0, 1], [-4 - 3 * math.sin(2 * t), damping * t]])

    def Q(t):
        return np.array([[t**2, t / 2], [t / 2, 2 + math.cos(9 * t)]])

    def B(t):
        return np.array([math.exp(-t), 1.0])

    dt, D = np.array([0.01, 3.0, 0.5]), np.array([1.0, unit])
    F, V, G = fe.discretize(
        lambda t: D[:, None] * A(t) / D, lambda t: np.outer(D, D) * Q(t), dt, lambda t: D * B(t), start=2
    )
    ours = np.asarray(F) * D / D[:, None], np.asarray(V) / np.outer(D, D), np.asarray(G) / D
    for k, end in enumerate(2 + np.cumsum(dt)):
        for table, expected in zip(ours, solved(A, Q, B, end - dt[k], end), strict=True):
            assert_allclose(table[k], expected, atol=1e-10)


@pytest.mark.parametrize("A", [-0.5, -1e9, np.eye(6, k=1), [[0, 1], [-1e4, -1]]])
@pytest.mark.parametrize("dt", [0.7, [0.0, 2.0], []])
def test_a_function_that_is_constant_gives_what_the_constant_gives(A, dt):
    B = np.ones(np.shape(A)[:1])
    for ours, expected in zip(
        fe.discretize(lambda t: A, 2.0, dt, lambda t: B), fe.discretize(A, 2.0, dt, B), strict=True
    ):
        assert type(ours) is type(expected)
        assert_allclose(ours, expected, 1e-10, 1e-30)


@pytest.mark.parametrize("jump", [0.3, 1.0, 1.0001, 1.9999])
def test_a_jump_counts_from_where_it_is(jump):
    F, Q, B = fe.discretize(0.0, lambda t: 3.0 if t >= jump else 0.0, [1.0, 1.0], lambda t: 1 + (t > jump))
    after = np.clip([1 - jump, 2 - jump], 0, 1)
    assert_allclose([F, Q, B], [[1, 1], 3 * after, 1 + after], atol=1e-10)


def test_entries_that_are_nothing_but_rounding_are_not_chased():
    def turned(t):
        R = np.array([[math.cos(t), -math.sin(t)], [math.sin(t), math.cos(t)]])
        return R @ (0.3 * np.eye(2)) @ R.T

    F, Q, _ = fe.discretize(lambda t: -turned(t), turned, 2.0)
    assert_allclose([F, Q], np.multiply.outer([math.exp(-0.6), -math.expm1(-1.2) / 2], np.eye(2)), atol=1e-14)


def test_a_function_is_integrated_to_the_digits_that_it_has():
    assert_allclose(fe.discretize(0, lambda t: np.float32(math.exp(t)), 1.0).Q, math.e - 1, 1e-7)
    assert_allclose(fe.discretize(0, 0, 1.0, math.sin, start=2.0**31).B, math.cos(2**31) - math.cos(2**31 + 1), 1e-6)
    assert_allclose(fe.discretize(0, 0, 1.0, lambda t: 2 + math.cos(3e3 * t)).B, 2 + math.sin(3e3) / 3e3, 1e-11)


def test_a_stiff_rate_that_varies_is_followed():
    F, Q, _ = fe.discretize(lambda t: -1e3 * (1 + t), 1.0, 1.0)
    assert F == 0
    assert_allclose(Q, quad(lambda s: math.exp(-1e3 * s * (4 - s)), 0, 0.02, epsabs=0, epsrel=1e-13)[0], 1e-10)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"Q": lambda t: 1.5 - t}, "Q must be symmetric and positive semidefinite; it is not at t = "),
        ({"A": lambda t: np.sqrt(1.5 - t)}, "A must be finite; it is not at t = "),
        ({"A": lambda t: np.eye(1 + (t > 1))}, "A must keep one shape"),
        ({"A": lambda t: -1e12 * (1 + t)}, "too stiff"),
        ({"A": -1e12, "Q": math.cosh}, "too stiff"),
        ({"A": lambda t: 1e3 * t}, "overflows"),
        ({"B": lambda t: [t, t]}, "B must have shape"),
        ({"B": lambda t: 1 / 0}, r"B\(0.5\) raised ZeroDivisionError"),
        ({"start": math.nan}, "start must be finite"),
    ],
)
def test_a_function_at_fault_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        fe.discretize(**{"A": -1.0, "Q": 1.0, "dt": [1.0, 1.0]} | arguments)


@given(name=st.sampled_from(["A", "Q", "B", "start"]), value=JUNK, returned=st.booleans())
def test_odd_arguments_give_finite_matrices_or_a_clear_error(name, value, returned):
    arguments = {"A": -1.0, "Q": math.cosh, "dt": [0.5, 0.5], "B": 1.0, name: (lambda t: value) if returned else value}
    assert outcome_is_finite_or_a_clear_error(lambda: fe.discretize(**arguments)[:2], {}, ["A", "Q", "B", "start"])
