"""A nonlinear model as the kernels see it. Its members are tables, or the matrices of one step.

The kernels ask a setting, while they are compiled, for the linear model of one step: `sensor` for the update,
then `depart`, `attempt` until no lane is active, and `arrive` for the transition.
"""

from typing import NamedTuple

import numpy as np

from fastest.kernels.base.aliases import Table
from fastest.kernels.base.matrix import (
    IDENTITY,
    ZERO,
    Large,
    Matrix,
    deviations,
    filled,
    small,
    symmetric,
    where,
    with_diagonal,
)
from fastest.kernels.base.static import Static
from fastest.kernels.linear.form import Form
from fastest.kernels.nonlinear import integrate, sigma
from fastest.kernels.nonlinear.belief import Belief, Line, row_sums
from fastest.kernels.nonlinear.integrate import Equation, Flow, Solution
from fastest.kernels.nonlinear.program import Function
from fastest.kernels.nonlinear.sigma import Pairs

# POINT takes no slope, which is enough for a simulation.
TANGENT, UNSCENTED, POINT = Static("tangent"), Static("unscented"), Static("point")
FORGOTTEN = 1e-6  # what has decayed by this factor since the last sample needs no more relative accuracy


class Jump(NamedTuple):
    """The flow of a model that needs no integration."""

    active: Matrix = ZERO


def hidden(A: Matrix, seen: Matrix) -> Matrix:
    """A without what is not seen, which may be NaN: a function need not be defined at a gap."""
    masked = where(seen, A, 0.0)
    if isinstance(A, Large):
        return masked
    rows = zip(A, masked, strict=True)  # constants stay, so that the algebra can skip zeros
    return small([[a if isinstance(a, float) else b for a, b in zip(*row, strict=True)] for row in rows])


class Setting(NamedTuple):
    method: Static
    f: Function
    h: Function
    Q: Matrix
    R: Matrix
    t: Matrix
    u: Matrix
    nominal: Matrix
    span: Matrix = ZERO  # the time to the next sample, if f is a rate
    rtol: Matrix = ZERO

    @property
    def effort(self) -> int:
        """Roughly, the cost of a step beside that of a linear model. A stiff equation has no bound."""
        return (4 if self.method is UNSCENTED else 1) * (1 if self.span is ZERO else 100_000)

    def behind(self, steps: int) -> int:
        """How far a sweep's last belief is short of the step after the data: the last transition is left out."""
        return min(steps, 1)

    def moves(self, steps: int) -> int:
        return steps - 1

    def recorded(self, C: Matrix, transcript: Table) -> Form:
        """The linear model that a sweep has written."""
        return Form(transcript.F, C, transcript.Q, transcript.D, np.zeros((1, self.Q.shape[-1], self.R.shape[-1])))

    def _point(self, belief: Belief) -> Matrix:
        """Where tangents are taken."""
        return next(x for x in (self.nominal, belief.anchor, belief.x) if x is not ZERO)

    def _line(self, function: Function, belief: Belief, noise: Matrix) -> tuple[Line, Matrix]:
        """Also returns the function of the point."""
        if self.method is POINT:
            return Line(function.values(belief.x, self.t, self.u), ZERO, noise), ZERO
        if self.method is UNSCENTED:
            pairs, slope = sigma.draw(belief.x, belief.P)
            images = Pairs.of(*[function.values(X, self.t, self.u) for X in pairs.points])
            return sigma.regression(images, slope, noise), ZERO
        return self._tangent(belief, *function.tangent(self._point(belief), self.t, self.u), noise)

    def _tangent(self, belief: Belief, image: Matrix, A: Matrix, noise: Matrix) -> tuple[Line, Matrix]:
        point = self._point(belief)
        return Line(image if point is belief.x else image + A @ (belief.x - point), A, noise), image

    def sensor(self, belief: Belief, seen: Matrix = None) -> tuple[Form, Matrix]:
        """The update, as a linear model whose state does not move, and the predicted observation."""
        (value, C, D), _ = self._line(self.h, belief, self.R)
        if seen is not None:
            C, D = hidden(C, seen), hidden(D, seen & seen.T) if self.method is UNSCENTED else D
        return Form(IDENTITY, C, ZERO, D, ZERO), value

    def target(self, belief: Belief) -> Line:
        return Line(belief.x, IDENTITY, ZERO)

    def depart(self, belief: Belief) -> Matrix:
        """The solution is the path, its sensitivity Φ, and the covariance W that the noise has added.

        For the unscented filter, the first two are the middles and the arms of the points.
        """
        if self.span is ZERO:
            return Jump()
        W = filled(belief.P, 0.0)
        if self.method is UNSCENTED:
            x, spread = sigma.draw(belief.x, belief.P)[0]
            solution = x + W, spread, W
        else:
            x = self._point(belief)
            solution = where(belief.fate, x, x), with_diagonal(W, filled(x, 1.0)), W
        return integrate.start(solution, belief.pace, self.span, belief.fate)

    def _slopes(self, solution: Solution, elapsed: Matrix) -> Solution:
        """dx/dt = f, dΦ/dt = A Φ and dW/dt = A W + W Aᵀ + Q."""
        (x, spread, W), t = solution, self.t + elapsed
        if self.method is UNSCENTED:
            _, A = self.f.tangent(row_sums(x) / sigma.size(deviations(W)), t, self.u)
            rate, spreading = Pairs.of(*[self.f.values(X, t, self.u) for X in Pairs(x, spread).points])
        else:
            rate, A = self.f.tangent(x, t, self.u)
            spreading = A @ spread
        AW = A @ symmetric(W)
        return rate, spreading, symmetric(AW + AW.T + self.Q)

    def attempt(self, belief: Belief, flow: Flow) -> Matrix:
        if self.span is ZERO:
            return flow
        point, unscented = self._point(belief), self.method is UNSCENTED
        doubt = deviations(belief.P) + abs(belief.x - point)

        def reach(spread: Matrix) -> Matrix:
            return row_sums(abs(spread)) if unscented else abs(spread) @ doubt

        def scales(solution: Solution) -> Solution:
            x, spread, W = solution
            deviation = reach(spread) + deviations(W) + FORGOTTEN * doubt
            size = abs(x) + FORGOTTEN * abs(point)
            arms = deviation + 1e-4 * row_sums(size) if unscented else deviation  # they are differences of points
            return size + deviation, arms, deviation * deviation.T

        def effects(errors: Solution) -> Solution:
            return errors[0], reach(errors[1]), errors[2]

        return integrate.attempt(Equation(self._slopes, scales, effects, self.span, self.rtol), flow)

    def arrive(self, belief: Belief, flow: Flow) -> tuple[Belief, Line, Matrix]:
        """The belief with what the integrator has learnt, the transition, and the image of the point."""
        if self.span is ZERO:
            return belief, *self._line(self.f, belief, self.Q)
        (x, spread, W), after = flow.solution, belief._replace(pace=flow.pace, fate=flow.fate)
        if self.method is UNSCENTED:
            return after, sigma.regression(Pairs(x, spread), sigma.draw(belief.x, belief.P)[1], W), ZERO
        return after, *self._tangent(belief, x, spread, W)
