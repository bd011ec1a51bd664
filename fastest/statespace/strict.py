"""The proper counterpart of a complex state-space model."""

import numpy as np

from fastest.core.complexes import proper_part, raise_map, rotation
from fastest.core.model import engine_of
from fastest.core.parameters import block, diagonal_blocks
from fastest.core.pickles import stored
from fastest.kernels.base.matrix import ZERO
from fastest.kernels.base.path import mapped
from fastest.kernels.linear.form import Form, Uncertainty
from fastest.linear.model import LinearModel
from fastest.linear.strict import ProperEngine, StrictlyLinear
from fastest.linear.system import System
from fastest.statespace.engine import StateSpaceEngine


def _twice(column: np.ndarray) -> np.ndarray:
    return block([[column], [column]])


def _without_pseudo(system: System) -> System:
    """Where nothing acts on the conjugate, the processes are proper if the noises and the prior are."""
    form, start = system.form, system.start._replace(P=proper_part(system.start.P))
    if start.R is not ZERO:
        R = np.sqrt(proper_part(start.R**2))  # it is diagonal
        start = start._replace(R=R, unseen=np.sign(R))
    Q, D, W = map(proper_part, (form.Q, form.D, form.W))
    return system._replace(form=form._replace(Q=Q, D=D, W=W), start=start)


def _doubled(system: System) -> System:
    """Otherwise take two independent copies a and b of the model: (a + j b)/√2 is proper.

    The state is that and (a - j b)/√2.
    """
    form, start, identity = system.form, system.start, np.eye(system.states)
    J, Jy = rotation(system.states), rotation(system.sensors)
    O = np.block([[identity, J], [identity, -J]])  # √2 times an orthogonal matrix

    def turned(A: np.ndarray) -> np.ndarray:
        return O @ diagonal_blocks([A, A]) @ O.T / 2

    C, W = block([[form.C, Jy @ form.C]]) @ O.T / 2, O @ block([[form.W], [form.W @ Jy.T]]) / 2
    P, X = mapped(turned, (start.P, start.X))
    R, unseen = mapped(lambda A: diagonal_blocks([A, A]), (start.R, start.unseen))
    start = Uncertainty(P, X, R if R is ZERO else O @ R / np.sqrt(2), unseen)
    form = Form(turned(form.F), C, turned(form.Q), proper_part(form.D), W)
    return System(form, _twice(system.c), system.d, _twice(system.x0), start)


@stored("strict state space")
class StrictStateSpace(StrictlyLinear):
    def __init__(self, model: LinearModel) -> None:
        super().__init__(model)
        widely = engine_of(model)
        assert isinstance(widely, StateSpaceEngine)
        doubles = raise_map(widely.whole.form.F)[1].any() or raise_map(widely.whole.form.C)[1].any()
        self._engine = engine = ProperEngine(widely, _doubled if doubles else _without_pseudo)
        if doubles:
            engine.sizes, engine.B = widely.sizes._replace(n=2 * widely.sizes.n, scalar=False), mapped(_twice, widely.B)
