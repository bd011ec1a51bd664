"""Our short LLVM code computes what Python does, and counts references rightly."""

import sys
from typing import NamedTuple

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from fastest.kernels.base.jit import jit


class Pair(NamedTuple):
    numbers: np.ndarray
    places: np.ndarray


def compiled(function):
    """Never from the disk cache, whose keys know only the library's source."""
    kernel = jit(function)
    kernel._cache.load_overload = kernel._cache.save_overload = lambda *_: None
    return kernel


def loops(start, stop, step):
    total, last = 0, -99
    for i in range(start, stop, step):
        last = i
        for j in range(i):
            total += i * j - min(j, 2)
        for j in range(start, i):
            if j == 3:
                break
            total -= max(j, -1)
    return total, last


def extremes(a, b):
    return min(a, b), max(a, b), a**2, 1.0 * (a < b), 1.0 * (a >= b), 1.0 * (a == b)


def picked(pair, spare, is_fresh):
    numbers, places = pair
    chosen = np.zeros(numbers.shape) if is_fresh else pair.numbers
    for i in range(len(places)):
        spare[places[i]] = numbers[places[i], -1 - i] + chosen[0, 0]
    return chosen, pair[1]


def test_loops_run_in_either_direction_or_not_at_all():
    kernel = compiled(loops)
    for bounds in [(0, 7, 1), (7, -3, -2), (2, 11, 4), (5, 5, 1), (5, 2, 1), (2, 5, -1)]:
        assert kernel(*bounds) == loops(*bounds)


def test_comparisons_treat_nan_as_python_does():
    kernel = compiled(extremes)
    for pair in [(1.5, -2.0), (-2.0, 1.5), (3.0, 3.0), (np.nan, 1.0), (1.0, np.nan)]:
        assert_array_equal(kernel(*pair), extremes(*pair))


@pytest.mark.parametrize("is_fresh", [False, True])
def test_arrays_are_indexed_from_either_end_and_keep_their_reference_counts(is_fresh):
    kernel, pair = compiled(picked), Pair(np.arange(1.0, 13.0).reshape(3, 4), np.array([2, -3]))
    found, expected = np.zeros((2, 3))
    before = [sys.getrefcount(array) for array in pair]
    for ours, pythons in zip(kernel(pair, found, is_fresh), picked(pair, expected, is_fresh), strict=True):
        assert_array_equal(ours, pythons)
    del ours, pythons
    assert_array_equal(found, expected)
    assert [sys.getrefcount(array) for array in pair] == before
