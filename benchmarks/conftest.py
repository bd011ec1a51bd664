"""The harness: contenders are timed in turn in one run, and a guard fails when their ratio misses its target.

With `--benchmark-disable` each case runs once, small and untimed, which checks only that it works.
"""

import statistics
import time
import tracemalloc

import pytest

ROWS = []
TURN_SECONDS = 0.2


def turn(work):
    """The median time of the calls that start within one turn. A minimum would favour the job with more calls."""
    times = []
    while sum(times) < TURN_SECONDS:
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def peak_bytes(work):
    """Over a few calls, since the peak of one depends on how its threads happen to overlap."""
    tracemalloc.start()
    try:
        for _ in range(5):
            work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


class Race:
    def __init__(self, benchmark, name):
        self.benchmark, self.name = benchmark, name
        self.timed = not benchmark.disabled
        self.misses = []

    def size(self, full, small):
        return full if self.timed else small

    def seconds(self, work):
        """The time of one call."""
        start = time.perf_counter()
        work()
        return time.perf_counter() - start

    def ours(self, work, rounds=15):
        """Name our contender, and return its best time, which pytest-benchmark records."""
        self.work = work
        self.benchmark.pedantic(work, rounds=rounds, warmup_rounds=1)
        if not self.timed:
            return self.seconds(work)
        self.report("fastest, ms", 1e3 * self.benchmark.stats.stats.min)
        return self.benchmark.stats.stats.min

    def lead(self, other, turns=9):
        """The time of `other` over ours. They take turns, so that a slow spell of the machine falls on both."""
        if not self.timed:
            return self.seconds(other) / self.seconds(self.work)
        return statistics.median(turn(other) / turn(self.work) for _ in range(turns))

    def growth(self, job, larger):
        """Guard the time and the peak memory of a job ten times as large."""
        job()
        self.ours(larger, 5)
        self.report("time at 10 times the size", 1 / self.lead(job), at_most=13)
        self.report("memory at 10 times the size", peak_bytes(larger) / peak_bytes(job), at_most=11)

    def report(self, label, figure, *, at_least=None, at_most=None):
        """Record a figure, and guard it if it has a target."""
        if not self.timed:
            return
        missed = (at_least is not None and figure < at_least) or (at_most is not None and figure > at_most)
        target = f">= {at_least}" if at_least is not None else f"<= {at_most}" if at_most is not None else ""
        row = f"{self.name:<52} {label:<44} {figure:>10.2f}  {target:<8} {'MISSED' if missed else ''}"
        self.benchmark.extra_info[label] = figure
        ROWS.append(row)
        if missed:
            self.misses.append(row)


@pytest.fixture
def race(benchmark, request):
    return Race(benchmark, request.node.name.removeprefix("test_"))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    result = yield
    if "race" in item.funcargs and item.funcargs["race"].misses:
        pytest.fail("\n".join(item.funcargs["race"].misses), pytrace=False)
    return result


def pytest_terminal_summary(terminalreporter):
    if ROWS:
        terminalreporter.section("figures and targets")
        for row in ROWS:
            terminalreporter.line(row.rstrip())
