"""The likelihood of one short series. An optimiser asks for thousands, and each is mostly Python."""

import math
from collections.abc import Callable

import numpy as np

from fastest.kernels.base import threads
from fastest.kernels.base.matrix import IDENTITY, ZERO
from fastest.kernels.base.path import Path
from fastest.kernels.base.vectors import ONE_LANE
from fastest.kernels.linear import riccati
from fastest.kernels.linear.direct import filter_directly
from fastest.kernels.sequential.forward import forward_pass
from fastest.kernels.sequential.workspace import REBASED, FilterState, Results
from fastest.linear.sequential import ANY_SIZE, NONE, lowered
from fastest.linear.system import System

SHORT = 10_000  # steps; a longer call must leave its caller free to see Ctrl-C
SEQUENTIAL = (
    1 << 20
)  # likewise, the steps times the squared size; it counts as 32 for a small model, whose plan settles
_sequential_kernel: list[Callable[..., int]] = []
_kernels: dict[object, tuple[Callable[..., bool], np.ndarray]] = {}


def _by_sequential_filter(system: System, y: np.ndarray, total: np.ndarray) -> bool:
    n, size = system.states, max(system.states + system.sensors, 32)
    if system.form.L is not IDENTITY or y.shape[1] * size**2 > SEQUENTIAL:
        return False
    model, start, task = lowered(system, system.x0, 1)
    end = FilterState(np.empty((1, n, 1)), np.empty((1, n, n)), np.empty((1, n, 1)), NONE, NONE)
    args = ONE_LANE, True, None, model, (y, y), start, end, np.zeros((1, 2), np.intp), task, Results(NONE, NONE, total)
    if not _sequential_kernel:
        _sequential_kernel.append(ANY_SIZE.bind(forward_pass, *args))
    total.fill(0.0)
    return not threads.call(_sequential_kernel[0], *args) & ~REBASED and math.isfinite(total.item() + end.x.item(0))


def loglik(system: System, y: np.ndarray, total: np.ndarray) -> bool:
    """Write it to `total`. Returns False if the series needs the care of a job."""
    form, c, d, x0, start, diffuse, _ = system
    if not 0 < y.shape[1] <= SHORT:
        return False
    if diffuse is not None:
        return _by_sequential_filter(system, y, total)
    rule, last = riccati.standard if start.X is ZERO else riccati.robust, np.empty(x0.shape)
    key = rule, form.C.shape[-2:], system.targets, *map(type, form)  # cheaper than a look at every table
    if (found := _kernels.get(key)) is None:
        if system.is_large:
            return _by_sequential_filter(system, y, total)
        mean = np.empty((1, 0, system.targets, 1))
        entry = Path(False).bind(filter_directly, rule, form, c, d, x0, start, y, last, mean, total, None)
        found = _kernels[key] = entry, mean
    is_done = threads.call(found[0], rule, form, c, d, x0, start, y, last, found[1], total, None)
    return is_done and math.isfinite(total.item() + last.item(0))
