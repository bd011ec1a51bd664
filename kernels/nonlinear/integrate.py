"""The Dormand–Prince pair of orders 5 and 4, with a step size for each lane.

The solution is a tuple of matrices. Errors are judged against scales that come with the equation, so there
is no absolute tolerance, and no lane's steps depend on another's.
"""

from collections.abc import Callable
from typing import NamedTuple

from fastest.kernels.base.matrix import EPSILON, Matrix, detached, equal, filled, maximum, sqrt, where
from fastest.kernels.nonlinear.belief import EXPLODED, SOUND, STIFF, total
from fastest.kernels.scan.matrices import while_active

MOST_STEPS = 50_000  # between two samples
_STAGES = (
    (),
    (1 / 5,),
    (3 / 40, 9 / 40),
    (44 / 45, -56 / 15, 32 / 9),
    (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
    (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
    (35 / 384, 0.0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
)
_NODES = (0.0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1.0, 1.0)
_ERROR = (71 / 57600, 0.0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40)

Solution = tuple[Matrix, ...]


class Equation(NamedTuple):
    slopes: Callable[[Solution, Matrix], Solution]  # of the solution and the time since the start
    scales: Callable[[Solution], Solution]
    effects: Callable[[Solution], Solution]  # turns errors into what is compared with the scales
    tidied: Callable[[Solution], Solution]  # the same values, in the form that is least work
    span: Matrix
    rtol: Matrix


class Integration(NamedTuple):
    solution: Solution
    elapsed: Matrix
    step_size: Matrix
    attempts: Matrix
    active: Matrix
    status: Matrix


def _combined(weights: tuple[float, ...], slopes: list[Solution], h: Matrix) -> Solution:
    parts = zip(*slopes, strict=True)
    terms = [[w * slope for w, slope in zip(weights, part, strict=True) if w] for part in parts]
    return tuple(h * sum(others, first) for first, *others in terms)


def _excess(equation: Equation, old: Solution, new: Solution, errors: Solution, h: Matrix) -> Matrix:
    """The errors, as a multiple of what is allowed."""
    # No step gives relative accuracy to a quantity that leaves zero like a high power of t. A very short one
    # makes its error negligible beside what it will become.
    brief, ratios = h <= 1e-8 * equation.span, []
    for error, before, after in zip(equation.effects(errors), equation.scales(old), equation.scales(new), strict=True):
        exempt = equal(error, 0.0) | (brief & equal(before, 0.0) & equal(error, error))
        ratios.append(total(where(exempt, 0.0, abs(error) / maximum(before, after))))
    return sum(ratios[1:], ratios[0]) / equation.rtol


def _attempt(equation: Equation, flow: Integration) -> Integration:
    """Try one step in each active lane."""
    left = equation.span - flow.elapsed
    last = left <= flow.step_size
    h, old = where(last, left, flow.step_size), equation.tidied(flow.solution)
    new = old
    slopes: list[Solution] = []
    for weights, node in zip(_STAGES, _NODES, strict=True):
        if weights:
            new = tuple(a + b for a, b in zip(old, _combined(weights, slopes, h), strict=True))
        slopes.append(equation.slopes(new, flow.elapsed + node * h))
    excess = _excess(equation, old, new, _combined(_ERROR, slopes, h), h)
    accepted = flow.active & (excess <= 1.0)
    done = accepted & last
    growth = maximum(filled(h, 0.2), 0.85 / sqrt(sqrt(excess + 1e-4)))  # 0.2 after a NaN
    step_size = where(flow.active, maximum(growth * h, where(done, flow.step_size, 0.0)), flow.step_size)
    step_size = where(step_size > 1e3 * equation.span, 1e3 * equation.span, step_size)
    vanished = step_size <= EPSILON * (flow.elapsed + EPSILON * equation.span)
    hopeless = (flow.attempts >= MOST_STEPS / 10) & (left > (10.0 * MOST_STEPS) * step_size)
    failure = where(vanished, EXPLODED, where(hopeless | (flow.attempts >= MOST_STEPS), STIFF, SOUND))
    status = where(flow.active & ~done, failure, flow.status)
    solution = tuple(where(accepted, a, b) for a, b in zip(new, old, strict=True))
    elapsed = where(accepted, flow.elapsed + h, flow.elapsed)
    return Integration(
        solution, elapsed, detached(step_size), flow.attempts + 1.0, flow.active & ~done & ~status, status
    )


def solve(equation: Equation, first: Solution, step_size: Matrix, status: Matrix) -> Integration:
    """Over the equation's span, in the lanes that have not failed. A `step_size` of zero tries the whole span."""
    zero = filled(status, 0.0)
    start = Integration(first, zero, where(step_size, step_size, equation.span), zero, ~status, status)
    return while_active(start, lambda flow: _attempt(equation, flow))
