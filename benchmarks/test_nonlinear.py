"""Nonlinear filters, asked for the means alone: against dynamax under `jit` and `vmap` in float64, and 0.1.0."""

import contextlib
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest
from harness import seconds
from numpy.testing import assert_allclose

import fastest as fe

jax = pytest.importorskip("jax")
jax.config.update("jax_enable_x64", True)
peer = pytest.importorskip("dynamax.nonlinear_gaussian_ssm")

ROOT, RELEASE = Path(__file__).parents[1], "2fbb2f6"

# Each model is written once, for NumPy or for JAX as `xp`.
MODELS = {
    "heart_cell": """dict(
        f=lambda x, t=0, u=0: xp.array([x[0] + 0.01 * x[1], x[1] - 0.01 * (x[1] + x[0] + x[0] ** 2 * x[1])]),
        h=lambda x, t=0, u=0: x[:1],
        Q=np.diag([1e-4, 1e-2]), R=np.array([[0.25]]), x0=np.array([2.0, 0.0]), P0=np.eye(2),
    )""",
    "range_and_bearing": """dict(
        f=lambda x, t=0, u=0: xp.array([x[0] + 0.1 * x[2], x[1] + 0.1 * x[3], x[2], x[3]]),
        h=lambda x, t=0, u=0: xp.array([xp.hypot(x[0], x[1]), xp.arctan2(x[1], x[0])]),
        Q=np.diag([1e-2, 1e-2, 1e-3, 1e-3]), R=np.diag([1.0, 0.01]), x0=np.array([80.0, 30.0, 1.0, 0.5]), P0=np.eye(4),
    )""",
}
TITLES = {"heart_cell": "heart cell, 2 states", "range_and_bearing": "range and bearing, 4 states"}
OURS = """
import numpy as np, numpy as xp, fastest as fe
model = fe.Nonlinear(**{model})
model.filter(np.ones(({count}, {steps}, 1)), cov=False)
"""
THEIRS = """
import numpy as np, jax, jax.numpy as xp
jax.config.update("jax_enable_x64", True)
from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM, extended_kalman_filter
m = {model}
params = ParamsNLGSSM(m["x0"], m["P0"], m["f"], m["Q"], m["h"], m["R"])
run = jax.jit(jax.vmap(lambda y: extended_kalman_filter(params, y, output_fields=["filtered_means"]).filtered_means))
run(np.ones(({count}, {steps}, 1))).block_until_ready()
"""
SERVER = """
import sys, numpy as np, numpy as xp, fastest as fe
model = fe.Nonlinear(**{model}, method="{method}")
y = model.simulate({steps}, {count}, seed=1).observations
for _ in sys.stdin:
    print(*model.filter(y, cov=False).mean[-1, -1], flush=True)
"""


def dynamax_filter(name, method):
    m = eval(MODELS[name], {"np": np, "xp": jax.numpy})
    params = peer.ParamsNLGSSM(m["x0"], m["P0"], m["f"], m["Q"], m["h"], m["R"])

    def means(y):
        if method == "extended":
            return peer.extended_kalman_filter(params, y, output_fields=["filtered_means"]).filtered_means
        same_points = peer.UKFHyperParams(alpha=1.0, beta=0.0, kappa=0.0)
        return peer.unscented_kalman_filter(params, y, same_points, output_fields=["filtered_means"]).filtered_means

    return jax.jit(jax.vmap(means))


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    """A folder with the package as it was released."""
    try:
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
    except (OSError, subprocess.CalledProcessError):
        pytest.skip("the release is not in this clone's history")
    folder = tmp_path_factory.mktemp("release")
    subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
    return folder


@contextlib.contextmanager
def served(script, folder):
    """A call that has another process, with the package in this folder, filter once more."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", script], cwd=folder, **pipes) as process:

        def call():
            print(file=process.stdin, flush=True)
            return np.array(process.stdout.readline().split(), float)

        yield call


@pytest.mark.parametrize("method", ["extended", "unscented"])
@pytest.mark.parametrize("name", MODELS)
def test_no_slower_than_the_release(race, release, name, method):
    if not race.timed and (name, method) != ("heart_cell", "extended"):
        pytest.skip("one case shows that the comparison works")
    script = SERVER.format(model=MODELS[name], method=method, count=race.size(2048, 9), steps=race.size(500, 30))
    with served(script, ROOT) as ours, served(script, release) as theirs:
        assert_allclose(ours(), theirs(), rtol=1e-9)
        race.ours(f"{method} filter: {TITLES[name]}", ours)
        race.lead("0.1.0", theirs, goal=1, guard=0.5)


@pytest.mark.parametrize(
    ("name", "method", "goal", "guard"),
    [
        pytest.param("heart_cell", "extended", 30, 33, marks=pytest.mark.quick),
        ("heart_cell", "unscented", 23, 16),
        ("range_and_bearing", "extended", 28, 21),
        pytest.param("range_and_bearing", "unscented", 21, 5, marks=pytest.mark.quick),
    ],
    ids=["heart_cell-extended", "heart_cell-unscented", "range_and_bearing-extended", "range_and_bearing-unscented"],
)
def test_filter_means(race, name, method, goal, guard):
    model = fe.Nonlinear(**eval(MODELS[name], {"np": np, "xp": np}), method=method)
    y = model.simulate(race.size(500, 30), race.size(2048, 9), seed=1).observations
    theirs, on_device = dynamax_filter(name, method), jax.numpy.asarray(y[:256])
    # dynamax adds 1e-9 to the diagonal of each innovation covariance.
    assert_allclose(model.filter(y, cov=False).mean[:256], theirs(on_device), atol=1e-5)
    race.ours(f"{method} filter: {TITLES[name]}", lambda: model.filter(y, cov=False))
    scale = len(y) / len(on_device)
    race.lead("dynamax", lambda: theirs(on_device).block_until_ready(), scale=scale, goal=goal, guard=guard)


def test_time_to_the_first_result(race, tmp_path):
    """A new process, from its imports to a filtered batch."""
    sizes = {"model": MODELS["heart_cell"], "count": race.size(2048, 9), "steps": race.size(500, 30)}

    def process(script, cache):
        command = [sys.executable, "-c", script.format(**sizes)]
        subprocess.run(command, check=True, cwd=ROOT, env=os.environ | {"NUMBA_CACHE_DIR": str(cache)})

    def lead(cache):
        return seconds(lambda: process(THEIRS, cache)) / seconds(lambda: process(OURS, cache))

    def cold():
        caches.append(tempfile.mkdtemp(dir=tmp_path))
        return lead(caches[-1])

    caches = []
    race.at_least("lead over dynamax, empty cache", cold, goal=1, guard=0.6)
    race.ours("extended filter, 2 states", lambda: process(OURS, caches[-1]))
    race.at_least("lead over dynamax, warm cache", lambda: lead(caches[-1]), guard=1.5)
