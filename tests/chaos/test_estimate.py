"""The estimators, against brute force, each other and the true orbit."""

import _thread
import itertools
import math
import threading
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import mpmath
import numpy as np
import pandas as pd
import pytest
from chaos_maps import CONTRACTING, LINEAR, M1, M2, P1, ROTATION, USUAL, assert_is_orbit, cost, random_map
from numpy.testing import assert_allclose, assert_array_equal
from oracles import chaos as oracle
from scipy import stats

import fastest as fe
from fastest import chaos
from fastest.kernels.base import threads
from fastest.kernels.chaos import envelope, exhaustive

METHODS = ("envelope", "exhaustive")
CURVED = {
    "logistic(4)": (chaos.logistic(4), lambda x: 4 * x * (1 - x)),
    "logistic(3.7)": (chaos.logistic(3.7), lambda x: 3.7 * x * (1 - x)),
    "logistic(3.2)": (chaos.logistic(3.2), lambda x: 3.2 * x * (1 - x)),
    "logistic(2)": (chaos.logistic(2), lambda x: 2 * x * (1 - x)),
    "logistic(0.5)": (chaos.logistic(0.5), lambda x: 0.5 * x * (1 - x)),
    "sine": (chaos.sine(0.97), lambda x: 0.97 * np.sin(np.pi * x)),
    **{
        name: (chaos.PiecewiseMonotone(function, edges), function)
        for name, function, edges in [
            ("cubic", lambda x: 3.8 * x**3 - 2.8 * x, [-1, -((2.8 / 11.4) ** 0.5), (2.8 / 11.4) ** 0.5, 1]),
            ("cusp", lambda x: 1 - 1.9 * np.sqrt(abs(x)), [-1, 0, 1]),
            ("wavy", lambda x: x + np.sin(6 * np.pi * x) / 19, [0, 1]),
        ]
    },
}


def noisy(x, rng, deviation, missing=0.0):
    y = x + deviation * rng.standard_normal(x.shape)
    return np.where(rng.random(x.shape) < missing, np.nan, y)


def typical(map_, steps, trajectories=None, seed=0):
    return chaos.NoisyOrbit(map_, noise=0).simulate(steps, trajectories, seed).signal


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("map_", "least"),
    [
        (chaos.tent(1.8), 0.143609013814),
        (chaos.skew_tent(0.3), 0.120406396533),
        (chaos.bernoulli_shift(), 0.469227234754),
        (M1, 0.388218853695),
        (P1, 0.210686809902),
    ],
)
def test_the_reference_least_costs(map_, least, method):
    y = [0.62, 0.71, 0.49, 1.07, 0.12, 0.31, 0.44, 0.93, 0.21]
    assert map_.estimate(y, method=method).cost == pytest.approx(least, abs=5e-13)


@pytest.mark.parametrize("seed", range(60))
def test_both_searches_find_the_brute_force_minimum_on_a_random_map(seed):
    rng = np.random.default_rng(seed)
    map_ = random_map(rng)
    x = map_.orbit(rng.uniform(*map_.edges[[0, -1]], 60), rng.integers(1, 7))
    y = noisy(x, rng, 10 ** rng.uniform(-3, 0.5, (60, 1)), missing=rng.choice([0, 0.2, 0.6]))
    least = oracle.least_cost(map_, y)
    for method in METHODS:
        fit = map_.estimate(y, method=method)
        assert_allclose(fit.cost, least, rtol=1e-10, atol=1e-13)
        assert_is_orbit(map_, fit, y)
        assert (fit.cost <= cost(y, x) + 1e-13).all()


@pytest.mark.parametrize("seed", range(150))
def test_the_envelope_is_the_exhaustive_minimum_as_far_as_that_can_go(seed):
    rng = np.random.default_rng([1, seed])
    map_ = random_map(rng, long=True)
    steps = next(n for n in range(100, 0, -1) if map_.count_itineraries(n) < 3000)
    x = map_.orbit(rng.uniform(*map_.edges[[0, -1]], 40), steps)
    y = noisy(x, rng, 10 ** rng.uniform(-3, 0.5, (40, 1)), missing=rng.choice([0, 0.2, 0.8]))
    y[:5] = rng.choice(map_.edges, y[:5].shape)
    y[5:10] = y[5:10, :1]
    fit = map_.estimate(y)
    assert_allclose(fit.cost, map_.estimate(y, method="exhaustive").cost, rtol=1e-10, atol=1e-12)
    assert_is_orbit(map_, fit, y, atol=1e-11)
    assert (fit.cost <= cost(y, x) + 1e-12).all()


@pytest.mark.parametrize("map_", LINEAR.values(), ids=LINEAR)
def test_a_known_itinerary_gives_the_best_orbit_that_follows_it(map_):
    rng = np.random.default_rng(2)
    y = noisy(typical(map_, 5, 9), rng, 0.2, missing=0.1)
    y[:, 0] = 0.4
    for symbols in oracle.itineraries(map_, 4):
        fit, (least, x) = map_.estimate(y, itinerary=symbols), oracle.fit(map_, y, symbols)
        assert_allclose(fit.sequence, x, atol=1e-12)
        assert_allclose(fit.cost, least, atol=1e-12)
        assert (fit.itinerary == symbols).all()


def test_an_itinerary_that_only_one_point_follows_gives_that_orbit():
    assert_allclose(M2.estimate([0.3, 0.3, 0.3], itinerary=[0, 0]).sequence, [0, 0.75, 1], atol=1e-15)


@pytest.mark.parametrize("map_", LINEAR.values(), ids=LINEAR)
def test_observations_outside_the_domain_on_edges_or_constant_get_the_exact_minimum(map_):
    rng, edges = np.random.default_rng(3), map_.edges
    levels = np.concatenate([edges, [-5, 7, 1e6, 2 / 3, 0.6]])
    y = np.concatenate([np.tile(levels[:, None], 7), rng.choice(edges, (40, 7)), rng.normal(0, 10, (20, 7))])
    least = oracle.least_cost(map_, y)
    for method in METHODS:
        fit = map_.estimate(y, method=method)
        assert_allclose(fit.cost, least, rtol=1e-12, atol=1e-13)
        assert_is_orbit(map_, fit, y)
    y = np.tile(levels[:, None], 400)
    fit = map_.estimate(y)
    assert_is_orbit(map_, fit, y, atol=1e-11)
    rivals = map_.orbit(np.linspace(edges[0], edges[-1], 202)[1:-1] + 1e-3 / np.pi, 400)
    assert (fit.cost <= cost(y[:, None], rivals).min(axis=1) * (1 + 1e-12) + 1e-12).all()


def test_an_enormous_observation_pulls_the_orbit_to_the_end_of_the_domain():
    for method in METHODS:
        assert_allclose(chaos.tent(2).estimate([0.4, 1e40, 0.2], method=method).sequence, [0.5, 1, 0])


@pytest.mark.parametrize("name", ["tent(2)", "skew_tent", "steep skew_tent", "bipolar_skew_tent", "bernoulli_shift"])
def test_a_gap_of_a_thousand_samples_makes_the_two_sides_independent(name):
    map_, rng = USUAL[name], np.random.default_rng(4)
    y = noisy(typical(map_, 1014, 20), rng, 0.1)
    y[:, 7:-7] = np.nan
    fit = map_.estimate(y)
    assert_allclose(fit.cost, oracle.least_cost(map_, y[:, :7]) + oracle.least_cost(map_, y[:, -7:]), atol=1e-12)
    assert_is_orbit(map_, fit, y)


@pytest.mark.parametrize("map_", LINEAR.values(), ids=LINEAR)
@pytest.mark.parametrize("gap", [slice(0, 1000), slice(20, 1020), slice(40, None), slice(None)])
def test_a_long_gap_anywhere_leaves_an_orbit_that_is_no_worse_than_the_true_one(map_, gap):
    x = typical(map_, 1040, 2)
    y = noisy(x, np.random.default_rng(5), 0.05)
    y[:, gap] = np.nan
    fit, known = map_.estimate(y), map_.estimate(y, itinerary=map_.itinerary(x))
    assert_is_orbit(map_, fit, y, atol=1e-11)
    assert (fit.cost <= known.cost + 1e-12).all()
    assert (known.cost <= cost(y, x) + 1e-12).all()


def test_a_long_fit_across_a_gap_matches_arithmetic_of_a_thousand_digits():
    map_ = chaos.skew_tent(0.25)
    x = typical(map_, 600)
    y, symbols = noisy(x, np.random.default_rng(6), 1e-3), map_.itinerary(x)
    y[200:400] = np.nan
    with mpmath.workdps(1000):
        A, B = [mpmath.mpf(1)], [mpmath.mpf(0)]  # in terms of the last sample, so every value is allowed
        for i in symbols[::-1]:
            A, B = [A[0] / map_.slopes[i], *A], [(B[0] - map_.intercepts[i]) / map_.slopes[i], *B]
        seen = [(a, b, v) for a, b, v in zip(A, B, y.tolist(), strict=True) if not math.isnan(v)]
        last = sum(a * (v - b) for a, b, v in seen) / sum(a * a for a, _, _ in seen)
        expected = [float(a * min(max(last, 0), 1) + b) for a, b in zip(A, B, strict=True)]
    assert_allclose(map_.estimate(y, itinerary=symbols).sequence, expected, atol=1e-14)


@pytest.mark.parametrize("steps", [60, 2000])
@pytest.mark.parametrize("map_", [CONTRACTING, chaos.PiecewiseLinear([0, 0.5, 1], [0.1, 1e-3], [0, 0.7])])
def test_a_contracting_map_never_costs_more_than_its_true_orbit(map_, steps):
    rng = np.random.default_rng(7)
    x = map_.orbit(rng.random(30), steps)
    y = noisy(x, rng, 0.02)
    for how in ({"itinerary": map_.itinerary(x)}, {"method": "envelope"}, {"method": "exhaustive"}):
        fit = map_.estimate(y, **how)
        assert (fit.cost <= cost(y, x)).all()
        assert_is_orbit(map_, fit, y)


@pytest.mark.parametrize("map_", [chaos.skew_tent(0.3), chaos.tent(1.8)])
def test_a_million_samples_are_exact_in_little_memory(map_):
    x, y = chaos.NoisyOrbit(map_, snr_db=15).simulate(10**6, seed=1)
    map_.estimate(y[:9])
    tracemalloc.start()
    fit = map_.estimate(y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 400e6
    assert_is_orbit(map_, fit, y)
    assert fit.cost < map_.estimate(y, itinerary=map_.itinerary(x)).cost <= cost(y, x)
    # An expanding map forgets, so the middle of a stretch far down is as in the estimate of that stretch alone.
    assert_allclose(fit.sequence[-700:-300], map_.estimate(y[-1000:]).sequence[300:700], atol=1e-12)


def test_a_rotation_which_forgets_nothing_outgrows_the_buffers_and_is_still_exact():
    rng = np.random.default_rng(8)
    y = noisy(ROTATION.orbit(rng.random(3), 400), rng, 0.3)
    assert_allclose(ROTATION.estimate(y).cost, ROTATION.estimate(y, method="exhaustive").cost, rtol=1e-12)


def turn(angle, slope=1.0):
    """slope x + angle, modulo 1."""
    return chaos.PiecewiseLinear([0, (1 - angle) / slope, 1], [slope, slope], [angle, angle - 1])


def test_an_envelope_that_keeps_growing_is_stopped(monkeypatch):
    monkeypatch.setattr(chaos.linear, "_BUDGET", (1000, 16))
    with pytest.raises(fe.EstimationError, match="does not stretch"):
        turn(2**0.5 - 1, 1.0001).estimate(ROTATION.orbit(0.1, 400))


@pytest.mark.parametrize("steps", [9300, 10**6])
def test_a_long_rotation_is_refused_before_any_search(monkeypatch, steps):
    monkeypatch.delattr(envelope, "search")
    with pytest.raises(fe.EstimationError, match="does not stretch"):
        ROTATION.estimate(np.zeros(steps))


ONE_TO_ONE = {
    "rotation": ROTATION,
    "periodic": turn(7 / 30),
    "contracting": turn(0.43, 0.95),
    "uneven": chaos.PiecewiseLinear([0, 0.61, 1], [0.7 / 0.61, 0.3 / 0.39], [0.3, -0.3 * 0.61 / 0.39]),
    "exchange": chaos.PiecewiseLinear([0, 1 / np.pi, 0.5**0.5, 1], [1, -1, 1], [1 - 1 / np.pi, 1, -(0.5**0.5)]),
}


@pytest.mark.parametrize("map_", ONE_TO_ONE.values(), ids=ONE_TO_ONE)
def test_what_is_refused_at_once_is_exactly_what_the_search_would_refuse(monkeypatch, map_):
    y = np.random.default_rng(21).random(200)
    pieces = sum(map_.count_itineraries(k) for k in reversed(range(199)))
    monkeypatch.setattr(chaos.linear, "_BUDGET", (pieces, 0))
    assert_is_orbit(map_, map_.estimate(y), y, atol=1e-11)
    monkeypatch.setattr(chaos.linear, "_BUDGET", (pieces - 1, 0))
    monkeypatch.delattr(envelope, "search")
    with pytest.raises(fe.EstimationError, match="does not stretch"):
        map_.estimate(y)


def test_a_map_of_many_branches_is_searched_exactly():
    map_ = chaos.PiecewiseLinear(np.arange(31) / 30, np.full(30, 30), -np.arange(30))
    y = np.random.default_rng(9).random((9, 3))
    for method in METHODS:
        assert_allclose(map_.estimate(y, method=method).cost, oracle.least_cost(map_, y), atol=1e-13)


@pytest.mark.parametrize(("scale", "shift"), [(1e-12, 0), (1e12, 0), (1e-80, 0), (1e80, 0), (1, 1000)])
def test_the_answer_does_not_depend_on_the_units(scale, shift):
    y = noisy(typical(M1, 8, 20), np.random.default_rng(10), 0.1)
    moved = chaos.PiecewiseLinear(scale * M1.edges + shift, M1.slopes, scale * M1.intercepts + shift * (1 - M1.slopes))
    hump = chaos.PiecewiseMonotone(
        lambda x: shift + 3.9 * (x - shift) * (1 - (x - shift) / scale), scale * np.array([0, 0.5, 1]) + shift
    )
    assert moved.count_itineraries(40) == M1.count_itineraries(40)
    for map_, original, method in [(moved, M1, METHODS[0]), (moved, M1, METHODS[1]), (hump, chaos.logistic(3.9), None)]:
        assert_allclose(
            map_.estimate(scale * y + shift, method=method).cost / scale**2, original.estimate(y).cost, 1e-9
        )


@pytest.mark.parametrize(("map_", "function"), CURVED.values(), ids=CURVED)
def test_a_curved_map_gets_the_minimum_that_a_fine_grid_finds(map_, function):
    rng, (low, high) = np.random.default_rng(11), map_.edges[[0, -1]]
    x = map_.orbit(rng.uniform(low, high, 16), 6)
    y = noisy(x, rng, 10 ** rng.uniform(-3, 0, (16, 1)), missing=0.15)
    y[:3] = [[low], [0.5], [high + 1]]
    fit = map_.estimate(y)
    grid = [oracle.least_cost_on_grid(function, low, high, row, 30_001) for row in y]
    assert (fit.cost <= np.array(grid) + 1e-12).all()
    assert_allclose(fit.cost, grid, atol=1e-6)
    assert_is_orbit(map_, fit, y, function, atol=1e-12)


@pytest.mark.parametrize(("map_", "function"), CURVED.values(), ids=CURVED)
def test_cutting_subtrees_never_loses_the_best_itinerary(map_, function):
    rng = np.random.default_rng(12)
    y = noisy(map_.orbit(rng.uniform(*map_.edges[[0, -1]], 12), 7), rng, 0.3, missing=0.1)
    every = map_.estimate(y[:, None], itinerary=map_.itineraries(6))
    assert_allclose(map_.estimate(y).cost, every.cost.min(axis=1), atol=1e-13)
    assert_is_orbit(map_, every, y[:, None], function, atol=1e-7)


def test_the_deepest_of_several_minima_on_one_itinerary_is_found():
    map_, function = CURVED["wavy"]
    y = np.random.default_rng(13).random((40, 12))
    starts = np.linspace(0, 1, 4001)
    costs = cost(y[:, None], oracle.iterate(function, 0, 1, starts, 12))
    dips = (costs[:, 1:-1] < costs[:, :-2]) & (costs[:, 1:-1] < costs[:, 2:])
    assert (dips.sum(axis=1) > 1).any()
    assert (map_.estimate(y, itinerary=[0] * 11).cost <= costs.min(axis=1) + 1e-13).all()


@pytest.mark.parametrize("steps", [60, 1500])
@pytest.mark.parametrize("rate", [0.5, 2, 2.8, 3.2, 1 + 5**0.5, 3.5, 3.83, 3.9, 4])
def test_a_logistic_orbit_with_a_known_itinerary_never_costs_more_than_the_true_one(rate, steps):
    map_, rng = chaos.logistic(rate), np.random.default_rng(14)
    x = map_.orbit(rng.random(20), steps)
    y = noisy(x, rng, 10 ** rng.uniform(-6, -0.5, (20, 1)))
    y[:5, 30:1030] = np.nan
    fit = map_.estimate(y, itinerary=map_.itinerary(x))
    assert (fit.cost <= cost(y, x) * (1 + 1e-9)).all()
    assert_is_orbit(map_, fit, y, lambda x: rate * x * (1 - x))


@pytest.mark.parametrize(("rate", "steps"), [(4, 26), (3.8, 30), (3.2, 60)])
def test_a_long_curved_search_is_no_worse_than_knowing_the_itinerary(rate, steps):
    map_, rng = chaos.logistic(rate), np.random.default_rng(15)
    x = map_.orbit(rng.random(10), steps)
    y = noisy(x, rng, 0.1)
    assert (map_.estimate(y).cost <= map_.estimate(y, itinerary=map_.itinerary(x)).cost + 1e-13).all()


@pytest.mark.parametrize("name", ["M1", "bernoulli_shift", "contracting", "flat top"])
def test_a_linear_map_given_as_a_function_of_one_number_has_the_same_estimates(name):
    lines = LINEAR[name]

    def function(x):
        i = sum(x >= edge for edge in lines.edges[1:-1]) if isinstance(x, float) else None
        return float(lines.slopes[i] * x + lines.intercepts[i])

    map_, rng = chaos.PiecewiseMonotone(function, lines.edges), np.random.default_rng(16)
    y = noisy(lines.orbit(rng.random(30), 7), rng, 0.2, missing=0.1)
    assert map_.count_itineraries(30) == lines.count_itineraries(30)
    assert_allclose(map_.estimate(y).cost, oracle.least_cost(lines, y), atol=1e-12)


@pytest.mark.parametrize("jump", [1e-3, 1e-6, 1e-9, -1e-9])
def test_a_small_jump_at_an_edge_of_a_function_is_not_taken_for_a_cusp(jump):
    lines = chaos.PiecewiseLinear([0, 0.5, 1], [1.8, -1.6], [0, 1.7 + jump])
    y = np.random.default_rng(20).random((20, 6))
    assert_allclose(
        chaos.PiecewiseMonotone(lines, lines.edges).estimate(y).cost, oracle.least_cost(lines, y), atol=1e-12
    )


@pytest.mark.parametrize("seed", range(20))
def test_the_curved_search_agrees_with_the_envelope_on_a_random_linear_map(seed):
    rng = np.random.default_rng([2, seed])
    lines = random_map(rng, long=True)
    steps = next(n for n in range(20, 0, -1) if lines.count_itineraries(n) < 500)
    y = noisy(lines.orbit(rng.uniform(*lines.edges[[0, -1]], 8), steps), rng, 0.2, missing=0.2)
    assert_allclose(chaos.PiecewiseMonotone(lines, lines.edges).estimate(y).cost, lines.estimate(y).cost, atol=1e-11)


@pytest.mark.parametrize("map_", [M1, chaos.logistic(3.9), chaos.sine(0.98)])
def test_an_orbit_with_no_noise_is_its_own_estimate(map_):
    x = typical(map_, 12, 20)
    assert_allclose(map_.estimate(x), x, rtol=0, atol=1e-12)


@pytest.mark.parametrize(("map_", "method"), [(P1, "envelope"), (P1, "exhaustive"), (chaos.logistic(3.8), None)])
def test_any_number_of_trajectories_or_samples_is_the_same_as_each_alone(map_, method):
    rng = np.random.default_rng(17)
    for lead, steps in itertools.product([(), (0,), (1,), (7,), (8,), (9,), (2, 3), (2, 0)], [0, 1, 2, 5]):
        y = noisy(rng.random((*lead, steps)), rng, 0.1, missing=0.2)
        fit = map_.estimate(y, method=method)
        assert (fit.sequence.shape, fit.itinerary.shape, fit.cost.shape) == (y.shape, (*lead, max(steps - 1, 0)), lead)
        assert_array_equal(np.asarray(fit), fit.sequence)
        assert_allclose(fit.cost, cost(y, fit.sequence))
        for index in np.ndindex(lead):
            assert_array_equal(fit.sequence[index], map_.estimate(y[index], method=method).sequence)


def test_every_kind_of_array_is_read_as_float64_and_left_unchanged():
    y = np.array([[0.5, np.nan, 0.25, 0.75], [1, 0.125, np.nan, 0]])
    read_only = y.copy()
    read_only.flags.writeable = False
    kinds = [
        [[None if np.isnan(v) else v for v in row] for row in y],
        y.astype(np.float32),
        y.astype(">f8"),
        np.asfortranarray(y),
        np.repeat(y, 2, axis=1)[:, ::2],
        np.ma.masked_array(np.nan_to_num(y), np.isnan(y)),
        pd.DataFrame(y).astype("Float64"),
        read_only,
    ]
    expected = P1.estimate(y).sequence
    assert_array_equal(y, read_only)
    for kind in kinds:
        assert_array_equal(P1.estimate(kind).sequence, expected)
    assert_array_equal(P1.estimate([0, 1, 1]).sequence, P1.estimate([0.0, 1.0, 1.0]).sequence)


@pytest.mark.parametrize("missing", [0, 0.2])
def test_an_exhaustive_search_over_several_blocks_and_a_ragged_last_one(missing):
    rng = np.random.default_rng(19)
    y = noisy(M1.orbit(rng.uniform(*M1.edges[[0, -1]], 2603), 7), rng, 0.1, missing=missing)
    assert_allclose(M1.estimate(y, method="exhaustive").cost, M1.estimate(y).cost, rtol=1e-10, atol=1e-12)


def test_a_gap_sends_only_its_own_row_the_slower_way(monkeypatch):
    map_, y = chaos.tent(1.7), np.random.default_rng(22).choice([0, 0.5, 1], (300, 11))  # full of ties
    complete, search, slower = map_.estimate(y, method="exhaustive"), exhaustive._ranks, []
    monkeypatch.setattr(exhaustive, "_ranks", lambda b, y, gaps: slower.append(gaps * len(y)) or search(b, y, gaps))
    y[0, 3] = np.nan
    assert_array_equal(map_.estimate(y, method="exhaustive").sequence[1:], complete.sequence[1:])
    assert sum(slower) == 1


def test_the_likelihood_is_the_gaussian_one_at_the_best_orbit_or_at_that_of_x0():
    y = noisy(typical(M1, 5, 6), np.random.default_rng(23), 0.1, missing=0.2).reshape(2, 3, 5)
    orbits = [oracle.fit(M1, y, symbols)[1] for symbols in oracle.itineraries(M1, 4)]
    best = np.max(np.nansum(stats.norm.logpdf(y, orbits, 0.2), axis=-1), axis=0)
    assert_allclose(chaos.NoisyOrbit(M1, noise=0.04).loglik(y), best, rtol=1e-12)
    x = np.array([0.1, 0.2, 0.4, 0.8, 0.4])
    known = np.nansum(stats.norm.logpdf(y, x, np.sqrt(np.mean(x * x) / 10)), axis=-1)
    assert_allclose(chaos.NoisyOrbit(chaos.tent(2), snr_db=10, x0=0.1).loglik(y), known, rtol=1e-12)


@pytest.mark.parametrize(
    ("make", "truth", "bounds", "shape"),
    [(chaos.skew_tent, 0.3, (0.05, 0.95), (500, None)), (chaos.logistic, 3.8, (3.0, 4.0), (6, 40))],
)
def test_a_fit_finds_the_parameter_of_a_map_and_the_noise(make, truth, bounds, shape):
    y = chaos.NoisyOrbit(make(truth), noise=1e-3).simulate(*shape, seed=1).observations
    fit = fe.fit(lambda p: chaos.NoisyOrbit(make(p[0]), noise=p[1]), y, [np.mean(bounds), 0.1], bounds=[bounds, (0, 1)])
    assert fit.converged
    assert abs(fit.params[0] - truth) < 3 * fit.stderr[0] < 0.05
    assert fit.params[1] == pytest.approx(1e-3, rel=0.3)


def test_results_do_not_depend_on_the_threads_nor_on_who_else_is_calling():
    y = np.random.default_rng(18).random((1500, 9))
    tied = np.random.default_rng(18).choice([0, 0.5, 1], (1500, 11))
    tied[0, 3] = np.nan  # a gap in one thread's share must not change how the others break ties

    def run(_=None):
        fits = [M1.estimate(y), P1.estimate(y, method="exhaustive"), chaos.logistic(4).estimate(y[:300])]
        fits.append(chaos.tent(1.7).estimate(tied, method="exhaustive").sequence[:, :9])
        return np.concatenate([*fits, *chaos.NoisyOrbit(M1, noise=1).simulate(9, 1500, seed=1)])

    before = threads.count()
    try:
        fe.set_threads(1)
        alone = run()
        fe.set_threads(3)
        with ThreadPoolExecutor(3) as callers:
            for result in callers.map(run, range(3)):
                assert_array_equal(result, alone)
    finally:
        fe.set_threads(before)


@pytest.mark.usefixtures("ctrl_c")
@pytest.mark.parametrize(
    ("map_", "method", "shape"),
    [(chaos.tent(2), "exhaustive", (2000, 26)), (ROTATION, "envelope", (20, 9000)), (chaos.sine(1), None, (20, 26))],
)
def test_ctrl_c_ends_a_long_search_and_frees_the_threads(map_, method, shape):
    y = np.random.default_rng(19).random(shape)
    y[:, 1:20] = np.nan
    expected = map_.estimate(y[:, -5:], method=method).cost
    threading.Timer(0.3, _thread.interrupt_main).start()
    start = time.monotonic()
    with pytest.raises(KeyboardInterrupt):
        map_.estimate(y, method=method)
    assert threads.each(abs, [-1, -2], math.inf) == [1, 2]
    assert time.monotonic() - start < 3
    assert_array_equal(map_.estimate(y[:, -5:], method=method).cost, expected)
