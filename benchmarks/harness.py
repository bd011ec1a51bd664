"""How a benchmark is measured and judged. A test gets a `Race` from the fixture `race`:

    def test_filter(race):
        y = model.simulate(race.size(1000, 20), race.size(4096, 16), seed=1).observations
        assert_allclose(model.filter(y).mean[:8], their_filter(y[:8]))
        race.ours("filter, 4 states", lambda: model.filter(y))
        race.lead("their library", lambda: their_filter(y[:8]), scale=len(y) / 8, goal=100, guard=40)

The *goal* is what we aim at, and a miss is only printed. The *guard* is about half of the usual lead, or twice the
usual cost. A figure beyond it is measured once more, and fails the test if it is still beyond.

With `--benchmark-disable` everything is called once, at its small size, and nothing is judged.
"""

import contextlib
import math
import statistics
import time
import tracemalloc
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeVar

Work = Callable[[], Any]
Size = TypeVar("Size")

TURN = 0.05  # seconds; in much less, the spinning threads of a peer's pool would still disturb the next turn
TURNS, SECONDS = 5, 0.45  # a ratio ends after this many turns each, or with the turn that passes this time
LONG_CALL = 0.3  # seconds
RETRY_EFFORT = 4  # a second measurement has this many times the turns and the time


class Figure(NamedTuple):
    label: str
    value: float
    unit: str = "×"
    sign: str = ""  # "≥" if more is better, "≤" if less is, and "" if the figure is not judged
    goal: float | None = None
    guard: float | None = None
    first_value: float | None = None  # if it was measured twice

    def _is_beyond(self, limit: float | None) -> bool:
        return limit is not None and not (self.value >= limit if self.sign == "≥" else self.value <= limit)

    @property
    def misses_goal(self) -> bool:
        return self._is_beyond(self.goal)

    @property
    def fails(self) -> bool:
        return self._is_beyond(self.guard)

    def __str__(self) -> str:
        limits = f"goal {self.sign} {self.goal:<6g} guard {self.sign} {self.guard:<6g}" if self.sign else ""
        verdict = "FAILED" if self.fails else "goal missed" if self.misses_goal else ""
        retry = "" if self.first_value is None else f"(at first {self.first_value:.2f})"
        return f"{self.label:<50} {self.value:>9.2f} {self.unit:<3} {limits} {verdict} {retry}".rstrip()


def seconds(work: Work) -> float:
    """The time of one call."""
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def turn(work: Work) -> float:
    """The median time of the calls in one turn. A minimum would favour the contender with more calls.

    The first call may have to get fresh pages from the system, so it stands alone only if it is long.
    """
    times: list[float] = []
    while sum(times) < (TURN if len(times) > 1 else LONG_CALL):
        times.append(seconds(work))
    return statistics.median_low(times)


def peak_bytes(work: Work) -> int:
    """Over a few calls, since the peak of one depends on how its threads happen to overlap."""
    tracemalloc.start()
    try:
        for _ in range(3):
            work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def quickest(settings: Iterable[Work], check: Callable[[Any], object]) -> Work:
    """The quickest of a peer's settings whose answer passes `check`, which asserts. The first must pass."""
    others = iter(settings)  # one at a time, since each may hold much memory
    check((best := next(others))())
    least = math.inf
    for work in others:
        with contextlib.suppress(AssertionError):
            check(work())
            least = min(least, seconds(best))  # again, in case the machine was slow the last time
            if (taken := seconds(work)) < least:
                best, least = work, taken
    return best


class Race:
    """One case: our contender, and the figures that compare it with others. A goal that is not given is the guard."""

    def __init__(self, benchmark: Any, effort: int = 1) -> None:
        self._benchmark, self._effort = benchmark, effort
        self.timed: bool = not benchmark.disabled
        self.title = ""
        self.figures: list[Figure] = []

    def size(self, full: Size, small: Size) -> Size:
        return full if self.timed else small

    def ours(self, title: str, work: Work) -> float:
        """Name the case and our contender. Returns its best time in seconds, which pytest-benchmark records."""
        self.title = self._benchmark.extra_info["title"] = title
        self._work, first = work, seconds(work)
        if not self.timed:
            return first
        self._benchmark.pedantic(work, rounds=min(max(int(3 * TURN * self._effort / first), 2), 500))
        best = self._benchmark.stats.stats.min
        self.note("time", 1e3 * best, "ms")
        return best

    def untimed(self, title: str) -> None:
        """Name a case whose figures are not times."""
        self.title = self._benchmark.extra_info["title"] = title
        self._benchmark.pedantic(lambda: None)  # pytest-benchmark saves only the cases that it has run

    def lead(self, peer: str, work: Work, *, guard: float, goal: float | None = None, scale: float = 1) -> None:
        """The time of a peer over ours. A slow one does a share of the job, and its time is multiplied by `scale`.

        The check that it agrees with us comes first, so it has nothing left to compile.
        """
        self.at_least(f"lead over {peer}", lambda: scale * self._in_turns(work, self._work), goal=goal, guard=guard)

    def cost(self, baseline: str, work: Work, *, guard: float, goal: float | None = None) -> None:
        """Our time over that of a baseline, such as a floor or a simpler job."""
        self.at_most(f"time over {baseline}", lambda: self.ratio(self._work, work), goal=goal, guard=guard)

    def growth(self, title: str, job: Work, larger: Work) -> None:
        """The time and the peak memory of a job ten times as large."""
        self.ours(title, larger)
        self.cost("a tenth", job, goal=13, guard=20)
        self.at_most("memory over a tenth", lambda: peak_bytes(larger) / peak_bytes(job), goal=11, guard=20)

    def at_least(self, label: str, measure: Work, *, guard: float, goal: float | None = None, unit: str = "×") -> None:
        """Any figure of which more is better. Each call of `measure` must measure it anew."""
        self._judge(Figure(label, measure(), unit, "≥", guard if goal is None else goal, guard), measure)

    def at_most(self, label: str, measure: Work, *, guard: float, goal: float | None = None, unit: str = "×") -> None:
        """Any figure of which less is better."""
        self._judge(Figure(label, measure(), unit, "≤", guard if goal is None else goal, guard), measure)

    def note(self, label: str, value: float, unit: str = "×") -> None:
        """A figure that describes the machine or the case, and is not judged."""
        self._record(Figure(label, value, unit))

    def ratio(self, work: Work, other: Work) -> float:
        """The time of `work` over that of `other`. They take turns, so that a slow spell falls on both."""
        work(), other()  # either may still have to compile
        return self._in_turns(work, other)

    def _in_turns(self, work: Work, other: Work) -> float:
        if not self.timed:
            return seconds(work) / seconds(other)
        ratios, end = [], time.perf_counter() + SECONDS * self._effort
        while len(ratios) < TURNS * self._effort and (not ratios or time.perf_counter() < end):
            ratios.append(turn(work) / turn(other))
        return statistics.median(ratios)

    def _judge(self, figure: Figure, measure: Work) -> None:
        if self.timed and figure.fails:
            self._effort *= RETRY_EFFORT
            figure = figure._replace(value=measure(), first_value=figure.value)
            self._effort //= RETRY_EFFORT
        self._record(figure)

    def _record(self, figure: Figure) -> None:
        if self.timed:
            self.figures.append(figure := figure._replace(value=float(figure.value)))
            self._benchmark.extra_info.setdefault("figures", []).append(figure._asdict())
