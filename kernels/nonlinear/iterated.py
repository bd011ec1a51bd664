"""The iterated update: Gauss–Newton steps, of controlled length, to the minimum of

    cost(x) = (x - x̂)ᵀ P⁻¹ (x - x̂) + (y - h(x))ᵀ R⁻¹ (y - h(x))

x - x̂ is kept as P λ, so P may be singular. No lane's steps depend on another's.
"""

import math
from typing import NamedTuple

from fastest.kernels.base.aliases import Rule
from fastest.kernels.base.matrix import Matrix, column_sums, detached, diagonal, filled, maximum, observed, where
from fastest.kernels.linear.factor import ZERO_PIVOT, factor, squared
from fastest.kernels.linear.riccati import Uncertainty
from fastest.kernels.nonlinear.angles import wrapped
from fastest.kernels.nonlinear.belief import Belief
from fastest.kernels.nonlinear.setting import Setting
from fastest.kernels.scan.matrices import while_active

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


def _iterate(rule: Rule, now: Setting, belief: Belief, y: Matrix, shift: Matrix, lam: Matrix) -> tuple[Iterate, Matrix]:
    """Also returns whether a sensor is exact, which leaves the cost without meaning."""
    seen = observed(y)
    _, now = now.with_R(belief, seen)
    _, form, value = now.sensor(belief._replace(x=belief.x + shift), seen)
    residual, noise = (
        where(seen, wrapped(y - value, now.angle_masks.sensors), 0.0),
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


def _refine(rule: Rule, now: Setting, belief: Belief, y: Matrix, search: Search) -> Search:
    """Try one point in each active lane. With an exact sensor, a point is better if it leaves a shorter step."""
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
    return Search(best, detached(length), search.tries + 1.0, active)


def minimum(rule: Rule, now: Setting, belief: Belief, y: Matrix) -> Iterate:
    """The first try is the prediction."""
    zero, origin, unknown = filled(belief.status, 0.0), filled(belief.x, 0.0), filled(belief.status, math.inf)
    first = Iterate(origin, origin, unknown, filled(y * belief.x.T, 0.0), filled(y, math.nan), origin, origin, unknown)
    return while_active(Search(first, zero, zero, ~belief.status), lambda at: _refine(rule, now, belief, y, at)).best
