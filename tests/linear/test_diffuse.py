"""Diffuse and vague priors whose first observations are nearly collinear."""

import pickle

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from oracles import dense, flat, precise
from scipy.linalg import block_diag
from statespace.test_precision import TREND, assert_precise, trend_and_season

import fastest as fe

pytestmark = pytest.mark.usefixtures("large_path")
NOISE = np.random.default_rng(0).normal(size=730)


def harmonics(period, pairs, trend):
    angles = 2 * np.pi * np.arange(1, pairs + 1) / period
    F = block_diag(trend, *[[[np.cos(a), np.sin(a)], [-np.sin(a), np.cos(a)]] for a in angles])
    return F, np.concatenate([np.eye(len(trend))[0], [1.0, 0.0] * pairs])


def assert_least_squares(F, H, Q, R, y, tolerance=1e-8):
    """Every estimator, at a few steps, to `tolerance` of the deviations."""
    T, lag = len(y), len(y) // 2
    longer = H if H.ndim == 1 else fe.per_step(H)
    model = fe.StateSpace(F, longer, Q, R, P0="diffuse")
    smoothed, stream = model.smooth(y), model.stream()
    streamed = [stream.update(value) for value in y[: lag + 1]][-1]
    cases = [(smoothed, k, k, T) for k in (0, 3, T // 3, T - 1)] + [
        (model.filter(y), lag, lag, lag + 1),
        (model.predict(y, 3), lag, lag, lag - 2),
        (model.forecast(y, 2), 1, T + 1, T),
        (model.smooth(y, lag), 1, 1, lag + 2),
        (model.fixed_point(y, 1), lag, 1, lag + 2),
        (streamed, ..., lag, lag + 1),
    ]
    for estimate, row, step, known in cases:
        mean, cov, _ = flat.estimate(F, H if H.ndim == 1 else H[:known], Q, R, y[:known], step)
        std = np.sqrt(np.diag(cov))
        assert_allclose((estimate.mean[row] - mean) / std, 0, atol=tolerance, err_msg=f"step {step} from {known}")
        assert_allclose((estimate.cov[row] - cov) / np.outer(std, std), 0, atol=tolerance)
    assert_allclose((model.smooth(y, cov=False).mean - smoothed.mean) / smoothed.std, 0, atol=tolerance)
    assert_allclose(model.loglik(y), flat.estimate(F, H, Q, R, y, 0)[2], rtol=0, atol=100 * tolerance)
    return model


@pytest.mark.parametrize("pairs", [1, 2])
def test_a_yearly_season_on_daily_data_is_least_squares(pairs):
    F, H = harmonics(365.25, pairs, np.eye(1))
    model = assert_least_squares(F, H, 0 * F, 1.0, NOISE + 5)
    assert_allclose(model.smooth(NOISE).std[0, 0], 0.0370, atol=5e-5)


def test_a_long_season_that_sums_to_zero_is_least_squares():
    """Most of its columns are equal at first, so the rotations meet ever smaller remains of rounding."""
    F, H, Q, R = trend_and_season(52)
    assert_least_squares(F, np.asarray(H, float).ravel(), Q, R, np.random.default_rng(1).normal(size=130))


@pytest.mark.parametrize(("pairs", "loglik"), [(3, -285.767687), (4, -288.495817), (6, -301.486703)])
def test_a_yearly_season_on_the_weekly_co2_data(pairs, loglik):
    y, (F, H) = sm.datasets.co2.load().data["co2"].to_numpy()[:600], harmonics(52.18, pairs, TREND)
    model = assert_least_squares(F, H, np.diag([0.02, 1e-6] + [1e-5] * 2 * pairs), 0.05, y)
    assert_allclose(model.loglik(y), loglik, atol=1e-6)


@pytest.mark.parametrize(
    ("x", "tolerance"),
    [
        (2000 + np.arange(200) / 365, 1e-8),
        (1.7e9 + 60 * np.arange(200.0), 1e-8),
        (1.7e9 + np.arange(200.0), 1e-6),
        (np.append([0.3, np.float32(0.3)], NOISE[300:498]), 1e-10),
        (np.append([1e-9, 2e-9], NOISE[300:498]), 1e-10),
    ],
    ids=["years", "epoch minutes", "epoch seconds", "a rounded repeat", "a tiny start"],
)
def test_a_regression_is_least_squares(x, tolerance):
    H = np.column_stack([np.ones(200), x])
    assert_least_squares(np.eye(2), H, np.zeros((2, 2)), 1.0, NOISE[:200] + 2 * (x - x[0]) / x.std(), tolerance)


@pytest.mark.parametrize("seed", range(16))
def test_badly_conditioned_beginnings_meet_high_precision(seed):
    """The first rows differ from one another by 1e-3 to 1e-9. The oracle has them as two sensors of one model."""
    rng = np.random.default_rng(seed)
    n, T = rng.integers(2, 4), 9
    F = np.eye(n) + 10.0 ** rng.uniform(-9, -3) * rng.normal(size=(n, n))
    H = rng.normal(size=(2, n)) if n == 2 else np.vstack([rng.normal(size=(1, n)), np.eye(n)])
    y = rng.normal(size=(T, len(H)))
    y[: rng.integers(2, 6), 1:] = y[rng.integers(T)] = np.nan
    Q, R = dense.random_covariance(rng, n) * (seed % 2), np.diag(rng.uniform(0.5, 2, len(H)))
    P0 = np.diag(np.where(np.arange(n) <= seed % 3 + 1, np.inf, 1.0))
    means, covs, loglik = precise.project(F, H, Q, R, P0, y, [(k, T) for k in range(T)])
    model, std = fe.StateSpace(F, H, Q, R, P0=P0), np.sqrt(np.diagonal(covs, axis1=1, axis2=2))
    for smoothed in (model.smooth(y), model.smooth(np.stack([y] * 9))):
        assert_allclose((smoothed.mean - means) / std, 0, atol=1e-9)
        assert_allclose((smoothed.cov - covs) / std[:, None] / std[..., None], 0, atol=1e-9)
    assert_allclose(model.loglik(y), loglik, rtol=1e-10)


@pytest.mark.parametrize("F", [[[0.5]], [[0.01]], [[0.9, 0.3], [0.1, 0.5]], [[1.2, -0.35], [1.0, 0.0]], [[3.0]]])
def test_a_state_that_decays_or_grows_unseen_is_still_diffuse(F):
    gap = 600 if F[0][0] < 2 else 5
    model, y = fe.StateSpace(F, np.eye(len(F))[0], 1.0, 1.0, P0="diffuse"), NOISE[:12]
    late = np.append(np.full(gap, np.nan), y)
    assert np.isinf(model.filter(late).var[:gap]).all()
    for method in ("filter", "smooth"):
        ours, expected = getattr(model, method)(late), getattr(model, method)(y)
        assert_allclose(ours.var[gap + 1 :], expected.var[1:], rtol=1e-9)
        assert_allclose(ours.mean[gap + 1 :], expected.mean[1:], atol=1e-9)
    assert (model.smooth(late).var[0] > model.smooth(y).var[0] * (F[0][0] < 2)).all()
    assert_allclose(model.loglik(late), model.loglik(y) - gap * np.linalg.slogdet(F)[1], rtol=1e-9)


@pytest.mark.parametrize("vague", [1e8, 1e12, 1e16])
def test_a_hugely_vague_prior_loses_no_digits(vague):
    assert_precise(*trend_and_season(4), np.diag([vague] * 5), NOISE[:9, None], 1e-7)


@pytest.mark.parametrize("correlated", [False, True])
def test_a_batch_with_shared_and_stray_gaps_is_generalised_least_squares(correlated):
    """So the head, the tail and their link all work, with exact and correlated sensors, inputs and many columns."""
    rng = np.random.default_rng(3)
    F, H = np.eye(3) + np.eye(3, k=1) / 4, rng.normal(size=(2, 3))
    joint = dense.random_covariance(rng, 5) if correlated else np.diag([0.1, 0.2, 0.3, 0.0, 1.0])
    Q, S, R, c = joint[:3, :3], joint[:3, 3:], joint[3:, 3:], rng.normal(size=(30, 3))
    model = fe.StateSpace(F, H, Q, R, S=S, P0=np.diag([np.inf, 1.0, np.inf]), state_offset=fe.per_step(c))
    y = rng.normal(size=(1500, 12, 2))
    y[5:15] = dense.with_gaps(rng, y[5:15], "own")
    y[6, :6] = np.nan
    matrices = [A[None] for A in (F, H, Q, R)]
    joints = [dense.state_space(15, *matrices, np.eye(3), x0, S[None], c, np.zeros((1, 2))) for x0 in np.eye(4, 3)]
    for method, arguments, of_y, spans in dense.cases(12):
        estimate = getattr(model, method)(y, **arguments)
        first, _, last, plain = [each.of_observations() if of_y else each for each in joints]
        for i in (0, 6, 14, 1499):
            for row, (step, _, until) in enumerate(spans):
                if (found := flat.project(plain, [first, last], y[i], step, until)) is not None:
                    mean = y[i, row] - found[0] if method == "innovations" else found[0]
                    assert_allclose(estimate.mean[i, row], mean, rtol=1e-8, atol=1e-8, err_msg=f"{method} {i} {row}")
                    assert_allclose(estimate.cov[i, row], found[1], rtol=1e-8, atol=1e-8, err_msg=f"{method} {i} {row}")


def test_a_stream_that_is_still_diffuse_is_pickled_and_forecasts():
    F, H = harmonics(52.18, 2, TREND)
    model, y = fe.StateSpace(F, H, 1e-3, 1.0, P0="diffuse"), NOISE[:60].reshape(2, 30)
    stream = model.stream(2)
    for row in y.T:
        stream = pickle.loads(pickle.dumps(stream))
        stream.update(row)
    mean, cov, _ = flat.estimate(F, H, 1e-3 * np.eye(6), 1.0, y[1], 31)
    assert_allclose(stream.forecast(2).mean[1, 1], mean, rtol=1e-8)
    assert_allclose(stream.forecast(2).cov[1, 1], cov, rtol=1e-8)


def test_the_gains_of_a_diffuse_level_are_those_of_a_running_mean():
    assert_allclose(fe.StateSpace(1, 1, 0, 1, P0="diffuse").gains(5), 1 / np.arange(1, 6))


@pytest.mark.parametrize("P0", [1.0, "diffuse"])
@pytest.mark.parametrize("count", [1, 9])
def test_data_that_contradict_an_exact_model_get_one_warning(P0, count):
    model = fe.StateSpace(TREND, [1, 0], 0.0, 0.0, P0=P0)
    line = np.tile(1 + 0.1 * np.arange(400), (count, 1))
    assert np.isfinite(model.loglik(line)).all()
    with pytest.warns(RuntimeWarning, match="contradict an exact model") as caught:
        model.loglik(line + NOISE[:400])
    assert len(caught) == 1


@pytest.mark.parametrize("P0", [1.0, "diffuse"])
def test_a_stream_takes_the_matrices_that_come_with_each_measurement(P0):
    rng, T = np.random.default_rng(4), 9
    F, Q, _ = map(np.array, fe.discretize(np.eye(2, k=1), np.diag([0, 0.3]), rng.uniform(0.1, 2, T), 0.0))
    H, R, u, y = rng.normal(size=(T, 1, 2)), rng.uniform(size=(T, 1, 1)), NOISE[:T], NOISE[T : 2 * T]
    F[4], Q[4], H[5:7], R[5:7], R[7] = np.eye(2), np.eye(2), [1, 0], 1.0, 0.0
    model = fe.StateSpace(np.eye(2), [1, 0], 1.0, 1.0, P0=P0, B=[1.0, 2.0], state_offset=[0.5, 0])
    expected, stream = (
        model.replace(**dict(zip("FQHR", map(fe.per_step, (F, Q, H, R)), strict=True))).filter(y, u=u),
        model.stream(),
    )
    for k in range(T):
        given = {"F": F[k - 1], "Q": Q[k - 1]} if k != 5 else {}
        given |= {"H": H[k], "R": R[k]} if k not in (5, 6) else {}
        with pytest.raises(ValueError, match="Q must be positive semidefinite"):
            stream.update(y[k], 7.0, Q=-1.0)
        estimate = stream.update(y[k], u[k], **given)
        assert_allclose(estimate.mean, expected.mean[k], atol=1e-10)
        assert_allclose(estimate.cov, expected.cov[k], atol=1e-10)
        stream = pickle.loads(pickle.dumps(stream)) if k % 3 == 0 else stream
    with pytest.raises(TypeError, match="StateSpace without S"):
        model.replace(S=[[0.1], [0.0]]).stream().update(1.0, 1.0, F=np.eye(2))
