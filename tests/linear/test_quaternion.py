"""Quaternions against their complex matrices, and restricted estimators against least squares over their weights."""

import pickle

import numpy as np
import pytest
from channels import EFFECTS, random_channel
from numpy.testing import assert_allclose
from oracles import dense, quaternions

import fastest as fe

q = fe.quaternion
T = 4
STEPS = T + dense.EXTRA
AXES = {"strict": "1", "semi": "1i"}
ONE, I, J = np.eye(4)[:3]


def test_the_algebra_is_that_of_complex_matrices():
    a, b = np.random.default_rng(0).normal(size=(2, 3, 4))
    assert_allclose(q.multiply(a[:, None], b), quaternions.times(a[:, None], b))
    assert_allclose(quaternions.times(a, q.conjugate(a)), np.outer((a**2).sum(axis=1), ONE), atol=1e-14)
    for axis in "ijk":
        assert_allclose(q.involution(a, axis), quaternions.involution(a, axis))


def test_a_matrix_acts_on_a_vector_and_its_involutions():
    rng = np.random.default_rng(1)
    terms, x = rng.normal(size=(4, 5, 2, 3, 4)), rng.normal(size=(3, 4))
    products = [quaternions.times(A, quaternions.involution(x, axis)) for A, axis in zip(terms, "1ijk", strict=True)]
    assert_allclose(q.matrix(*terms) @ x.ravel(), np.sum(products, axis=(0, 3)).reshape(5, 8))
    A, b = terms[0, 0, :, :2], terms[1, 0, 0, 0]
    assert_allclose(q.matrix(A, k=b), q.matrix(A, k=np.eye(2)[..., None] * b))


def test_the_four_covariances_are_the_means_of_their_products():
    x = np.random.default_rng(2).normal(size=(20, 2, 4))
    P = x.reshape(20, 8).T @ x.reshape(20, 8) / 20
    rights = [quaternions.involution(x, axis) * [1, -1, -1, -1] for axis in "1ijk"]
    expected = [quaternions.times(x[:, :, None], right[:, None]).mean(axis=0) for right in rights]
    assert_allclose(q.covariances(P), expected, atol=1e-14)
    assert_allclose(q.covariance(*expected), P, atol=1e-14)
    assert_allclose(q.covariance(*q.covariances([P, 2 * P])), [P, 2 * P], atol=1e-14)


def state_space(rng, n, m, involutions):
    """A model whose F and H act on these involutions, with its joint law and its inputs."""
    F, H = (
        q.matrix(**{name: scale * rng.normal(size=(STEPS, rows, n, 4)) for name in "A" + involutions})
        for scale, rows in ((0.15, n), (0.5, m))
    )
    n, m = 4 * n, 4 * m
    K, P0 = dense.random_covariance(rng, n + m), dense.random_covariance(rng, n)
    noises = {"Q": K[:n, :n], "R": K[n:, n:], "S": K[:n, n:]}
    x0, c, d, B, u = (rng.normal(size=size) for size in (n, n, m, (n, 1), (STEPS, 1)))
    model = fe.StateSpace(fe.per_step(F), fe.per_step(H), **noises, P0=P0, x0=x0, state_offset=c, obs_offset=d, B=B)
    by_step = {name: value[None] for name, value in noises.items()}
    return model, dense.state_space(STEPS, F, H, **by_step, P0=P0, x0=x0, c=c + u @ B.T, d=d[None]), u


def assert_least_squares(rng, model, joint, kind, backward=False, **inputs):
    y = rng.normal(size=(2, T, joint.y.shape[1]))
    y[1, 1, 2] = np.nan  # which hides its whole quaternion
    estimators = q.restricted(model, kind)
    for method, arguments, of_y, spans in dense.cases(T, backward):
        estimate = getattr(estimators, method)(y, **arguments, **inputs)
        assert estimate.mean.dtype == float
        law = joint.of_observations() if of_y else joint
        for i, row in enumerate(y):
            mean, mse = zip(*[quaternions.project(law, row, *span, AXES[kind]) for span in spans], strict=True)
            if method == "innovations":
                mean = row - mean + np.repeat(0 * row.reshape(T, -1, 4).sum(axis=2), 4, axis=1)
            assert_allclose(estimate.mean[i], mean, atol=1e-9, err_msg=method)
            assert_allclose(estimate.var[i].reshape(len(spans), -1, 4).sum(axis=2), mse, atol=1e-9, err_msg=method)
    stream, expected = estimators.stream(2), estimators.filter(y, **inputs)
    for k in range(T):
        stream = pickle.loads(pickle.dumps(stream))
        assert_allclose(stream.update(y[:, k], *[u[k] for u in inputs.values()]).mean, expected.mean[:, k], atol=1e-9)


@pytest.mark.parametrize("kind", AXES)
@pytest.mark.parametrize(("n", "m", "involutions"), [(2, 1, ""), (1, 2, "i"), (1, 1, "j"), (1, 1, "k"), (2, 2, "ijk")])
def test_a_restricted_state_space_model_is_least_squares_over_quaternion_weights(large_path, kind, n, m, involutions):
    rng = np.random.default_rng(n + m)
    model, joint, u = state_space(rng, n, m, involutions)
    assert_least_squares(rng, model, joint, kind, u=u)


@pytest.mark.parametrize("kind", AXES)
def test_so_is_a_restricted_signal_whose_parts_fail_apart(large_path, kind):
    rng, effects = np.random.default_rng(3), [effect for effect in EFFECTS if effect != "again"]
    model, joint = random_channel(rng, effects, 4, 4, STEPS, apart=("presence", "delay"), lags=2)
    assert_least_squares(rng, model, joint, kind, backward=True)


@pytest.mark.parametrize("kind", AXES)
@pytest.mark.parametrize("involutions", ["", "j", "ijk"])
def test_a_diffuse_start_is_the_limit_of_a_wide_one(large_path, kind, involutions):
    rng = np.random.default_rng(4)
    model, _, u = state_space(rng, 1, 1, involutions)
    y = rng.normal(size=(STEPS, 4))
    found, expected = (
        q.restricted(model.replace(P0=np.diag([wide, 1, 2, wide])), kind).smooth(y, u=u) for wide in (np.inf, 1e7)
    )
    assert_allclose(found.mean, expected.mean, atol=1e-4)
    assert_allclose(found.cov, expected.cov, atol=1e-4)


def test_an_involution_helps_only_if_the_signal_is_correlated_with_it(large_path):
    def errors(**complementary):
        model = fe.StateSpace(q.matrix([0.7, 0.2, 0.3, 0.1]), 1.0, q.covariance(ONE, **complementary), 1.0, P0=0.0)
        kinds = model, q.restricted(model, "semi"), q.restricted(model, "strict")
        return [each.filter(np.zeros((9, 4))).var[-1].sum() for each in kinds]

    assert_allclose(errors(), errors()[0])
    widely, semi, strict = errors(i=0.9 * ONE)
    assert widely == pytest.approx(semi)
    assert semi < 0.99 * strict
    widely, semi, strict = errors(j=0.9 * ONE)
    assert semi == pytest.approx(strict)
    assert widely < 0.99 * semi


def test_the_algebra_can_be_traced():
    def turned(x, y):
        return q.involution(q.multiply(q.conjugate(x), [1.0, *(y / 9)]), "j") + q.matrix(x, k=J) @ x / 9

    y = np.random.default_rng(5).normal(size=(3, 3))
    found = fe.Recursion(lambda x, y, t, u: (turned(x, y), {"x": x}), ONE, sensors=3).run(y)["x"]
    assert_allclose(found, [ONE, turned(ONE, y[0]), turned(turned(ONE, y[0]), y[1])])


def test_a_fit_has_the_exact_gradient_through_matrices_and_covariances():
    def build(p):
        Q = q.covariance([p[2], 0, 0, 0], i=[p[3], 0, 0.1, 0])
        return fe.StateSpace(q.matrix([p[0], 0.1, p[1], 0], j=0.1 * I), 1.0, Q, 1.0, P0=1.0)

    params = np.array([0.5, 0.2, 2.0, 0.7])
    y = build(params).simulate(20, seed=0).observations
    loglik, gradient = fe.objective(build, y)(params)
    slopes = [(build(params + step).loglik(y) - build(params - step).loglik(y)) / 2e-6 for step in 1e-6 * np.eye(4)]
    assert_allclose([loglik, *gradient], [build(params).loglik(y), *slopes], rtol=1e-6)


PLAIN = fe.StateSpace(np.eye(4), 1.0, 1.0, 1.0, P0=1.0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: q.multiply(ONE, [1, 2, 3]), r"b must have shape \(..., 4\)"),
        (lambda: q.multiply(np.ones((2, 4)), np.ones((3, 4))), "must broadcast"),
        (lambda: q.conjugate(1j * ONE), "a must be real"),
        (lambda: q.involution(ONE, "w"), 'axis must be "i", "j" or "k"'),
        (lambda: q.matrix(np.ones((2, 4))), r"A must have shape \(rows, columns, 4\)"),
        (lambda: q.matrix(np.ones((2, 2, 4)), j=np.ones((2, 1, 4))), "must have one size"),
        (lambda: q.matrix(np.ones((2, 1, 4)), j=ONE), "be square beside a single quaternion"),
        (lambda: q.matrix(ONE, k=[np.nan, 0, 0, 0]), "k must be finite"),
        (lambda: q.matrix(fe.per_step(np.ones((3, 1, 1, 4)))), "wrap the result"),
        (lambda: q.covariance(np.ones((2, 1, 4))), "C must be square"),
        (lambda: q.covariance(ONE + I), "C must be Hermitian"),
        (lambda: q.covariance(-ONE), "C must be positive semidefinite"),
        (lambda: q.covariance(ONE, i=0.1 * J, j=0.1 * J), "j must be j-Hermitian"),
        (lambda: q.covariance(ONE, k=1.01 * ONE), "k is too large for C: no signal"),
        (lambda: q.covariance(ONE, i=0.6 * ONE, j=0.6 * ONE), "i and j are too large for C"),
        (lambda: q.covariances(np.eye(6)), r"P must have shape \(..., 4n, 4n\)"),
        (lambda: q.restricted(PLAIN, "wide"), 'kind must be "strict" or "semi"'),
        (lambda: q.restricted(PLAIN, "semi").replace(kind="wide"), "kind must be"),
        (lambda: q.restricted(PLAIN.replace(H=ONE), "semi"), "estimates 4 numbers, and observes 1"),
        (lambda: q.restricted(PLAIN.replace(Q_pseudo=0), "semi"), "model must be real"),
        (lambda: q.restricted(fe.Stationary([1.0]), "semi"), "must be a StateSpace or a SignalModel"),
        (lambda: q.restricted(fe.SignalModel(fe.cov.wiener(1), 1, observe=lambda z, t: z), "semi"), "must be linear"),
    ],
)
def test_what_is_no_quaternion_is_refused_by_name(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
