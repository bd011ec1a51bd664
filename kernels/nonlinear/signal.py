"""A signal known by its covariance and seen through a function: y = h(z, t) + noise.

The general form holds the signal and the noise as if the gain were zero. Each step then applies the gain
g = ∂h/∂z at the prediction. The update also moves the state, so the filter has no transitions.
"""

from typing import NamedTuple

from fastest.kernels.base.aliases import Table
from fastest.kernels.base.matrix import ZERO, Matrix, filled
from fastest.kernels.base.static import Static
from fastest.kernels.linear.form import Form
from fastest.kernels.nonlinear.angles import NO_ANGLES, AngleMasks
from fastest.kernels.nonlinear.belief import Belief, Linearization
from fastest.kernels.nonlinear.program import ModelFunction
from fastest.kernels.nonlinear.setting import TANGENT
from fastest.kernels.scan.matrices import Outputs
from fastest.kernels.steps.kalman import seen_part


class Mirror(NamedTuple):
    """For strictly linear estimators, z is a + b, where b is an independent copy of a multiplied by j.

    The part of g that acts on conj(z) then sees a - b, whose generators these are.
    """

    L: Matrix
    U: Matrix
    Z: Matrix  # its covariance with z; its own is that of z
    E: Matrix
    Jy: Matrix  # multiplication by j
    Jz: Matrix


def with_gain(form: Form, g: Matrix) -> Form:
    """The model in which g z is added to y."""
    cross = form.E + form.Z @ g.T
    return form._replace(C=form.C + g @ form.L, W=form.W + form.U @ g.T, E=cross, D=form.D + g @ cross + (g @ form.E).T)


class Observed(NamedTuple):
    """It answers the kernels as a `Setting` does."""

    form: Form
    h: ModelFunction
    t: Matrix
    mirror: Mirror = ZERO
    method: Static = TANGENT
    angle_masks: AngleMasks = NO_ANGLES

    def behind(self, steps: int) -> int:
        return 0

    def recorded(self, C: Matrix, linearized: Table) -> Form:
        return self.form._replace(C=C)

    def sensor(self, belief: Belief, seen: Matrix = None) -> tuple[Belief, Form, Matrix]:
        _, C, _, D, W, L, Z, E, U = self.form
        z = L @ belief.x
        value, slope = self.h.tangent(z, self.t, ZERO)
        g = slope = slope if seen is None else seen_part(slope, seen)
        if self.mirror is ZERO:
            return belief, with_gain(self.form, g), value + C @ belief.x
        other = self.mirror
        g = 0.5 * (slope + other.Jy @ slope @ other.Jz.T)
        rest = slope - g
        cross, other_cross = E + Z @ g.T + other.Z @ rest.T, other.E + other.Z @ g.T + Z @ rest.T
        D = D + g @ cross + rest @ other_cross + (g @ E + rest @ other.E).T
        form = self.form._replace(C=C + g @ L + rest @ other.L, W=W + U @ g.T + other.U @ rest.T, E=cross, D=D)
        return belief, form, value + C @ belief.x + rest @ (other.L @ belief.x - z)

    def target(self, belief: Belief) -> Linearization:
        return Linearization(self.form.L @ belief.x, self.form.L, self.form.Z)

    def transition(self, belief: Belief) -> tuple[Belief, Linearization, Matrix]:
        return belief, Linearization(self.form.F @ belief.x, self.form.F, filled(belief.P, 0.0)), ZERO


def observing(now: Observed, datum: tuple[Matrix, Matrix], state: tuple[()]) -> tuple[tuple[()], Outputs]:
    """The step that adds h(z, t) to a noise. The datum holds z and the noise."""
    return state, {"y": lambda: datum[1] + now.h.values(datum[0], now.t, ZERO)}
