"""Models of simdkalman. Its prior is the same as ours, but is passed with the data. A third axis holds trajectories."""

import numpy as np

from fastest.adapters.recognise import Foreign, require_filter
from fastest.core.arguments import Numbers, numbers
from fastest.core.varying import per_trajectory
from fastest.statespace.model import StateSpace


def _parameter(array: np.ndarray, batched: bool) -> Numbers:
    return array if not batched else array[0] if len(array) == 1 else per_trajectory(array)


def from_simdkalman(kf: Foreign, x0: Numbers, P0: Numbers) -> StateSpace:
    """The `StateSpace` of a `simdkalman.KalmanFilter`. `x0` and `P0` are its `initial_value` and `initial_covariance`.

    >>> import simdkalman
    >>> kf = simdkalman.KalmanFilter(1.0, 1.0, 1.0, 1.0)
    >>> fe.from_simdkalman(kf, x0=[0.0], P0=1.0).filter([2.0]).mean
    array([[1.]])
    """
    require_filter(kf, "simdkalman")
    for name, value in {"x0": x0, "P0": P0}.items():
        if value is None:
            raise TypeError(f"{name} must be given, as simdkalman's initial value or covariance; got None")
    matrices = kf.state_transition, kf.observation_model, kf.process_noise, kf.observation_noise, numbers("P0", P0)
    F, H, Q, R, P0 = (_parameter(np.asarray(a), np.ndim(a) == 3) for a in matrices)
    x0 = numbers("x0", x0)
    if x0.ndim > 1 and x0.shape[-1] == 1:
        x0 = _parameter(x0[..., 0], x0.ndim == 3)
    return StateSpace(F, H, Q, R, x0=x0, P0=P0)
