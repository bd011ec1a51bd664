"""What `monte_carlo` measures, against NumPy on all the draws at once."""

import tracemalloc
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from study_models import Fixed, Walk, assert_same_bits, assert_scores, raw, shrunk

import fastest as fe
from fastest.kernels import moments
from fastest.kernels.base import threads
from fastest.study.tally import ErrorMoments, Key, Sums, Tally


def score_of(errors):
    return fe.monte_carlo(Fixed(errors), errors.shape[1], len(errors), {"raw": raw})["raw"]


@given(st.integers(1, 40), st.integers(3, 300), st.sampled_from([(), (1,), (3,)]), st.sampled_from([1.0, 1 + 2j]))
def test_scores_are_the_moments_of_the_errors_of_the_simulated_draws(steps, trajectories, shape, unit):
    model = Walk(shape=shape, unit=unit)
    study = fe.monte_carlo(model, steps, trajectories, {"shrunk": shrunk, "real": np.real}, seed=5)
    x, y = model.simulate(steps, trajectories, 5)
    assert_scores(study["shrunk"], 0.9 * y - x)
    assert_scores(study["real"], y.real - x)
    assert study["shrunk"].predicted is None
    assert study["shrunk"].failed == 0


def test_estimators_see_each_trajectory_once_and_then_copies_of_the_last_that_fill_a_block():
    seen = []
    fe.monte_carlo(Walk(), 3, 203, {"spy": lambda y: seen.append(y) or y}, seed=2)
    y = Walk().simulate(3, 203, 2)[1][:, 0]
    np.testing.assert_array_equal(np.sort(np.concatenate(seen)[:, 0]), np.sort([*y, *[y[-1]] * 5]))


def test_one_trajectory_has_no_spread_and_an_unbounded_standard_error():
    score = score_of(np.array([[3.0, -2.0]]))
    assert (score.mse.tolist(), score.bias.tolist(), score.variance.tolist()) == ([9, 4], [3, -2], [0, 0])
    assert np.isposinf(score.stderr).all()


def test_a_bias_far_larger_than_the_spread_costs_no_digits():
    errors = 1e9 + np.random.default_rng(0).normal(size=(3000, 1))
    exact = [Fraction(e) for e in errors[:, 0]]
    bias, mse = sum(exact) / 3000, sum(e * e for e in exact) / 3000
    score = score_of(errors)
    assert score.bias[0] == pytest.approx(float(bias), rel=1e-15)
    assert score.variance[0] == pytest.approx(float(mse - bias**2), rel=1e-7)
    assert score.stderr[0] ** 2 == pytest.approx(float(sum((e * e - mse) ** 2 for e in exact) / 2999 / 3000), rel=1e-7)


def test_sums_stay_accurate_over_a_billion_trajectories():
    blocks = 1e3 + np.random.default_rng(0).normal(size=(7, 2**16, 1))
    leaves = [ErrorMoments(2**16, np.array([[a.mean()], [0], [a.var()], [0], [0]])) for a in blocks]
    tally = Tally()
    for index in range(7 * 2200):
        tally = tally.add(Sums(2**16, {Key("errors", "raw"): leaves[index % 7]}))
    scored, table, *_ = tally.total().of[Key("errors", "raw")]
    assert scored == 7 * 2200 * 2**16 > 1e9
    assert len(tally.parts) < 14
    assert table[moments.BIAS, 0] == pytest.approx(blocks.mean(), rel=2e-15)
    assert table[moments.VARIANCE, 0] == pytest.approx(blocks.var(), rel=1e-13)


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_scores_do_not_depend_on_units(unit):
    errors = unit * np.random.default_rng(1).normal(size=(100, 4))
    assert_scores(score_of(errors), errors)


def test_finite_errors_too_large_to_square_give_infinity_and_not_nan():
    errors = np.random.default_rng(1).normal(size=(100, 3))
    errors[[0, 50], 1], errors[70, 2] = 1e200, 1e100
    score = score_of(errors)
    assert score.failed == 0
    assert score.mse.tolist() == pytest.approx([np.mean(errors[:, 0] ** 2), np.inf, 1e198])
    assert np.isinf(score.stderr).tolist() == [False, True, True]


def test_trajectories_that_are_not_finite_are_left_out_and_counted():
    errors = np.random.default_rng(2).normal(size=(200, 5))
    errors[:8, 4], errors[8, 0], errors[77, 2], errors[199] = np.nan, np.inf, -np.inf, np.nan
    score = score_of(errors)
    assert score.failed == 11
    assert_scores(score, errors[np.isfinite(errors).all(axis=1)])


def test_an_estimator_that_always_fails_has_no_scores_and_spares_the_others():
    study = fe.monte_carlo(Walk(), 4, 30, {"lost": lambda y: np.ma.masked_all(y.shape), "raw": raw})
    assert (study["lost"].failed, study["raw"].failed) == (30, 0)
    assert np.isnan(study["lost"].mse).all()
    assert "failed" in str(study)


def test_predicted_is_the_mean_reported_variance_of_the_trajectories_that_count():
    def own(y):
        return fe.Estimate(np.where(y[:, :1] > 1, np.nan, y), y**2, np.arange(3), True)

    def shared(y):
        return fe.Estimate(y, np.broadcast_to([np.inf, 0.1, 0.7], y.shape), np.arange(3), True)

    study = fe.monte_carlo(Walk(), 3, 301, {"own": own, "shared": shared})
    y = Walk().simulate(3, 301, 0)[1]
    np.testing.assert_allclose(study["own"].predicted, np.mean(y[y[:, 0] <= 1] ** 2, axis=0), rtol=1e-13)
    assert study["shared"].predicted.tolist() == [np.inf, 0.1, 0.7]


@pytest.mark.parametrize("steps", [[2, 2, 2], [5, 4, 3, 2, 1, 0], [6, 7, 8]], ids=["repeated", "reversed", "forecast"])
def test_each_row_of_an_estimate_is_scored_against_its_own_step(steps):
    def last(y):
        return fe.Estimate(y[:, [-1] * len(steps)], None, np.array(steps), True)

    study = fe.monte_carlo(Walk(), 6, 100, {"last": last, "shrunk": shrunk})
    x, y = Walk().simulate(9, 100, 0)
    assert_scores(study["last"], y[:, 5:6] - x[:, steps])
    assert_scores(study["shrunk"], (0.9 * y - x)[:, :6])
    assert study["last"].steps.tolist() == steps


def test_a_forecast_is_refused_if_longer_draws_are_other_draws():
    class Reversed(Walk):
        def simulate(self, *arguments, first):
            return [array[:, ::-1] for array in super().simulate(*arguments, first=first)]

    with pytest.raises(ValueError, match=r"'ahead' forecasts 1 steps.*change with their length"):
        fe.monte_carlo(Reversed(), 4, 20, {"ahead": lambda y: fe.Estimate(y[:, -1:], None, [4], True)})


@pytest.mark.parametrize("shape", [(6,), (6, 1), (1, 6, 1), (50, 6, 1)])
def test_inputs_reach_the_model_and_the_estimators(shape):
    u = np.random.default_rng(3).normal(size=shape)
    study = fe.monte_carlo(Walk(), 6, 50, {"sum": lambda y, u: y + u.reshape(-1, 6)}, u=u)
    x, y = Walk().simulate(6, 50, 0, u=u)
    assert_scores(study["sum"], y + u.reshape(-1, 6) - x)


def test_an_estimator_that_works_in_place_disturbs_no_other():
    study = fe.monte_carlo(Walk(), 5, 40, {"vandal": lambda y: np.multiply(y, 0, out=y), "raw": raw})
    x, y = Walk().simulate(5, 40, 0)
    assert_scores(study["raw"], y - x)


@pytest.mark.parametrize(
    "convert",
    [np.ndarray.tolist, np.asfortranarray, lambda y: y.astype(">f8"), lambda y: np.broadcast_to(y, y.shape)],
    ids=["list", "Fortran", "big-endian", "read-only"],
)
def test_an_estimator_may_return_any_kind_of_array(convert):
    assert_same_bits(*(fe.monte_carlo(Walk(), 5, 40, {"raw": estimator}) for estimator in (raw, convert)))


def test_a_scalar_signal_may_be_estimated_with_an_axis_of_one_component():
    x, y = Walk().simulate(5, 40, 0)
    assert_scores(fe.monte_carlo(Walk(), 5, 40, {"raw": lambda y: y[..., None]})["raw"], (y - x)[..., None])


def test_observations_that_are_symbols_stay_whole_numbers():
    symbols, levels = np.random.default_rng(0).integers(3, size=(50, 4)), np.array([-1.5, 0, 2])
    assert_scores(fe.monte_carlo(Fixed(symbols), 4, 50, {"level": levels.__getitem__})["level"], levels[symbols])


def test_no_seed_means_a_fresh_one_that_repeats_the_study():
    first, second = (fe.monte_carlo(Walk(), 3, 20, {"raw": raw}, seed=None) for _ in range(2))
    assert first.seed != second.seed
    assert_same_bits(first, fe.monte_carlo(Walk(), 3, 20, {"raw": raw}, seed=first.seed))


def test_memory_does_not_grow_with_the_trajectories():
    class Zeros:
        def simulate(self, steps, trajectories, seed, first):
            return np.zeros((trajectories, steps)), np.zeros((trajectories, steps))

    fe.monte_carlo(Zeros(), 100, 10, {"raw": raw})
    tracemalloc.start()
    fe.monte_carlo(Zeros(), 100, 500_000, {"raw": raw})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8e6 * (1 + threads.count())  # the draws come to 800 MB


def late(result):
    """An estimator that is sound on the first block only."""
    return lambda y: y if len(y) == 8 else result(y)


@pytest.mark.parametrize(
    ("estimator", "error", "message"),
    [
        (lambda y: 1 / 0, RuntimeError, "failed on trajectories 0 to 7: ZeroDivisionError"),
        (late(lambda y: int("x")), ValueError, "failed on trajectories 128 to 191: ValueError"),
        (lambda: 0, TypeError, "failed on"),
        (lambda y: None, TypeError, "an Estimate or an array"),
        (lambda y: "y", TypeError, "must hold numbers"),
        (lambda y: 0.0, ValueError, r"shape \(8, 5\), like the signal; got \(\)"),
        (lambda y: y[0], ValueError, r"got \(5,\)"),
        (lambda y: y.T, ValueError, r"got \(5, 8\)"),
        (lambda y: (y, y), ValueError, r"got \(2, 8, 5\)"),
        (late(lambda y: y[:, 1:]), ValueError, r"got \(64, 4\)"),
        (late(lambda y: 1j * y), ValueError, "for every block"),
        (lambda y: fe.Estimate(y[:, :0], None, np.arange(0), True), ValueError, "at least one step"),
    ],
)
def test_a_faulty_estimator_stops_the_study_with_its_name(estimator, error, message):
    with pytest.raises(error, match=f"estimator 'faulty'.*{message}"):
        fe.monte_carlo(Walk(), 5, 200, {"raw": raw, "faulty": estimator})


@pytest.mark.parametrize(
    ("simulate", "error"),
    [
        (lambda *_, first: np.zeros((8, 5)), TypeError),
        (lambda *_, first: (np.zeros((5, 8)), np.zeros((5, 8))), ValueError),
        (lambda *_, first: (np.zeros((8, 5)), np.zeros((8, 4))), ValueError),
    ],
)
def test_a_faulty_simulate_is_named(simulate, error):
    model = Walk()
    model.simulate = simulate
    with pytest.raises(error, match=r"model\.simulate must return"):
        fe.monte_carlo(model, 5, 100, {"raw": raw})


JUNK = st.sampled_from([-1, 2.5, float("nan"), 1j, "", b"y", [[1], [1, 2]], {}, {1: raw}, {"a": 1}, Walk, object()])


@given(st.sampled_from(["model", "steps", "trajectories", "estimators", "seed", "u", "executor", "progress"]), JUNK)
def test_a_bad_argument_gets_an_error_that_names_it(name, value):
    arguments = {"model": Walk(), "steps": 3, "trajectories": 10, "estimators": {"raw": raw}, name: value}
    with pytest.raises((TypeError, ValueError), match=rf"\b{name}\b"):
        fe.monte_carlo(**arguments)


@pytest.fixture(scope="module")
def model():
    return fe.StateSpace(F=0.95, H=1.0, Q=0.1, R=0.5, P0="stationary")


def test_a_state_space_model_is_scored_on_its_own_draws_by_its_own_filter(model):
    x, y = model.simulate(30, 3001, seed=4)
    study, estimate = fe.monte_carlo(model, 30, 3001, seed=4), model.filter(y)
    assert list(study) == ["filter"]
    assert_scores(study["filter"], estimate.mean - x)
    np.testing.assert_array_equal(study["filter"].predicted, estimate.var[0])


@pytest.mark.parametrize("steps", [1, 30])
def test_every_estimator_of_a_model_makes_the_error_that_it_predicts(model, steps):
    estimators = {
        "predict": lambda y: model.predict(y, ahead=3),
        "smooth": model.smooth,
        "lag": lambda y: model.smooth(y, lag=2),
        "point": lambda y: model.fixed_point(y, steps // 2),
        "forecast": lambda y: model.forecast(y, 4),
    }
    study = fe.monte_carlo(model, steps, 20_000, estimators)
    assert [len(score.mse) for score in study.values()] == [steps, steps, steps, steps - steps // 2, 4]
    for score in study.values():
        assert np.abs((score.mse - score.predicted) / score.stderr).max() < 4.5


def test_a_model_with_inputs_is_scored_with_each_trajectorys_own(model):
    driven, u = model.replace(B=1.0), np.random.default_rng(0).normal(size=(100, 12, 1))
    x, y = driven.simulate(12, 100, 0, u=u)
    study = fe.monte_carlo(driven, 10, 100, {"ahead": lambda y, u: driven.forecast(y, 2, u=u)}, u=u)
    assert_scores(study["ahead"], driven.forecast(y[:, :10], 2, u=u).mean - x[:, 10:])


def test_diverging_trajectories_are_counted_and_not_warned_of_block_by_block():
    model = fe.Nonlinear(lambda x, t, u: 0.9 * x + 0.1, lambda x, t, u: np.sqrt(x), 0.05, 0.01, x0=1.0, P0=0.01)
    study = fe.monte_carlo(model, 20, 500)
    with pytest.warns(RuntimeWarning, match="diverged"):
        x, y = model.simulate(20, 500, 0)
    with pytest.warns(RuntimeWarning, match="diverged"):
        errors = model.filter(y).mean - x
    finite = np.isfinite(errors).all(axis=1)
    assert 0 < study["filter"].failed == 500 - finite.sum()
    assert_scores(study["filter"], errors[finite])


def test_a_model_for_each_trajectory_is_refused(model):
    with pytest.raises(ValueError, match=r"per_trajectory.*a study for each value"):
        fe.monte_carlo(model.replace(R=fe.per_trajectory(np.ones(8))), 5, 8)


def test_a_study_too_long_for_memory_is_refused_at_once(model):
    with pytest.raises(MemoryError, match="GB"):
        fe.monte_carlo(model, 10**13, 100)
