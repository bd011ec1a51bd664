"""The likelihoods of many series of a large, sparse model, each with its own numbers or gaps.

The filter that a fit uses keeps only half of P, and takes a diffuse start on the lanes, so it is two to four times as
quick as the linear engine. It takes less care of rounding, but it reports where that may matter.
"""

import numpy as np

from fastest.kernels.base.path import FEW, step_count
from fastest.kernels.gradient.likelihood import COLLAPSED, EXACT, HIDDEN, LOGLIK, SHRINKAGE
from fastest.linear.driver import typical
from fastest.linear.system import System, tables
from fastest.statespace.differentiator import differentiate, kernel_config
from fastest.statespace.slots import MARKS, NAMES, VAGUE, Prior, Slots, used_slots

HARMLESS = 1e-4  # an innovation's variance that is this share of an earlier one has lost four digits


def suits(system: System, y: np.ndarray) -> bool:
    F = system.form.F
    if len(y) <= FEW or not (system.is_large and y.shape[1]) or system.sensors > system.states:
        return False
    is_constant = all(step_count(table) == 1 for table in tables((*system.form, system.c, system.d)))
    return is_constant and 4 * np.count_nonzero(F) < F.size and (not system.shares_plan or typical(y) is None)


def loglik(system: System, y: np.ndarray, out: np.ndarray) -> np.ndarray:
    """Write them to the table `out`. Returns the trajectories that need more care."""
    form, n, m, steps = system.form, system.states, system.sensors, y.shape[1]
    marks = np.zeros((1, n, 1)) if system.diffuse is None else system.diffuse.sum(axis=-1, keepdims=True)
    inputs = np.zeros((1, n, 0)), np.zeros((1, m, 0))
    given = form.F, form.C, form.Q, form.D, form.W, *inputs, system.x0, system.start.P, system.c, system.d, marks
    slots = Slots(named := dict(zip((*NAMES, MARKS, VAGUE), (*given, np.zeros((1, n, 1))), strict=True)), steps)
    shared, own_slots, own = slots.row(named)
    used = used_slots(shared, own_slots, own)
    sparsity = slots.sparsity_pattern(shared, own_slots[used[own_slots]], used, np.arange(0), Prior())
    if not (config := kernel_config(sparsity, len(y), steps)).wide:
        return np.arange(len(y))
    found = differentiate(sparsity, own.compress(used[own_slots], axis=1), y, None, config)
    out[:, 0, 0, 0] = found[:, LOGLIK]
    is_sound = np.isfinite(found[:, LOGLIK]) & (found[:, SHRINKAGE] >= HARMLESS) & (found[:, COLLAPSED] < steps - 1)
    return np.flatnonzero(~is_sound | found[:, [EXACT, HIDDEN]].any(axis=1))
