"""What a process draws, and how it fails."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from processes import volatility
from scipy import stats

import fastest as fe
from fastest.kernels.base import threads
from fastest.kernels.scan import matrices, scan

REJECTING = fe.Process(
    lambda rng: rng.gamma(2.0, size=2),
    lambda x, t, u, rng: x / 2 + [rng.gamma(0.3), 8 * rng.normal() ** 2],
    lambda x, t, u, rng: rng.poisson(x),
)


def still(x, t, u, rng):
    return x


def test_a_trajectory_depends_on_the_seed_and_its_number_alone_also_where_a_sampler_rejects(monkeypatch):
    whole = np.array(REJECTING.simulate(300, 2000, seed=3))
    assert_array_equal(REJECTING.simulate(7, 11, seed=3, first=1003), whole[:, 1003:1014, :7])
    assert_array_equal(REJECTING.simulate(300, seed=3, first=5), whole[:, 5])
    assert not np.isin(REJECTING.simulate(7, 11, seed=4).signal, whole[0]).any()
    with threads.serial():
        assert_array_equal(REJECTING.simulate(300, 2000, seed=3), whole)
    monkeypatch.setattr(scan, "MOST_UNROLLED", 0)
    monkeypatch.setattr(matrices, "_scans", matrices.Recent(1))
    assert_array_equal(REJECTING.simulate(300, 20, seed=3), whole[:, :20])


def test_each_function_gets_its_step_and_its_input():
    process = fe.Process(
        [1, 0], lambda x, t, u, rng: [x[0] + u[0], x[1] + t], lambda x, t, u, rng: x[0] * u[1] + t, signal=np.sum
    )
    u = np.random.default_rng(0).normal(size=(3, 5, 2))
    x, y = process.simulate(5, u=u)
    level = 1 + u[..., 0].cumsum(axis=1) - u[..., 0]
    assert_allclose(x, level + np.array([0, 0, 1, 3, 6]))
    assert_allclose(y, level * u[..., 1] + np.arange(5))
    with pytest.raises(TypeError, match=r"move raised TypeError at line.*pass u="):
        process.simulate(5)


def test_a_whole_state_indexes_a_table_and_branches_draw_their_own_laws():
    chances = np.array([[0.9, 0.1], [0.3, 0.7]])
    process = fe.Process(
        0,
        lambda x, t, u, rng: rng.choice(2, p=chances[x]),
        lambda x, t, u, rng: rng.gamma(3.0 * x) if x else rng.normal(0, 2 - 3 * x) if rng.random() < 0.8 else np.nan,
    )
    x, y = process.simulate(50, 2000, seed=0)
    assert_allclose([x[:, 1:][x[:, :-1] == mode].mean() for mode in (0, 1)], chances[:, 1], atol=0.01)
    assert stats.kstest(y[x == 1], stats.gamma(3).cdf).pvalue > 1e-4
    assert stats.kstest(y[x == 0], stats.norm(0, 2).cdf, nan_policy="omit").pvalue > 1e-4
    assert_allclose(np.isnan(y[x == 0]).mean(), 0.2, atol=0.01)


def test_a_whole_start_becomes_real_if_any_branch_makes_it_so():
    process = fe.Process(0, lambda x, t, u, rng: x + 0.5 if t == 2 else x + 1, still)
    assert_array_equal(process.simulate(5).signal, [0, 1, 2, 2.5, 3.5])


def test_results_have_the_shapes_and_types_of_the_functions():
    process = fe.Process(1j, lambda x, t, u, rng: 1j * x, lambda x, t, u, rng: x.real)
    assert_array_equal(process.simulate(3), [[1j, -1, -1j], [0, -1, 0]])
    shapes = [[a.shape for a in process.simulate(*sizes)] for sizes in [(0, 2), (2, 0), (1, 4)]]
    assert shapes == [[(2, 0), (2, 0)], [(0, 2), (0, 2)], [(4, 1), (4, 1, 1)]]


INVALID = {
    "a scale that is negative": lambda rng, a: rng.normal(0, a),
    "a loc, a mean or a low that is not finite": lambda rng, a: rng.laplace(np.log(a)),
    "a high that is below its low": lambda rng, a: rng.uniform(0, a),
    "a range of integers that is empty": lambda rng, a: rng.integers(10 * a),
    "a df that is not positive": lambda rng, a: rng.standard_t(a),
    "a shape that is negative": lambda rng, a: rng.gamma(np.sqrt(a)),
    "a lam that is negative": lambda rng, a: rng.poisson(100 * np.sqrt(a)),
    "a probability in p that is negative": lambda rng, a: rng.choice(2, p=[a, 1 - a]),
    "probabilities p that do not sum to 1": lambda rng, a: rng.choice(2, p=[a * a, 0.75]),
    "a cov that is not symmetric and positive": lambda rng, a: rng.multivariate_normal([0, 0], [[1, a], [a, 0.5]])[0],
}


@pytest.mark.parametrize("cause", INVALID)
def test_an_invalid_argument_fails_its_trajectory_alone(cause):
    draw, u = INVALID[cause], np.full((9, 5, 1), 0.5)
    process = fe.Process(0.0, still, lambda x, t, u, rng: draw(rng, u[0]))
    expected = np.array(process.simulate(5, seed=0, u=u))
    u[3, 2], expected[:, 3, 2:] = -1.0, np.nan
    with pytest.warns(RuntimeWarning, match=f"1 of 9 trajectories .* number 3: a draw was given {cause}.* at step 2"):
        assert_array_equal(process.simulate(5, seed=0, u=u), expected)


def test_a_move_fails_the_steps_after_it_and_so_does_an_overflow():
    process = fe.Process(1.0, lambda x, t, u, rng: x + rng.exponential(1 - t), still)
    assert np.isfinite(process.simulate(3, seed=0)).all()
    with pytest.warns(RuntimeWarning, match="scale that is negative or not finite at step 2"):
        assert_array_equal(np.isnan(process.simulate(5, seed=0).signal), [0, 0, 0, 1, 1])
    with pytest.warns(RuntimeWarning, match=r"stopped being finite.* at step 2"):
        assert np.isnan(process.replace(move=lambda x, t, u, rng: x * 1e200).simulate(4).observations[2:]).all()


def test_a_change_in_what_a_function_captures_is_seen():
    sizes = {"step": 2.0}
    process = fe.Process(0.0, lambda x, t, u, rng: x + sizes["step"], still)
    assert process.simulate(2).signal[1] == 2
    sizes["step"] = 3.0
    assert process.simulate(2).signal[1] == 3


def test_what_cannot_be_traced_is_simulated_in_python():
    process = fe.Process(0, lambda x, t, u, rng: float(stats.norm.ppf(rng.random())) + rng.normal(0, 2 - t), still)
    with pytest.warns(RuntimeWarning, match=r"move cannot be compiled, because .* simulated in Python"):
        x, _ = process.simulate(2, 400, seed=1)
    assert stats.kstest(x[:, 1], stats.norm(0, 5**0.5).cdf).pvalue > 1e-3
    with pytest.warns(RuntimeWarning, match="scale that is negative or not finite at step 3"):
        assert_array_equal(process.simulate(5, 2, seed=1, first=7).signal[:, :2], x[7:9])
    with pytest.raises(TypeError, match=r"move cannot be compiled.* needs its trace"):
        process.replace(log_density=lambda y, x, t, u: -((y - x) ** 2)).filter([1.0])


def test_random_numbers_from_elsewhere_are_noticed():
    other = np.random.default_rng(0)
    with pytest.warns(RuntimeWarning, match="is it random"):
        fe.Process(0.0, lambda x, t, u, rng: x + other.normal(), still).simulate(2)


@pytest.mark.parametrize(
    ("changes", "kind", "message"),
    [
        ({"move": None}, TypeError, r"move must be a function of \(x, t, u, rng\)"),
        ({"start": np.eye(2)}, TypeError, "start must be a number, a vector, or a function"),
        ({"start": np.nan}, ValueError, "start must be finite"),
        ({"move": lambda x, t, u, rng: [x, x]}, ValueError, "move must return a real number, like the state"),
        ({"move": lambda x, t, u, rng: [x, x] if x > 3 else x}, ValueError, "move must return a real number"),
        ({"move": lambda x, t, u: x}, TypeError, "move raised TypeError"),
        ({"observe": lambda x, t, u, rng: np.eye(2)}, ValueError, "observe must return a number or a vector"),
        ({"observe": lambda x, t, u, rng: None}, TypeError, "the result of observe must be a number"),
        ({"observe": lambda x, t, u, rng: rng.beta(1, 2)}, ValueError, "has no beta; it has random, "),
    ],
)
def test_a_mistake_is_named(changes, kind, message):
    with pytest.raises(kind, match=message):
        volatility().replace(**changes).simulate(3)


def test_a_process_is_pickled_with_its_lambdas():
    assert_array_equal(pickle.loads(pickle.dumps(REJECTING)).simulate(5, 3, 1), REJECTING.simulate(5, 3, 1))
