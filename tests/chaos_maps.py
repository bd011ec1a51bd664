"""The maps that the chaos tests share, and what it means for an estimate to be an orbit."""

import numpy as np

from fastest import chaos

M1 = chaos.PiecewiseLinear([0, 0.2, 0.7, 0.9, 1], [4.5, -1.4, 4, -10], [0, 1.18, -2.6, 10])
M2 = chaos.PiecewiseLinear([0, 0.75, 1], [1 / 3, -4], [0.75, 4])
P1 = chaos.PiecewiseLinear([0, 0.5, 0.8, 1], [1.2, 1 / 3, -5], [0.3, 11 / 15, 5])
CONTRACTING = chaos.PiecewiseLinear([0, 0.4, 1], [0.5, -0.3], [0.45, 0.4])
FLAT_TOP = chaos.PiecewiseLinear([0, 0.4, 0.6, 1], [2.2, 0, -2.2], [0, 0.88, 2.2])
ROTATION = chaos.PiecewiseLinear([0, 2 - 2**0.5, 1], [1, 1], [2**0.5 - 1, 2**0.5 - 2])

USUAL = {
    "tent(2)": chaos.tent(2),
    "tent(1.5)": chaos.tent(1.5),
    "skew_tent": chaos.skew_tent(0.3),
    "steep skew_tent": chaos.skew_tent(0.07),
    "bipolar_skew_tent": chaos.bipolar_skew_tent(-0.5),
    "symmetric_tent": chaos.symmetric_tent(1.8),
    "bernoulli_shift": chaos.bernoulli_shift(),
    "M1": M1,
    "M2": M2,
    "P1": P1,
}
LINEAR = {**USUAL, "contracting": CONTRACTING, "flat top": FLAT_TOP, "rotation": ROTATION}


def random_map(rng, long=False):
    """One to four branches on any domain. They may jump, contract, be flat, or end on edges.

    For `long` orbits no contracting branch ends on an edge: an orbit drawn into a jump crosses it by rounding alone.
    """
    count = rng.integers(1, 5)
    edges = np.cumsum(rng.uniform(0.1, 1, count + 1)) - rng.uniform(0, 2)
    ends = rng.uniform(edges[0], edges[-1], (count, 2))
    ends = np.where(rng.random((count, 2)) < rng.random(), rng.choice(edges, (count, 2)), ends)
    if rng.random() < 0.3:
        ends[1:, 0] = ends[:-1, 1]
    flat = (ends[:, 0] == ends[:, 1]) | (rng.random(count) < 0.1)
    ends[flat] = rng.uniform(edges[0], edges[-1], (flat.sum(), 1))
    if long:
        contracts = abs(ends[:, 1] - ends[:, 0]) < np.diff(edges)
        ends[contracts] += 0.01 * (rng.uniform(edges[0], edges[-1]) - ends[contracts])
    slopes = (ends[:, 1] - ends[:, 0]) / np.diff(edges)
    return chaos.PiecewiseLinear(edges, slopes, ends[:, 0] - slopes * edges[:-1])


def assert_is_orbit(map_, fit, y, function=None, atol=1e-13):
    """The sequence follows the branches of its itinerary to rounding, and the cost is its distance from y."""
    x, i, edges = fit.sequence, fit.itinerary, np.asarray(map_.edges)
    assert ((edges[i] <= x[..., :-1]) & (x[..., :-1] <= edges[i + 1])).all()
    assert ((edges[0] <= x) & (x <= edges[-1])).all()
    following = function(x[..., :-1]) if function else map_.slopes[i] * x[..., :-1] + map_.intercepts[i]
    np.testing.assert_allclose(x[..., 1:], following, rtol=0, atol=atol * abs(edges).max())
    np.testing.assert_allclose(fit.cost, cost(y, x), rtol=1e-10)


def cost(y, x):
    return np.nansum((np.asarray(y) - x) ** 2, axis=-1)
