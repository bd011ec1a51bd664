"""The posterior of a chaotic orbit in high precision, from the arguments of a piecewise-linear map."""

import itertools

import mpmath
import numpy as np


def posterior(map_, y, noise):
    """The means and the variances of one sequence, by the textbook moments of truncated Gaussians, in 200 digits."""
    with mpmath.workdps(200):
        edges, slopes, intercepts = ([*map(mpmath.mpf, a)] for a in (map_.edges, map_.slopes, map_.intercepts))
        pieces = [(edges[0], edges[-1], [mpmath.mpf(1)], [mpmath.mpf(0)])]  # of x0, on which sample k is A[k] x0 + B[k]
        for _ in y[1:]:
            pieces, parents = [], pieces
            for (low, high, A, B), i in itertools.product(parents, range(len(slopes))):
                if A[-1]:
                    ends = sorted((edge - B[-1]) / A[-1] for edge in edges[i : i + 2])
                    low, high = max(low, ends[0]), min(high, ends[1])
                if low < high and (A[-1] or i == sum(B[-1] >= edge for edge in edges[1:-1])):
                    pieces.append((low, high, [*A, slopes[i] * A[-1]], [*B, slopes[i] * B[-1] + intercepts[i]]))
        sums, seen = 0, ~np.isnan(y)
        for low, high, A, B in pieces:
            A, B = np.array(A), np.array(B)
            mass, mean, variance = _truncated(low, high, A[seen], np.asarray(y)[seen] - B[seen], noise)
            sums = sums + mass * np.array([A * 0 + 1, A * mean + B, (A * mean + B) ** 2 + A * A * variance])
        return (sums[1] / sums[0]).astype(float), (sums[2] / sums[0] - (sums[1] / sums[0]) ** 2).astype(float)


def _truncated(low, high, A, z, noise):
    """The integral, mean and variance of exp(-|z - A x|² / (2 noise)) from `low` to `high`."""
    if not A @ A:
        return (high - low) * mpmath.exp(-(z @ z) / (2 * noise)), (low + high) / 2, (high - low) ** 2 / 12
    centre, deviation = A @ z / (A @ A), mpmath.sqrt(noise / (A @ A))
    a, b = (low - centre) / deviation, (high - centre) / deviation
    inside = mpmath.ncdf(-a) - mpmath.ncdf(-b) if a > 0 else mpmath.ncdf(b) - mpmath.ncdf(a)
    first, second = (mpmath.npdf(a) - mpmath.npdf(b)) / inside, (a * mpmath.npdf(a) - b * mpmath.npdf(b)) / inside
    peak = mpmath.exp((centre * (A @ z) - z @ z) / (2 * noise)) * mpmath.sqrt(2 * mpmath.pi)
    return peak * deviation * inside, centre + deviation * first, deviation**2 * (1 + second - first**2)
