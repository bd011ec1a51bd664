"""Sensors with their own losses and delays, against the dense projection and the moments of the draws."""

import numpy as np
import pandas as pd
import pytest
from channels import EFFECTS, assert_channel_projects, assert_moments, assert_streams, normal, random_channel
from numpy.testing import assert_allclose, assert_array_equal
from oracles import channel, dense
from scipy.optimize import minimize_scalar

import fastest as fe

T = 5
STEPS = T + dense.EXTRA
EVERYTHING = tuple(effect for effect in EFFECTS if effect != "presence")
ALL = ("presence", "presence_again", "delay")
SIGNAL = fe.cov.arma([0.9], [], 0.19)
TWO = fe.SignalModel(SIGNAL, 0.5, gain=[[1.0], [1.0]])


@pytest.mark.parametrize("lags", [None, 1, 3])
@pytest.mark.parametrize("apart", [ALL, ("presence",), ("presence_again",), ("delay",), ()], ids="+".join)
def test_sensors_and_lags_give_the_projection_with_every_other_effect(large_path, apart, lags):
    rng = np.random.default_rng(len(apart))
    for effects, n, m, by_step in ((EVERYTHING, 2, 3, True), (("gain", "again"), 1, 2, False)):
        effects = effects if "presence_again" in apart or by_step else ("gain",)
        model, joint = random_channel(rng, effects, n, m, STEPS, by_step=by_step, apart=apart, lags=lags)
        assert_channel_projects(rng, model, joint, T, 2, "own")


@pytest.mark.parametrize("by_step", [False, True])
def test_each_trajectory_can_have_its_own_sensors(large_path, by_step):
    rng = np.random.default_rng(0)
    model, joints = random_channel(rng, EVERYTHING, 1, 2, STEPS, count=3, by_step=by_step, apart=ALL, lags=2)
    assert_channel_projects(rng, model, joints, T, 3, "own")


@pytest.mark.parametrize("widely", [True, False])
def test_both_parts_of_a_complex_sensor_fail_together(large_path, widely):
    rng = np.random.default_rng(1)
    model, joint = random_channel(rng, EVERYTHING, 1, 2, STEPS, is_complex=True, widely=widely, apart=ALL, lags=2)
    model = model if widely else model.strictly_linear()
    assert_channel_projects(rng, model, joint, T, 2, "own", widely=widely, loglik=widely)


def test_a_delay_may_be_longer_than_the_series(large_path):
    rng = np.random.default_rng(2)
    model, joint = random_channel(rng, ("gain",), 1, 2, STEPS, by_step=False, apart=("delay",), lags=STEPS + 1)
    assert_channel_projects(rng, model, joint, T, 1, "none")


def test_a_delay_that_is_certain_repeats_the_first_observation_without_error(large_path):
    model = fe.SignalModel(SIGNAL, 0.5, delay=fe.per_lag([0.7, 0.2, 0.1]))  # whose sum rounds below 1
    chances, ones = np.tile([0.7, 0.2, 0.1], (STEPS, 1, 1)), np.ones((STEPS, 1))
    law = SIGNAL.dense(range(STEPS)), 0.5 * np.eye(STEPS), np.zeros((STEPS, STEPS)), ones[..., None]
    joint = channel.joint_of_sensors(*law, ones, None, chances, [0], [0])
    dense.assert_projects(model, joint, model.simulate(T, 2, seed=0).observations[..., None], loglik=False)


@pytest.mark.parametrize(
    ("effects", "apart", "is_complex"),
    [(EVERYTHING, ALL, False), (EVERYTHING, ALL, True), (("gain",), ("delay",), True), (("gain",), (), False)],
)
def test_the_draws_have_the_moments_of_the_definition(large_path, effects, apart, is_complex):
    rng = np.random.default_rng(3)
    options = {"by_step": "again" not in effects, "is_complex": is_complex, "apart": apart, "lags": 3}
    model, joint = random_channel(rng, effects, 1, 2, 5, **options)
    z, y = model.simulate(5, 20_000, seed=3)
    if is_complex:
        z, y = (np.concatenate([a, a.conj()], axis=-1) for a in (z, y))
    for a, b, expected in ((z, y, joint.Kzy), (y, y, joint.Kyy)):
        assert_moments(a, b, expected)


def test_each_sensor_is_late_by_its_own_law_whatever_the_batch():
    own = fe.per_trajectory(np.repeat([0.1, 0.4], 10))
    model = TWO.replace(noise=0.0, delay=fe.per_sensor([0.5, fe.per_lag([0.2, 0.0, own])]))
    z, y = model.simulate(4500, seed=0)  # more steps than are drawn at a time
    late = np.array([y[:, 3:] == z[:, 3 - d : 4500 - d, None] for d in range(4)])
    assert (late.sum(axis=0) == 1).all()
    assert_allclose(late[..., 0].mean(axis=(1, 2)), [0.5, 0.5, 0, 0], atol=0.01)
    assert_allclose(late[:, :10, :, 1].mean(axis=(1, 2)), [0.7, 0.2, 0, 0.1], atol=0.01)
    assert_allclose(late[:, 10:, :, 1].mean(axis=(1, 2)), [0.4, 0.2, 0, 0.4], atol=0.01)
    assert_allclose((late[1, ..., 0] & late[1, ..., 1]).mean(), 0.5 * 0.2, atol=0.005)
    alone = model.replace(delay=fe.per_sensor([0.5, fe.per_lag([0.2, 0.0, 0.4])]))
    assert_array_equal(alone.simulate(3001, seed=0, first=17).observations, y[17, :3001])


def test_one_sensor_and_one_lag_are_the_plain_channel():
    plain = fe.SignalModel(SIGNAL, 0.5, presence=0.7, delay=0.4)
    listed = plain.replace(presence=fe.per_sensor([0.7]), delay=fe.per_sensor([fe.per_lag([0.4])]))
    y = plain.simulate(30, 9, seed=1).observations
    assert_array_equal(listed.simulate(30, 9, seed=1).observations, y)
    assert_array_equal(listed.filter(y).mean, plain.filter(y).mean)


def test_a_stream_equals_the_filter_across_its_windows(large_path, monkeypatch):
    monkeypatch.setattr("fastest.linear.stream.WINDOW", 3)
    rng = np.random.default_rng(4)
    model, _ = random_channel(rng, EVERYTHING, 1, 2, 16, apart=ALL, lags=4)
    model, y = model.replace(signal=model.signal + fe.cov.wiener(0.2)), normal(rng, (15, 2), False)
    assert_streams(model, y)


def test_a_table_of_probabilities_is_split_by_its_last_axis(large_path):
    table, y = np.random.default_rng(5).uniform(size=(T, 2)), np.ones((T, 2))
    split = TWO.replace(presence=fe.per_sensor([fe.per_step(column) for column in table.T]))
    assert_array_equal(TWO.replace(presence=fe.per_sensor(fe.per_step(table))).filter(y).mean, split.filter(y).mean)


def test_labelled_chances_follow_the_columns_of_the_data(large_path):
    chances = pd.Series({"a": 0.1, "b": 0.6})
    y = pd.DataFrame(np.random.default_rng(6).normal(size=(T, 2)), columns=["b", "a"])
    model = fe.SignalModel(SIGNAL, 0.5, delay=fe.per_lag([0.2, fe.per_trajectory(chances)]))
    expected = [model.replace(delay=fe.per_lag([0.2, chances[name]])).loglik(y[name].to_numpy()) for name in y]
    assert_allclose(model.loglik(y), expected)


def test_a_fit_of_each_series_gives_one_model(large_path):
    def build(p):
        return fe.SignalModel(SIGNAL, 0.05, delay=fe.per_lag([0.1, p[0]]))

    y = build([0.2]).simulate(2000, 3, seed=0).observations
    fits = fe.fit(build, y, [0.2], bounds=[(0, 0.4)], each=True)
    best = [minimize_scalar(lambda p, row=row: -build([p]).loglik(row), bounds=(0, 0.4)).x for row in y]
    assert_allclose(fits.params[:, 0], best, atol=1e-3)
    assert_allclose(fits.model.loglik(y), fits.loglik)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: {"presence": fe.per_sensor([0.5] * 3)}, "presence must have a value for each of the 2 sensors; it"),
        (lambda: {"presence": fe.per_sensor([0.5, 1.2])}, r"presence\[1\] must be a probability"),
        (lambda: {"presence": [0.5, 0.5]}, "For several sensors use per_sensor"),
        (lambda: {"presence": fe.per_lag([0.5])}, "presence cannot be per_lag"),
        (lambda: {"presence": 0.8, "presence_again": fe.per_sensor([0.9, 0.1])}, "no law .* at sensor 1"),
        (lambda: {"delay": fe.per_lag([0.6, 0.5])}, "chances in delay must sum to at most 1; they sum to 1.1$"),
        (lambda: {"delay": fe.per_sensor([0, fe.per_lag([0.6, fe.per_step([0, 0.5])])])}, r"delay\[1\] .* at step 1"),
        (lambda: {"delay": fe.per_lag([0.6, fe.per_trajectory([0, 0.5])])}, "1.1 for trajectory 1"),
        (lambda: {"delay": fe.per_lag([0.5, np.nan])}, r"delay\[1\] must be finite"),
        (lambda: {"delay": fe.per_lag([0.5, -0.1])}, r"delay\[1\] must be a probability"),
        (lambda: {"delay": fe.per_lag(np.zeros(5000))}, "at most 256 lags; it has 5,000"),
        (lambda: {"delay": fe.per_lag([fe.per_sensor([0.1, 0.2])])}, "per_lag cannot hold per_sensor"),
        (lambda: {"delay": fe.per_lag([])}, "at least one value"),
        (lambda: {"delay": fe.per_sensor(0.5)}, "per_sensor takes a list"),
        (lambda: {"noise": fe.per_sensor([1.0, 2.0])}, "noise cannot be per_sensor"),
        (lambda: {"delay": fe.per_lag([0.1]), "gain": 1, "observe": lambda z, t: z}, "cannot be combined with observe"),
    ],
)
def test_impossible_chances_are_refused_by_name(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        TWO.replace(**make())


def test_chances_that_end_too_soon_are_refused_by_name():
    with pytest.raises(ValueError, match=r"delay\[1\]\[0\] must have at least 5 steps"):
        TWO.replace(delay=fe.per_sensor([0.1, fe.per_lag([fe.per_step([0.1] * 3)])])).filter(np.zeros((5, 2)))


def test_a_model_too_large_for_the_machine_is_refused_with_its_size():
    model = fe.SignalModel(SIGNAL, 1.0, gain=np.ones((500, 1)), delay=fe.per_lag(np.full(200, 0.001)))
    with pytest.raises(MemoryError, match="100,001 states with its delay"):
        model.filter(np.zeros((300, 500)))
