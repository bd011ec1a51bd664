"""Maps, their orbits and itineraries, the bound, and the noisy model."""

import itertools
import math
import pickle
import re

import mpmath
import numpy as np
import pytest
from chaos_maps import CONTRACTING, FLAT_TOP, LINEAR, M1, M2, P1, random_map
from numpy.testing import assert_allclose, assert_array_equal
from oracles import chaos as oracle
from scipy import stats

import fastest as fe
from fastest import chaos, recipes


@pytest.mark.parametrize(
    ("map_", "formula"),
    [
        (chaos.tent(1.7), lambda x: 1.7 * np.minimum(x, 1 - x)),
        (chaos.skew_tent(0.3), lambda x: np.minimum(x / 0.3, (1 - x) / 0.7)),
        (chaos.bipolar_skew_tent(0.2), lambda x: np.interp(x, [-1, 0.2, 1], [-1, 1, -1])),
        (chaos.symmetric_tent(1.6), lambda x: 0.6 - 1.6 * abs(x)),
        (chaos.bernoulli_shift(), lambda x: np.where(x < 1, 2 * x % 1, 1)),
        (chaos.logistic(3.7), lambda x: 3.7 * (x - x * x)),
        (chaos.sine(0.9), lambda x: 0.9 * np.cos(np.pi * (x - 0.5))),
    ],
)
def test_a_named_map_is_its_formula_and_is_nan_outside_its_domain(map_, formula):
    low, high = map_.edges[[0, -1]]
    x = np.linspace(low, high, 200).reshape(2, 100)
    assert_allclose(map_(x), formula(x), atol=1e-15)
    assert np.isnan(map_([low - 1e-9, high + 1e-9, np.nan, np.inf])).all()
    assert isinstance(map_(0.25), float)


def test_an_inner_edge_belongs_to_the_branch_on_its_right():
    shift = chaos.bernoulli_shift()
    assert shift(0.5) == 0
    assert_array_equal(shift.orbit(0.5, 2), [0.5, 0])
    assert_array_equal(M1.itinerary([0, 0.2, 0.7, 0.9, 1, 0]), [0, 1, 2, 3, 3])


@pytest.mark.parametrize("map_", LINEAR.values(), ids=LINEAR)
def test_orbits_match_numpy_bit_for_bit(map_):
    def step(x):
        i = (x[:, None] >= map_.edges[1:-1]).sum(axis=1)
        return map_.slopes[i] * x + map_.intercepts[i]

    low, high = map_.edges[[0, -1]]
    starts = np.append(np.random.default_rng(0).uniform(low, high, 17), map_.edges)
    x = map_.orbit(starts, 500)
    assert_array_equal(x, oracle.iterate(step, low, high, starts, 500))
    assert_array_equal(map_(x[:, :-1]), x[:, 1:])


@pytest.mark.parametrize(
    ("map_", "formula"),
    [
        (chaos.logistic(3.9), lambda x: 3.9 * x * (1 - x)),
        (chaos.sine(0.99), lambda x: 0.99 * np.sin(np.pi * x)),
        (chaos.PiecewiseMonotone(lambda x: 1 - (2 * x - 1) ** 2, [0, 0.5, 1]), lambda x: 1 - (2 * x - 1) ** 2),
    ],
)
def test_curved_orbits_match_numpy_bit_for_bit(map_, formula):
    starts = np.random.default_rng(0).random((3, 3))
    assert_array_equal(map_.orbit(starts, 300), oracle.iterate(formula, 0, 1, starts, 300))


def test_the_reference_orbits_and_region():
    assert chaos.tent(2).orbit(0.26856, 4, at=3, itinerary=[0, 1, 1])[0] == pytest.approx(0.28357, abs=1e-15)
    assert chaos.bipolar_skew_tent(-0.5).orbit(0.78729906182707, 21)[-1] == pytest.approx(0.069073411859, abs=5e-13)
    assert M2.region([1, 1, 1, 0]) == pytest.approx((205 / 256, 13 / 16), abs=1e-15)


@pytest.mark.parametrize(
    "map_",
    [M1, chaos.logistic(4), chaos.sine(1), chaos.PiecewiseMonotone(lambda x: 4 * x**3 - 3 * x, [-1, -0.5, 0.5, 1])],
)
@pytest.mark.parametrize("at", [0, 3, 7])
def test_an_orbit_is_recovered_from_any_sample_and_the_branches_before_it(map_, at):
    x = map_.orbit(np.random.default_rng(1).random((2, 5)), 8)
    again = map_.orbit(x[..., at], 8, at=at, itinerary=map_.itinerary(x)[..., :at])
    assert_allclose(again, x, atol=1e-10)


def test_one_point_and_many_itineraries_give_all_its_ancestors():
    shift = chaos.bernoulli_shift()
    starts = shift.orbit(0.5, 4, at=3, itinerary=shift.itineraries(3))[:, 0]
    assert_array_equal(starts, (np.arange(8) + 0.5) / 8)


@pytest.mark.parametrize(
    ("map_", "counts"),
    [
        (M1, [4, 12, 34, 96, 272, 772, 2192, 6224, 17672, 50176]),
        (M2, [2, 3, 5, 8, 13, 21, 34, 55, 89, 144]),
        (P1, [3, 7, 13, 24, 45, 84, 156, 289, 536, 994]),
        (chaos.tent(1.5), [2, 4, 8, 14, 24, 38, 60, 92, 142, 216]),
        (chaos.tent(1.8), [2, 4, 8, 16, 30, 56, 104, 190, 346, 628]),
        (chaos.tent(2), [2**n for n in range(1, 11)]),
    ],
)
def test_the_reference_counts_of_itineraries(map_, counts):
    assert [map_.count_itineraries(n) for n in range(11)] == [1, *counts]
    assert [map_.itineraries(n).shape for n in range(11)] == list(zip([1, *counts], range(11), strict=True))


def test_long_itineraries_are_counted_exactly_although_images_meet_edges_only_up_to_rounding():
    reaches = np.array([[1, 1, 1, 0], [0, 1, 1, 0], [0, 1, 1, 1], [1, 1, 1, 1]], object)  # M1's branches
    for length in (40, 300):
        assert M1.count_itineraries(length) == np.linalg.matrix_power(reaches, length - 1).sum()
    assert M2.count_itineraries(200) == np.linalg.matrix_power(np.array([[0, 1], [1, 1]], object), 199).sum()
    assert chaos.skew_tent(0.07).count_itineraries(1000) == chaos.logistic(4).count_itineraries(1000) == 2**1000
    assert chaos.sine(1).count_itineraries(100) == 2**100


@pytest.mark.parametrize("seed", range(25))
def test_itineraries_and_regions_of_a_random_map_match_brute_force(seed):
    map_ = random_map(np.random.default_rng(seed))
    expected = oracle.itineraries(map_, 4)
    assert list(map(tuple, map_.itineraries(4))) == expected
    assert map_.count_itineraries(4) == len(expected)
    for symbols in itertools.product(range(len(map_.slopes)), repeat=4):
        u, v, length = oracle.extremes(map_, symbols)
        if symbols in expected:
            for at in range(5):
                assert_allclose(map_.region(symbols, at), sorted([u[at], v[at]]), atol=1e-12)
        elif length < -1e-9:
            assert map_.region(symbols) is None


def test_a_region_may_be_a_single_point_or_nothing():
    assert M2.region([0, 0]) == (0, 0)
    assert M2.region([0, 0], at=1) == (0.75, 0.75)
    assert M2.region([0, 0, 0]) is None
    assert M1.region([1, 0]) == pytest.approx((0.7, 0.7), abs=1e-15)
    assert len(set(M1.region([1, 0]))) == 1
    assert M2.region([]) == (0, 1)


def test_a_contraction_does_not_lose_the_region_of_the_first_sample():
    halving = chaos.PiecewiseLinear([0, 1], [0.5], [0.2])
    assert halving.region([0] * 2000) == (0, 1)
    assert halving.region([0] * 2000, at=2000) == pytest.approx((0.4, 0.4))
    assert CONTRACTING.count_itineraries(500) == len(oracle.itineraries(CONTRACTING, 10))


def test_the_regions_of_the_logistic_map_are_those_of_the_tent_through_their_conjugacy():
    for symbols in chaos.tent(2).itineraries(5):
        expected = np.sin(np.pi / 2 * np.array(chaos.tent(2).region(symbols))) ** 2
        assert_allclose(chaos.logistic(4).region(symbols), expected, atol=1e-14)


@pytest.mark.parametrize("map_", [chaos.logistic(3.7), chaos.sine(0.95)])
def test_a_curved_map_has_the_itineraries_that_a_fine_grid_of_starts_shows(map_):
    seen = np.unique(map_.itinerary(map_.orbit(np.linspace(0, 1, 20_000), 8)), axis=0)
    assert_array_equal(map_.itineraries(7), seen)


def test_the_reference_bounds():
    map_ = chaos.skew_tent(0.3)
    bounds = map_.crlb(map_.orbit(0.2145, 5), 1)
    assert_allclose(bounds, [0.00569779, 0.06330874, 0.12920151, 0.26367655, 0.53811541], atol=5e-9)


@pytest.mark.parametrize(
    ("map_", "slope"),
    [
        (chaos.skew_tent(0.3), lambda x: 1 / 0.3 if x < 0.3 else 1 / 0.7),
        (chaos.logistic(3.2), lambda x: 3.2 * (1 - 2 * x)),
        (chaos.logistic(3.9), lambda x: 3.9 * (1 - 2 * x)),
        (chaos.sine(0.98), lambda x: 0.98 * mpmath.pi * mpmath.cospi(x)),
        (FLAT_TOP, lambda x: 0 if 0.4 <= x < 0.6 else 2.2),
    ],
)
def test_the_bound_of_a_long_orbit_matches_arithmetic_that_cannot_overflow(map_, slope):
    x = map_.orbit(0.01234, 3000)
    d = np.cumprod([mpmath.mpf(1), *map(slope, x[:-1].tolist())])
    assert_allclose(map_.crlb(x, 0.3), (0.3 * d**2 / sum(d**2)).astype(float), rtol=1e-10, atol=1e-300)


def test_a_users_function_gets_its_derivative_without_giving_it():
    x = chaos.sine(0.98).orbit([0.1, 0.3], 12)
    own = chaos.PiecewiseMonotone(lambda x: 0.98 * math.sin(math.pi * x), [0, 0.5, 1])
    assert_allclose(own.crlb(x, 2), chaos.sine(0.98).crlb(x, 2), rtol=1e-9)


@pytest.mark.parametrize(
    ("function", "edges"),
    [
        (lambda x: 10 * x % 1, np.linspace(0, 1, 11)),  # its jumps miss the edges by rounding
        (lambda x: 2 * x if x <= 0.5 else 2 * x - 1, [0, 0.5, 1]),
        (lambda x: 1 - np.sqrt(abs(2 * x - 1)), [0, 0.5, 1]),
        (lambda x: np.interp(x, [0, 0.3, 0.5, 1], [0, 0.8, 1, 0]), [0, 0.5, 1]),
        (lambda x: np.cos(5 * np.arccos(x)), np.cos(np.linspace(np.pi, 0, 6))),
    ],
)
def test_full_branches_with_jumps_cusps_or_kinks_allow_every_itinerary(function, edges):
    assert chaos.PiecewiseMonotone(function, edges).count_itineraries(40) == (len(edges) - 1) ** 40


def test_maps_and_models_are_immutable_picklable_and_copy_their_arguments():
    slopes = np.array([2.0, -2.0])
    map_ = chaos.PiecewiseLinear([0, 0.5, 1], slopes, [0, 2])
    slopes[0] = 1
    assert map_(0.25) == 0.5
    with pytest.raises(AttributeError, match="immutable"):
        map_.slopes = slopes
    assert map_.replace(slopes=slopes)(0.25) == 0.25
    assert chaos.logistic(4).replace(rate=2)(0.5) == 0.5
    for each in (map_, chaos.logistic(3.8), chaos.sine(1), chaos.PiecewiseMonotone(np.sqrt, [0, 1])):
        model = chaos.NoisyOrbit(each, snr_db=10)
        assert_array_equal(pickle.loads(pickle.dumps(model)).simulate(5, 2, 1), model.simulate(5, 2, 1))


@pytest.mark.parametrize("map_", [chaos.tent(2), chaos.bernoulli_shift()])
def test_a_typical_orbit_stays_chaotic_where_plain_iteration_reaches_zero(map_):
    assert map_.orbit(0.3141592653589793, 1000)[-1] == 0
    x = chaos.NoisyOrbit(map_, noise=0.01).simulate(1000, 2000, seed=1).signal
    assert_allclose(x[:, 1:], map_(x[:, :-1]), rtol=0, atol=2e-15)
    for sample in (x[:, 0], x[:, -1], x[0, ::10]):
        assert stats.kstest(sample, "uniform").pvalue > 1e-3


def test_typical_orbits_have_the_invariant_law_and_every_phase_of_a_cycle():
    x = chaos.NoisyOrbit(chaos.logistic(4), noise=0).simulate(1, 4000, seed=2).signal
    assert stats.kstest(x[:, 0], "arcsine").pvalue > 1e-3
    x = chaos.NoisyOrbit(chaos.logistic(3.2), noise=0).simulate(1, 4000, seed=2).signal
    assert np.mean(x > 0.7) == pytest.approx(0.5, abs=0.03)


def test_the_noise_is_white_and_gaussian_with_the_variance_that_the_snr_asks_for():
    map_ = chaos.skew_tent(0.3)
    model, orbit = chaos.NoisyOrbit(map_, snr_db=13, x0=0.2145), map_.orbit(0.2145, 5)
    variance = np.mean(orbit**2) / 10**1.3
    assert model.variance(5) == pytest.approx(variance)
    x, y = model.simulate(5, 20_000, seed=3)
    assert (x == orbit).all()
    assert_allclose(np.cov((y - x).T) / variance, np.eye(5), atol=0.04)
    assert stats.kstest((y - x).ravel() / variance**0.5, "norm").pvalue > 1e-3
    assert chaos.NoisyOrbit(map_, noise=0.3).variance(5) == 0.3
    assert chaos.NoisyOrbit(map_, snr_db=10).variance(5) == pytest.approx(1 / 30, rel=5e-3)  # uniform on [0, 1]
    assert chaos.NoisyOrbit(chaos.logistic(4), snr_db=0).variance(5) == pytest.approx(3 / 8, rel=5e-3)


@pytest.mark.parametrize("x0", [None, 0.3])
def test_a_simulated_trajectory_depends_on_the_seed_and_its_number_alone(x0):
    model = chaos.NoisyOrbit(M1, noise=0.1, x0=x0)
    whole = np.array(model.simulate(1501, 300, seed=4))
    assert_array_equal(model.simulate(1501, 9, seed=4, first=125), whole[:, 125:134])
    assert_array_equal(model.simulate(7, seed=4, first=299), whole[:, 299, :7])
    assert (model.simulate(1501, 300, seed=5).observations != whole[1]).all()
    assert len(np.unique(whole[1])) == whole[1].size


@pytest.mark.parametrize(
    ("map_", "x0", "threshold"),
    [
        (chaos.bernoulli_shift(), 0.5143, 20),
        (chaos.bipolar_skew_tent(-0.1), 0.0627, 25),
        (chaos.skew_tent(0.9), 0.8333, 40),
        (chaos.tent(1.7), 0.2435, 55),
        (chaos.tent(1.5), 0.8964, 20),
        (chaos.tent(1.5), 0.4987, 65),
    ],
)
def test_the_error_meets_the_bound_above_the_threshold_and_not_well_below_it(map_, x0, threshold):
    def excess(snr_db):
        model = chaos.NoisyOrbit(map_, snr_db=snr_db, x0=x0)
        mse = fe.monte_carlo(model, 5, 50_000, seed=1)["ml"].mse
        return 10 * np.log10(mse / map_.crlb(map_.orbit(x0, 5), model.variance(5)))

    assert abs(excess(threshold + 5)).max() < 0.5
    assert excess(threshold - 12)[0] > 1


def test_the_chaos_study_shows_the_thresholds():
    study = recipes.catalogue()["chaos"].run(20_000)
    found = [int(snr) for snr in re.findall(r"of the bound from (\d+) dB", str(study))]
    assert_allclose(found, [14, 23, 41, 52, 17, 65], atol=5)  # from 2e6 trajectories; the study's SNRs are 5 dB apart


def test_the_length_study_follows_the_bound_only_with_the_itinerary_known():
    study = recipes.catalogue()["chaos-length"].run(200)
    envelope, exhaustive, known = (study["SNR 30 dB", name] for name in ("envelope", "exhaustive", "known itinerary"))
    assert_allclose(envelope.mse[: len(exhaustive.mse)], exhaustive.mse, rtol=1e-12)
    assert envelope.steps[-1] == 10_000
    assert known.mse[-1] == pytest.approx(1e-3 / 3 / 10_000, rel=0.3)  # σ² / T
    assert envelope.mse[-1] > 100 * known.mse[-1]
