"""`fe.steps`, on ordinary arrays and inside a step, against dense algebra and `StateSpace`."""

import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from recursions import (
    F,
    H,
    Q,
    R,
    assert_as_in_python,
    assert_gradient,
    data,
    in_python,
    kalman,
    kalman_filter,
    of_arrays,
    slope,
)

import fastest as fe


def covariance(n, is_complex=False, seed=0):
    root = data(n, n, is_complex=is_complex, seed=seed)
    return root @ root.conj().T + np.eye(n) / 4


def textbook(x, P, y, H, R, expected):
    seen, innovation, S = ~np.isnan(y), y - expected, H @ P @ H.conj().T + R
    inverse, gain = np.linalg.inv(S[np.ix_(seen, seen)]), np.zeros(H.T.shape, H.dtype)
    gain[:, seen] = P @ H[seen].conj().T @ inverse
    nis, is_complex = (innovation[seen].conj() @ inverse @ innovation[seen]).real, np.iscomplexobj(y)
    loglik = (np.linalg.slogdet(inverse / ((2 - is_complex) * np.pi))[1] - nis) / (2 - is_complex)
    return x + gain[:, seen] @ innovation[seen], P - gain @ H @ P, innovation, S, gain, loglik, nis


@pytest.mark.parametrize("has_expected", [False, True])
@pytest.mark.parametrize(("n", "m", "is_complex"), [(3, 2, False), (3, 2, True), (1, 3, False), (14, 3, False)])
def test_an_update_is_the_textbooks_on_the_entries_that_are_seen(n, m, is_complex, has_expected):
    x, H, y = (data(*shape, is_complex=is_complex, seed=i) for i, shape in enumerate([(n,), (m, n), (3, m)]))
    P, R, expected = covariance(n, is_complex), covariance(m, is_complex, 1), H @ x + has_expected
    y[1, 0] = y[2] = np.nan

    def step(state, y, t, u):
        return state, fe.steps.update(*state, y, H, R, expected=expected if has_expected else None)._asdict()

    traced = fe.Recursion(step, (x, P), m).run(y)
    assert list(traced) == ["x", "P", "innovation", "S", "gain", "loglik", "nis"]
    for k, row in enumerate(y):
        at_once = step((x, P), row, k, None)[1]
        for name, value in zip(traced, textbook(x, P, row, H, R, expected), strict=True):
            assert np.shape(at_once[name]) == traced[name][k].shape == np.shape(value)
            assert_allclose([at_once[name], traced[name][k]], [value] * 2, atol=1e-12, err_msg=name)


@pytest.mark.parametrize("is_complex", [False, True])
def test_a_prediction_is_the_textbooks(is_complex):
    x, A, P = data(3, is_complex=is_complex), data(3, 3, is_complex=is_complex), covariance(3, is_complex)
    found = fe.steps.predict(x, P, A, 0.5)
    assert_allclose(found.x, A @ x)
    assert_allclose(found.P, A @ P @ A.conj().T + np.eye(3) / 2, atol=1e-14)
    assert_as_in_python(*of_arrays(lambda x, P, A: fe.steps.predict(x, P, A, 0.5), x=[x], P=[P], A=[A]))


@pytest.mark.parametrize(
    ("matrices", "shape", "is_complex"),
    [
        ({"F": F, "Q": Q, "H": H, "R": R}, (2,), False),
        ({"F": F, "Q": 0.3, "H": H[0], "R": 0.5}, (), False),
        ({"F": F, "Q": Q, "H": H, "R": 0 * R}, (2,), False),
        ({"F": 0.9, "Q": 0.1, "H": 1, "R": 0.5}, (), False),
        ({"F": 0.9j, "Q": 0.1, "H": 1 + 1j, "R": 0.5}, (), True),
        ({"F": 0.9, "Q": 0.1, "H": 1, "R": 0.5}, (), True),
    ],
    ids=["vectors", "one sensor", "no noise", "numbers", "complex", "complex data"],
)
def test_the_two_make_the_filter_of_a_state_space(matrices, shape, is_complex):
    y, x0 = data(5, 20, *shape, gaps=0.2, is_complex=is_complex), np.zeros(np.shape(matrices["F"])[:1])
    x0 = x0 + 0j if is_complex else x0
    ours = fe.Recursion(kalman, (x0, np.eye(2) if x0.shape else 1.0), shape[0] if shape else None, matrices)
    theirs = fe.StateSpace(**matrices, x0=x0, P0=1.0)
    for name in ("mean", "cov", "var", "std", "steps"):
        assert_allclose(
            getattr(ours.filter(y), name), getattr(theirs.filter(y), name), atol=1e-7 * (name == "std") + 1e-12
        )
    assert_allclose(ours.loglik(y), theirs.loglik(y), rtol=1e-12)


def test_a_vague_prior_loses_no_digits():
    """A line with no noise of its own, whose estimate is that of least squares."""
    y, line = data(30), {"F": [[1, 1], [0, 1]], "Q": 0.0, "H": [1, 0], "R": 1.0}
    found = fe.Recursion(kalman, (np.zeros(2), 1e9 * np.eye(2)), params=line).filter(y)
    X = np.column_stack([np.ones(30), np.arange(-29, 1)])
    assert_allclose(found.mean[-1], np.linalg.lstsq(X, y)[0], rtol=1e-6)
    assert_allclose(found.cov[-1], np.linalg.inv(X.T @ X), rtol=1e-6)
    assert fe.steps.update(0.0, 1e20, 3.0, 1.0, 2.0)[:2] == pytest.approx((3.0, 2.0), rel=1e-12)


def test_the_gradient_is_that_of_the_state_space():
    y = data(3, 20, 2, gaps=0.3)
    ours, theirs = kalman_filter().loglik_gradient(y)[1], fe.StateSpace(F, H, Q, R, P0=1.0).loglik_gradient(y)[1]
    for name in "FH":
        assert_allclose(ours[name], theirs[name], rtol=1e-9)
    for name in "QR":
        assert_allclose(ours[name] + ours[name].swapaxes(1, 2), 2 * theirs[name], rtol=1e-9)


def test_a_dense_step_of_40_states_and_its_gradient():
    A, C, noise = data(40, 40) / 8, data(2, 40), covariance(40)

    def step(state, y, t, u, scale, update=fe.steps.update):
        x, P, *_, loglik, _ = update(*state, y, scale * C, R)
        return (A @ x, A @ P @ A.T + noise), {"loglik": loglik}

    def by_the_textbook(scale):
        plain = functools.partial(step, update=lambda x, P, y, H, R: textbook(x, P, y, H, R, H @ x))
        return in_python(model.replace(step=plain, scale=scale), y)["loglik"].sum(axis=1)

    model, y = fe.Recursion(step, (np.zeros(40), np.eye(40)), 2, {"scale": 1.0}), data(2, 6, 2, gaps=0.2)
    loglik, gradient = model.loglik_gradient(y)
    assert_allclose(loglik, by_the_textbook(1.0), rtol=1e-12)
    assert_allclose(gradient["scale"], slope(lambda h: by_the_textbook(1 + h)), rtol=1e-8)


def test_what_is_no_covariance_gives_nan():
    assert np.isnan(np.array(fe.steps.update(0.0, 1.0, 2.0, 1.0, -3.0))[[0, 5, 6]]).all()


def test_the_arguments_are_not_changed_and_lists_and_integers_serve():
    x, P = np.array([1, 2]), np.eye(2, dtype=int)
    assert_allclose(fe.steps.update(x, P, [3], [[1, 0]], [[1]]).x, [2, 2])
    assert_allclose(fe.steps.predict(x, P, [[1, 1], [0, 1]], 0).P, [[2, 1], [1, 1]])
    assert (x.tolist(), P.tolist()) == ([1, 2], [[1, 0], [0, 1]])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fe.steps.update(np.ones(2), Q, np.ones(2), np.ones((2, 3)), R), r"H must have shape \(2, 2\)"),
        (lambda: fe.steps.update(np.ones(2), Q, np.ones(2), H, np.ones(2)), "R must .* use np.diag"),
        (lambda: fe.steps.update(np.ones((2, 1)), Q, np.ones(2), H, R), "x must be a number or a vector"),
        (lambda: fe.steps.update(np.ones(2), Q, np.ones(2), H, R, expected=1.0), "expected must .* of 2"),
        (lambda: fe.steps.predict(np.ones(2), np.eye(3), F, Q), "P must have shape"),
        (lambda: fe.steps.linearize(np.sin, 1j), "real function"),
    ],
)
def test_a_wrong_argument_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def bent(x):
    return np.array([x[0] * x[1], np.sin(x[0]) if x[1] > 0 else x[1] ** 3, 2.0])


def its_jacobian(x):
    return np.array([[x[1], x[0]], [np.cos(x[0]), 0] if x[1] > 0 else [0, 3 * x[1] ** 2], [0, 0]])


def test_linearize_gives_the_jacobian_of_each_branch():
    points = data(6, 2)
    for x in points:
        assert_allclose(np.column_stack(fe.steps.linearize(bent, x)), np.column_stack([bent(x), its_jacobian(x)]))
    assert_as_in_python(*of_arrays(lambda x: fe.steps.linearize(bent, x), x=points))


def test_linearize_can_be_nested_and_holds_captured_values_fixed():
    def derivatives(x):
        hessian = fe.steps.linearize(lambda a: fe.steps.linearize(lambda b: b[0] ** 3 * b[1], a)[1], x)[1]
        mixed = fe.steps.linearize(lambda a: fe.steps.linearize(lambda b: a * b * b * x[0], a)[1], x[0])[1]
        return hessian, mixed, fe.steps.linearize(lambda a: a[0] * a[1], [x[0], x[0]])[1]

    model, y = of_arrays(derivatives, x=[[2.0, 3.0]])
    for found in (derivatives(np.array([2.0, 3.0])), [a[0, 0] for a in model.run(y).values()]):
        assert_allclose(found[0], [[36, 12], [12, 0]], rtol=1e-14)
        assert_allclose(found[1], 16, rtol=1e-14)
        assert_allclose(found[2], [2, 2], rtol=1e-14)


def test_linearize_takes_differences_of_what_cannot_be_traced():
    assert_allclose(
        fe.steps.linearize(lambda x: np.linalg.eigvalsh(np.diag(x**2)), [1.0, 3.0])[1], np.diag([2, 6]), atol=1e-8
    )


def test_an_extended_filter_from_the_parts_is_ours_and_has_a_gradient():
    def move(x, t=0, u=None, pull=0.5):
        return np.array([x[0] + 0.1 * x[1], x[1] - pull * np.sin(x[0])])

    def read(x, t=0, u=None):
        return np.array([np.sin(x[0]), x[0] * x[1]])

    def step(state, y, t, u, pull):
        expected, C = fe.steps.linearize(read, state[0])
        now = fe.steps.update(*state, y, C, R, expected=expected)
        x, A = fe.steps.linearize(lambda x: move(x, pull=pull), now.x)
        return (x, A @ now.P @ A.T + Q), {"mean": now.x, "loglik": now.loglik}

    y, ours = data(2, 5, 2, gaps=0.2), fe.Recursion(step, (np.ones(2), np.eye(2)), 2, {"pull": 0.5})
    theirs = fe.Nonlinear(move, read, Q, R, x0=np.ones(2), P0=np.eye(2))
    assert_allclose(ours.filter(y).mean, theirs.filter(y).mean, rtol=1e-10)
    assert_gradient(ours, y)
