import gc
import os
import signal

import pytest
from hypothesis import HealthCheck, settings

os.environ.setdefault("MPLBACKEND", "Agg")
gc.set_threshold(100_000)  # compiling fills the heap, and collections would take a tenth of the time

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture
def large_path(monkeypatch):
    """Send models of every size down the path that is compiled once, so that a test can try many sizes."""
    monkeypatch.setattr("fastest.linear.system.UNROLLED_PLAN", 0)
    monkeypatch.setattr("fastest.linear.system.UNROLLED_APPLY", 0)


@pytest.fixture
def shared_kernels(request, name):
    """The `large_path`, for the named studies that would each compile several sizes of their own."""
    if name in ("correlated", "improper", "markov", "arma", "quaternion", "sensors"):
        request.getfixturevalue("large_path")


@pytest.fixture
def ctrl_c():
    """SIGINT raises KeyboardInterrupt, though a shell starts its background jobs with that signal ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)
