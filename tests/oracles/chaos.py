"""Slow, obvious estimators of orbits, in plain NumPy. They read a map's arguments, and call none of its methods."""

import itertools
from fractions import Fraction

import numpy as np


def extremes(map_, itinerary):
    """The orbits from the least and the greatest start that follow an itinerary, and the length between those starts.

    The length is negative if there is no such orbit. Fractions keep steep branches from amplifying rounding.
    """
    edges, slopes, intercepts = ([*map(Fraction, part)] for part in (map_.edges, map_.slopes, map_.intercepts))
    A, B, low, high = [1], [0], edges[0], edges[-1]  # sample k is A[k] x0 + B[k]
    for i in itinerary:
        left, right = edges[i : i + 2]
        if A[-1]:
            ends = sorted([(left - B[-1]) / A[-1], (right - B[-1]) / A[-1]])
            low, high = max(low, ends[0]), min(high, ends[1])
        elif not (left <= B[-1] < right or B[-1] == right == edges[-1]):
            low = high + 1
        if low > high:
            return None, None, float(high - low)
        A.append(slopes[i] * A[-1])
        B.append(slopes[i] * B[-1] + intercepts[i])
    u, v = ((np.array(A, object) * x0 + np.array(B, object)).astype(float) for x0 in (low, high))
    return u, v, float(high - low)


def itineraries(map_, length):
    """Those, of all sequences of branches, whose region has positive length."""
    every = itertools.product(range(len(map_.slopes)), repeat=length)
    return [symbols for symbols in every if extremes(map_, symbols)[2] > 1e-12 * np.ptp(map_.edges)]


def fit(map_, y, itinerary):
    """The cost of the best orbit of one itinerary, and that orbit, for rows of y: a projection on a segment."""
    u, v, _ = extremes(map_, itinerary)
    weight = ~np.isnan(y) @ (v - u) ** 2
    s = np.clip(np.nansum((y - u) * (v - u), axis=-1) / np.where(weight > 0, weight, 1), 0, 1)
    x = u + s[..., None] * (v - u)
    return np.nansum((y - x) ** 2, axis=-1), x


def least_cost(map_, y):
    y = np.asarray(y)
    return np.min([fit(map_, y, symbols)[0] for symbols in itineraries(map_, y.shape[-1] - 1)], axis=0)


def iterate(function, low, high, x0, steps):
    x = [np.asarray(x0, float)]
    for _ in range(steps - 1):
        x.append(np.clip(function(x[-1]), low, high))
    return np.stack(x, axis=-1)


def least_cost_on_grid(function, low, high, y, points=100_001):
    """The least cost of one sequence over a grid of starts, which is refined around each of its best local minima."""

    def costs(starts):
        return np.nansum((iterate(function, low, high, starts, len(y)) - y) ** 2, axis=-1)

    starts = np.linspace(low, high, points)
    coarse = np.concatenate([[np.inf], costs(starts), [np.inf]])
    dips = np.flatnonzero((coarse[1:-1] <= coarse[:-2]) & (coarse[1:-1] <= coarse[2:]))
    centres, reach = starts[dips[np.argsort(coarse[dips + 1])[:20]]], starts[1] - starts[0]
    for _ in range(5):
        near = np.clip(centres[:, None] + reach * np.linspace(-1, 1, 101), low, high)
        centres, reach = near[np.arange(len(near)), costs(near).argmin(axis=1)], reach / 50
    return costs(centres).min()
