"""The proper counterpart of a state-space model of complex numbers or of quaternions."""

import functools
from collections.abc import Sequence

import numpy as np

from fastest.core.model import engine_of
from fastest.core.parameters import block, diagonal_blocks
from fastest.core.pickles import stored
from fastest.core.symmetry import UNITS, Unit
from fastest.kernels.base.path import mapped
from fastest.kernels.linear.form import Form
from fastest.linear.model import LinearModel
from fastest.linear.strict import ProperEngine, StrictlyLinear
from fastest.linear.system import System
from fastest.statespace.engine import StateSpaceEngine
from fastest.statespace.prior import columns_of


def _repeated(column: np.ndarray, copies: int = 2) -> np.ndarray:
    return block([[column]] * copies)


def _averaged(system: System, unit: Unit) -> System:
    """Where F and C commute with the unit, the processes are proper if the noises and the prior are."""
    form, start = system.form, system.start._replace(P=unit.averaged(system.start.P))
    if (X := system.diffuse) is not None:  # its covariance is diagonal
        X = columns_of(np.diagonal(unit.averaged(X @ X.mT), axis1=-2, axis2=-1))
    Q, D, W = map(unit.averaged, (form.Q, form.D, form.W))
    return system._replace(form=form._replace(Q=Q, D=D, W=W), start=start, diffuse=X)


def _doubled(system: System, unit: Unit) -> System:
    """Otherwise take two independent copies a and b of the model: (a + J b)/√2 is proper.

    The state is that and (a - J b)/√2.
    """
    form, start, identity = system.form, system.start, np.eye(system.states)
    J, Jy = unit.matrix(system.states), unit.matrix(system.sensors)
    O = np.block([[identity, J], [identity, -J]])  # √2 times an orthogonal matrix

    def turned(A: np.ndarray) -> np.ndarray:
        return O @ diagonal_blocks([A, A]) @ O.T / 2

    C, W = block([[form.C, Jy @ form.C]]) @ O.T / 2, O @ block([[form.W], [form.W @ Jy.T]]) / 2
    X = mapped(lambda X: O @ diagonal_blocks([X, X]) / np.sqrt(2), system.diffuse)
    form = Form(turned(form.F), C, turned(form.Q), unit.averaged(form.D), W)
    return System(form, _repeated(system.c), system.d, _repeated(system.x0), mapped(turned, start), X)


def _proper(commuting: Sequence[Unit], others: Sequence[Unit], system: System) -> System:
    return functools.reduce(_doubled, others, functools.reduce(_averaged, commuting, system))


@stored("strict state space")
class StrictStateSpace(StrictlyLinear):
    def __init__(self, model: LinearModel, kind: str | None = None) -> None:
        super().__init__(model, kind)
        widely = engine_of(model)
        assert isinstance(widely, StateSpaceEngine)
        form = widely.whole.form
        commuting = [unit for unit in UNITS[kind] if unit.commutes(form.F) and unit.commutes(form.C)]
        others = [unit for unit in UNITS[kind] if unit not in commuting]
        self._engine = engine = ProperEngine(widely, functools.partial(_proper, commuting, others))
        if others:
            copies = 2 ** len(others)
            engine.sizes = widely.sizes._replace(n=copies * widely.sizes.n, scalar=False)
            engine.B = mapped(functools.partial(_repeated, copies=copies), widely.B)
