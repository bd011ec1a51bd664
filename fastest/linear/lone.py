"""The likelihood of one short series of a small model. An optimiser asks for thousands, and each is mostly Python."""

import math
from collections.abc import Callable

import numpy as np

from fastest.kernels.base import threads
from fastest.kernels.base.matrix import ZERO
from fastest.kernels.base.path import Path
from fastest.kernels.linear import riccati
from fastest.kernels.linear.direct import filter_directly
from fastest.linear.system import System

SHORT = 10_000  # steps; a longer call must leave its caller free to see Ctrl-C
_kernels: dict[object, tuple[Callable[..., bool], np.ndarray]] = {}


def loglik(system: System, y: np.ndarray, total: np.ndarray) -> bool:
    """Write it to `total`. Returns False if the series needs the care of a job."""
    form, c, d, x0, start, diffuse, _ = system
    if diffuse is not None or not 0 < y.shape[1] <= SHORT:
        return False
    rule, last = riccati.quick if start.X is ZERO else riccati.careful, np.empty(x0.shape)
    key = rule, form.C.shape[-2:], system.targets, *map(type, form)  # cheaper than a look at every table
    if (found := _kernels.get(key)) is None:
        if system.is_large:
            return False
        mean = np.empty((1, 0, system.targets, 1))
        entry = Path(False).bind(filter_directly, rule, form, c, d, x0, start, y, last, mean, total, None)
        found = _kernels[key] = entry, mean
    is_done = threads.call(found[0], rule, form, c, d, x0, start, y, last, found[1], total, None)
    return is_done and math.isfinite(total.item() + last.item(0))
