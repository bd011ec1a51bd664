"""A nonlinear model as the kernels see it. Its members are tables, or the matrices of one step.

A filter asks a setting for the linear model of one step: `sensor` for the update, and `transition` for the move.
"""

import functools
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
from fastest.kernels.nonlinear.angles import NO_ANGLES, AngleMasks, unwrapped, wrapped
from fastest.kernels.nonlinear.belief import BAD_Q, BAD_R, STATUS_CODES, Belief, Linearization, row_sums
from fastest.kernels.nonlinear.integrate import Equation, Integration, Solution
from fastest.kernels.nonlinear.noise import averaged, flawed
from fastest.kernels.nonlinear.program import ModelFunction
from fastest.kernels.nonlinear.second_order import curvature
from fastest.kernels.nonlinear.sigma import Pairs
from fastest.kernels.steps.kalman import seen_part

# POINT takes no slope, which is enough for a simulation.
TANGENT, ITERATED, UNSCENTED, POINT = map(Static, ("tangent", "iterated", "unscented", "point"))
SECOND_ORDER = Static("second_order")
FORGOTTEN = 1e-6  # what has decayed by this factor since the last sample needs no more relative accuracy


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
    angle_masks: AngleMasks = NO_ANGLES
    step: Matrix = ZERO  # its number, if a status may need it

    def behind(self, steps: int) -> int:
        """How far the filter ends short of the step after the data: the last transition is left out."""
        return min(steps, 1)

    def recorded(self, C: Matrix, linearized: Table) -> Form:
        """The linear model that the filter has written."""
        return Form(linearized.F, C, linearized.Q, linearized.D, np.zeros((1, *linearized.G.shape[2:4])))

    def _point(self, belief: Belief) -> Matrix:
        """Where tangents are taken."""
        return next(x for x in (self.nominal, belief.reference, belief.x) if x is not ZERO)

    def _offset(self, belief: Belief) -> Matrix:
        return wrapped(belief.x - self._point(belief), self.angle_masks.states)

    def _line(
        self, function: ModelFunction, belief: Belief, noise: Matrix, angles: Matrix
    ) -> tuple[Linearization, Matrix]:
        """Also returns the function of the point."""
        if self.method is POINT:
            return Linearization(function.values(belief.x, self.t, self.u), ZERO, noise), ZERO
        if self.method is SECOND_ORDER:
            value, A = function.tangent(belief.x, self.t, self.u)
            terms = curvature(function, belief.x, belief.P, self.t, self.u, angles)
            return Linearization(value + terms.mean, A, noise + terms.cov), ZERO
        if self.method is not UNSCENTED:
            return self._tangent(belief, *function.tangent(self._point(belief), self.t, self.u), noise)
        pairs, slope = sigma.draw(belief.x, belief.P)
        plus, minus = (function.values(X, self.t, self.u) for X in pairs.points)
        if angles is not ZERO:
            centre, A = function.tangent(belief.x, self.t, self.u)
            arms = A @ pairs.arms
            plus, minus = unwrapped(plus, centre, arms, angles), unwrapped(minus, centre, -arms, angles)
        return sigma.regression(Pairs.of(plus, minus), slope, noise), ZERO

    def _tangent(self, belief: Belief, image: Matrix, A: Matrix, noise: Matrix) -> tuple[Linearization, Matrix]:
        return Linearization(
            image if self._point(belief) is belief.x else image + A @ self._offset(belief), A, noise
        ), image

    def _noise(self, noise: Matrix, place: Pairs, t: Matrix) -> Matrix:
        """Q or R: at the middle of the points, or for the unscented filter over them all."""
        if not isinstance(noise, ModelFunction):
            return noise
        return averaged(noise, place.points if self.method is UNSCENTED else [place.middle], t, self.u)

    def _place(self, belief: Belief) -> Pairs:
        return sigma.draw(belief.x, belief.P)[0] if self.method is UNSCENTED else Pairs(self._point(belief), ZERO)

    def _with_Q(self, belief: Belief, place: Pairs, t: Matrix) -> tuple[Belief, Matrix]:
        Q = self._noise(self.Q, place, t)
        return belief if Q is self.Q else belief.failing_where(flawed(Q), BAD_Q + STATUS_CODES * self.step).checked(
            Q
        ), Q

    def with_R(self, belief: Belief, seen: Matrix = None) -> tuple[Belief, "Setting"]:
        """The setting in which R is a matrix, and the belief, which fails if that is no covariance."""
        if not isinstance(self.R, ModelFunction):
            return belief, self
        R = self._noise(self.R, self._place(belief), self.t)
        R = R if seen is None else where(seen & seen.T, R, 0.0)
        return belief.failing_where(flawed(R), BAD_R + STATUS_CODES * self.step), self._replace(R=R)

    def sensor(self, belief: Belief, seen: Matrix = None) -> tuple[Belief, Form, Matrix]:
        """The belief, the update as a linear model whose state does not move, and the predicted observation."""
        after, now = self.with_R(belief, seen)
        (value, C, D), _ = self._line(self.h, belief, now.R, self.angle_masks.sensors)
        if seen is not None:
            C, D = seen_part(C, seen), seen_part(D, seen & seen.T) if self.method in (UNSCENTED, SECOND_ORDER) else D
        return after, Form(IDENTITY, C, ZERO, D, ZERO), value

    def emit(self, belief: Belief) -> tuple[Belief, Linearization]:
        """The law of the observation, if the state is x."""
        belief, now = self.with_R(belief)
        return belief, Linearization(self.h.values(belief.x, self.t, self.u), ZERO, now.R)

    def target(self, belief: Belief) -> Linearization:
        return Linearization(belief.x, IDENTITY, ZERO)

    def _slopes(self, P: Matrix, solution: Solution, elapsed: Matrix) -> Solution:
        """dx/dt = f, dΦ/dt = A Φ and dW/dt = A W + W Aᵀ + Q. P is the covariance at the start."""
        (x, spread, W), t = solution, self.t + elapsed
        if self.method is UNSCENTED:
            _, A = self.f.tangent(row_sums(x) / sigma.size(deviations(W)), t, self.u)
            rate, spreading = Pairs.of(*[self.f.values(X, t, self.u) for X in Pairs(x, spread).points])
        else:
            rate, A = self.f.tangent(x, t, self.u)
            spreading = A @ spread
        if self.method is SECOND_ORDER:
            rate = rate + curvature(self.f, x, symmetric(spread @ P @ spread.T + W), t, self.u, ZERO).mean
        AW = A @ symmetric(W)
        return rate, spreading, symmetric(AW + AW.T + self._noise(self.Q, Pairs(x, spread), t))

    def _solved(self, belief: Belief) -> Integration:
        """The solution is the path, its sensitivity Φ, and the covariance W that the noise has added.

        For the unscented filter, the first two are the middles and the arms of the points.
        """
        point, unscented = self._point(belief), self.method is UNSCENTED
        uncertainty = deviations(belief.P) + abs(self._offset(belief))

        def reach(spread: Matrix) -> Matrix:
            return row_sums(abs(spread)) if unscented else abs(spread) @ uncertainty

        def scales(solution: Solution) -> Solution:
            x, spread, W = solution
            deviation = reach(spread) + deviations(W) + FORGOTTEN * uncertainty
            size = abs(x) + FORGOTTEN * abs(point)
            arms = deviation + 1e-4 * row_sums(size) if unscented else deviation  # they are differences of points
            return size + deviation, arms, deviation * deviation.T

        def effects(errors: Solution) -> Solution:
            return errors[0], reach(errors[1]), errors[2]

        def tidied(solution: Solution) -> Solution:
            return *solution[:2], symmetric(solution[2])

        W = filled(belief.P, 0.0)
        if unscented:
            middle, arms = sigma.draw(belief.x, belief.P)[0]
            first = middle + W, arms, W
        else:
            first = point, with_diagonal(W, filled(point, 1.0)), W
        equation = Equation(functools.partial(self._slopes, belief.P), scales, effects, tidied, self.span, self.rtol)
        return integrate.solve(equation, first, belief.step_size, belief.status)

    def transition(self, belief: Belief) -> tuple[Belief, Linearization, Matrix]:
        """The belief with what the integrator has learnt, the transition, and the image of the point."""
        if self.span is ZERO:
            after, Q = self._with_Q(belief, self._place(belief), self.t)
            return after, *self._line(self.f, belief, Q, self.angle_masks.states)
        flow = self._solved(belief)
        (x, spread, W), after = flow.solution, belief._replace(step_size=flow.step_size, status=flow.status)
        for end in (self._place(belief), self.t), (Pairs(x, spread), self.t + self.span):
            after, _ = self._with_Q(after, *end)
        if self.method is UNSCENTED:
            return after, sigma.regression(Pairs(x, spread), sigma.draw(belief.x, belief.P)[1], symmetric(W)), ZERO
        return after, *self._tangent(belief, x, spread, symmetric(W))
