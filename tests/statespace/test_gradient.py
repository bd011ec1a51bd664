"""`loglik_gradient`, against differences of the dense Gaussian density."""

import pickle
import threading

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from junk import JUNK, outcome_is_finite_or_a_clear_error
from numpy.testing import assert_allclose, assert_array_equal
from oracles import dense

import fastest as fe
from fastest.kernels.base import threads
from fastest.kernels.gradient.unrolled import _addresses
from fastest.statespace import differentiator

pytestmark = pytest.mark.usefixtures("large_path")
T = 9


def random_arguments(rng, n, m, inputs=2):
    F, noise = rng.normal(size=(n, n)), dense.random_covariance(rng, n + m)
    a = {"F": 0.8 * F / abs(np.linalg.eigvals(F)).max(), "H": rng.normal(size=(m, n))}
    a |= {"Q": noise[:n, :n], "R": noise[n:, n:], "S": noise[:n, n:] / 2, "P0": dense.random_covariance(rng, n)}
    a |= {"B": rng.normal(size=(n, inputs)), "D": rng.normal(size=(m, inputs))}
    return a | {"x0": rng.normal(size=n), "state_offset": rng.normal(size=n), "obs_offset": rng.normal(size=m)}


def dense_loglik(a, y, u, diffuse=()):
    """Generalised least squares for the `diffuse` states. An argument with one more axis varies by step."""
    F, H, Q, R, S, B, D = (a[name].reshape(-1, *a[name].shape[-2:]) for name in "FHQRSBD")
    c, d = (np.atleast_2d(a[name]) for name in ("state_offset", "obs_offset"))
    P0 = scipy.linalg.solve_discrete_lyapunov(F[0], Q[0]) if a.get("P0") is None else a["P0"]
    x0 = np.linalg.solve(np.eye(len(P0)) - F[0], c[0]) if a.get("x0") is None else a["x0"]
    c, d = c + (B @ u[..., None])[..., 0], d + (D @ u[..., None])[..., 0]
    joint, used = dense.state_space(len(y), F, H, Q, R, P0, x0, S, c, d), ~np.isnan(y.ravel())
    if not len(diffuse):
        return joint.loglik(y)
    X, columns = np.eye(len(P0))[:, diffuse], []
    for k in range(len(y)):
        columns.append(dense.at_step(H, k) @ X)
        X = dense.at_step(F, k) @ X
    root = np.linalg.cholesky(joint.Kyy[np.ix_(used, used)])
    X, r = np.linalg.solve(root, np.vstack(columns)[used]), np.linalg.solve(root, (y - joint.y).ravel()[used])
    U, values, _ = np.linalg.svd(X, full_matrices=False)
    U, values = U[:, values > 1e-12 * values[0]], values[values > 1e-12 * values[0]]
    r -= U @ (U.T @ r)
    return -np.log(np.diag(root)).sum() - np.log(values).sum() - (r @ r + len(r) * np.log(2 * np.pi)) / 2


def assert_slopes(rng, loglik, gradient, a, oracle, tolerance=1e-6, h=1e-5):
    """Along a random direction in each argument."""
    assert_allclose(loglik, oracle(a), rtol=1e-9)
    for name, G in gradient.items():
        direction = rng.normal(size=a[name].shape)
        if name in ("Q", "R", "P0"):
            direction = direction + direction.mT
            assert_array_equal(G, G.mT)
        up, down = (oracle(a | {name: a[name] + step * direction}) for step in (h, -h))
        assert G.shape == direction.shape
        assert_allclose((G * direction).sum(), (up - down) / (2 * h), tolerance, tolerance, err_msg=name)


@pytest.mark.parametrize("prior", ["known", "stationary", "diffuse", "partly diffuse"])
@pytest.mark.parametrize(("n", "m"), [(1, 1), (4, 1), (3, 2)])
def test_the_gradient_is_that_of_the_dense_density_at_both_widths(n, m, prior):
    rng = np.random.default_rng(n + m)
    a = random_arguments(rng, n, m)
    y, u = dense.with_gaps(rng, rng.normal(size=(11, T, m)), "own"), rng.normal(size=(11, T, 2))
    diffuse = {"diffuse": range(n), "partly diffuse": [n - 1]}.get(prior, [])
    if prior != "known":
        a["P0"] = None if prior == "stationary" else np.diag(np.where(np.isin(range(n), diffuse), 0.0, 2.0))
    P0 = "stationary" if a["P0"] is None else a["P0"] + np.diag(np.where(np.isin(range(n), diffuse), np.inf, 0))
    model = fe.StateSpace(**a | {"P0": P0})
    loglik, gradient = model.loglik_gradient(y, u)
    assert set(gradient) == set(a) - ({"P0"} if prior != "known" else set())
    for i in (0, 10):
        alone = model.loglik_gradient(y[i], u[i])
        assert alone[0] == loglik[i]
        for name in gradient:
            assert_array_equal(alone[1][name], gradient[name][i])
        assert_slopes(rng, *alone, a, lambda a, i=i: dense_loglik(a, y[i], u[i], diffuse))


def test_a_stationary_mean_passes_its_gradient_on():
    rng = np.random.default_rng(0)
    a, y, u = random_arguments(rng, 3, 2) | {"P0": None, "x0": None}, rng.normal(size=(T, 2)), rng.normal(size=(T, 2))
    loglik, gradient = fe.StateSpace(**a | {"P0": "stationary"}).loglik_gradient(y, u)
    gradient = {name: G for name, G in gradient.items() if name != "x0"}
    assert_slopes(rng, loglik, gradient, a, lambda a: dense_loglik(a, y, u))


@pytest.mark.parametrize("diffuse", [[], [0, 1, 2]])
def test_parameters_that_vary_have_a_gradient_for_each_step_and_trajectory(diffuse):
    rng = np.random.default_rng(1)
    draws = [[random_arguments(rng, 3, 2) for _ in range(T + 2)] for _ in range(5)]
    a = draws[0][0] | {"S": np.zeros((3, 2))} | ({"P0": np.zeros((3, 3))} if diffuse else {})
    every = {name: np.array([[step[name] for step in row] for row in draws]) for name in a}
    own = {
        "F": every["F"][:, : T - 1],
        "R": every["R"],
        "Q": every["Q"][:, 0],
        "obs_offset": every["obs_offset"][:, :T],
    }
    a["H"] = every["H"][0, :T]
    wrapped = {name: fe.per_trajectory(fe.per_step(v) if name != "Q" else v) for name, v in own.items()}
    model = fe.StateSpace(**a | wrapped | {"H": fe.per_step(a["H"])} | ({"P0": "diffuse"} if diffuse else {}))
    y, u = dense.with_gaps(rng, rng.normal(size=(5, T, 2)), "own"), rng.normal(size=(T, 2))
    loglik, gradient = model.loglik_gradient(y, u)
    mine = a | {name: v[4] for name, v in own.items()}
    last = {name: G[4] for name, G in gradient.items()}
    assert_slopes(rng, loglik[4], last, mine, lambda a: dense_loglik(a, y[4], u, diffuse))


def quiet(F, H, Q, R):
    n = len(F)
    zeros = {"S": (n, 1), "B": (n, 1), "D": (1, 1), "x0": n, "P0": (n, n), "state_offset": n, "obs_offset": 1}
    given = {"F": F, "H": [H], "Q": Q, "R": [[R]]}
    return {name: np.array(v, float) for name, v in given.items()} | {name: np.zeros(v) for name, v in zeros.items()}


def test_a_sparse_model_s_f_and_h_come_later_from_the_data_as_they_were():
    rng, season = np.random.default_rng(4), fe.families.structural(slope=True, seasonal=12)([1, 1, 1, 1])
    a, y = quiet(season.F, season.H[0], np.eye(13), 1.0) | {"P0": np.eye(13)}, rng.normal(size=(20, 1))
    given = y.copy()
    loglik, gradient = fe.StateSpace(a["F"], a["H"], a["Q"], 1.0, P0=1.0).loglik_gradient(given)
    given[...] = 0.0
    assert list(gradient) == ["F", "H", "Q", "R", "S", "x0", "P0", "state_offset", "obs_offset"]
    assert "B" not in gradient
    assert_slopes(rng, loglik, pickle.loads(pickle.dumps(gradient)), a, lambda a: dense_loglik(a, y, 0 * y), 1e-5, 1e-6)


def test_a_diffuse_state_may_be_measured_without_noise():
    y = np.random.default_rng(2).normal(size=30).cumsum().cumsum()
    loglik, gradient = fe.StateSpace([[1, 1], [0, 1]], [1, 0], np.diag([0, 2.0]), 0.0, P0="diffuse").loglik_gradient(y)
    squares = (np.diff(y, 2) ** 2).sum()
    assert_allclose(loglik, -(28 * np.log(2) + squares / 2 + 30 * np.log(2 * np.pi)) / 2, rtol=1e-12)
    assert_allclose(gradient["Q"][1, 1], (squares / 4 - 28 / 2) / 2, rtol=1e-10)


def rotation(period):
    c, s = np.cos(2 * np.pi / period), np.sin(2 * np.pi / period)
    return [[c, s], [-s, c]]


@pytest.mark.parametrize(
    ("F", "H", "steps"),
    [(scipy.linalg.block_diag(1, rotation(365.25), rotation(182.6)), [1, 1, 0, 1, 0], 150), (np.eye(3), [1, 3, 0], 12)],
    ids=["nearly collinear at first", "never determined"],
)
def test_a_diffuse_prior_that_the_first_rows_do_not_determine_keeps_its_digits(F, H, steps):
    rng = np.random.default_rng(3)
    a, y = quiet(F, H, 0.01 * np.eye(len(F)), 1.0), 300 + rng.normal(size=(steps, 1))
    loglik, gradient = fe.StateSpace(a["F"], H, a["Q"], 1.0, P0="diffuse").loglik_gradient(y)
    noises = {name: gradient[name] for name in "QR"}
    assert_slopes(rng, loglik, noises, a, lambda a: dense_loglik(a, y, np.zeros((steps, 1)), range(len(F))), 1e-5, 1e-6)


def test_a_scalar_model_has_no_axes_and_a_number_for_a_matrix_has_all():
    y = np.ones((2, 3, 5))
    loglik, gradient = fe.StateSpace(0.5, 1.0, fe.per_step(np.ones(4)), 1.0, P0=1.0).loglik_gradient(y)
    assert loglik.shape == gradient["F"].shape == gradient["x0"].shape == (2, 3)
    assert gradient["Q"].shape == (2, 3, 4)
    gradient = fe.StateSpace(np.eye(2), [1, 0], 1.0, 1.0, P0=1.0).loglik_gradient(y[0, 0])[1]
    shapes = {"F": (2, 2), "H": (1, 2), "Q": (2, 2), "R": (1, 1), "S": (2, 1), "x0": (2,), "P0": (2, 2)}
    assert {name: G.shape for name, G in gradient.items()} == shapes | {"state_offset": (2,), "obs_offset": (1,)}


@pytest.mark.parametrize("unit", [1e-90, 1e60])
def test_units_do_not_matter(unit):
    y = np.sin(np.arange(40))
    plain, scaled = (fe.StateSpace(1.0, 1.0, a**2, a**2, P0="diffuse").loglik_gradient(a * y) for a in (1.0, unit))
    assert_allclose([scaled[0] + 39 * np.log(unit), scaled[1]["Q"] * unit**2], [plain[0], plain[1]["Q"]], rtol=1e-10)


def test_a_huge_prior_has_a_gradient_on_its_own_scale():
    gradient = fe.StateSpace(1.0, 1.0, 1.0, 1.0, P0=1e20).loglik_gradient(np.arange(5.0))[1]
    assert_allclose(gradient["P0"], -0.5e-20, rtol=1e-10)


def test_a_variance_that_has_lost_all_its_digits_says_so():
    with pytest.warns(RuntimeWarning, match="about 0 right digits"):
        fe.StateSpace(1.0, 1.0, 1e-300, 1e-300, P0=1e100).loglik_gradient(np.zeros(3))


def test_a_complex_model_is_refused():
    with pytest.raises(TypeError, match="real models"):
        fe.StateSpace(0.5j, 1.0, 1.0, 1.0, P0=1.0).loglik_gradient([1.0])


@given(name=st.sampled_from(["y", "u"]), junk=JUNK)
def test_junk_gives_a_finite_gradient_or_a_clear_error(name, junk):
    def call(y, u):
        loglik, gradient = fe.StateSpace(0.5, 1.0, 1.0, 1.0, P0=1.0, B=1.0).loglik_gradient(y, u)
        return [loglik, *gradient.values()]

    assert outcome_is_finite_or_a_clear_error(call, {"y": np.ones(3), "u": np.ones(4), name: junk}, ["y", "u", "units"])


@pytest.mark.parametrize("count", [1, 11])
@pytest.mark.parametrize("prior", [1.0, "stationary", "diffuse"])
def test_the_unrolled_steps_of_a_long_job_give_the_bits_of_the_loops(prior, count, monkeypatch):
    rng = np.random.default_rng(count)
    a = random_arguments(rng, 3, 2) | {"P0": prior}
    a["F"][0, 1:] = a["H"][1, 0] = 0.0
    model = fe.StateSpace(**a | {"x0": fe.per_trajectory(rng.normal(size=(count, 3)))})
    y, u = dense.with_gaps(rng, rng.normal(size=(count, 30, 2)), "own"), rng.normal(size=(count, 30, 2))
    loglik, gradient = model.loglik_gradient(y, u)
    monkeypatch.setattr(differentiator, "LONG_JOB", 0)
    _addresses.cache_clear()
    same_loglik, same_gradient = model.loglik_gradient(y, u)
    assert _addresses.cache_info().currsize == 1
    assert_array_equal(same_loglik, loglik)
    for name in gradient:
        assert_array_equal(same_gradient[name], gradient[name], err_msg=name)


def test_leaving_out_the_products_by_ones_of_a_seasonal_model_keeps_the_bits_of_its_fits(monkeypatch):
    rng, family = np.random.default_rng(0), fe.families.structural(slope=True, seasonal=3)
    y = dense.with_gaps(rng, rng.normal(size=(9, 40, 1)).cumsum(axis=1), "own")[..., 0] + rng.normal(size=(9, 40))
    monkeypatch.setattr(differentiator, "LONG_JOB", np.inf)
    looped = fe.fit(family, y, each=True)
    monkeypatch.setattr(differentiator, "LONG_JOB", 0)
    _addresses.cache_clear()
    unrolled = fe.fit(family, y, each=True)
    assert _addresses.cache_info().currsize
    assert_array_equal([unrolled.params, unrolled.stderr], [looped.params, looped.stderr])


def test_a_long_gradient_in_one_fit_leaves_the_caller_free_to_hear_ctrl_c(monkeypatch):
    call, callers = threads.call, set()
    monkeypatch.setattr(threads, "call", lambda *args: callers.add(threading.current_thread()) or call(*args))
    monkeypatch.setattr(threads, "SHORT_JOB", 0)
    assert fe.fit(lambda p: fe.StateSpace(0.0, 0.0, 0.0, p[0], P0=0.0), [1.0, -3.0], [1.0]).converged
    assert callers
    assert threading.main_thread() not in callers
