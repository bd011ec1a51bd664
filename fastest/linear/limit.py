"""The limits of a batch of Riccati recursions, by doubling until each has settled."""

from collections.abc import Iterable

import numpy as np

from fastest.kernels.base import threads
from fastest.kernels.base.path import FEW, Path, mapped, select
from fastest.kernels.linear.doubling import Settling, double_steps
from fastest.kernels.linear.form import Form
from fastest.linear import system

DOUBLINGS = 44  # a loop that outlasts 2⁴⁴ steps is on the unit circle, but for rounding
LONG = 24  # a small change over fewer says little, unless the loop has died out
ROUNDS = (DOUBLINGS,) * 8
BLOCK = 256


def _round(form: Form, doublings: int, P: np.ndarray, path: Path, cost: float) -> np.ndarray:
    masks = np.empty((2, len(P), 1, 1, 1))

    def work(rows: slice) -> None:
        path.run(double_steps, select(form, rows), doublings, P[rows], Settling(*masks[:, rows]))

    threads.spread(work, len(P), len(P) * cost, width=path.width, most=BLOCK)
    return masks.reshape(2, -1) != 0


def limit(form: Form, start: np.ndarray, rounds: Iterable[int] = ROUNDS) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Where a constant recursion leads from each `start`, (count, 1, n, n), with the masks of a `Settling`."""
    P, count, size = start.copy(), len(start), max(form.C.shape[-2:])
    form = mapped(lambda a: np.ascontiguousarray(np.broadcast_to(a, (count, 1, *a.shape[-2:]))), form)
    unrolled = count > FEW and 2 * size <= system.UNROLLED_PLAN  # a doubling is several steps' worth of code
    path, cost = Path(unrolled, not unrolled), 10 * size**3 + (0 if unrolled else 1e5)
    verdict, rows = np.zeros((2, count), bool), np.arange(count)
    for doublings in rounds:
        part = P[rows]
        verdict[:, rows] = _round(form if len(rows) == count else select(form, rows), doublings, part, path, cost)
        P[rows] = part
        verdict[0] &= verdict[1] | (doublings >= LONG)
        rows = rows[~verdict[0, rows] & np.isfinite(part).all(axis=(1, 2, 3))]
        if not len(rows):
            break
    return P, verdict[0] & np.isfinite(P).all(axis=(1, 2, 3)), verdict[1]
