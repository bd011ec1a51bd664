"""The generator, the normals, and the simulator that uses them."""

import numpy as np
import pytest
from channels import assert_moments
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from statespace.test_oracle import random_problem

import fastest as fe
from fastest.kernels.base.path import Path, unpack
from fastest.kernels.random import Streams, initial_states, words


def numpy_words(state, count):
    generator = np.random.SFC64()
    generator.state = {**generator.state, "state": {"state": state}}
    return generator.random_raw(count)


@pytest.mark.parametrize("wide", [False, True])
def test_each_trajectory_follows_numpys_sfc64(wide):
    ours = unpack(Streams(Path(wide), 7, 5, 11).draw(words, 1000, 1), 11)[:, :, 0, 0].view(np.uint64)
    assert_array_equal(ours, [numpy_words(state, 1000) for state in initial_states(7, 5, 11)])


def test_the_normals_are_the_box_muller_transform_to_rounding():
    first, second = numpy_words(initial_states(0, 0, 1)[0], 200_000).reshape(-1, 2).T
    u, v = (((word >> np.uint64(12)) + 0.5) / 2**52 for word in (first, second))
    pair = np.sqrt(-2 * np.log(u)) * np.array([np.cos((v - 0.5) * np.pi / 2), np.sin((v - 0.5) * np.pi / 2)])
    pair[0] *= np.where(second & np.uint64(1), -1, 1)
    expected = np.where(second & np.uint64(2), pair[::-1], pair).T
    assert_allclose(Streams(Path(False), 0, 0, 1).normal(100_000, 2)[0, :, :, 0], expected, rtol=4e-15)


def test_the_normals_have_the_right_tails():
    streams, edges = (
        Streams(Path(True), 1, 0, 1000),
        np.array([-np.inf, -5, -4.5, -4, -3, -1, 0, 1, 3, 4, 4.5, 5, np.inf]),
    )
    counts = sum(np.diff(np.searchsorted(np.sort(streams.normal(2000, 2), axis=None), edges)) for _ in range(10))
    assert stats.chisquare(counts, counts.sum() * np.diff(stats.norm.cdf(edges))).pvalue > 1e-3


def test_neighbouring_trajectories_seeds_and_purposes_are_uncorrelated():
    keys = [(0, 0, 0), (0, 1, 0), (1, 0, 0), (0, 0, 1)]
    draws = np.hstack(
        [Streams(Path(False), seed, first, 50_000, use).normal(4, 1)[..., 0, 0] for seed, first, use in keys]
    )
    assert_moments(draws, draws, np.eye(16))


@pytest.mark.parametrize("n", [4, 24])
def test_a_trajectory_depends_on_its_seed_and_number_alone(n):
    model = random_problem(np.random.default_rng(0), n, 2, 1, 1)[0]
    x, y = model.simulate(2100, 21, seed=5)
    assert_array_equal(model.simulate(2100, seed=5, first=13).signal, x[13])
    assert_array_equal(model.simulate(9, 10, seed=5, first=3).observations, y[3:13, :9])
    assert not np.isin(model.simulate(9, 10, seed=6).observations, y).any()
    assert not np.isin(model.simulate(9).signal, model.simulate(9).signal).any()


@pytest.mark.parametrize("rank", [None, 2])
def test_simulation_has_the_moments_of_the_model(rank):
    model, (joint,), _, inputs = random_problem(
        np.random.default_rng(1), 4, 2, 1, 1, by_step=True, inputs=True, rank=rank
    )
    x, y = model.simulate(4, 50_000, seed=0, u=inputs["u"][0])
    x, y = x - joint.z, y - joint.y
    for a, b, expected in ((x, x, joint.Kzz), (x, y, joint.Kzy), (y, y, joint.Kyy)):
        assert_moments(a, b, expected)


def test_each_trajectory_is_simulated_from_its_own_model():
    F, R = np.linspace(0.1, 0.9, 9), np.linspace(1, 2, 9)
    y = (
        fe.StateSpace(fe.per_trajectory(F), 1, 1, fe.per_trajectory(R), P0="stationary")
        .simulate(5, seed=0)
        .observations
    )
    for i in range(9):
        assert_allclose(y[i], fe.StateSpace(F[i], 1, 1, R[i], P0="stationary").simulate(5, seed=0, first=i)[1])
