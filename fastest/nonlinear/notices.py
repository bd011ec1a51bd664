"""The warnings of nonlinear models."""

import inspect
import warnings

import numpy as np

from fastest.errors import failures_are_counted
from fastest.kernels.nonlinear.belief import DIVERGED, EXPLODED, STIFF
from fastest.kernels.nonlinear.integrate import MOST_STEPS

IMPOSSIBLE = 5.0  # the fate of a trajectory that even the careful Riccati step doubts
_CAUSES = {
    DIVERGED: "the state, its covariance or a function stopped being finite",
    STIFF: f"the equation is too stiff, or the samples too far apart, for {MOST_STEPS:,} integration steps",
    EXPLODED: "the solution explodes, or leaves the domain of f, between two samples",
    IMPOSSIBLE: "an innovation variance was negative or lost to rounding",
}


def warn(message: str) -> None:
    """A `RuntimeWarning` that points at the caller of the library."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and str(frame.f_globals.get("__name__")).startswith("fastest."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, RuntimeWarning, stacklevel=level)


def report_failures(fates: np.ndarray) -> None:
    if (failed := int(np.count_nonzero(fates))) and not failures_are_counted.get():
        counts = {cause: int((fates == fate).sum()) for fate, cause in _CAUSES.items()}
        causes = "; ".join(f"in {count:,}, " * (count < failed) + cause for cause, count in counts.items() if count)
        warn(
            f"{failed:,} of {fates.size:,} trajectories diverged and are NaN from there on, first among them "
            f"number {np.argmax(fates != 0)}: {causes}"
        )
