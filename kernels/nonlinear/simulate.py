"""Drawing from a nonlinear model, given standard normals.

A differential equation is drawn in parts of each interval. Over one part the state is Gaussian, with the mean and
the covariance of the equation linearised about its noise-free path. That is exact for a linear equation.
"""

from fastest.kernels.base.algebra import algebra, anywhere
from fastest.kernels.base.aliases import Flag, Table, Tables
from fastest.kernels.base.jit import jit
from fastest.kernels.base.matrix import ZERO, Matrix
from fastest.kernels.base.table import groups
from fastest.kernels.base.threads import halted
from fastest.kernels.graph.node import Entry
from fastest.kernels.nonlinear.belief import Belief
from fastest.kernels.nonlinear.circle import wrapped
from fastest.kernels.nonlinear.integrate import Flow
from fastest.kernels.nonlinear.setting import Setting
from fastest.kernels.nonlinear.sigma import cholesky
from fastest.kernels.nonlinear.sweep import attempt, depart


@algebra
def _part(now: Setting, index: Entry, count: Entry) -> Setting:
    if now.span is ZERO:
        return now
    return now._replace(t=now.t + now.span * index / count, span=now.span / count)


@algebra
def _drawn(now: Setting, belief: Belief, normal: Matrix) -> Belief:
    """P stays, as a scale for the integrator's errors."""
    x = belief.x + cholesky(belief.P)[0] @ normal
    return belief.holding(wrapped(x, now.circles.states), belief.P).checked()


@algebra
def _moved(now: Setting, belief: Belief, flow: Flow) -> Belief:
    belief, line, _ = now.arrive(belief, flow)
    return belief.holding(line.value, line.noise)


@algebra
def _observed(now: Setting, belief: Belief, normal: Matrix) -> tuple[Belief, Matrix, Matrix]:
    belief, line = now.emit(belief)
    y = wrapped(line.value + cholesky(line.noise)[0] @ normal, now.circles.sensors)
    belief = belief.checked(y)
    return belief, belief.shown(belief.x), belief.shown(y)


@jit
def simulate(
    setting: Tables[Setting], w: Table, v: Table, moves: int, beliefs: Tables[Belief], out: Table, halt: Flag
) -> None:
    """Go on from `beliefs`, the laws of the first states. `w` has a row for each part of each step."""
    signal, observations = out
    parts = len(w) // len(v)
    for g in range(groups(signal)):
        belief = beliefs[g, 0]
        for k in range(len(v)):
            for j in range(parts if k < moves else 1):
                belief = _drawn(setting[g, k], belief, w[g, k * parts + j])
                if j == 0:
                    belief, signal[g, k], observations[g, k] = _observed(setting[g, k], belief, v[g, k])
                if k < moves:
                    now = _part(setting[g, k], float(j), float(parts))
                    flow = depart(now, belief)
                    while anywhere(flow.active) and not halted(halt):
                        flow = attempt(now, belief, flow)
                    belief = _moved(now, belief, flow)
            if halted(halt):
                return
        beliefs[g, 0] = belief
