"""Drawing from a nonlinear model, given standard normals; and what is computed along such draws.

A differential equation is drawn in parts of each interval. Over one part the state is Gaussian, with the mean and
the covariance of the equation linearised about its noise-free path. That is exact for a linear equation.
"""

from typing import NamedTuple

from fastest.kernels.base.matrix import ZERO, Matrix, kept
from fastest.kernels.nonlinear.angles import wrapped
from fastest.kernels.nonlinear.belief import Belief
from fastest.kernels.nonlinear.setting import Setting
from fastest.kernels.nonlinear.sigma import cholesky, lower
from fastest.kernels.random import Normals
from fastest.kernels.scan.matrices import Outputs, only_if


class Law(NamedTuple):
    """That of the next state. P stays beside its root, as a scale for the integrator's errors."""

    belief: Belief
    root: Matrix


def begin(now: Setting, belief: Belief) -> Law:
    return Law(belief, cholesky(belief.P)[0])


def _drawn(now: Setting, law: Law, normal: Matrix) -> Belief:
    return law.belief._replace(x=wrapped(law.belief.x + law.root @ normal, now.angle_masks.states)).checked()


def _moved(now: Setting, belief: Belief) -> Law:
    """The draws for a seed depend on the rounding, so no sum is fused with a product from before this point."""
    belief, line, _ = now.transition(belief)
    return begin(now, belief._replace(x=kept(line.value), P=kept(line.noise)))


def _across(now: Setting, belief: Belief, normals: list[Matrix]) -> Law:
    """To the next step, in one part more than there are `normals`."""
    if now.span is ZERO:
        return _moved(now, belief)
    count = float(1 + len(normals))
    law = _moved(now._replace(span=now.span / count), belief)
    for j, normal in enumerate(normals, 1):
        part = now._replace(t=now.t + now.span * float(j) / count, span=now.span / count)
        law = _moved(part, _drawn(now, law, normal))
    return law


def step(now: Setting, datum: tuple[Matrix, Matrix, Matrix], law: Law) -> tuple[Law, Outputs]:
    """The datum is the normals w, with a row for each part; the normals v; and whether a transition follows."""
    (w, v, moves), law = datum, law._replace(root=lower(law.root))
    first, *others = (w[j : j + 1].T for j in range(len(w)))
    belief, line = now.emit(_drawn(now, law, first))
    y = wrapped(line.value + cholesky(line.noise)[0] @ v, now.angle_masks.sensors)
    belief = belief.checked(y)
    following = only_if(moves, lambda: _across(now, belief, others), law._replace(belief=belief))
    return following, {"signal": lambda: belief.or_nan(belief.x), "y": lambda: belief.or_nan(y)}


class Source(NamedTuple):
    """A model that draws its own normals. Its state is a law, and the generators of w and of v."""

    setting: Setting
    parts: int
    sensors: int


def begin_drawing(now: Source, start: tuple[Belief, Matrix, Matrix]) -> tuple[Law, Normals, Normals]:
    return begin(now.setting, start[0]), Normals.of(start[1]), Normals.of(start[2])


def drawing(now: Source, moves: Matrix, state: tuple[Law, Normals, Normals]) -> tuple[Matrix, Outputs]:
    law, for_w, for_v = state
    (for_w, w), (for_v, v) = for_w.take(now.parts * len(law.root)), for_v.take(now.sensors)
    law, outputs = step(now.setting, (w.reshape(now.parts, -1), v, moves), law)
    return (law, for_w, for_v), outputs


def jacobians(now: Setting, x: Matrix, state: tuple[()]) -> tuple[tuple[()], Outputs]:
    return state, {"F": lambda: now.f.tangent(x, now.t, now.u)[1], "H": lambda: now.h.tangent(x, now.t, now.u)[1]}
