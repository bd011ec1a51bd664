"""Models of pykalman. It keeps time on the first axis, and its prior and its timing are the same as ours."""

import numpy as np

from fastest.adapters.recognise import Foreign, require_filter
from fastest.core.arguments import Numbers, finite
from fastest.core.varying import per_step
from fastest.statespace.model import StateSpace


def from_pykalman(kf: Foreign) -> StateSpace:
    """The `StateSpace` of a `pykalman.KalmanFilter`, with pykalman's defaults for what was left out.

    >>> import pykalman
    >>> fe.from_pykalman(pykalman.KalmanFilter()).filter([2.0]).mean
    array([[1.]])
    """
    require_filter(kf, "pykalman")
    n, m = kf.n_dim_state, kf.n_dim_obs

    def read(name: str, default: np.ndarray) -> Numbers:
        value = getattr(kf, name)
        array = default if value is None else np.array(finite(f"kf.{name}", value), ndmin=default.ndim)
        return per_step(array) if array.ndim > default.ndim else array

    return StateSpace(
        F=read("transition_matrices", np.eye(n)),
        H=read("observation_matrices", np.eye(m, n)),
        Q=read("transition_covariance", np.eye(n)),
        R=read("observation_covariance", np.eye(m)),
        x0=read("initial_state_mean", np.zeros(n)),
        P0=read("initial_state_covariance", np.eye(n)),
        state_offset=read("transition_offsets", np.zeros(n)),
        obs_offset=read("observation_offsets", np.zeros(m)),
    )
