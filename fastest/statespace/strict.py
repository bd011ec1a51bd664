"""The proper counterpart of a complex state-space model."""

import numpy as np

from fastest.core.complexes import proper_part, raise_map, rotation
from fastest.core.model import engine_of
from fastest.core.parameters import block, diagonal_blocks
from fastest.core.pickles import stored
from fastest.kernels.base.path import mapped
from fastest.kernels.linear.form import Form
from fastest.linear.model import LinearModel
from fastest.linear.strict import ProperEngine, StrictlyLinear
from fastest.linear.system import System
from fastest.statespace.engine import StateSpaceEngine
from fastest.statespace.prior import columns_of


def _twice(column: np.ndarray) -> np.ndarray:
    return block([[column], [column]])


def _without_pseudo(system: System) -> System:
    """Where nothing acts on the conjugate, the processes are proper if the noises and the prior are."""
    form, start = system.form, system.start._replace(P=proper_part(system.start.P))
    if (X := system.diffuse) is not None:  # its covariance is diagonal
        X = columns_of(np.diagonal(proper_part(X @ X.mT), axis1=-2, axis2=-1))
    Q, D, W = map(proper_part, (form.Q, form.D, form.W))
    return system._replace(form=form._replace(Q=Q, D=D, W=W), start=start, diffuse=X)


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
    X = mapped(lambda X: O @ diagonal_blocks([X, X]) / np.sqrt(2), system.diffuse)
    form = Form(turned(form.F), C, turned(form.Q), proper_part(form.D), W)
    return System(form, _twice(system.c), system.d, _twice(system.x0), mapped(turned, start), X)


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
