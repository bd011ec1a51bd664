"""From the codes that a filter writes to the causes of its failures."""

import numpy as np

from fastest.core.errors import Status
from fastest.kernels.nonlinear import belief
from fastest.kernels.nonlinear.integrate import MOST_STEPS

_CAUSES = {
    belief.DIVERGED: "the state, its covariance or a function stopped being finite",
    belief.STIFF: f"the equation is too stiff, or the samples too far apart, for {MOST_STEPS:,} integration steps",
    belief.EXPLODED: "the solution explodes, or leaves the domain of f, between two samples",
    belief.IMPOSSIBLE: "an innovation variance was negative or lost to rounding",
    belief.INCOMPARABLE: "one mode predicts an observation exactly and another does not, so they cannot be compared",
    belief.BAD_Q: "Q is not symmetric and positive semidefinite (to smooth particles, definite) at step {step}",
    belief.BAD_R: "R is not symmetric and positive semidefinite (for particles, definite) at step {step}",
    belief.BAD_DRAW: "move gave a draw an invalid argument at step {step}",
    belief.LOST: "no particle is finite and can explain the observation at step {step}",
}


def _cause(status: float) -> str:
    step, code = divmod(status, belief.STATUS_CODES)
    return _CAUSES[code].format(step=int(step))


def status_of(statuses: np.ndarray) -> Status:
    return {int(i): _cause(statuses.flat[i]) for i in np.flatnonzero(statuses)}
