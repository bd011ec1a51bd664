"""`SignalModel` against the dense projection, and the dense matrices against simulation."""

import numpy as np
import pytest
from channels import (
    EFFECTS,
    assert_channel_projects,
    assert_moments,
    assert_streams,
    combinations,
    normal,
    random_channel,
)
from numpy.testing import assert_allclose, assert_array_equal
from oracles import channel, dense

import fastest as fe

T = 5
STEPS = T + dense.EXTRA
EVERYTHING = tuple(effect for effect in EFFECTS if effect != "presence")


def name(effects):
    return "+".join(effects) or "plain"


@pytest.mark.parametrize("effects", combinations(), ids=name)
def test_every_combination_of_effects_gives_the_projection(large_path, effects):
    rng = np.random.default_rng(combinations().index(effects))
    for n, m, by_step, gaps in ((1, 1, False, "none"), (2, 3, True, "own")):
        model, joint = random_channel(rng, effects, n, m, STEPS, by_step=by_step)
        assert_channel_projects(rng, model, joint, T, 2, gaps)


@pytest.mark.parametrize("by_step", [False, True])
def test_each_trajectory_can_have_its_own_channel(large_path, by_step):
    rng = np.random.default_rng(0)
    model, joints = random_channel(rng, EVERYTHING, 2, 2, STEPS, count=3, by_step=by_step)
    assert_channel_projects(rng, model, joints, T, 3, "own")


@pytest.mark.parametrize("count", [None, 9])
def test_a_channel_runs_on_the_lanes(count):
    rng = np.random.default_rng(1)
    model, joints = random_channel(rng, ("presence", "delay"), 1, 1, STEPS, count=count)
    assert_channel_projects(rng, model, joints, T, 9, "own" if count else "shared")


@pytest.mark.parametrize("effects", [*combinations()[::7], EVERYTHING], ids=name)
def test_complex_channels_give_the_widely_and_the_strictly_linear_projection(large_path, effects):
    for widely in (True, False):
        rng = np.random.default_rng(len(effects))
        model, joint = random_channel(rng, effects, 2, 1, STEPS, is_complex=True, widely=widely)
        model = model if widely else model.strictly_linear()
        assert_channel_projects(rng, model, joint, T, 2, "own", widely=widely, loglik=widely)


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize(
    "effects", [(), ("gain", "coloured", "presence"), ("cov_zv",), ("delay",), EVERYTHING], ids=name
)
def test_simulation_has_the_moments_of_the_definition(large_path, effects, is_complex):
    rng = np.random.default_rng(2)
    model, joint = random_channel(rng, effects, 2, 1, 4, by_step="again" not in effects, is_complex=is_complex)
    z, y = model.simulate(4, 20_000, seed=3)
    if is_complex:
        z, y = (np.concatenate([a, a.conj()], axis=-1) for a in (z, y))
    for a, b, expected in ((z, z, joint.Kzz), (z, y, joint.Kzy), (y, y, joint.Kyy)):
        assert_moments(a, b, expected)


def test_the_simulated_channel_really_loses_and_delays():
    model = fe.SignalModel(fe.cov.exponential(1.0, 5.0), 0.0, presence=0.7, delay=0.4)
    z, y = model.simulate(3000, 40, seed=0)
    late, lost = y[:, 1:] == z[:, :-1], y[:, 1:] == 0
    assert (late | lost | (y[:, 1:] == z[:, 1:])).all()
    assert_allclose([late.mean(), lost.mean()], [0.7 * 0.4, 0.3], atol=0.01)
    assert_array_equal(model.simulate(3000, seed=0, first=17).observations, y[17])


def test_each_trajectory_is_simulated_with_its_own_channel(large_path):
    presence, noise = np.repeat([0.2, 0.9], 4000), np.repeat([0.5, 2.0], 4000)
    model = fe.SignalModel(fe.cov.wiener(1.0), fe.per_trajectory(noise), presence=fe.per_trajectory(presence))
    y = model.simulate(3, seed=0).observations[:, 2]
    assert_moments(y[:4000], y[:4000], np.array(0.2 * 2 + 0.5))
    assert_moments(y[4000:], y[4000:], np.array(0.9 * 2 + 2.0))


@pytest.mark.parametrize(("noise", "delay"), [(0.0, 0.0), (0.5, 1.0), (0.0, 1.0)])
def test_a_singular_innovation_covariance_is_no_error(large_path, noise, delay):
    signal, k = fe.cov.arma([0.6, 0.2], [0.4], 1.0), np.arange(STEPS)
    model = fe.SignalModel(signal, noise * np.ones((2, 2)), gain=[[1.0], [1.0]], delay=delay)
    Kvv, ones = np.kron(np.eye(STEPS), model.noise), np.ones(STEPS)
    joint = channel.joint(
        signal.dense(k), Kvv, np.zeros((STEPS, 2 * STEPS)), np.ones((STEPS, 2, 1)), ones, None, delay * ones
    )
    y = model.simulate(T, 2, seed=0).observations
    dense.assert_projects(model, joint, y, backward=True, loglik=False)


@pytest.mark.parametrize("is_complex", [False, True])
def test_a_stream_equals_the_filter_across_its_windows(large_path, monkeypatch, is_complex):
    monkeypatch.setattr("fastest.linear.stream.WINDOW", 3)
    rng = np.random.default_rng(4)
    model, _ = random_channel(rng, EVERYTHING, 1, 2, 12, is_complex=is_complex)
    model = model.replace(signal=model.signal + fe.cov.state_space(1.1, 1.0, 0.3, P0=2.0) + fe.cov.wiener(0.2))
    model, y = model.strictly_linear(), normal(rng, (11, 2), is_complex)
    assert_streams(model, y)
