"""Masks, and arrays that are changed in place: a step that uses them is compiled, and gives what it does in Python."""

import textwrap
import warnings

import numpy as np
import pytest
from recursions import assert_as_in_python, data

import fastest as fe

H, TABLE = data(3, 2), {0: 1.5, 2: -4.0}
# Each is the body of a function of the vectors e, which is whole, and y, which has gaps. It leaves its result in w.
COMPILED = [
    "w = np.ones(3); big = abs(e) > 1; w[big] = 1.3 / abs(e[big])",
    "w = np.ones_like(e); w[e < 0] *= -e[e < 0]; w[e > 1] += 2",
    "w = e.copy(); seen = ~np.isnan(y); w[seen] = y[seen] - e[seen]; w[~seen] = 0",
    "w = np.outer(e, e); w[np.isnan(y)] = 0; w[:, e > 0] *= 2",
    "w = np.outer(e, e); w[w < 0] = np.sqrt(-w[w < 0])",
    "seen = np.isfinite(y); w = np.sum(y[seen] ** 2) + y[seen].sum() + seen.sum()",
    "seen = np.isfinite(y); w = y[seen].mean() if seen.any() else 0.0",
    "seen = np.isfinite(y); w = H[seen].T @ y[seen]",
    "seen = np.isfinite(y); w = len(y[seen]) + y[seen] @ e[seen]",
    "s = np.isfinite(y); w = np.linalg.solve(H[s] @ H[s].T + np.eye(3)[np.ix_(s, s)], y[s]) @ H[s]",
    "s = np.isfinite(y); C = (np.outer(e, e) + np.eye(3))[s][:, s]; w = np.linalg.slogdet(C)[1] + np.linalg.det(C)",
    "s = np.isfinite(y); C = (np.outer(e, e) + np.eye(3))[s][:, s]; w = y[s] @ np.linalg.inv(C) @ y[s]",
    "s = np.isfinite(y); C = (np.outer(e, e) + np.eye(3))[s][:, s]; w = np.linalg.cholesky(C).sum()",
    "at = np.flatnonzero(e > 0); w = np.zeros(3); w[at] = e[at]",
    "w = e.copy(); w[np.where(e > 0)] = 1",
    "w = e.copy(); w[np.argmax(e)] = 0",
    "w = np.zeros(3); w[t % 3] = e[(t + 1) % 3] + e[-1 - t % 2]",
    "w = np.outer(e, y); w[t % 3, int(e[0] > 0)] += 1; w[:, t % 2] = e; w[-1 - t % 3] = w[t % 2]",
    "w = H[t % 3] * np.array([2.0, 3.0])[t % 2]",
    "w = H.copy(); w[0, 1] = e[0]; w[1] *= e[1]",
    "w = H @ H.T; w += np.outer(e, e); w[np.isnan(y)] = 0",
    "w = np.sum(y, where=~np.isnan(y)) + np.std(e, dtype=float) + np.angle(e + 1j, deg=True)",
    "import copy; w = copy.deepcopy(e) + copy.copy(e[0])[None] + e[1].reshape(1, 1) + e[2][..., None]",
    "try: w = e[t - 4]\nexcept IndexError: w = 7.0",
    "w = np.argmax(y), y.argmin(), np.argmax(e > 0)",
    "w = np.select([e < -1, e < 1], [-e, e**2], 7.0)",
    "w = np.nansum(y) + np.nanmean(np.append(y, 1)) + np.nanmax(np.append(y, 0)) + np.nanmin(np.append(y, 0))",
    "w = np.sort(np.append(e, y)), np.append(np.isclose(e, y, atol=1), e)",
    "w = np.empty(3); w.fill(0)\nif e[0] > 2: w[1] = 0.5",
    "w = e.copy(); w.fill(0)\nif e[0] > 2: w[1] = 0.5",
    "w = np.outer(e, e); w.flat = 0\nif e[0] > 2: w[1] = 0.5",
    "w = np.outer(e, e); w.flat[::4] = 1\nif e[0] > 2: w[0] = 0.5",
    "w = e.copy(); w.put(0, 1)\nif e[0] > 2: w[0] = 0.5",
    "w = e.copy(); np.putmask(w, w > 2, 0.0)",
    "w = e.copy(); np.place(w, w > 2, [0.0])",
    "w = e.copy(); np.copyto(w, y, where=y > 2)",
    "w = np.outer(e, e); np.fill_diagonal(w, y[0])",
    "w = e.copy(); np.clip(w, -2, 2, out=w)",
    "w = e.copy(); np.cumsum(e, out=w)",
    "w = e.copy(); np.dot(np.outer(e, e), e, out=w)",
    "w = np.outer(e, e); w @= w",
    "w = y.copy(); np.nan_to_num(w, copy=False)",
    "w = np.append(e, y); w.sort()",
    "w = e.copy(); view = w[1:]; view *= 2; w[::-1][0] = 5; w.reshape(3, 1)[0] += 1",
    "w = e.copy(); w[1:] = w[:-1]; w[1:] += w[:-1]",
    "w = e.copy(); w.real[e > 2] = 0",
    "w = e.copy(); np.asarray(w)[0] = 1; np.ravel(w)[1] = 2; np.atleast_2d(w)[0, 2] = 3",
]
IN_PYTHON = [
    "w = e + 0j\nif e[0] > 2: w.real[0] = 2",
    "w = np.outer(e, e); row = w[t % 3]\nif e[0] > 2: row[0] = 2",
    "try: w = TABLE[t] * e\nexcept Exception: w = e",
    "w = np.real_if_close(e + 0j)",
    "SCRATCH[1:] = SCRATCH[:-1]; SCRATCH[0] = e[0]; w = SCRATCH[1] * (t > 0)",
    "w = TABLE.get(t, 1.0) * e",
    "try: w = [1.0, 2.0][t] * e\nexcept Exception: w = e",
    "w = e.copy(); np.add.at(w, [0, 0], 1.0)",
    "w = e.astype(np.float32).astype(float)",
    "w = np.linalg.eigvalsh(np.outer(e, e) + np.eye(3))",
    "w = e.copy()\nwhile w @ w > 1: w /= 2",
    "w = e * len(str(t * 3))",
    "w = e * len(f'{t * 3}')",
]


def recursion(body):
    source = (
        f"def step(state, y, t, u):\n    e = u\n{textwrap.indent(body, '    ')}\n    return state, dict(w=np.array(w))"
    )
    exec(source, space := {"np": np, "H": H, "TABLE": TABLE, "SCRATCH": np.zeros(2)})
    return fe.Recursion(space["step"], (), 3)


Y, E = 2 * data(8, 6, 3, gaps=0.3), 2 * data(8, 6, 3, seed=1)
Y[:, -1], E[0] = 1.0, E[0] / 9  # the rare branches are not met in the first trajectory


@pytest.mark.parametrize("body", COMPILED)
def test_it_is_compiled(body):
    assert_as_in_python(recursion(body), Y, E)


@pytest.mark.parametrize("body", IN_PYTHON)
def test_it_runs_in_python_with_one_warning(body):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert_as_in_python(recursion(body), Y, E)
    assert ["step cannot be compiled" in str(warning.message) for warning in caught] == [True]
