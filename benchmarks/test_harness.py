"""The harness judges as it says. Nothing here is timed."""

import math
from types import SimpleNamespace

import pytest
from harness import Race, quickest


def judged(method, values):
    race = Race(SimpleNamespace(disabled=False, extra_info={}))
    goal, guard = (10, 5) if method == "at_least" else (1, 2)
    getattr(race, method)("figure", iter(values).__next__, goal=goal, guard=guard)
    (figure,) = race.figures
    return figure.value, figure.misses_goal, figure.fails


@pytest.mark.parametrize(
    ("method", "values", "expected"),
    [
        ("at_least", [12], (12, False, False)),
        ("at_least", [7], (7, True, False)),
        ("at_least", [4, 11], (11, False, False)),
        ("at_least", [4, 3, 11], (3, True, True)),
        ("at_most", [1.5], (1.5, True, False)),
        ("at_most", [3, 4, 1], (4, True, True)),
    ],
)
def test_only_a_figure_beyond_its_guard_is_measured_again_and_only_once(method, values, expected):
    assert judged(method, values) == expected


def test_a_figure_that_is_not_a_number_fails():
    assert judged("at_most", [math.nan] * 2)[2]


def test_the_quickest_setting_must_agree():
    def check(answer):
        assert answer == 1

    assert quickest([lambda: min(range(1, 10_000)), lambda: 2], check)() == 1
    with pytest.raises(AssertionError):
        quickest([lambda: 2, lambda: 1], check)
