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
import statsmodels_peer
from harness import quickest, seconds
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
FIRST_AIRLINE = """
import numpy as np, fastest as fe
y = np.random.default_rng(0).normal(size=(2, 144))
y = y[0].cumsum() + y[1] + np.sin(np.arange(144) * np.pi / 6)
fe.fit(fe.families.arima((0, 1, 1), (0, 1, 1, 12)), y).model.forecast(y, 12, observations=True)
"""


JOBS = {
    "loglik": ("likelihood", statsmodels_peer.loglik),
    "filter": ("filter", statsmodels_peer.filtered),
    "smooth": ("smoother", statsmodels_peer.smoothed),
}
SERIES = {  # the states, sensors and steps, the method, the goal and the guard
    "long": (4, 2, 100_000, "loglik", 8, 7),
    "short": (2, 1, 100, "loglik", 2, 0.8),
    "large-loglik": (60, 10, 2000, "loglik", 1, 0.5),
    "large-filter": (60, 10, 2000, "filter", 1.2, 0.55),
    "large-smooth": (60, 10, 2000, "smooth", 1.2, 0.6),
}
QUICK = "long", "short", "large-loglik"


@pytest.mark.parametrize("case", [pytest.param(case, marks=[pytest.mark.quick] * (case in QUICK)) for case in SERIES])
def test_one_series(race, case):
    n, m, steps, method, goal, guard = SERIES[case]
    F, H, Q, R, (y,) = peers.problem(n, m, 1, race.size(steps, 40), missing=0.05)
    name, job = JOBS[method]

    def ours():
        return getattr(fe.StateSpace(F, H, Q, R, P0=1.0), method)(y)

    def check(found):
        if method == "loglik":
            assert_allclose(expected, found[0], rtol=1e-8)
        else:
            ((mean, cov),) = found
            assert_allclose(expected.mean, mean, rtol=1e-8, atol=1e-7)
            assert_allclose(expected.cov[::7], cov[::7], rtol=1e-8, atol=1e-7)

    expected = ours()
    theirs = quickest(statsmodels_peer.settings(job, lambda: [statsmodels_peer.model(F, H, Q, R, y)]), check)
    race.ours(f"{name} of {steps:,} steps: {n}, {m}", ours)
    race.lead("statsmodels", theirs, goal=goal, guard=guard)


@pytest.fixture(scope="module")
def bytecode(tmp_path_factory):
    return tmp_path_factory.mktemp("bytecode")


@pytest.mark.parametrize(
    ("title", "script", "goal", "guard"),
    [
        ("smoother, 4 states", FIRST_BATCH, 8, 6),
        ("smoother, 13 diffuse states", FIRST_SEASONAL, 15, 20),
        ("an airline fit and forecast", FIRST_AIRLINE, 15, 26),
    ],
    ids=["4-states", "13-diffuse", "airline"],
)
def test_first_result(race, tmp_path, bytecode, title, script, goal, guard):
    def process(code, cache):
        environment = {**os.environ, "NUMBA_CACHE_DIR": str(cache), "PYTHONPATH": str(Path(fe.__file__).parents[1])}
        # An installed package has its bytecode.
        environment |= {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": str(bytecode)}
        subprocess.run([sys.executable, "-c", code], env=environment, check=True)

    def over_bare_numba(cache):
        bare = seconds(lambda: process(BASELINE, tmp_path))
        return seconds(lambda: process(script, cache)) / bare

    def cold():
        caches.append(tempfile.mkdtemp(dir=tmp_path))
        return over_bare_numba(caches[-1])

    if not race.timed:
        race.ours(title, lambda: exec(script, {}))
        return
    caches = []
    process(f"import fastest; {BASELINE}", tmp_path)  # which writes the bytecode
    race.at_most("time over bare Numba, empty cache", cold, goal=goal, guard=guard)
    race.ours(title, lambda: process(script, caches[-1]))
    race.at_most("time over bare Numba, warm cache", lambda: over_bare_numba(caches[-1]), goal=1.5, guard=3)
