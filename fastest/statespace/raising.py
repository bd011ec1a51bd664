"""From real tables back to the arguments of a `StateSpace`."""

from typing import Any

import numpy as np

from fastest.core import complexes
from fastest.core.arguments import Arguments
from fastest.core.errors import EstimationError
from fastest.core.parameters import with_steps, wrapped
from fastest.core.sizes import Sizes
from fastest.core.spectrum import root
from fastest.kernels.base.matrix import ZERO
from fastest.kernels.base.path import step_count, window
from fastest.kernels.linear.apply import affine
from fastest.kernels.linear.form import Form
from fastest.kernels.linear.project import project
from fastest.kernels.linear.riccati import Uncertainty
from fastest.linear.planner import Planner, Wants
from fastest.linear.system import System


def arguments(system: System, sizes: Sizes) -> Arguments:
    """The arguments that lower to a system without S, whose F and Q are given by step."""
    form, scalar, one = system.form, sizes.scalar, sizes.scalar and sizes.m == 1
    found: Arguments = {}
    matrices = {"F": (form.F, scalar), "H": (form.C, one), "Q": (form.Q, scalar), "R": (form.D, one)}
    for name, (table, number) in {**matrices, "P0": (system.start.P, scalar)}.items():
        by_step, is_map = name in "FQ" or step_count(table) > 1, name in "FH"
        parts = (complexes.raise_map if is_map else complexes.raise_cov)(table) if sizes.is_complex else (table,)
        for suffix, part in zip(("", "_conj" if is_map else "_pseudo"), parts, strict=False):
            found[name + suffix] = wrapped(part, number, by_step=by_step)
    for name, table, number in (
        ("x0", system.x0, scalar),
        ("state_offset", system.c, scalar),
        ("obs_offset", system.d, one),
    ):
        if table.any():
            values = table[..., ::2, :] + 1j * table[..., 1::2, :] if sizes.is_complex else table
            found[name] = wrapped(values, number, column=True, by_step=step_count(table) > 1)
    return found


def tidied(Q: np.ndarray, like: np.ndarray) -> np.ndarray:
    """A computed covariance without the rounding errors, on the scale of `like`, that would make it indefinite."""
    factor = root(Q, like)
    return factor @ factor.mT


def _irreversible(steps: int) -> EstimationError:
    return EstimationError(
        f"the model cannot be reversed over {steps} steps in float64: a part of the state has too little noise, "
        "and decays below the rounding of the rest"
    )


def reversed_system(system: System, steps: int) -> System:
    """The system whose step k is step `steps` - 1 - k of this one: its backward chain when nothing is seen."""
    planner = Planner.uniform(system._replace(start=Uncertainty(system.start.P)), max(steps - 1, 1), np.nan)

    def plan(planner: Planner) -> tuple[Any, ...]:
        planned = planner.plan(Wants(M=True, smoother_gains=True, predicted=True))
        return planned.states.P, *planner.chain(planned)[:2]

    def full(table: np.ndarray, count: int) -> np.ndarray:
        return np.broadcast_to(with_steps(table, count), (*table.shape[:-3], count, *table.shape[-2:]))

    V, J, Q = planner.run(plan)
    if not (np.isfinite(J).all() and np.isfinite(Q).all()):
        raise _irreversible(steps)
    V, J, Q = full(V, planner.steps + 1), full(J, planner.steps), full(Q, planner.steps)
    F, c, x0 = system.form.F, system.c, system.x0
    lead = np.broadcast_shapes(F.shape[:-3], c.shape[:-3], x0.shape[:-3])
    mean = np.empty((*(lead or (1,)), planner.steps + 1, system.states, 1))
    identity = np.eye(system.states)[None]
    planner.path.run(project, (affine, F, c), (affine, identity, ZERO), x0, planner.steps + 1, mean)
    mean = mean if lead else mean[0]
    offset = mean[..., :-1, :, :] - J @ mean[..., 1:, :, :]

    def backwards(table: np.ndarray, count: int = steps) -> np.ndarray:
        return with_steps(table, count)[..., ::-1, :, :]

    J, Q, offset = (backwards(table, planner.steps) for table in (J, tidied(Q, V[..., :-1, :, :]), offset))
    form = Form(J, backwards(system.form.C), Q, backwards(system.form.D), system.form.W)
    P0, x0 = window((V, mean), steps - 1, steps)
    result = System(form, offset, backwards(system.d), x0, Uncertainty(tidied(P0, P0)))
    planner = Planner.uniform(result, steps - 1, np.nan)
    returned = full(planner.run(lambda planner: planner.plan(Wants(predicted=True))).states.P, steps)
    size = np.sqrt(abs(np.diagonal(V, axis1=-2, axis2=-1))).max(axis=-2, keepdims=True)[..., None]
    if (abs(returned - backwards(V)) > 1e-6 * size * size.mT).any():
        raise _irreversible(steps)
    return result
