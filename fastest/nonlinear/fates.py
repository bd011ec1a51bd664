"""From the fates that the kernels write to the status of a batch."""

import numpy as np

from fastest.core.errors import Status
from fastest.kernels.nonlinear.belief import DIVERGED, EXPLODED, STIFF
from fastest.kernels.nonlinear.integrate import MOST_STEPS

IMPOSSIBLE = 5.0  # the fate of a trajectory that even the careful Riccati step doubts
_CAUSES = {
    DIVERGED: "the state, its covariance or a function stopped being finite",
    STIFF: f"the equation is too stiff, or the samples too far apart, for {MOST_STEPS:,} integration steps",
    EXPLODED: "the solution explodes, or leaves the domain of f, between two samples",
    IMPOSSIBLE: "an innovation variance was negative or lost to rounding",
}


def status_of(fates: np.ndarray) -> Status:
    return {int(i): _CAUSES[fates.flat[i]] for i in np.flatnonzero(fates)}
