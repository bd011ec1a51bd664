"""Where compiled libraries usually lose: one series, small calls, large states, and the first call.

5% of the rows are missing, and our model is built inside the timing while statsmodels' is ready.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import kalman_peers as peers
import pytest
from numpy.testing import assert_allclose

import fastest as fe

BASELINE = "import numba; numba.njit(lambda x: x + 1)(1.0)"
FIRST_BATCH = """
import numpy as np, fastest as fe
y = np.random.default_rng(0).normal(size=(64, 100, 2))
y[:, ::20] = np.nan
fe.StateSpace(np.eye(4) + np.eye(4, k=2), np.eye(2, 4), 0.1, 1.0, P0=1.0).smooth(y)
"""
FIRST_SEASONAL = """
import numpy as np, fastest as fe
y = np.random.default_rng(0).normal(size=500)
y[::20] = np.nan
fe.families.structural(slope=True, seasonal=12)([1.0, 0.1, 0.01, 0.01]).smooth(y)
"""


@pytest.mark.parametrize(
    ("n", "m", "steps", "method", "target"),
    [
        (4, 2, 100_000, "loglik", 8),
        (2, 1, 100, "loglik", 2),
        (60, 10, 2000, "loglik", 1),
        (60, 10, 2000, "filter", 1.2),
        (60, 10, 2000, "smooth", 1.2),
    ],
)
def test_one_series(race, n, m, steps, method, target):
    F, H, Q, R, (y,) = peers.problem(n, m, 1, race.size(steps, 40), missing=0.05)
    peer = peers.statsmodels_model(F, H, Q, R, y)
    theirs = {
        "loglik": peer.loglike,
        "filter": lambda: peer.filter().filtered_state.T,
        "smooth": lambda: peer.smooth(smoother_output=3).smoothed_state.T,  # the states and their covariances
    }[method]

    def ours():
        result = getattr(fe.StateSpace(F, H, Q, R, P0=1.0), method)(y)
        return getattr(result, "mean", None) if method != "loglik" else result

    assert_allclose(ours(), theirs(), rtol=1e-8, atol=1e-7)
    race.ours(ours, 2000 if steps == 100 else 15)
    race.report("times faster than statsmodels", race.lead(theirs), at_least=target)


@pytest.mark.parametrize(("script", "target"), [(FIRST_BATCH, 8), (FIRST_SEASONAL, 15)], ids=["4-states", "13-diffuse"])
def test_first_result(race, tmp_path, script, target):
    def process(code, cache):
        environment = {**os.environ, "NUMBA_CACHE_DIR": str(cache), "PYTHONPATH": str(Path(fe.__file__).parents[1])}
        # An installed package has its bytecode.
        environment |= {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": str(tmp_path / "bytecode")}
        subprocess.run([sys.executable, "-c", code], env=environment, check=True)

    if not race.timed:
        race.ours(lambda: exec(script, {}))
        return
    process(script, tmp_path)
    process(BASELINE, tmp_path)
    race.ours(lambda: process(script, tmp_path), 5)
    baseline = race.lead(lambda: process(BASELINE, tmp_path), 5)
    cold = race.lead(lambda: process(script, tempfile.mkdtemp(dir=tmp_path)), 3)
    race.report("warm cache, times a bare Numba", 1 / baseline, at_most=1.5)
    race.report("empty cache, times a bare Numba", cold / baseline, at_most=target)
