"""Every estimator of `StateSpace` against the dense projection, on each size path."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from oracles import dense

import fastest as fe

GAPS = ["none", "shared", "own", "few"]


def random_problem(rng, n, m, T, count, *, by_step=False, by_trajectory=False, inputs=False, rank=None):
    """A model, its dense form for each trajectory, data drawn from that, and the inputs."""
    steps = T + dense.EXTRA
    lead = (count if by_trajectory else 1, steps if by_step else 1)
    noise = dense.random_covariance(rng, n + m, lead, rank)
    shapes = {"F": (n, n), "H": (m, n), "state_offset": (n,), "obs_offset": (m,), "B": (n, 2), "D": (m, 2)}
    a = {name: rng.normal(size=lead + shape) for name, shape in shapes.items()}
    a["F"] *= 0.9 / np.linalg.norm(a["F"], 2, axis=(-2, -1), keepdims=True)
    a |= {"Q": noise[..., :n, :n], "R": noise[..., n:, n:], "S": noise[..., :n, n:]}
    x0, P0 = rng.normal(size=(lead[0], n)), dense.random_covariance(rng, n, lead[:1])
    u = rng.normal(size=(count, steps, 2)) * inputs

    joints = []
    for i in range(count):
        own = {name: dense.at_step(value, i) for name, value in {**a, "x0": x0, "P0": P0}.items()}
        c = own["state_offset"] + (own["B"] @ u[i, :, :, None])[..., 0]
        d = own["obs_offset"] + (own["D"] @ u[i, :, :, None])[..., 0]
        joints.append(dense.state_space(steps, *(own[name] for name in ("F", "H", "Q", "R", "P0", "x0", "S")), c, d))
    y = np.array([joint.draw(rng)[:T] for joint in joints])

    def wrap(value, varies=by_step):
        if by_trajectory:
            return fe.per_trajectory(fe.per_step(value) if varies else value[:, 0])
        return fe.per_step(value[0]) if varies else value[0, 0]

    arguments = {name: wrap(value) for name, value in a.items() if inputs or name not in "BD"}
    model = fe.StateSpace(**arguments, x0=wrap(x0[:, None], False), P0=wrap(P0[:, None], False))
    return model, joints, y, {"u": u} if inputs else {}


@given(
    seed=st.integers(0, 2**32),
    sizes=st.tuples(st.integers(1, 5), st.integers(1, 4), st.integers(1, 7), st.sampled_from([1, 2, 9])),
    gaps=st.sampled_from(GAPS),
    options=st.fixed_dictionaries({name: st.booleans() for name in ("by_step", "by_trajectory", "inputs")}),
)
def test_estimators_of_any_size_are_projections(large_path, seed, sizes, gaps, options):
    rng = np.random.default_rng(seed)
    model, joints, y, inputs = random_problem(rng, *sizes, **options)
    dense.assert_projects(model, joints, dense.with_gaps(rng, y, gaps), **inputs)


@pytest.mark.parametrize("sizes", [(1, 1), (4, 2)])
@given(
    seed=st.integers(0, 2**32),
    T=st.integers(1, 6),
    count=st.sampled_from([1, 7, 8, 9]),
    gaps=st.sampled_from(GAPS),
    by_step=st.booleans(),
)
def test_unrolled_estimators_are_projections(sizes, seed, T, count, gaps, by_step):
    rng = np.random.default_rng(seed)
    model, joints, y, _ = random_problem(rng, *sizes, T, count, by_step=by_step)
    dense.assert_projects(model, joints, dense.with_gaps(rng, y, gaps))


@pytest.mark.parametrize("by_step", [False, True])
def test_each_lane_can_have_its_own_model_inputs_and_gaps(by_step):
    rng = np.random.default_rng(1)
    model, joints, y, inputs = random_problem(rng, 2, 3, 6, 11, by_step=by_step, by_trajectory=True, inputs=True)
    dense.assert_projects(model, joints, dense.with_gaps(rng, y, "own"), **inputs)


@pytest.mark.parametrize(("n", "m"), [(14, 2), (24, 3), (2, 24)])
def test_large_models_are_projections(n, m):
    rng = np.random.default_rng(n)
    model, joints, y, _ = random_problem(rng, n, m, 4, 5)
    dense.assert_projects(model, joints, dense.with_gaps(rng, y, "few"))


@given(seed=st.integers(0, 2**32), rank=st.integers(0, 3), gaps=st.sampled_from(GAPS))
def test_singular_noise_gives_the_projection(large_path, seed, rank, gaps):
    rng = np.random.default_rng(seed)
    model, joints, y, _ = random_problem(rng, 2, 3, 4, 2, rank=rank)
    dense.assert_projects(model, joints, dense.with_gaps(rng, y, gaps), loglik=False, tolerance=1e-6)


@pytest.mark.parametrize("gaps", ["none", "early", "own"])
def test_gains_that_have_settled_give_the_same_estimates_as_gains_planned_for_every_step(gaps):
    rng = np.random.default_rng(2)
    model = random_problem(rng, 4, 2, 1, 1)[0]
    varying = model.replace(F=fe.per_step(np.repeat(model.F[None], 700, axis=0)))
    y = rng.normal(size=(9, 600, 2))
    if gaps != "none":
        y[:, :150] = dense.with_gaps(rng, y[:, :150], "own" if gaps == "own" else "shared")
    for method, arguments, _, _ in dense.cases(600):
        ours, expected = (getattr(m, method)(y, **arguments) for m in (model, varying))
        assert_allclose(ours.mean, expected.mean, atol=1e-12)
        assert_allclose(ours.cov, expected.cov, atol=1e-12)
    assert_allclose(model.loglik(y), varying.loglik(y), rtol=1e-13)


@pytest.mark.parametrize("gaps", ["shared", "own"])
@pytest.mark.parametrize("P0", [1.0, "diffuse"])
@pytest.mark.filterwarnings("ignore:the data barely determine")  # step 0, after 70 gaps that merge the states
def test_a_plan_too_long_to_keep_gives_the_same_means_in_segments(large_path, monkeypatch, gaps, P0):
    rng = np.random.default_rng(3)
    model = random_problem(rng, 3, 2, 200, 1, by_step=True)[0].replace(P0=P0)
    y = dense.with_gaps(rng, rng.normal(size=(5, 200, 2)), gaps)
    y[0, :70] = np.nan

    def means(model):
        calls = [model.filter(y, cov=False), *(model.smooth(y, lag, cov=False) for lag in (None, 5, 100))]
        calls += [model.fixed_point(y, at, cov=False) for at in (0, 64, 65, 199)]
        return [call.mean for call in calls] + [model.loglik(y)]

    whole = means(model)
    monkeypatch.setattr("fastest.linear.job.PLAN_BYTES", 0)
    for ours, expected in zip(means(model.replace()), whole, strict=True):
        assert_allclose(ours, expected, rtol=1e-9, atol=1e-11)
