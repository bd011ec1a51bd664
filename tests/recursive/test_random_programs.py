"""Seeded random steps have Python's values, the gradients of its differences, and the same bits on both back ends."""

import os

import numpy as np
import pytest
import scipy.linalg
import scipy.special
from numpy.testing import assert_allclose, assert_array_equal
from recursions import assert_as_in_python, assert_gradient, data

import fastest as fe
from fastest.kernels.base.recent import Recent
from fastest.kernels.graph.function import while_loop
from fastest.kernels.graph.node import Graph
from fastest.kernels.scan import scan
from fastest.kernels.scan.gradient import TOTAL, Gradient, by
from fastest.kernels.scan.recurrence import Recurrence
from fastest.recursive import engine
from fastest.recursive.compiled import StepGraph

# The forms of a number s, a vector v, a matrix M, a complex number z and a mask b. Only g may be NaN: it is y.
FORMS = {
    "s": [
        *("{s} + {s}", "{s} - 0.3", "{s} * {s}", "{s} / (1.5 + {s} ** 2)", "np.sin({s})", "np.exp(-{s} ** 2)"),
        *("np.log1p({s} ** 2)", "np.arctan2({s}, 2.0)", "np.hypot({s}, 0.7)", "(1.1 + np.cos({s})) ** np.tanh({s})"),
        *("sp.erf({s})", "sp.expit({s})", "sp.gammaln(1 + {s} ** 2)", "sp.logsumexp({v})", "np.maximum({s}, 0.123)"),
        *("np.where({b}, {s}, {s})", "({s} if t % 2 else {s})", "np.nan_to_num({g} * {s})", "np.fmin({g}, {s})"),
        *("np.where(np.isnan(y[0]), {s}, y[0] * {s})", "np.where(y[1] > 0, np.log(y[1]) * {s}, 0.5)"),
        *("{v} @ {v} / n", "{v}[t % n]", "{v}.max()", "np.trace({M}) / n", "np.linalg.slogdet(spd({M}))[1] / n"),
        *("np.nansum(y * {s})", "({z}).imag", "abs({z} + 3)", "fe.steps.linearize(lambda a: np.sin(a * {s}), {s})[1]"),
    ],
    "v": [
        *("({v} * {s})", "({v} + {v})", "np.tanh({v})", "({M} @ {v} / n)", "np.roll({v}, 1)", "np.diag({M})"),
        *("np.linalg.solve({M} + 4 * n * np.eye(n)[::-1], {v})", "sl.cho_solve(sl.cho_factor(spd({M})), {v})"),
        *("np.where({v} > 0.123, {v}, {s})", "np.append({s}, {v}[1:])", "np.sort({v})", "np.clip({v}, -0.71, 0.73)"),
        "fe.steps.update({v}, spd({M}), y, {M}[:2], 1.0).x",
    ],
    "M": [
        *("({M} @ {M} / n)", "{M}.T", "({M} * {s})", "({M} - {M})", "np.outer({v}, {v})", "np.diag({v})"),
        *("np.linalg.cholesky(spd({M}))", "np.triu({M})", "np.sin({M})", "np.where({b}, {M}, {M})"),
    ],
    "z": ["({z} * {z})", "({s} + 1j * {s})", "np.exp(1j * {s})", "np.conj({z})", "({z} / (2 + abs({z}) ** 2 + 1j))"],
    "b": ["({s} > 0.123)", "(~{b})", "({b} & {b})", "({g} < 0.2)", "np.isnan({g})"],
    "g": ["y[0]", "(y[1] * {s})", "last"],
}
LEAVES = {"s": ["s", "a", "c", "u[0]"], "v": ["v", "w"], "M": ["M", "A"], "z": ["z"], "b": ["b"], "g": ["y[0]", "last"]}
PROGRAMS = int(os.environ.get("FASTEST_PROGRAMS", "10"))


def random_step(rng, n):
    names = {kind: list(leaves) for kind, leaves in LEAVES.items()}

    def expression(kind, depth):
        if not depth:
            return rng.choice(names[kind])
        head, *parts = rng.choice(FORMS[kind]).split("{")
        return "(" + head + "".join(expression(part[0], rng.integers(depth)) + part[2:] for part in parts) + ")"

    lines = ["s, v, M, z, b, last = state"]
    for i, kind in enumerate(rng.choice(list("ssssvvMzbg"), 10)):
        lines.append(f"{kind}{i} = {expression(kind, 2)}")
        names[kind] += [f"{kind}{i}"] * 2
    s, v, M, z, b, g = (expression(kind, 1) for kind in "svMzbg")
    lines.append(f"state = np.sin({s}), np.sin({v}), np.sin({M}), {z} / (1 + abs({z}) ** 2), np.bool_({b}), {g}")
    lines.append(
        f"return state, dict(mean={expression('v', 1)}, loglik={' + '.join(sorted(set(names['s'])))} + v @ M @ w)"
    )
    space = {
        "np": np,
        "fe": fe,
        "sp": scipy.special,
        "sl": scipy.linalg,
        "n": n,
        "spd": lambda M: M @ M.T + np.eye(len(M)),
    }
    exec(source := "\n    ".join(["def step(state, y, t, u, a, c, w, A):", *lines]), space)
    print(source)
    return space["step"]


@pytest.fixture
def on_both_back_ends(monkeypatch):
    def results(function):
        for most in (0, 15_000):
            monkeypatch.setattr(scan, "MOST_UNROLLED", most)
            monkeypatch.setattr(scan, "EAGERNESS", 1e12)
            monkeypatch.setattr(StepGraph, "_made", Recent(4))
            monkeypatch.setattr(engine, "_traces", Recent(4))
            yield function()

    return results


@pytest.mark.parametrize("seed", range(PROGRAMS))
def test_a_random_step(seed, on_both_back_ends):
    rng, n = np.random.default_rng(seed), 13 if seed % 10 == 9 else 2 + seed % 2
    start = 0.3, data(n, seed=1), data(n, n, seed=2), 0.2 + 0.4j, True, 0.6
    own = {"a": fe.per_trajectory([0.4, -0.8]), "c": fe.per_step(data(5, seed=3))}
    model = fe.Recursion(random_step(rng, n), start, 2, own | {"w": data(n, seed=4), "A": data(n, n, seed=5)})
    y, u = data(2, 5, 2, gaps=0.25, seed=rng), data(2, 5, 1, seed=rng)

    def everything():
        loglik, gradient = model.loglik_gradient(y, u)
        return np.concatenate([loglik, *map(np.ravel, gradient.values())])

    assert_as_in_python(model, y, u, rtol=1e-9, atol=1e-11)
    assert_gradient(model, y, u, rtol=1e-5, step=1e-6)
    if n < 13:
        assert_array_equal(*on_both_back_ends(everything))


def test_a_loop_that_each_lane_leaves_in_its_own_time(on_both_back_ends):
    """Heron's square root of a + y², summed over the steps."""
    a, y = Graph().inputs(2)

    def heron(values):
        root = 0.5 * (values[1] + (a + y * y) / values[1])
        return [abs(root - values[1]) > 1e-12 * root, root]

    recurrence = Recurrence({"a": [a]}, {"y": [y]}, [], [], [], {"term": [while_loop([1.0, 1.0], heron)[1]]}, {})
    tables = {"a": np.geomspace(1e-3, 1e9, 11)[:, None], "y": data(11, 4, 1)}

    def found():
        results = {TOTAL: np.empty((11, 1)), by("a"): np.empty((11, 1))}
        Gradient(recurrence, "term", ["a"], [])(11, 4, tables | results)
        return np.hstack(list(results.values()))

    batched, unrolled = on_both_back_ends(found)
    roots = np.sqrt(tables["a"] + tables["y"][..., 0] ** 2)
    assert_allclose(batched, np.column_stack([roots.sum(axis=1), (0.5 / roots).sum(axis=1)]), rtol=1e-13)
    assert_array_equal(unrolled, batched)
