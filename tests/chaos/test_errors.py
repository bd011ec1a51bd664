"""Bad input gets a right answer or a clear error, from every public call."""

import math
import random
import re

import numpy as np
import pytest
from chaos_maps import FLAT_TOP, M2, P1, ROTATION
from hypothesis import given, settings
from hypothesis import strategies as st
from junk import JUNK, ODD, outcome_is_finite_or_a_clear_error

from fastest import chaos

TENT, LOGISTIC = chaos.tent(2), chaos.logistic(3.8)
OWN = chaos.PiecewiseMonotone(lambda x: 1 - 1.9 * x * x, [-1, 0, 1])

REFUSALS = [
    (lambda: M2.estimate(np.zeros(5), itinerary=[1, 0, 0, 0]), "before step 3 cannot lead to branch 0"),
    (
        lambda: M2.estimate(np.zeros((2, 4)), itinerary=[[1, 1, 1], [0, 0, 0]]),
        "itinerary[1]: the branches before step 2",
    ),
    (lambda: chaos.logistic(1.5).estimate(np.zeros(3), itinerary=[0, 1]), "before step 1 cannot lead to branch 1"),
    (lambda: M2.orbit(0.2, 3, at=2, itinerary=[1, 0]), "at step 1, branch 0 never reaches 0.2"),
    (lambda: LOGISTIC.orbit(0.99, 2, at=1, itinerary=[1]), "at step 0, branch 1 never reaches 0.99"),
    (lambda: FLAT_TOP.orbit(0.88, 2, at=1, itinerary=[1]), "branch 1 is flat"),
    (lambda: chaos.PiecewiseLinear([0, 0.5, 1], [2, 2], [0, -0.5]), "branch 1 takes 1.0 to 1.5"),
    (lambda: chaos.PiecewiseMonotone(lambda x: 5 * x * (1 - x), [0, 0.5, 1]), "branch 0 takes 0.5 to 1.25"),
    (lambda: chaos.PiecewiseMonotone(lambda x: 4 * x * (1 - x), [0, 0.4, 1]), "branch 1 turns back near 0.4"),
    (lambda: chaos.PiecewiseMonotone(lambda x: 4 * x * (1 - x), [0, 1]), "branch 0 turns back"),
    (lambda: chaos.PiecewiseMonotone(lambda x: x / 2 + (x > 0.3) / 4, [0, 1]), "branch 0 jumps near 0.3"),
    (lambda: chaos.PiecewiseMonotone(lambda x: np.float32(x), [0, 1]), "smooth to float64 rounding"),
    (lambda: chaos.PiecewiseMonotone(np.sqrt, [-1, 1]), "to nan"),
    (lambda: chaos.PiecewiseMonotone(math.sqrt, [-1, 1]), "function must accept every point of the domain; at -1.0"),
    (lambda: chaos.PiecewiseMonotone(lambda x: [x, x], [0, 1]), "one number for each point"),
    (lambda: chaos.PiecewiseLinear([0, 0.5, 0.5], [1, 1], [0, 0]), "edges must increase"),
    (lambda: chaos.PiecewiseLinear([0, 0.5, 1], [1], [0, 0]), "slopes must have shape (2,)"),
    (lambda: TENT.estimate(np.zeros(60), method="exhaustive"), f"{2**59:,} itineraries"),
    (lambda: TENT.estimate(np.zeros(60), method="exhaustive"), 'method="envelope"'),
    (lambda: TENT.estimate(np.zeros(28), method="exhaustive"), f"{2**27:,} itineraries counting the shorter ones"),
    (lambda: TENT.estimate(np.zeros(10**6), method="exhaustive"), "at least about 1e77"),
    (lambda: ROTATION.estimate(np.zeros(10**6), method="exhaustive"), "the limits are 4,096 branches"),
    (lambda: chaos.logistic(4).estimate(np.zeros(60)), f"{2**59:,} itineraries"),
    (lambda: TENT.itineraries(40), "count_itineraries"),
    (lambda: TENT.count_itineraries(10**9), "length must be at most 4096"),
    (lambda: LOGISTIC.estimate([0.1], method="envelope"), "method must be 'exhaustive' for this map"),
    (lambda: TENT.estimate([[0.1, 0.2], [np.inf, 0]]), "y[1, 0] is infinite"),
    (lambda: TENT.estimate([0.1, -1e200]), "y[1] is -1e+200"),
    (lambda: TENT.estimate(0.3), "y must have shape (..., T)"),
    (lambda: TENT.estimate(np.zeros((2, 3)), itinerary=[0, 1, 0]), "shape (2,) or (2, 2) to match y; got (3,)"),
    (lambda: TENT.estimate(np.zeros(3), itinerary=[0, 2]), "from 0 to 1; itinerary[1] is 2"),
    (lambda: TENT.region([0, 0.5]), "itinerary[1] is 0.5"),
    (lambda: TENT.region([0, 1], at=3), "at must be at most 2"),
    (lambda: TENT.orbit([0.2, 1.5], 3), "x[1] is 1.5"),
    (lambda: TENT.orbit(0.2, 3, at=2), "itinerary must give the 2 branches"),
    (lambda: TENT.itinerary([0.2, np.nan]), "sequence[1] is nan"),
    (lambda: TENT.crlb([0.2], -1), "noise is a variance"),
    (lambda: chaos.tent(1), "slope must be above 1 and at most 2; got 1.0"),
    (lambda: chaos.skew_tent(1), "peak must be above 0 and below 1"),
    (lambda: chaos.logistic(4.01), "rate must be above 0 and at most 4"),
    (lambda: chaos.NoisyOrbit(TENT, noise=0).loglik([0.1]), "noise must be above 0"),
    (lambda: chaos.NoisyOrbit(TENT), "got neither"),
    (lambda: chaos.NoisyOrbit(TENT, noise=1, snr_db=1), "got both"),
    (lambda: chaos.NoisyOrbit(TENT, noise=1, x0=2), "x0 must be in the map's domain"),
    (lambda: chaos.NoisyOrbit(TENT, snr_db=1, x0=0).simulate(3), "is all zero"),
]


@pytest.mark.parametrize(("call", "message"), REFUSALS, ids=[message for _, message in REFUSALS])
def test_a_wrong_value_is_refused_with_its_cause(call, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        call()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: TENT.estimate([1j, 0]), "y must be real"),
        (lambda: TENT.estimate(["0.1"]), "y must hold numbers"),
        (lambda: TENT.orbit(0.1, 2.5), "steps must be an integer"),
        (lambda: chaos.PiecewiseMonotone(3, [0, 1]), "function must be callable"),
        (lambda: chaos.PiecewiseMonotone(lambda x: x + 0j, [0, 1]), "function must be real"),
        (lambda: chaos.NoisyOrbit(chaos.tent, noise=1), "map must be a map"),
    ],
)
def test_a_wrong_type_is_refused_by_name(call, message):
    with pytest.raises(TypeError, match=message):
        call()


@pytest.mark.parametrize(
    "call",
    [
        lambda: TENT.orbit(0.1, 10**13),
        lambda: TENT.estimate(np.broadcast_to(0.5, (10**7, 10**6))),
        lambda: TENT.crlb(np.broadcast_to(0.5, (10**7, 10**6)), 1),
        lambda: TENT(np.broadcast_to(0.5, (10**7, 10**6))),
        lambda: chaos.NoisyOrbit(TENT, noise=1).simulate(10**7, 10**6),
    ],
)
def test_a_result_too_large_for_memory_is_refused_with_its_size(call):
    with pytest.raises(MemoryError, match=r"needs [\d,.]+ GB"):
        call()


def use_map(map_):
    x = map_.orbit(np.mean(map_.edges), 4)
    return x, map_.estimate(x).sequence, map_.crlb(x, 1), map_.itineraries(2)


def use_model(model):
    return *model.simulate(3, 2, seed=1), model.variance(3)


def map_calls(map_):
    def estimate(**arguments):
        fit = map_.estimate(**arguments)
        return fit.sequence, fit.itinerary, fit.cost

    def values(x):
        fx = np.asarray(map_(x))
        given = np.ma.filled(np.ma.asarray(x).astype(float), np.nan)
        assert (np.isnan(fx) == ~((map_.edges[0] <= given) & (given <= map_.edges[-1]))).all()
        return ()

    y, model = [0.2, 0.5, 0.9], chaos.NoisyOrbit(map_, snr_db=10, x0=0.3)
    return {
        "call": (values, {"x": y}),
        "orbit": (lambda **a: [map_.orbit(**a)], {"x": 0.5, "steps": 3, "at": 1, "itinerary": [0]}),
        "itinerary": (lambda **a: [map_.itinerary(**a)], {"sequence": y}),
        "region": (lambda **a: map_.region(**a) or (), {"itinerary": [0, 1], "at": 1}),
        "count_itineraries": (lambda **a: [map_.count_itineraries(**a)], {"length": 2}),
        "itineraries": (lambda **a: [map_.itineraries(**a)], {"length": 2}),
        "estimate": (estimate, {"y": y, "itinerary": None, "method": None}),
        "exhaustive": (estimate, {"y": y, "method": "exhaustive"}),
        "known": (estimate, {"y": y, "itinerary": [0, 1]}),
        "crlb": (lambda **a: [map_.crlb(**a)], {"sequence": y, "noise": 1}),
        "simulate": (model.simulate, {"steps": 3, "trajectories": 2, "seed": 1, "first": 0}),
        "loglik": (lambda **a: [model.loglik(**a)], {"y": y}),
        "best loglik": (lambda **a: [chaos.NoisyOrbit(map_, noise=1).loglik(**a)], {"y": y}),
        "variance": (lambda **a: [model.variance(**a)], {"steps": 3}),
    }


def built(make, use):
    return lambda **arguments: use(make(**arguments))


CALLS = {
    **{
        f"{kind} {name}": call
        for kind, map_ in {"linear": P1, "logistic": LOGISTIC, "own": OWN}.items()
        for name, call in map_calls(map_).items()
    },
    "tent": (built(chaos.tent, use_map), {"slope": 2}),
    "skew_tent": (built(chaos.skew_tent, use_map), {"peak": 0.3}),
    "bipolar_skew_tent": (built(chaos.bipolar_skew_tent, use_map), {"peak": 0.3}),
    "symmetric_tent": (built(chaos.symmetric_tent, use_map), {"slope": 2}),
    "logistic": (built(chaos.logistic, use_map), {"rate": 4}),
    "sine": (built(chaos.sine, use_map), {"height": 1}),
    "linear": (built(chaos.PiecewiseLinear, use_map), {"edges": [0, 0.5, 1], "slopes": [1, 0], "intercepts": [0, 0]}),
    "monotone": (built(chaos.PiecewiseMonotone, use_map), {"function": lambda x: x * x, "edges": [0, 1]}),
    "by noise": (built(chaos.NoisyOrbit, use_model), {"map": TENT, "noise": 1, "x0": None}),
    "by snr": (built(chaos.NoisyOrbit, use_model), {"map": TENT, "snr_db": 1, "x0": 0.3}),
}


WORDS = ["itinerary", "the map", "shape"]


@pytest.mark.parametrize(("call", "good"), CALLS.values(), ids=CALLS)
def test_each_odd_value_in_each_place_gives_a_finite_answer_or_a_clear_error(call, good):
    call(**good)
    for name in good:
        for value in ODD:
            assert outcome_is_finite_or_a_clear_error(call, {**good, name: value}, [name, *WORDS]), (name, value)


@settings(max_examples=60)
@given(values=st.lists(JUNK, min_size=8, max_size=8), seed=st.integers(0, 2**32))
def test_random_shapes_types_and_values_give_a_finite_answer_or_a_clear_error(values, seed):
    """Drawing a value takes longer than a call, so each example serves every call."""
    rng = random.Random(seed)
    for label, (call, good) in CALLS.items():
        changes = {name: rng.choice(values) for name in rng.choices(list(good), k=rng.randint(1, 2))}
        assert outcome_is_finite_or_a_clear_error(call, {**good, **changes}, [*changes, *WORDS]), (label, changes)
