"""A user's own step, on 4,096 trajectories of 200 steps: against JAX's `scan`, and against plain Numba."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest
import recursion_numba
from harness import quickest, seconds
from numpy.testing import assert_allclose
from recursion_steps import GARCH_BOUNDS, GARCH_START, MODELS, F, H, Q, R, build_garch, data

import fastest as fe

recursion_jax = pytest.importorskip("recursion_jax")

ROOT = Path(__file__).parents[1]
TITLES = {
    "huber": "Huber filter, 4 states",
    "variational": "variational filter that learns R",
    "least_squares": "recursive least squares, 4 weights",
    "lms": "widely linear LMS, 4 taps",
    "garch": "Student-t GARCH",
}
OURS = """
import numpy as np
from benchmarks.recursion_steps import MODELS
MODELS["huber"].filter(np.ones(({count}, {steps}, 2)), cov=False)
"""
THEIRS = """
import numpy as np, jax, jax.numpy as jnp
jax.config.update("jax_enable_x64", True)
F, Q, H, R = (jnp.array(a) for a in {matrices})
def step(state, y):
    x, P = state
    error, S = y - H @ x, H @ P @ H.T
    S = S + R * jnp.fmax(1, error**2 / (4 * jnp.diag(S + R)))
    K = jnp.linalg.solve(S, H @ P).T
    x, P = x + K @ error, P - K @ S @ K.T
    return (F @ x, F @ P @ F.T + Q), x
run = jax.jit(jax.vmap(lambda y: jax.lax.scan(step, (jnp.zeros(4), jnp.eye(4)), y)[1]))
run(np.ones(({count}, {steps}, 2))).block_until_ready()
"""
DENSE = """
import numpy as np, fastest as fe
rng = np.random.default_rng(1)
F, H, root = rng.normal(size=({n}, {n})) / 10, rng.normal(size=(4, {n})), rng.normal(size=({n}, {n}))
Q, R, y = root @ root.T, np.eye(4), rng.normal(size=(8, 20, 4))
def step(state, y, t, u):
    now = fe.steps.update(*state, y, H, R)
    return fe.steps.predict(now.x, now.P, F, Q), dict(mean=now.x)
assert np.isfinite(fe.Recursion(step, (np.zeros({n}), np.eye({n})), 4).filter(y).mean).all()
"""


def sized(race, name):
    return data(name, race.size(4096, 9), race.size(200, 30))


def quickest_in_jax(race, name, y, u, job, expected):
    def check(found):
        assert_allclose(np.moveaxis(found, -1, 0), expected, rtol=1e-7, atol=1e-8)

    settings = recursion_jax.settings(name, MODELS[name], y, u, job)
    return quickest(settings if race.timed else [next(settings)], check)


def cases(guards, quick):
    return [pytest.param(name, *a, marks=[pytest.mark.quick] * (name in quick), id=name) for name, a in guards.items()]


@pytest.mark.parametrize(
    ("name", "over_jax", "over_numba"),
    cases(
        dict(zip(TITLES, [(2, 3.2), (1.6, 3.7), (1.8, 0.55), (1.7, 0.8), (2.2, 1.4)], strict=True)),
        quick=["huber", "lms"],
    ),
)
def test_a_step(race, name, over_jax, over_numba):
    model, (y, u), job = MODELS[name], sized(race, name), "loglik" if name == "garch" else "mean"

    def ours():
        return model.loglik(y, u) if job == "loglik" else model.filter(y, u, cov=False).mean

    def in_numba():
        return getattr(recursion_numba, name)(y, u, *model.params.values())

    assert_allclose(in_numba(), expected := ours(), rtol=1e-7, atol=1e-8)
    in_jax = quickest_in_jax(race, name, y, u, job, expected)
    race.ours(f"{TITLES[name]}: {'likelihood' if job == 'loglik' else 'means'}", ours)
    race.lead("JAX", in_jax, goal=8, guard=over_jax)
    race.lead("plain Numba", in_numba, goal=4, guard=over_numba)


@pytest.mark.parametrize(
    ("name", "over_jax", "over_value"),
    cases(dict(zip(TITLES, [(2.5, 5), (3, 6), (2.3, 5), (0.9, 6), (2, 4.5)], strict=True)), quick=["garch"]),
)
def test_the_gradient_of_a_step(race, name, over_jax, over_value):
    model, (y, u) = MODELS[name], sized(race, name)
    expected = np.transpose(list(model.loglik_gradient(y, u)[1].values()))
    in_jax = quickest_in_jax(race, name, y, u, "gradient", expected)
    race.ours(f"{TITLES[name]}: gradient", lambda: model.loglik_gradient(y, u))
    race.lead("JAX", in_jax, goal=8, guard=over_jax)
    race.cost("`loglik`", lambda: model.loglik(y, u), goal=4, guard=over_value)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # a few series have no maximum within the bounds
def test_a_garch_fit_for_each_series(race):
    y, _ = data("garch", race.size(4096, 32), 200)
    share = y[:256]

    def ours():
        return fe.fit(build_garch, y, GARCH_START, bounds=GARCH_BOUNDS, each=True).loglik

    def in_jax():
        return recursion_jax.fit_garch(share, recursion_numba.FREE_START).block_until_ready()

    def in_numba():
        return recursion_numba.fit_garch(share)

    best = ours()[: len(share)]
    for theirs in (in_jax, in_numba):
        assert np.mean(abs(theirs() - best) < 0.01) >= 0.8
    race.ours("Student-t GARCH: a fit for each series", ours)
    race.lead("JAX", in_jax, scale=len(y) / len(share), goal=8, guard=30)
    race.lead("plain Numba", in_numba, scale=len(y) / len(share), goal=4, guard=0.4)


def test_a_step_against_the_extended_filter(race):
    y, _ = sized(race, "huber")
    extended = fe.Nonlinear(lambda x, t, u: F @ x, lambda x, t, u: H @ x, Q, R, x0=np.zeros(4), P0=np.eye(4))
    assert_allclose(MODELS["huber"].replace(limit=1e9).filter(y[:8]).mean, extended.filter(y[:8]).mean, atol=1e-9)
    race.ours(TITLES["huber"], lambda: MODELS["huber"].filter(y, cov=False))
    race.cost("our extended filter", lambda: extended.filter(y, cov=False), goal=1.5, guard=2)


def cold(script, folder):
    """The seconds of a new process with an empty cache."""
    environment = os.environ | {"NUMBA_CACHE_DIR": tempfile.mkdtemp(dir=folder)}
    return seconds(lambda: subprocess.run([sys.executable, "-c", script], check=True, cwd=ROOT, env=environment))


def test_the_first_call_of_a_step(race, tmp_path):
    sizes = {"count": race.size(4096, 9), "steps": race.size(200, 30), "matrices": [a.tolist() for a in (F, Q, H, R)]}
    ours, theirs = OURS.format(**sizes), THEIRS.format(**sizes)
    race.untimed("a new process with an empty cache: the Huber filter")
    race.at_least("lead over JAX", lambda: cold(theirs, tmp_path) / cold(ours, tmp_path), goal=1, guard=0.9)


def test_the_first_call_of_a_large_step(race, tmp_path):
    race.untimed("the same: a dense Kalman step of 40 states")
    race.at_most("first result", lambda: cold(DENSE.format(n=race.size(40, 5)), tmp_path), goal=10, guard=10, unit="s")
