"""What a search remembers between two evaluations."""

from typing import NamedTuple

import numpy as np

STARTING, PROBING, STEPPING, FINISHING = range(4)  # what the next evaluation is for
# How a search ended. The last two: its start has no likelihood; another is ahead of it on the same way.
CONVERGED, STALLED, IMPOSSIBLE, OVERTAKEN = range(4, 8)
MEASURE, JUDGE, UPDATE = range(8, 11)  # work to do before the next evaluation
INSIDE, AT_BOUND, UNDETERMINED = range(3)  # what became of a parameter

NUMBERS = np.dtype(
    [
        ("phase", np.int64),
        ("budget", np.int64),  # the evaluations that are left
        ("f", float),  # the value at z
        ("left", float),  # how far that is thought to be above the minimum
        ("judged", float),  # the value when the Hessian was last measured
        ("idle", np.int64),  # how often since then it has not fallen
        ("updates", np.int64),  # of the inverse Hessian, since then
        ("probe", np.int64),  # the probes that are done
        ("central", np.int64),  # 1 if they go both ways
        ("tries", np.int64),  # of this probe, or along this step
        ("short", float),  # a length that was too short, and the value there
        ("f_short", float),
        ("long", float),
        ("length", float),  # the multiple of `step` that is being tried
    ]
)


class Descent(NamedTuple):
    """One search, or with a leading axis many."""

    numbers: np.ndarray
    z: np.ndarray  # the lowest point so far
    g: np.ndarray  # the gradient there
    trial: np.ndarray  # the point to evaluate next
    step: np.ndarray
    g_short: np.ndarray
    h: np.ndarray  # the lengths of the probes
    fate: np.ndarray
    H: np.ndarray  # the Hessian, as measured
    C: np.ndarray  # its inverse, as updated; in the end the covariance of z


def searches(z: np.ndarray, budget: np.ndarray | int) -> Descent:
    """Those that start at the rows of z."""
    count, p = z.shape
    numbers = np.zeros(count, NUMBERS)
    numbers["budget"] = budget
    numbers["f"] = numbers["left"] = numbers["judged"] = np.inf
    h = 2e-6 * np.where(z == 0, 1.0, abs(z))
    g, step, g_short, fate = np.zeros((4, count, p))
    H, C = np.zeros((2, count, p, p))
    return Descent(numbers, z.copy(), g, z.copy(), step, g_short, h, fate, H, C)
