"""`dare`, `steady_state`, and the tests of observability and controllability."""

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from oracles import dense

import fastest as fe

TREND = np.array([[1.0, 1], [0, 1]])


def regulator(rng, n, p, lead=(), kind="plain"):
    A, B = rng.normal(size=(*lead, n, n)) * 1.2 / np.sqrt(n), rng.normal(size=(*lead, n, p))
    cost = dense.random_covariance(rng, n + p, lead)
    if kind == "complex":
        A, B = A * np.exp(1j * rng.normal(size=A.shape)), B * np.exp(1j * rng.normal(size=B.shape))
        root = rng.normal(size=(*lead, n + p, n + p + 2, 2)) @ [1, 1j]
        cost = root @ root.conj().mT
    Q, R, S = cost[..., :n, :n], cost[..., n:, n:], cost[..., :n, n:]
    if kind == "singular A":
        A[..., 0] = 0
    if kind == "free inputs":
        R, S = 0 * R, 0 * S
    if kind == "free states":
        Q, S = 0 * Q, 0 * S
    return A, B, Q, R, S


def scipy_dare(A, B, Q, R, S=None):
    return scipy.linalg.solve_discrete_are(A, B, Q, R, s=S)


def assert_close(X, expected, tolerance=1e-9):
    assert_allclose(X, expected, 0, tolerance * max(abs(expected).max(), 1))


@pytest.fixture
def unaided(monkeypatch):
    """Without the fall-back on SciPy, which would make a comparison with SciPy empty."""
    monkeypatch.setattr("fastest.statespace.dare._from_schur", lambda form: None)


KINDS = ["plain", "complex", "singular A", "free inputs", "free states"]


@given(seed=st.integers(0, 2**32), n=st.integers(1, 8), p=st.integers(1, 3), kind=st.sampled_from(KINDS))
def test_dare_agrees_with_scipy(unaided, seed, n, p, kind):
    system = regulator(np.random.default_rng(seed), n, min(n, p), kind=kind)
    assert_close(fe.dare(*system), scipy_dare(*system), 1e-8)


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "complex"])
def test_dare_solves_a_batch_on_the_lanes(unaided, kind):
    system = regulator(np.random.default_rng(1), 4, 2, (3, 101), kind)
    X = fe.dare(*system)
    for index in np.ndindex(3, 101):
        assert_close(X[index], scipy_dare(*(a[index] for a in system)), 1e-8)
    assert_array_equal(X[1, 3:9], fe.dare(*(a[1, 3:9] for a in system)))
    assert_array_equal(X, X.mT)


def test_dare_broadcasts_and_reads_numbers_as_multiples_of_the_identity():
    X = fe.dare(TREND, [0, 1], 2.0, np.array([1.0, 3.0])[:, None, None])
    assert_close(X, np.array([scipy_dare(TREND, [[0], [1]], 2 * np.eye(2), r) for r in (1, 3)]))
    assert fe.dare(np.zeros((0, 2, 2)), [0, 1], 1, 1).shape == (0, 2, 2)
    assert_allclose(fe.dare(2, 1, 0, 1), [[3]])


@given(seed=st.integers(0, 2**32), overall=st.sampled_from([1e-12, 1.0, 1e12]), kind=st.sampled_from(KINDS))
def test_dare_gives_the_same_answer_in_any_units(unaided, seed, overall, kind):
    rng = np.random.default_rng(seed)
    A, B, Q, R, S = system = regulator(rng, 4, 2, kind=kind)
    x, u = 10 ** rng.uniform(-9, 9, (4, 1)), 10 ** rng.uniform(-9, 9, (2, 1))
    X = fe.dare(A * x.T / x, B * u.T / x, overall * x * Q * x.T, overall * u * R * u.T, overall * x * S * u.T)
    assert_close(X / x / x.T / overall, scipy_dare(*system), 1e-8)


def test_dare_of_a_badly_scaled_nilpotent_system_is_exact(unaided):
    assert_allclose(fe.dare([[0, 1e6], [0, 0]], [[0], [1]], np.eye(2), 1), np.diag([1, 1e12 + 1]), rtol=1e-15)


@pytest.mark.parametrize("q", [1e-16, 1e-8, 1e8])
def test_dare_of_a_slow_or_a_fast_loop_has_the_closed_form(unaided, q):
    assert_allclose(fe.dare(1, 1, q, 1), [[q / 2 + np.sqrt(q * q / 4 + q)]], rtol=1e-7)


def test_dare_takes_indefinite_costs():
    system = np.array([[0.9, 0.3], [0, 0.5]]), np.array([[1, 0.1], [0.5, 0.2]]), np.diag([1, -0.1]), np.diag([1, -4.0])
    assert_close(fe.dare(*system), scipy_dare(*system))


def test_dare_recovers_where_its_own_start_is_singular():
    system = np.array([[0.5]]), np.array([[1.0]]), np.array([[10.0]]), np.array([[-10.0]]), np.array([[-6.0]])
    assert_close(fe.dare(*system), scipy_dare(*system))


@pytest.mark.parametrize(
    "system",
    [(2, 0, 1, 1), (1, 0, 1, 1), (1, 1, 0, 1), (TREND, [1, 0], 1, 1), ([[0, 1], [-1, 0]], [0, 1], 0, 1), (1, 1, -1, 1)],
)
def test_dare_without_a_stabilising_solution_raises(system):
    with pytest.raises(fe.EstimationError, match="no stabilising solution"):
        fe.dare(*system)


@pytest.mark.parametrize(
    ("system", "message"),
    [
        ((np.ones((2, 3)), [0, 1], 1, 1), "A must have shape"),
        ((TREND, np.ones((3, 1)), 1, 1), r"B must have shape \(..., 2, 1\)"),
        ((TREND, [0, 1], [1, 1], 1), "Q must have shape"),
        ((TREND, [0, 1], TREND, 1), "Q must be symmetric"),
        ((TREND, [0, 1], 1, np.eye(2)), "R must have shape"),
        ((TREND, [0, 1], 1, 1, 1), "S must have shape"),
        ((TREND, [0, np.nan], 1, 1), "B must be finite"),
        ((np.ones((2, 1, 1)), np.ones((3, 1, 1)), 1, 1), "must broadcast"),
        ((2, [[[1]], [[0]]], 1, 1), r"for system \[1\]"),
    ],
)
def test_dare_names_the_wrong_argument(system, message):
    with pytest.raises(ValueError, match=message):
        fe.dare(*system)


ODD = [None, "a", [], [[]], 0, 1, -1.0, 0.5, 1e300, 1e-300, np.inf, 1j, [1, 2], np.eye(2), TREND, np.ones((2, 1, 1))]


@given(st.lists(st.tuples(*[st.sampled_from(ODD[4:] * 3 + ODD)] * 4), min_size=10, max_size=10))
def test_dare_of_odd_arguments_is_finite_or_a_clear_error(large_path, systems):
    for system in systems:
        try:
            X = fe.dare(*system)
        except (ValueError, TypeError) as error:
            assert set(str(error).split()) & set("ABQRS")  # noqa: PT017
        else:
            assert np.isfinite(X).all()


def assert_is_limit(model, steps=400):
    m, ours = model._engine.sizes.m, model.steady_state()
    y = np.zeros((steps, m))
    rows = model.gains(steps), model.predict(y).cov, model.filter(y).cov
    for value, table in zip(ours, rows, strict=True):
        expected = table.take(-1, axis=int(model._engine.trajectories is not None))
        assert np.shape(value) == expected.shape
        assert_close(value, expected)


@given(seed=st.integers(0, 2**32), n=st.integers(1, 5), m=st.integers(1, 3))
def test_the_steady_state_solves_the_riccati_equation(large_path, seed, n, m):
    F, H, Q, R, S = regulator(np.random.default_rng(seed), n, m)
    P, F, H = scipy_dare(F, H, Q, R, S), F.T, H.T
    gain = P @ H.T @ np.linalg.inv(H @ P @ H.T + R)
    ours = fe.StateSpace(F, H, Q, R, S=S, P0="diffuse").steady_state()
    assert_close(ours.predicted_cov, P, 1e-8)
    assert_close(ours.gain, gain, 1e-8)
    assert_close(ours.filtered_cov, P - gain @ H @ P, 1e-8)


LIMITS = {
    "scalar": {"F": 0.9, "H": 1.0, "Q": 1.0, "R": 2.0},
    "tiny units": {"F": 0.9, "H": 1e-12, "Q": 1.0, "R": 2e-24},
    "complex": {"F": 0.5 + 0.6j, "F_conj": 0.1, "H": 1j, "Q": 1.0, "Q_pseudo": 0.4j, "R": 1.0},
    "by trajectory": {"F": TREND, "H": [1, 0], "Q": 1.0, "R": fe.per_trajectory([1, 2, 3, 4, 0])},
    "unstable without noise": {"F": 2.0, "H": 1.0, "Q": 0.0, "R": 1.0},
    "unstable but known": {"F": 2.0, "H": 1.0, "Q": 0.0, "R": 1.0, "P0": 0.0},
    "exact sensor listed twice": {"F": TREND, "H": [[1, 0], [1, 0]], "Q": 1.0, "R": 0.0},
    "no noise at all": {"F": TREND, "H": [1, 0], "Q": 0.0, "R": 0.0},
    "invertible moving average": {"F": [[0, 1], [0, 0]], "H": [1, 0], "Q": [[1, 0.5], [0.5, 0.25]], "R": 0.0},
    "other moving average": {"F": [[0, 1], [0, 0]], "H": [1, 0], "Q": [[1, 2], [2, 4]], "R": 0.0},
    "an unseen constant": {"F": np.eye(2), "H": [1, 0], "Q": np.diag([1, 0]), "R": 1.0, "P0": [[2, 1], [1, 3]]},
}


@pytest.mark.parametrize("name", LIMITS)
def test_the_steady_state_is_where_the_filter_ends(large_path, name):
    assert_is_limit(fe.StateSpace(**{"P0": 1.0} | LIMITS[name]))


@pytest.mark.parametrize("P0", [1.0, 1e12, "diffuse"])
@pytest.mark.parametrize("n", [1, 2, 3])
def test_a_constant_or_a_polynomial_is_known_in_the_end(large_path, n, P0):
    model = fe.StateSpace(np.eye(n) + np.eye(n, k=1), np.eye(n)[0], 0.0, 1.0, P0=P0)
    assert not any(part.any() for part in model.steady_state())


def test_a_fixed_slope_or_season_leaves_the_steady_state_of_the_level(large_path):
    season = np.eye(3, k=-1) - np.eye(3)[:, :1]
    F = scipy.linalg.block_diag(TREND, season)
    model = fe.StateSpace(F, [1, 0, 1, 0, 0], np.diag([1.0, 0, 0, 0, 0]), 2.0, P0="diffuse")
    assert_allclose(model.steady_state().predicted_cov, np.diag([2.0, 0, 0, 0, 0]), atol=1e-12)


@pytest.mark.parametrize("F", [1 + 1e-7, 1.001])
def test_a_barely_unstable_state_without_noise_keeps_an_error(large_path, F):
    assert_allclose(fe.StateSpace(F, 1.0, 0.0, 1.0, P0=1.0).steady_state().predicted_cov, F * F - 1, rtol=1e-6)


@pytest.mark.parametrize(
    "arguments",
    [
        {"F": 1.0, "H": 0.0, "Q": 1.0, "P0": 1.0},
        {"F": 1.0, "H": 0.0, "Q": 1e-9, "P0": 1.0},
        {"F": 2.0, "H": 0.0, "Q": 0.0, "P0": 1.0},
        {"F": 1.0, "H": 0.0, "Q": 0.0, "P0": "diffuse"},
        {"F": TREND, "H": [0, 1], "Q": 1.0, "P0": 1.0},
        {"F": [[0, 1], [-1, 0]], "H": [0, 0], "Q": 0.0, "P0": np.diag([1, 2])},
    ],
)
def test_a_covariance_without_a_limit_raises(large_path, arguments):
    with pytest.raises(fe.EstimationError, match="no limit"):
        fe.StateSpace(**arguments, R=1.0).steady_state()


TURN = np.array([[np.cos(0.3), -np.sin(0.3)], [np.sin(0.3), np.cos(0.3)]])
MIX = np.array([[1.0, 2.0, 0.5], [0.3, -1.0, 1.0], [2.0, 0.1, 1.0]])
BESIDE = np.block([[TURN, np.zeros((2, 1))], [0, 0, 0.5]])


@pytest.mark.parametrize(
    "call",
    [
        lambda: fe.StateSpace(TURN, [0, 0], 0.0, 1.0, P0=np.diag([1.0, 2.0])).steady_state(),
        lambda: fe.StateSpace([[0, -1], [1, 0]], [0, 0], 0.0, 1.0, P0=np.diag([1.0, 0.0])).steady_state(),
        lambda: fe.StateSpace(TURN, [0, 0], np.diag([1.0, 0.0]), 1.0, P0=1.0).steady_state(),
        lambda: fe.StateSpace(TURN, [0, 0], 0.0, 1.0, P0="diffuse").steady_state(),
        lambda: fe.StateSpace(1.1 * TURN, [0, 0], 0.0, 1.0, P0=1.0).steady_state(),
        lambda: fe.StateSpace(np.exp(0.3j), 0.0, 1.0, 1.0, P0=1.0).steady_state(),
        lambda: fe.StateSpace(BESIDE, [0, 0, 1], np.diag([0, 0, 1]), 1.0, P0=np.diag([1, 2, 3])).steady_state(),
        lambda: fe.StateSpace(np.linalg.solve(MIX, BESIDE @ MIX), MIX[2], 1.0, 1.0, P0=1.0).steady_state(),
        lambda: fe.dare(TURN, [0, 0], np.eye(2), 1.0),
        lambda: fe.dare(TURN, [1, 0], 0.0, 1.0),
    ],
)
def test_a_rotation_without_a_steady_state_is_refused_before_anything_is_compiled(call, monkeypatch):
    monkeypatch.setattr("fastest.kernels.base.path.Path.bind", None)
    with pytest.raises(fe.EstimationError, match=r"no limit|no stabilising solution"):
        call()


def test_a_rotation_that_is_round_damped_or_faintly_seen_has_a_limit(large_path):
    assert_allclose(fe.StateSpace(TURN, [0, 0], 0.0, 1.0, P0=2.0).steady_state()[1], 2 * np.eye(2), atol=1e-6)
    damped = fe.StateSpace(0.999 * TURN, [0, 0], 1.0, 1.0, P0=1.0).steady_state()
    assert_allclose(damped.predicted_cov, np.eye(2) / (1 - 0.999**2), atol=1e-8)
    faint = fe.StateSpace(TURN, [1e-30, 0], 1.0, 1e-60, P0=1.0).steady_state()
    assert_allclose(faint.predicted_cov, scipy.linalg.solve_discrete_are(TURN.T, np.eye(2, 1), np.eye(2), 1.0))


def pair(F, B):
    """The answers for (F, B), and for its dual, which must agree."""
    F, B = np.asarray(F), np.reshape(B, (len(F), -1))
    answer = fe.StateSpace(F, 1.0, 1.0, 1.0, B=B, P0=1.0).is_controllable()
    assert fe.StateSpace(F.T, B.T, 1.0, 1.0, P0=1.0).is_observable() is answer
    return answer


@given(seed=st.integers(0, 2**32), n=st.integers(2, 6), p=st.integers(1, 2), hidden=st.integers(0, 2))
def test_a_hidden_mode_is_found_in_any_basis_and_units(seed, n, p, hidden):
    rng = np.random.default_rng(seed)
    F, B, hidden = rng.normal(size=(n, n)), rng.normal(size=(n, p)), min(hidden, n - 1)
    F[:hidden, hidden:] = B[:hidden] = 0
    turn, units = np.linalg.qr(rng.normal(size=(n, n)))[0], 10 ** rng.uniform(-9, 9, (n, 1))
    assert pair(units * (turn @ F @ turn.T) / units.T, units * turn @ B * 10 ** rng.uniform(-9, 9, p)) is (not hidden)


def test_long_chains_close_modes_and_short_steps_are_controllable():
    assert pair(np.diag(np.arange(1.0, 31)), np.ones(30))
    assert pair(np.eye(60, k=-1), np.eye(60)[0])
    assert pair(np.eye(3) + 1e-9 * np.eye(3, k=1), [0, 0, 1])
    assert pair(np.diag([1j, -1j]), [1, 1])
    assert not pair(np.eye(2), [1, 1])
    assert not pair(np.diag([1j, 1j]), [1, 2j])
    assert not pair(np.zeros((2, 2)), [0, 0])


def test_structure_is_judged_for_each_trajectory_and_only_if_constant():
    model = fe.StateSpace(TREND, fe.per_trajectory([[1, 0], [0, 1]]), 1.0, 1.0, B=[0, 1], P0=1.0)
    assert model.is_observable().tolist() == [True, False]
    assert model.is_controllable().tolist() == [True, True]
    for method in ("is_observable", "is_controllable", "steady_state"):
        with pytest.raises(ValueError, match=f"{method} needs a constant F"):
            getattr(model.replace(F=fe.per_step([TREND, 2 * TREND])), method)()
    with pytest.raises(ValueError, match="input matrix B"):
        model.replace(B=None).is_controllable()
