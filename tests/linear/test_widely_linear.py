"""Complex models against projection on the augmented vector [y, conj(y)], which is never lowered to real parts."""

import numpy as np
import pytest
from channels import assert_moments, normal
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from oracles import channel, dense

import fastest as fe

T = 5
STEPS = T + dense.EXTRA


def widen(A, B):
    return np.block([[A, B], [B.conj(), A.conj()]])


def complex_problem(rng, n, m, conj=True, by_step=False):
    """A model, and the joint law of its augmented vectors."""
    lead = STEPS if by_step else 1
    F, H = 0.3 * normal(rng, (2, lead, n, n), True), normal(rng, (2, lead, m, n), True)
    F[1], H[1] = conj * F[1], conj * H[1]
    mix, prior = normal(rng, (lead, n + m, 2 * (n + m) + 1), True) / 3, normal(rng, (n, 2 * n), True)
    K, J = mix @ mix.conj().mT, mix @ mix.mT
    pairs = {"F": F, "H": H, "Q": (K[:, :n, :n], J[:, :n, :n]), "R": (K[:, n:, n:], J[:, n:, n:])}
    pairs["S"] = K[:, :n, n:], J[:, :n, n:]
    x0, c, d = (normal(rng, size, True) for size in (n, n, m))
    B, u = normal(rng, (n, 1), True), normal(rng, (STEPS, 1), True)
    arguments = {"P0": prior @ prior.conj().T, "P0_pseudo": prior @ prior.T}
    wide = {"P0": widen(*arguments.values())} | {name: widen(*pair) for name, pair in pairs.items()}
    for name, pair in pairs.items():
        for key, value in zip((name, name + ("_conj" if name in "FH" else "_pseudo")), pair, strict=True):
            arguments[key] = fe.per_step(value) if by_step else value[0]
    means = [np.concatenate([a, a.conj()], axis=-1) for a in (x0, c + u @ B.T, d[None])]
    joint = dense.state_space(STEPS, **wide, x0=means[0], c=means[1], d=means[2])
    return fe.StateSpace(**arguments, x0=x0, state_offset=c, obs_offset=d, B=B), joint, u


def without_conjugates(joint):
    n, m = joint.z.shape[1] // 2, joint.y.shape[1] // 2
    z, y = (np.arange(STEPS * 2 * size) % (2 * size) < size for size in (n, m))
    K = joint.Kzz[z][:, z], joint.Kzy[z][:, y], joint.Kyy[y][:, y]
    return dense.Joint(joint.z[:, :n], joint.y[:, :m], *K)


@given(seed=st.integers(0, 2**32), n=st.integers(1, 3), m=st.integers(1, 2), conj=st.booleans(), by_step=st.booleans())
def test_state_space_estimators_are_the_widely_and_the_strictly_linear_projections(
    large_path, seed, n, m, conj, by_step
):
    rng = np.random.default_rng(seed)
    model, joint, u = complex_problem(rng, n, m, conj, by_step)
    y = dense.with_gaps(rng, normal(rng, (2, T, m), True), "own")
    dense.assert_projects(model, joint, y, widely=True, u=u)
    dense.assert_projects(model.strictly_linear(), without_conjugates(joint), y, loglik=False, u=u)
    widely, strictly = model.smooth(y, u=u), model.strictly_linear().smooth(y, u=u)
    assert strictly.pseudo_cov is None
    assert (widely.var <= strictly.var * (1 + 1e-12)).all()


def test_a_complex_model_runs_on_the_lanes_and_simulates_its_moments():
    rng = np.random.default_rng(0)
    model, joint, u = complex_problem(rng, 2, 1)
    x, y = model.simulate(STEPS, 20_000, seed=0, u=u)
    dense.assert_projects(model, joint, y[:9, :T], widely=True, u=u)
    x, y = np.concatenate([x, x.conj()], axis=-1) - joint.z, np.concatenate([y, y.conj()], axis=-1) - joint.y
    for a, b, expected in ((x, x, joint.Kzz), (x, y, joint.Kzy), (y, y, joint.Kyy)):
        assert_moments(a, b, expected)


def test_complex_gains_act_on_the_innovation_and_its_conjugate(large_path):
    model = fe.StateSpace(0.9j, 1.0, 1.0, 1.0, P0=1.0, F_conj=0.2, R_pseudo=0.5j)
    y = normal(np.random.default_rng(0), 6, True)
    for estimator, shape in ((model, (6, 2)), (model.strictly_linear(), (6,))):
        gains, nu = estimator.gains(6), estimator.innovations(y).mean
        assert gains.shape == shape
        step = gains * nu if gains.ndim == 1 else gains[:, 0] * nu + gains[:, 1] * nu.conj()
        assert_allclose(estimator.filter(y).mean, estimator.predict(y).mean + step)
        stream = estimator.stream()
        assert_allclose([stream.update(value).mean for value in y], estimator.filter(y).mean)


def test_for_a_proper_signal_the_conjugate_adds_nothing(large_path):
    y = normal(np.random.default_rng(0), 20, True)
    models = [fe.StateSpace(0.9j, 2 - 1j, 1.0, 1.0, P0="stationary")]
    models += [fe.SignalModel(fe.cov.arma([0.9j], [], 1.0), 1.0, gain=2 - 1j)]
    expected = models[0].smooth(y)
    assert_allclose(expected.pseudo_cov, 0, atol=1e-15)
    for model in (models[1], *(model.strictly_linear() for model in models)):
        assert_allclose(model.smooth(y).mean, expected.mean)
        assert_allclose(model.smooth(y).var, expected.var)


@pytest.mark.parametrize("P0", ["stationary", "diffuse", 2.0])
def test_a_real_state_in_a_complex_channel_is_a_real_model_with_two_sensors(large_path, P0):
    y = normal(np.random.default_rng(0), 20, True)
    model = fe.StateSpace(0.9, 2 - 1j, 1.0, 1.0, P0=P0, Q_pseudo=1.0, P0_pseudo=P0)
    expected = fe.StateSpace(0.9, [[2.0], [-1.0]], 1.0, 0.5, P0=P0).smooth(np.stack([y.real, y.imag], axis=1))
    estimates = [model.smooth(y)]
    if P0 == "stationary":
        estimates += [fe.SignalModel(fe.cov.arma([0.9], [], 1.0).as_real(), 1.0, gain=2 - 1j).smooth(y)]
    for estimate in estimates:
        assert_allclose(estimate.mean, expected.mean, atol=1e-12)
        assert_allclose([estimate.cov, estimate.pseudo_cov], [expected.var] * 2, atol=1e-12)


def test_a_real_covariance_can_be_declared_proper_or_real():
    cov, times = fe.cov.matern(1.5, 1, 2), [0.0, 0.5, 2.0]
    for declared, pseudo in ((cov.as_proper(), 0), (cov.as_real(), 1), (cov, 1)):
        assert_allclose(declared.dense(times), cov.dense(times))
        assert_allclose(declared.dense(times, pseudo=True), pseudo * cov.dense(times), atol=1e-15)


@pytest.mark.parametrize(
    ("tau", "expected"),
    [(1, [0.1747948365, 0.0995407521]), (1.5, [0.1674136423, 0.0955680453]), (1.9, [0.1512357853, 0.0869964896])],
)
def test_rotated_signal_figures(large_path, tau, expected):
    def square(t):
        return np.exp(-0.5) * t**2 / 25

    model = fe.SignalModel(
        fe.cov.exponential(1, 1, pseudo=np.exp(-2)),
        2,
        noise_pseudo=tau,
        times=np.arange(1, 101) / 100,
        cov_zv=fe.cov.factorized(square, lambda s: s, lambda s: s),
        cov_vz=fe.cov.factorized(lambda t: t, square, square),
    )
    estimates = [method(np.zeros(100)) for method in (model.filter, model.smooth, model.strictly_linear().smooth)]
    assert_allclose([e.var[19] for e in estimates], [*expected, 0.1011648099], atol=5e-11, rtol=0)


def test_a_widely_linear_arma_is_predicted_exactly_without_noise(large_path):
    ar, ar_conj, ma, ma_conj = [0.4 + 0.2j, -0.2], [0.3j], [0.5], [0.1, -0.3j]
    cov = fe.cov.arma(ar, ma, 2.0, ar_conj=ar_conj, ma_conj=ma_conj, noise_pseudo=1.0j)
    # z as a map of the augmented shocks, by running the definition from long ago
    length = 300
    shocks = np.eye(2 * length).reshape(length, 2, -1)
    z = np.zeros(shocks.shape, complex)
    for k in range(2, length):
        z[k] = shocks[k]
        for source, direct, conjugate in ((z, ar, [*ar_conj, 0]), (shocks, [*ma, 0], ma_conj)):
            z[k] += sum(
                widen(np.array(a), np.array(b)) @ source[k - 1 - j]
                for j, (a, b) in enumerate(zip(direct, conjugate, strict=True))
            )
    z = z[-STEPS:].reshape(2 * STEPS, -1)
    K = z @ np.kron(np.eye(length), [[2, 1j], [-1j, 2]]) @ z.conj().T
    assert_allclose(
        channel.augmented(cov.dense(range(STEPS)), cov.dense(range(STEPS), pseudo=True), STEPS), K, atol=1e-12
    )
    joint = dense.Joint(np.zeros((STEPS, 2)), np.zeros((STEPS, 2)), K, K, K)
    dense.assert_projects(fe.SignalModel(cov, 0), joint, normal(np.random.default_rng(0), (1, T, 1), True), widely=True)


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("steps", [1, 2, STEPS])
def test_a_reversed_model_has_the_same_states_in_the_other_order(large_path, is_complex, steps):
    rng = np.random.default_rng(steps)
    model = complex_problem(rng, 2, 1, by_step=True)[0].replace(S=None, S_pseudo=None, B=None)
    if not is_complex:
        Q = np.outer([1, 2], [1, 2])
        model = fe.StateSpace(
            fe.per_step(rng.normal(size=(STEPS, 2, 2))), [1, 0], Q, 1, P0=0, x0=[1, 2], state_offset=1
        )
    y = normal(rng, steps, is_complex)
    ours, expected = model.reversed(steps).smooth(y[::-1]), model.smooth(y)
    assert_allclose(ours.mean[::-1], expected.mean, atol=1e-8)
    assert_allclose(ours.cov[::-1], expected.cov, atol=1e-8)
    assert_allclose(model.reversed(steps).loglik(y[::-1]), model.loglik(y))


def test_a_model_for_each_trajectory_can_be_reversed(large_path):
    model, y = fe.StateSpace(fe.per_trajectory([0.5, 1.1]), 1, 1, 1, P0=2, x0=3), np.sin(np.arange(6))
    assert_allclose(model.reversed(6).smooth(y[::-1]).mean[:, ::-1], model.smooth(y).mean)


def test_a_study_scores_complex_errors_by_their_squared_modulus():
    model = fe.StateSpace(0.9j, 1.0, 1.0, 1.0, P0=1.0, Q_pseudo=0.9)
    x, y = model.simulate(10, 500, seed=4)
    study = fe.monte_carlo(model, 10, 500, seed=4)
    assert_allclose(study["filter"].mse, np.mean(abs(model.filter(y).mean - x) ** 2, axis=0))


def test_regression_solves_the_augmented_normal_equations():
    mix = normal(np.random.default_rng(0), (4, 9), True)
    K, J = mix @ mix.conj().T, mix @ mix.T
    R, C, r, s, variance = K[1:, 1:], J[1:, 1:], K[1:, 0], J[1:, 0], K[0, 0].real
    fit, cross = fe.widely_linear_regression(R, C, r, s, variance), np.concatenate([r, s.conj()])
    weights = np.linalg.solve(widen(R, C), cross)
    assert_allclose(np.concatenate([fit.u, fit.v]), weights)
    assert_allclose(fit.error, variance - weights.conj() @ cross)
    assert_allclose(fit.strictly_linear_error, variance - r.conj() @ np.linalg.solve(R, r))
    with pytest.raises(ValueError, match="too large for R, C and target_var"):
        fe.widely_linear_regression(R, C, r, s, variance / 100)


def test_regression_on_a_real_variable_is_ordinary_regression():
    fit = fe.widely_linear_regression(2.0, 2.0, 1.0, 1.0, 1.0)
    assert_allclose([fit.u + fit.v, fit.error, fit.strictly_linear_error], 0.5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"Q_pseudo": [[0, 0.5], [0.1, 0]]}, "Q_pseudo must be symmetric"),
        ({"Q_pseudo": 0, "R_pseudo": 1.01j}, "R_pseudo is too large for R"),
        ({"Q": [[1, 0.5j], [0.5j, 1]]}, "Q must be Hermitian"),
        ({"Q_pseudo": 0, "S_pseudo": [[2], [0]]}, "S, with S_pseudo, is too large"),
        ({"H": [1j, 0]}, "H makes the observations complex.*Q_pseudo=0"),
        ({"R_pseudo": 0.5}, "R_pseudo makes the observations complex"),
    ],
)
def test_impossible_or_ambiguous_complex_models_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        fe.StateSpace(**{"F": np.eye(2), "H": [1, 0], "Q": 1, "R": 1, "P0": 1, **arguments})
