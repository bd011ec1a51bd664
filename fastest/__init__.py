"""Compiled estimation kernels, vectorised across Monte Carlo trajectories."""

from fastest import chaos, cov
from fastest.errors import EstimationError
from fastest.estimate import Estimate
from fastest.nonlinear.model import ContinuousDiscrete, Nonlinear
from fastest.settings import set_threads
from fastest.signals.model import SignalModel
from fastest.signals.regression import widely_linear_regression
from fastest.signals.stationary import Stationary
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
    "SignalModel",
    "StateSpace",
    "Stationary",
    "Study",
    "chaos",
    "cov",
    "discretize",
    "monte_carlo",
    "per_step",
    "per_trajectory",
    "set_threads",
    "widely_linear_regression",
]
