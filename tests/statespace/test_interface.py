"""Shapes, kinds of data, immutability and errors."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import dense

import fastest as fe

SCALAR = fe.StateSpace(0.9, 1.0, 0.1, 0.5, P0=1.0, x0=2.0)
PLANE = fe.StateSpace(np.eye(4) + np.eye(4, k=2), np.eye(2, 4), 0.1, 0.5, P0=1.0)
Y = np.array([[1.0, 2.0], [np.nan, 3.0], [4.0, 5.0]])


@pytest.mark.parametrize("lead", [(), (0,), (1,), (7,), (2, 3)])
@pytest.mark.parametrize("T", [0, 1, 4])
def test_results_have_the_documented_shapes(lead, T):
    for model, n, m in ((SCALAR, (), ()), (PLANE, (4,), (2,))):
        y = np.ones((*lead, T, *(m or (1,))))
        for method, arguments, of_y, spans in dense.cases(T):
            if T or method != "fixed_point":
                estimate, axis = getattr(model, method)(y, **arguments), m if of_y else n
                assert estimate.mean.shape == estimate.var.shape == estimate.std.shape == (*lead, len(spans), *axis)
                assert estimate.cov.shape == (*lead, len(spans), *axis, *axis)
                assert np.isfinite(estimate.mean).all()
        assert np.shape(model.loglik(y)) == lead
        assert model.gains(T).shape == (T, *n, *m)


def test_only_a_scalar_model_drops_axes():
    assert SCALAR.replace(F=[[0.9]]).filter([1, 2, 3]).cov.shape == (3, 1, 1)
    two = SCALAR.replace(H=[[1], [2]])
    assert (two.filter(Y).cov.shape, two.innovations(Y).cov.shape, two.gains(3).shape) == ((3,), (3, 2, 2), (3, 2))
    assert [a.shape for a in SCALAR.simulate(5, 3)] == [(3, 5), (3, 5)]
    assert SCALAR.filter(SCALAR.simulate(1, 3).observations).mean.shape == (3, 1)


def test_no_axis_is_confused_when_all_have_one_length():
    H, y = np.random.default_rng(0).normal(size=(100, 1)), np.random.default_rng(1).normal(size=(100, 100, 100))
    mean = fe.StateSpace(0.0, H, 1.0, 1.0, P0=1.0).filter(y).mean
    assert_allclose(mean, y @ H[:, 0] / (1 + (H**2).sum()), atol=1e-13)


def memory_map(folder):
    np.save(folder / "y.npy", Y)
    return np.load(folder / "y.npy", mmap_mode="r")


FORMS = {
    "lists with None": lambda _: [[1, 2], [None, 3], [4, 5]],
    "float32": lambda _: Y.astype(np.float32),
    "masked integers": lambda _: np.ma.masked_equal([[1, 2], [-1, 3], [4, 5]], -1),
    "masked rows": lambda _: list(np.ma.masked_equal([[1, 2], [-1, 3], [4, 5]], -1)),
    "strided": lambda _: Y.repeat(2, axis=0).repeat(3, axis=1)[::2, ::3],
    "reversed": lambda _: Y[::-1].copy()[::-1],
    "Fortran": lambda _: np.asfortranarray(Y),
    "read-only": lambda _: np.broadcast_to(Y, Y.shape),
    "big-endian": lambda _: Y.astype(">f8"),
    "unaligned": lambda _: np.frombuffer(b"." + Y.tobytes(), offset=1).reshape(3, 2),
    "nullable pandas": lambda _: pd.DataFrame(Y).astype("Int64"),
    "memory map": memory_map,
}


@pytest.mark.parametrize("form", FORMS)
def test_any_form_of_the_data_gives_the_same_estimate_and_is_left_alone(form, tmp_path):
    y = FORMS[form](tmp_path)
    before = repr(y)
    assert_array_equal(PLANE.smooth(y).mean, PLANE.smooth(Y).mean)
    assert repr(y) == before


def test_with_nothing_seen_the_estimate_is_the_prior():
    y = np.full((9, 4), np.nan)
    y[3] = 1.0
    assert_allclose(SCALAR.smooth(y).mean[0], 2.0 * 0.9 ** np.arange(4))
    assert_array_equal(SCALAR.loglik(y) == 0, np.arange(9) != 3)


def test_shared_covariances_are_read_only_views():
    estimate = PLANE.filter(np.zeros((100, 5, 2)))
    assert estimate.cov.strides[0] == estimate.std.strides[0] == 0
    assert not estimate.cov.flags.writeable


def test_a_second_call_does_not_plan_again():
    y = np.zeros((3, 5, 2))
    first, _, second = PLANE.smooth(y), PLANE.filter(y), PLANE.smooth(y + 1)
    assert np.shares_memory(first.cov, second.cov)


def test_out_takes_the_mean_even_if_it_is_strided_or_the_data():
    y = np.random.default_rng(0).normal(size=(9, 6))
    y[2, 3] = np.nan
    expected = SCALAR.smooth(y).mean
    for out in (np.empty((9, 6)), np.empty((6, 9)).T, y):
        assert SCALAR.smooth(y, out=out).mean is out
        assert_array_equal(out, expected)


def test_a_model_is_immutable_picklable_and_copies_its_arguments():
    F, R = np.eye(2), np.ones(3)
    model = fe.StateSpace(F, [1, 0], 1, fe.per_step(R), P0=1)
    expected = model.filter([1, 2, 3]).mean
    F[0, 0] = R[0] = 5
    for same in (model, pickle.loads(pickle.dumps(model)), copy.deepcopy(model), model.replace(Q=1)):
        assert_array_equal(same.filter([1, 2, 3]).mean, expected)
        assert not same.F.flags.writeable
    assert model.replace(R=2.0).R == 2.0
    with pytest.raises(AttributeError, match="immutable"):
        model.R = 2.0
    with pytest.raises(TypeError, match="no argument T"):
        model.replace(T=2.0)


def test_transitions_need_one_step_fewer_than_the_data():
    F, S = np.array([0.5, 0.7, 9.0]), np.array([0.1, 0.2, 0.0])
    short, long = (SCALAR.replace(F=fe.per_step(F[:k]), S=fe.per_step(S[:k])) for k in (2, 3))
    assert_allclose(short.smooth([1, 2, 3]).mean, long.smooth([1, 2, 3]).mean)
    assert_array_equal(short.simulate(3, seed=0), long.simulate(3, seed=0))
    assert SCALAR.replace(S=fe.per_step([0.2]), R=fe.per_step([0.5, 1e-6])).filter([1, 2]).var[1] < 1e-6
    assert SCALAR.replace(F=fe.per_step([])).filter([1.0]).mean == SCALAR.filter([1.0]).mean
    with pytest.raises(ValueError, match="F must have at least 3 steps"):
        short.forecast([1, 2, 3], 1)


def test_one_series_can_be_run_under_many_models():
    R = np.linspace(0.1, 2, 9)
    many = SCALAR.replace(R=fe.per_trajectory(R))
    assert_allclose(many.loglik([1, 2, 3]), [SCALAR.replace(R=r).loglik([1, 2, 3]) for r in R])
    assert_allclose(many.gains(3), [SCALAR.replace(R=r).gains(3) for r in R])


@pytest.mark.parametrize("Q", [[[1, 0.5], [0.5 + 1e-15, 1]], [[1, 1], [1, 1 - 1e-15]], [[1, 1e-17], [1e-17, -1e-18]]])
def test_a_covariance_may_be_off_by_rounding(large_path, Q):
    model = fe.StateSpace(np.eye(2), [1, 0], Q, 1, P0=Q)
    assert_allclose(model.filter([1.0]).cov[0, 0, 0], 0.5)
    assert np.isfinite(model.simulate(3).signal).all()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"P0": "stationary"}, 'P0="stationary" needs the eigenvalues of F inside'),
        ({"P0": "vague"}, "P0 must be a covariance"),
        ({"P0": fe.per_step([1, 2])}, "P0 describes step 0 alone"),
        ({"Q": np.triu(np.ones((4, 4)))}, "Q must be symmetric"),
        ({"Q": -1e-30}, "Q must be positive semidefinite"),
        ({"R": [[1e18, 2e9], [2e9, 1]]}, "R must be positive semidefinite"),
        ({"R": fe.per_trajectory(fe.per_step([[1, 1], [1, -1]]))}, "R .* at step 1 of trajectory 1"),
        ({"R": np.diag([1e18, -1])}, "R must be positive semidefinite"),
        ({"R": [1, 2]}, r"R must have shape \(2, 2\).*np.diag"),
        ({"R": np.nan}, "R must be finite"),
        ({"R": "one"}, "R must hold numbers"),
        ({"H": np.ones((2, 3))}, r"H must have shape \(m, 4\) to match F; got \(2, 3\)"),
        ({"F": np.ones((5, 4, 4))}, "F must be a number or a square matrix.*per_step"),
        ({"S": np.ones((4, 2))}, "S is too large for Q and R"),
        ({"x0": [1, 2]}, r"x0 must have shape \(4,\)"),
        ({"Q": fe.per_trajectory([1, 2]), "R": fe.per_trajectory([1])}, "R has 1 trajectories, but Q has 2"),
    ],
)
def test_a_bad_model_is_refused_by_name(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        PLANE.replace(**changes)


def with_infinity():
    y = np.zeros((20, 100))
    y[13, 57] = -np.inf
    return y


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: SCALAR.filter([1j]), "y is complex but the model is real"),
        (lambda: SCALAR.filter(["1"]), "y must hold numbers; got strings"),
        (lambda: SCALAR.smooth(with_infinity()), r"y\[13, 57\] is infinite"),
        (lambda: SCALAR.loglik(with_infinity()[13]), r"y\[57\] is infinite"),
        (lambda: SCALAR.innovations(with_infinity()), r"y\[13, 57\] is infinite"),
        (lambda: SCALAR.innovations([1, np.inf, np.inf]), r"y\[1\] is infinite"),
        (lambda: PLANE.filter(pd.DataFrame(np.ones((4, 3)))), "one column for each of the 2 sensors"),
        (lambda: PLANE.filter(Y.T), r"y must have shape \(..., T, 2\)"),
        (lambda: PLANE.filter([[1, 2], [3]]), "rectangular"),
        (lambda: PLANE.filter(Y, u=[1, 2, 3]), "has no inputs"),
        (lambda: PLANE.replace(B=np.ones(4)).filter(Y), "u is needed"),
        (lambda: PLANE.replace(B=np.ones(4)).forecast(Y, 2, u=[1, 2, 3]), r"u must have shape \(..., 5, 1\)"),
        (lambda: PLANE.replace(R=fe.per_trajectory([1, 2])).filter([Y] * 3), "one leading axis of 2"),
        (lambda: PLANE.filter(Y, out=np.empty(3)), "out must have the shape"),
        (lambda: PLANE.smooth(Y, lag=-1), "lag must be at least 0"),
        (lambda: PLANE.predict(Y, 1.5), "ahead must be an integer"),
        (lambda: PLANE.fixed_point(Y, 3), "at must be one of the 3 steps"),
        (lambda: PLANE.replace(P0="diffuse").simulate(3), "diffuse P0 cannot be simulated"),
        (lambda: PLANE.replace(B=np.ones(4)).reversed(3), "cannot be reversed"),
    ],
)
def test_a_bad_call_is_refused_with_its_cause(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_a_result_too_large_for_memory_is_refused_with_its_size_and_a_way_out():
    y = np.broadcast_to(np.zeros(2), (10**7, 10**6, 2))
    for call in (lambda: PLANE.filter(y), lambda: PLANE.simulate(10**6, 10**7), lambda: PLANE.forecast(Y, 10**13)):
        with pytest.raises(MemoryError, match=r"needs [\d,.]+ GB.*cov=False.*monte_carlo"):
            call()
