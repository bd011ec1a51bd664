import os

import pytest
from hypothesis import HealthCheck, settings

os.environ.setdefault("MPLBACKEND", "Agg")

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
