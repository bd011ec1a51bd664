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
    Matrix,
    deviations,
    filled,
    symmetric,
    where,
    with_diagonal,
)
from fastest.kernels.base.static import Static
from fastest.kernels.linear.form import Form
from fastest.kernels.nonlinear import integrate, sigma
from fastest.kernels.nonlinear.belief import BAD_Q, BAD_R, FATES, Belief, Line, row_sums
from fastest.kernels.nonlinear.circle import FLAT, Circles, unwrapped, wrapped
from fastest.kernels.nonlinear.integrate import Equation, Flow, Solution
from fastest.kernels.nonlinear.noise import averaged, flawed
from fastest.kernels.nonlinear.program import ModelFunction
from fastest.kernels.nonlinear.sigma import Pairs
from fastest.kernels.steps.kalman import hidden

# POINT takes no slope, which is enough for a simulation.
TANGENT, ITERATED, UNSCENTED, POINT = map(Static, ("tangent", "iterated", "unscented", "point"))
FORGOTTEN = 1e-6  # what has decayed by this factor since the last sample needs no more relative accuracy


class Jump(NamedTuple):
    """The flow of a model that needs no integration, and the search of an update that needs no iteration."""

    active: Matrix = ZERO


class Setting(NamedTuple):
    method: Static
    f: ModelFunction
    h: ModelFunction
    Q: Matrix  # like R, it may be the `ModelFunction` that gives its entries
    R: Matrix
    t: Matrix
    u: Matrix
    nominal: Matrix
    span: Matrix = ZERO  # the time to the next sample, if f is a rate
    rtol: Matrix = ZERO
    circles: Circles = FLAT
    step: Matrix = ZERO  # its number, if a fate may need it

    @property
    def effort(self) -> int:
        """Roughly, the cost of a step beside that of a linear model. A stiff equation has no bound."""
        return {UNSCENTED: 4, ITERATED: 20}.get(self.method, 1) * (1 if self.span is ZERO else 100_000)

    def behind(self, steps: int) -> int:
        """How far a sweep's last belief is short of the step after the data: the last transition is left out."""
        return min(steps, 1)

    def moves(self, steps: int) -> int:
        return steps - 1

    def recorded(self, C: Matrix, transcript: Table) -> Form:
        """The linear model that a sweep has written."""
        return Form(transcript.F, C, transcript.Q, transcript.D, np.zeros((1, *transcript.G.shape[2:4])))

    def _point(self, belief: Belief) -> Matrix:
        """Where tangents are taken."""
        return next(x for x in (self.nominal, belief.anchor, belief.x) if x is not ZERO)

    def _offset(self, belief: Belief) -> Matrix:
        return wrapped(belief.x - self._point(belief), self.circles.states)

    def _line(self, function: ModelFunction, belief: Belief, noise: Matrix, angles: Matrix) -> tuple[Line, Matrix]:
        """Also returns the function of the point."""
        if self.method is POINT:
            return Line(function.values(belief.x, self.t, self.u), ZERO, noise), ZERO
        if self.method is not UNSCENTED:
            return self._tangent(belief, *function.tangent(self._point(belief), self.t, self.u), noise)
        pairs, slope = sigma.draw(belief.x, belief.P)
        plus, minus = (function.values(X, self.t, self.u) for X in pairs.points)
        if angles is not ZERO:
            centre, A = function.tangent(belief.x, self.t, self.u)
            arms = A @ pairs.arms
            plus, minus = unwrapped(plus, centre, arms, angles), unwrapped(minus, centre, -arms, angles)
        return sigma.regression(Pairs.of(plus, minus), slope, noise), ZERO

    def _tangent(self, belief: Belief, image: Matrix, A: Matrix, noise: Matrix) -> tuple[Line, Matrix]:
        return Line(image if self._point(belief) is belief.x else image + A @ self._offset(belief), A, noise), image

    def _noise(self, noise: Matrix, place: Pairs, t: Matrix) -> Matrix:
        """Q or R: at the middle of the points, or for the unscented filter over them all."""
        if not isinstance(noise, ModelFunction):
            return noise
        return averaged(noise, place.points if self.method is UNSCENTED else [place.middle], t, self.u)

    def _place(self, belief: Belief) -> Pairs:
        return sigma.draw(belief.x, belief.P)[0] if self.method is UNSCENTED else Pairs(self._point(belief), ZERO)

    def _with_Q(self, belief: Belief, place: Pairs, t: Matrix) -> tuple[Belief, Matrix]:
        Q = self._noise(self.Q, place, t)
        return belief if Q is self.Q else belief.meeting(flawed(Q), BAD_Q + FATES * self.step).checked(Q), Q

    def with_R(self, belief: Belief, seen: Matrix = None) -> tuple[Belief, "Setting"]:
        """The setting in which R is a matrix, and the belief, which fails if that is no covariance."""
        if not isinstance(self.R, ModelFunction):
            return belief, self
        R = self._noise(self.R, self._place(belief), self.t)
        R = R if seen is None else where(seen & seen.T, R, 0.0)
        return belief.meeting(flawed(R), BAD_R + FATES * self.step), self._replace(R=R)

    def sensor(self, belief: Belief, seen: Matrix = None) -> tuple[Belief, Form, Matrix]:
        """The belief, the update as a linear model whose state does not move, and the predicted observation."""
        after, now = self.with_R(belief, seen)
        (value, C, D), _ = self._line(self.h, belief, now.R, self.circles.sensors)
        if seen is not None:
            C, D = hidden(C, seen), hidden(D, seen & seen.T) if self.method is UNSCENTED else D
        return after, Form(IDENTITY, C, ZERO, D, ZERO), value

    def emit(self, belief: Belief) -> tuple[Belief, Line]:
        """The law of the observation, if the state is x."""
        belief, now = self.with_R(belief)
        return belief, Line(self.h.values(belief.x, self.t, self.u), ZERO, now.R)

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
        return rate, spreading, symmetric(AW + AW.T + self._noise(self.Q, Pairs(x, spread), t))

    def attempt(self, belief: Belief, flow: Flow) -> Matrix:
        if self.span is ZERO:
            return flow
        point, unscented = self._point(belief), self.method is UNSCENTED
        doubt = deviations(belief.P) + abs(self._offset(belief))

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
            after, Q = self._with_Q(belief, self._place(belief), self.t)
            return after, *self._line(self.f, belief, Q, self.circles.states)
        (x, spread, W), after = flow.solution, belief._replace(pace=flow.pace, fate=flow.fate)
        for end in (self._place(belief), self.t), (Pairs(x, spread), self.t + self.span):
            after, _ = self._with_Q(after, *end)
        if self.method is UNSCENTED:
            return after, sigma.regression(Pairs(x, spread), sigma.draw(belief.x, belief.P)[1], W), ZERO
        return after, *self._tangent(belief, x, spread, W)
