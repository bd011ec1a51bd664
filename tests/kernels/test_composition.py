"""Recurrences that are wired together, with inputs that trajectories share and outputs that are summed over them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from fastest.kernels.graph.node import Graph
from fastest.kernels.scan import scan
from fastest.kernels.scan.compose import Part, composed
from fastest.kernels.scan.recurrence import Recurrence


def running_sum():
    x, weights, total = (graph := Graph()).inputs(1), graph.inputs(3), graph.inputs(1)
    following = total[0] + x[0]
    return Recurrence(
        {}, {"x": x, "w": weights}, total, [0.0], [following], {"z": [following * w for w in weights]}, {}
    )


def squares():
    z = Graph().inputs(3)
    return Recurrence({}, {"z": z}, [], [], [], {"squares": [a * a for a in z]}, {})


@pytest.mark.parametrize("is_unrolled", [False, True])
@pytest.mark.parametrize(("count", "steps"), [(1, 1), (13, 301)])
def test_a_composed_scan_adds_each_trajectory_once(count, steps, is_unrolled, monkeypatch):
    monkeypatch.setattr(scan, *(("EAGERNESS", np.inf) if is_unrolled else ("MOST_UNROLLED", 0)))
    parts = [Part("first ", None, running_sum, {}), Part("", None, squares, {}, (("z", ("first z",)),))]
    whole, rng = scan.Scan(composed(parts), shared=("first w", "squares")), np.random.default_rng(0)
    x, w, sums = rng.normal(size=(count, steps, 1)), rng.normal(size=(1, steps, 3)), np.ones((1, steps, 3))
    whole(count, steps, {"first x": x, "first w": w, "squares": sums})
    assert whole.is_unrolled == is_unrolled
    assert_allclose(sums[0], 1 + np.sum((x.cumsum(axis=1) * w) ** 2, axis=0), rtol=1e-14)
