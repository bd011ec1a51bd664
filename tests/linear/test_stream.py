"""A stream gives what `filter` and `forecast` give, which are tested against the dense projection."""

import copy
import pickle
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from oracles import dense
from statespace.test_oracle import GAPS, random_problem

import fastest as fe

LEVEL = fe.StateSpace(F=1.0, H=1.0, Q=0.5, R=2.0, P0=3.0)
TREND = fe.StateSpace(F=[[1, 1], [0, 1]], H=[[1, 0], [1, 2]], Q=np.diag([0.1, 0.01]), R=[[1, 0.3], [0.3, 2]], P0=4.0)


def assert_same(ours, expected, row=...):
    for name in ("mean", "cov", "pseudo_cov", "std"):
        if (value := getattr(expected, name)) is None:
            assert getattr(ours, name) is None
        else:
            assert_allclose(getattr(ours, name), value[row], rtol=1e-9, atol=1e-11, strict=True, err_msg=name)


def assert_streams(model, y, count=None, u=None, ahead=2):
    """Stream `y`, through a pickle at one step, and forecast before, amid and after."""
    stream, lead = model.stream(count), (slice(None),) * (count is not None)
    T = y.shape[len(lead)]

    def inputs(rows):
        return {} if u is None else {"u": u[(*lead, rows)]}

    whole = model.filter(y, **inputs(slice(None)))
    for k in range(T + 1):
        for of_y in (False, True) * (k in (0, T // 2, T)):
            ours = stream.forecast(ahead, observations=of_y, **inputs(slice(k, None)))
            seen = y[(*lead, slice(k))]
            seen = seen[..., None] if seen.ndim == len(lead) + 1 else seen
            assert_same(ours, model.forecast(seen, ahead, observations=of_y, **inputs(slice(None))))
            assert list(ours.steps) == list(range(k, k + ahead))
        if k == 2 * T // 3:
            stream = pickle.loads(pickle.dumps(stream))
        if k < T:
            estimate = stream.update(y[(*lead, k)], **inputs(k))
            assert_same(estimate, whole, (*lead, k))
            assert (estimate.steps, stream.step) == (k, k + 1)


@given(
    seed=st.integers(0, 2**32),
    sizes=st.tuples(st.integers(1, 4), st.integers(1, 3), st.integers(1, 9), st.sampled_from([1, 2, 9])),
    gaps=st.sampled_from(GAPS),
    options=st.fixed_dictionaries({name: st.booleans() for name in ("by_step", "by_trajectory", "inputs")}),
    diffuse=st.booleans(),
)
def test_a_stream_of_any_model_equals_its_filter(large_path, monkeypatch, seed, sizes, gaps, options, diffuse):
    monkeypatch.setattr("fastest.linear.stream.WINDOW", 4)
    rng = np.random.default_rng(seed)
    model, _, y, inputs = random_problem(rng, *sizes, **options)
    assert_streams(model.replace(P0="diffuse") if diffuse else model, dense.with_gaps(rng, y, gaps), len(y), **inputs)


@pytest.mark.parametrize(("count", "gaps"), [(None, "own"), (11, "shared"), (11, "own")])
def test_an_unrolled_stream_equals_the_filter(count, gaps):
    rng = np.random.default_rng(1)
    y = TREND.simulate(30, count or 1, seed=1).observations
    y[:, 5:] = dense.with_gaps(rng, y[:, 5:], gaps)
    assert_streams(TREND, y if count else y[0], count)


def test_each_lane_of_a_stream_can_have_its_own_model_and_inputs():
    rng = np.random.default_rng(2)
    model, _, y, inputs = random_problem(rng, 1, 1, 8, 11, by_step=True, by_trajectory=True, inputs=True)
    assert_streams(model, dense.with_gaps(rng, y, "own"), 11, **inputs)


def test_a_scalar_model_streams_plain_numbers():
    assert_streams(LEVEL, np.array([1.0, np.nan, 2.0, -1.0]))
    estimate = LEVEL.stream().update(5)
    assert (estimate.mean, estimate.var) == pytest.approx((3.0, 1.2))
    assert isinstance(estimate.mean, float)


@pytest.mark.parametrize("count", [None, 0, 3])
@pytest.mark.parametrize(
    "model",
    [
        fe.StateSpace(F=0.5 + 0.6j, F_conj=0.1, H=1j, Q=1.0, Q_pseudo=0.4j, R=1.0, R_pseudo=0.5, P0=2.0),
        fe.StateSpace(F=[[0.5j, 1], [0, 0.9]], H=np.eye(2), Q=1.0, R=1.0, P0=2.0),
        fe.StateSpace(F=[[1, 1], [0, 1]], H=[[1, 0], [1, 0]], Q=np.diag([0, 1.0]), R=0.0, P0=1.0),
        fe.StateSpace(F=1.0, H=[[1.0], [1.0]], Q=fe.per_step([1, 1, 1e14, *[1] * 9]), R=1.0, P0=1.0),
    ],
    ids=["complex scalar", "complex", "exact sensor listed twice", "suddenly vague"],
)
def test_complex_singular_and_vague_models_stream(large_path, model, count):
    y = model.simulate(8, count, seed=3).observations
    y[(slice(1),) * (count is not None) + (5,)] = np.nan
    assert_streams(model, y, count)


def test_a_per_step_model_streams_to_its_last_step_and_no_further(large_path):
    model = LEVEL.replace(R=fe.per_step(np.arange(1.0, 701)), F=fe.per_step(np.linspace(0.5, 1, 703)))
    y, stream = np.sin(np.arange(700)), model.stream()
    assert_allclose([stream.update(value).mean for value in y], model.filter(y).mean, atol=1e-13)
    with pytest.raises(ValueError, match="R must have at least 701 steps"):
        stream.update(1.0)
    assert_same(stream.forecast(3), model.forecast(y, 3))


def test_estimates_do_not_change_with_later_updates_and_copies_go_their_own_way():
    stream = TREND.stream()
    first = [stream.update([k, 1.0]) for k in range(3)]
    twin = copy.copy(stream)
    stream.update([100.0, 100.0])
    first.append(twin.update([3.0, 1.0]))
    whole = TREND.filter([[k, 1.0] for k in range(4)])
    for k, estimate in enumerate(first):
        assert_same(estimate, whole, k)


def test_memory_and_pickles_do_not_grow():
    stream, sizes = LEVEL.stream(), []
    stream.update(0.0)
    tracemalloc.start()
    for _ in range(3):
        for _ in range(5000):
            stream.update(1.0)
        sizes.append((tracemalloc.get_traced_memory()[0], len(pickle.dumps(stream))))
    tracemalloc.stop()
    assert sizes[2][0] - sizes[1][0] < 20_000
    assert sizes[2][1] == sizes[1][1]


BAD = [
    ([1.0, np.inf], ValueError, r"y\[1\] is infinite"),
    ([1.0], ValueError, r"shape \(2,\); got \(1,\)"),
    (np.ones((1, 2)), ValueError, "shape"),
    (1.0, ValueError, "shape"),
    ([1j, 0], TypeError, "complex"),
    (["a", "b"], TypeError, "strings"),
    (None, TypeError, "NaN"),
    ([1.79e308, 1.79e308], fe.EstimationError, "overflows at step"),
]


@given(st.lists(st.sampled_from([*BAD, None, None, None]), max_size=12))
def test_a_bad_observation_raises_and_leaves_the_stream_as_it_was(events):
    model = TREND.replace(H=TREND.H / 100, P0=1e4)
    stream, undisturbed = model.stream(), model.stream()
    for k, event in enumerate([*events, None]):
        if event is None:
            ours, expected = stream.update([k, None]), undisturbed.update([k, np.nan])
            assert_array_equal(ours.mean, expected.mean)
            assert_array_equal(ours.cov, expected.cov)
        else:
            with pytest.raises(event[1], match=event[2]):
                stream.update(event[0])
    assert stream.step == undisturbed.step


def test_a_covariance_that_overflows_names_the_step(large_path):
    stream = LEVEL.replace(F=1e60).stream()
    stream.update(np.nan), stream.update(np.nan)
    with pytest.raises(fe.EstimationError, match="overflows at step 3"):
        stream.update(np.nan)
    assert stream.step == 2


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: LEVEL.stream(-1), ValueError, "trajectories must be at least 0"),
        (lambda: LEVEL.stream(2.0), TypeError, "trajectories must be an integer"),
        (lambda: LEVEL.stream(10**15), MemoryError, "GB"),
        (lambda: LEVEL.replace(R=fe.per_trajectory([1, 2])).stream(3), ValueError, "trajectories must be 2"),
        (lambda: LEVEL.stream(3).update(1.0), ValueError, r"\(3, 1\) or \(3,\)"),
        (lambda: LEVEL.stream().update(1.0, u=1.0), TypeError, "no inputs"),
        (lambda: LEVEL.replace(B=1.0).stream().update(1.0), TypeError, "u is needed"),
        (lambda: LEVEL.replace(B=1.0).stream().update(1.0, u=[1, 2]), ValueError, r"u must .* \(1,\)"),
        (lambda: LEVEL.replace(B=1.0).stream().update(1.0, u=np.nan), ValueError, "u must be finite"),
        (lambda: LEVEL.replace(B=1.0).stream().forecast(3, u=[1, 2]), ValueError, "u must have shape"),
        (lambda: LEVEL.replace(B=1.0).stream().forecast(2, u=np.ones((4, 2, 1))), ValueError, "leading axes of u"),
        (lambda: LEVEL.stream().forecast(-1), ValueError, "steps must be at least 0"),
        (lambda: LEVEL.stream().forecast(10**15), MemoryError, "GB"),
    ],
)
def test_wrong_arguments_are_refused_by_name(call, error, message):
    with pytest.raises(error, match=message):
        call()
