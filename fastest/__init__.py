"""Compiled estimation kernels, vectorised across Monte Carlo trajectories."""

from fastest import chaos
from fastest.errors import EstimationError
from fastest.estimate import Estimate
from fastest.nonlinear.model import ContinuousDiscrete, Nonlinear
from fastest.settings import set_threads
from fastest.statespace.discretize import discretize
from fastest.statespace.model import StateSpace
from fastest.study.result import Study
from fastest.study.run import monte_carlo
from fastest.varying import per_step, per_trajectory
from fastest.version import __version__ as __version__

__all__ = [
    "ContinuousDiscrete",
    "Estimate",
    "EstimationError",
    "Nonlinear",
    "StateSpace",
    "Study",
    "chaos",
    "discretize",
    "monte_carlo",
    "per_step",
    "per_trajectory",
    "set_threads",
]
