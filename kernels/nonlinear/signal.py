"""A signal known by its covariance and seen through a function: y = h(z, t) + noise.

The general form holds the signal and the noise as if the gain were zero. Each step then applies the gain
g = ∂h/∂z at the prediction. The update also moves the state, so a sweep has no transitions.
"""

from typing import NamedTuple

from fastest.kernels.base.algebra import algebra
from fastest.kernels.base.aliases import Flag, Table, Tables
from fastest.kernels.base.jit import jit
from fastest.kernels.base.matrix import ZERO, Matrix, filled
from fastest.kernels.base.static import Static
from fastest.kernels.base.table import groups
from fastest.kernels.base.threads import halted
from fastest.kernels.linear.form import Form
from fastest.kernels.nonlinear.belief import Belief, Line
from fastest.kernels.nonlinear.circle import FLAT, Circles
from fastest.kernels.nonlinear.program import ModelFunction
from fastest.kernels.nonlinear.setting import TANGENT, Jump, Setting, hidden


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


class Observed(NamedTuple):
    """It answers the kernels as a `Setting` does."""

    form: Form
    h: ModelFunction
    t: Matrix
    mirror: Mirror = ZERO
    method: Static = TANGENT
    circles: Circles = FLAT

    @property
    def effort(self) -> int:
        return 2

    def behind(self, steps: int) -> int:
        return 0

    def moves(self, steps: int) -> int:
        return 0

    def recorded(self, C: Matrix, transcript: Table) -> Form:
        return self.form._replace(C=C)

    def sensor(self, belief: Belief, seen: Matrix = None) -> tuple[Belief, Form, Matrix]:
        _, C, _, D, W, L, Z, E, U = self.form
        z = L @ belief.x
        value, slope = self.h.tangent(z, self.t, ZERO)
        g = slope = slope if seen is None else hidden(slope, seen)
        if self.mirror is ZERO:
            cross = E + Z @ g.T
            form = self.form._replace(C=C + g @ L, W=W + U @ g.T, E=cross, D=D + g @ cross + (g @ E).T)
            return belief, form, value + C @ belief.x
        other = self.mirror
        g = 0.5 * (slope + other.Jy @ slope @ other.Jz.T)
        rest = slope - g
        cross, other_cross = E + Z @ g.T + other.Z @ rest.T, other.E + other.Z @ g.T + Z @ rest.T
        D = D + g @ cross + rest @ other_cross + (g @ E + rest @ other.E).T
        form = self.form._replace(C=C + g @ L + rest @ other.L, W=W + U @ g.T + other.U @ rest.T, E=cross, D=D)
        return belief, form, value + C @ belief.x + rest @ (other.L @ belief.x - z)

    def target(self, belief: Belief) -> Line:
        return Line(self.form.L @ belief.x, self.form.L, self.form.Z)

    def depart(self, belief: Belief) -> Jump:
        return Jump()

    def attempt(self, belief: Belief, flow: Jump) -> Jump:
        return flow

    def arrive(self, belief: Belief, flow: Jump) -> tuple[Belief, Line, Matrix]:
        return belief, Line(self.form.F @ belief.x, self.form.F, filled(belief.P, 0.0)), ZERO


@algebra
def _sensed(now: Observed, z: Matrix, noise: Matrix) -> Matrix:
    return noise + now.h.values(z, now.t, ZERO)


@jit
def add_signal(setting: Tables[Setting], z: Table, y: Table, halt: Flag) -> None:
    """Add h(z, t) to the noise in `y`."""
    for g in range(groups(z)):
        for k in range(len(z)):
            y[g, k] = _sensed(setting[g, k], z[g, k], y[g, k])
            if halted(halt):
                return
