"""A target that moves in a plane."""

import numpy as np

import fastest as fe
from fastest.recipes import Run, named


@named("tracking", trajectories=100_000)
def tracking(run: Run) -> fe.Study:
    """Tracking a target in a plane: Kalman predictor, filter and smoother.

    The state is (x, y, vx, vy). The acceleration is white noise of density 0.1, the step is 1 s, and the sensors of x
    and y each have an error of variance 1.
    """
    plane = np.eye(2)
    model = fe.StateSpace(
        F=np.kron([[1, 1], [0, 1]], plane),
        H=np.kron([[1, 0]], plane),
        Q=0.1 * np.kron([[1 / 3, 1 / 2], [1 / 2, 1]], plane),
        R=1.0,
        x0=[0, 0, 1, 1],
        P0=1.0,
    )
    return run(model, 100, {"predictor": model.predict, "filter": model.filter, "smoother": model.smooth})
