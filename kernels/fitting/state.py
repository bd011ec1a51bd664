"""What a search remembers between two evaluations."""

from typing import NamedTuple

import numpy as np

STARTING, PROBING, STEPPING, FINISHING = range(4)  # what the next evaluation is for
# How a search ended. A bad start has no likelihood; one that is outdone gave way to a lower search of its series.
CONVERGED, STALLED, BAD_START, OUTDONE = range(4, 8)
MEASURE, ASSESS, UPDATE = range(8, 11)  # work to do before the next evaluation
INSIDE, AT_BOUND, UNDETERMINED = range(3)  # the status of a parameter at the end

SCALARS = np.dtype(
    [
        ("phase", np.int64),
        ("evaluations", np.int64),  # so far
        ("budget", np.int64),  # the most that it may take
        ("f", float),  # the value at z
        ("gain_left", float),  # how far that is thought to be above the minimum
        ("f_assessed", float),  # the value when the Hessian was last measured
        ("idle", np.int64),  # the measurements in a row at which it had not fallen
        ("updates", np.int64),  # BFGS updates since the last measurement
        ("probe", np.int64),  # the gradient differences (probes) done in this measurement
        ("central", np.int64),  # 1 if they are central differences
        ("tries", np.int64),  # of this probe, or along this step
        ("short", float),  # a length that was too short, and the value there
        ("f_short", float),
        ("long", float),
        ("length", float),  # the multiple of `step` that is being tried
    ]
)


class Search(NamedTuple):
    """One search, or with a leading axis many."""

    scalars: np.ndarray
    z: np.ndarray  # the lowest point so far
    g: np.ndarray  # the gradient there
    trial: np.ndarray  # the point to evaluate next
    step: np.ndarray
    g_short: np.ndarray
    h: np.ndarray  # the lengths of the probes
    status: np.ndarray
    H: np.ndarray  # the Hessian, as measured
    C: np.ndarray  # its inverse, as updated; in the end the covariance of z


def new_searches(z: np.ndarray, budget: np.ndarray | int) -> Search:
    """The searches that start at the rows of z."""
    count, p = z.shape
    scalars = np.zeros(count, SCALARS)
    scalars["budget"] = budget
    scalars["f"] = scalars["gain_left"] = scalars["f_assessed"] = np.inf
    h = 2e-6 * np.where(z == 0, 1.0, abs(z))
    g, step, g_short, status = np.zeros((4, count, p))
    H, C = np.zeros((2, count, p, p))
    return Search(scalars, z.copy(), g, z.copy(), step, g_short, h, status, H, C)
