"""A target that moves in a plane."""

from typing import Any

import numpy as np

import fastest as fe
from fastest.recipes import named


@named("tracking")
def tracking(
    trajectories: int = 100_000, *, steps: int = 100, density: float = 0.1, noise: float = 1.0, **options: Any
) -> fe.Study:
    """Tracking a target in a plane: Kalman predictor, filter and smoother.

    The state is (x, y, vx, vy), and the step is 1 s. The acceleration is white noise of this `density`, and the sensors
    of x and y each have an error of variance `noise`. An honest estimator's NEES is 4, the number of states.
    """
    plane = np.eye(2)
    model = fe.StateSpace(
        F=np.kron([[1, 1], [0, 1]], plane),
        H=np.kron([[1, 0]], plane),
        Q=density * np.kron([[1 / 3, 1 / 2], [1 / 2, 1]], plane),
        R=noise,
        x0=[0, 0, 1, 1],
        P0=1.0,
    )
    return fe.monte_carlo(
        model,
        steps,
        trajectories,
        {"predictor": model.predict, "filter": model.filter, "smoother": model.smooth},
        components={"position": [0, 1], "velocity": [2, 3]},
        measure=["nees"],
        **options,
    )
