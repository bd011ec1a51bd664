"""The iterated update: Gauss–Newton steps, of controlled length, to the minimum of

    cost(x) = (x - x̂)ᵀ P⁻¹ (x - x̂) + (y - h(x))ᵀ R⁻¹ (y - h(x))

x - x̂ is kept as P λ, so P may be singular. No lane's steps depend on another's.
"""

import math
from typing import NamedTuple

from fastest.kernels.base.algebra import algebra
from fastest.kernels.base.aliases import Rule
from fastest.kernels.base.matrix import Matrix, column_sums, diagonal, filled, maximum, observed, where
from fastest.kernels.linear.factor import ZERO_PIVOT, factor, squared
from fastest.kernels.linear.riccati import Uncertainty
from fastest.kernels.nonlinear.belief import Belief
from fastest.kernels.nonlinear.circle import wrapped
from fastest.kernels.nonlinear.setting import ITERATED, Jump, Setting

MOST_TRIES = 500
RESOLVED = 1e-14  # a smaller gain, relative to the cost, is rounding


class Iterate(NamedTuple):
    shift: Matrix  # x - x̂
    lam: Matrix
    cost: Matrix
    C: Matrix  # the tangent there
    nu: Matrix  # the innovation under it
    step: Matrix  # to the minimum under it, in x and in λ
    lam_step: Matrix
    promise: Matrix  # what that step would gain

    @property
    def is_stationary(self) -> Matrix:
        """It is not at a kink of h, where the minimum under either tangent lies elsewhere."""
        return self.promise <= RESOLVED * 1e4 * (1.0 + self.cost)


class Search(NamedTuple):
    best: Iterate
    length: Matrix  # the share of its step to try next
    tries: Matrix
    active: Matrix


@algebra
def begin(now: Setting, belief: Belief, y: Matrix) -> Matrix:
    """The first try is the prediction."""
    if now.method is not ITERATED:
        return Jump()
    zero = filled(belief.fate, 0.0)
    origin, unknown = where(belief.fate, 0.0, filled(belief.x, 0.0)), filled(belief.fate, math.inf)
    C, nu = where(belief.fate, 0.0, filled(y * belief.x.T, 0.0)), where(belief.fate, math.nan, filled(y, math.nan))
    return Search(Iterate(origin, origin, unknown, C, nu, origin, origin, unknown), zero, zero, ~belief.fate)


def _iterate(rule: Rule, now: Setting, belief: Belief, y: Matrix, shift: Matrix, lam: Matrix) -> tuple[Iterate, Matrix]:
    """Also returns whether a sensor is exact, which leaves the cost without meaning."""
    seen = observed(y)
    _, now = now.with_R(belief, seen)
    _, form, value = now.sensor(belief._replace(x=belief.x + shift), seen)
    residual, noise = (
        where(seen, wrapped(y - value, now.circles.sensors), 0.0),
        factor(form.D, seen, ZERO_PIVOT * diagonal(form.D)),
    )

    def cost(shift: Matrix, lam: Matrix, residual: Matrix) -> Matrix:
        return abs(lam.T @ shift) + column_sums(noise.weights * squared(noise.T @ residual))

    nu, solved = where(seen, residual + form.C @ shift, 0.0), rule(form, Uncertainty(belief.P, belief.X), seen)
    step, lam_step = solved.gains.M @ nu - shift, solved.K @ nu - lam
    found = Iterate(
        shift, lam, cost(shift, lam, residual), form.C, nu, step, lam_step, cost(step, lam_step, form.C @ step)
    )
    return found, column_sums(seen & ~noise.used)


@algebra
def refine(rule: Rule, now: Setting, belief: Belief, y: Matrix, search: Search) -> Search:
    """Try one point in each active lane. With an exact sensor, a point is better if it leaves a shorter step."""
    if now.method is not ITERATED:
        return search
    old, length = search.best, search.length
    new, exact = _iterate(rule, now, belief, y, old.shift + length * old.step, old.lam + length * old.lam_step)
    better = search.active & where(exact, new.promise < old.promise, new.cost < old.cost)
    # The next length is the minimum of the parabola through both costs that has the first one's slope.
    bend, longest = new.cost - old.cost + 2.0 * length * old.promise, where(better, 2.0, 0.5) * length
    fitted = maximum(0.1 * length, squared(length) * old.promise / bend)
    length = where((bend > 0.0) & (fitted < longest) & ~exact, fitted, longest)
    length = where(~search.tries | (exact & better), 1.0, length)
    best = Iterate(*[where(better, a, b) for a, b in zip(new, old, strict=True)])
    active = search.active & (length * best.promise > RESOLVED * (1.0 + best.cost)) & (search.tries < MOST_TRIES)
    return Search(best, length, search.tries + 1.0, active)
