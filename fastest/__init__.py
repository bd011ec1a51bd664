"""Compiled estimation kernels, vectorised across Monte Carlo trajectories."""

from fastest import chaos, cov, families, jit, quaternion, steps
from fastest.adapters.filterpy import from_filterpy
from fastest.adapters.pykalman import from_pykalman
from fastest.adapters.simdkalman import from_simdkalman
from fastest.adapters.statsmodels import from_statsmodels
from fastest.core import released as _released
from fastest.core.errors import EstimationError
from fastest.core.estimate import Estimate
from fastest.core.listed import per_lag, per_sensor
from fastest.core.panel import panel
from fastest.core.pickles import _restore as _restore
from fastest.core.settings import set_threads
from fastest.core.varying import per_step, per_trajectory
from fastest.core.version import __version__ as __version__
from fastest.fitting.backtest import backtest
from fastest.fitting.em import em
from fastest.fitting.fit import fit
from fastest.fitting.function import objective
from fastest.fitting.selection import select
from fastest.nonlinear.model import ContinuousDiscrete, Nonlinear
from fastest.process.model import Process
from fastest.recursive.model import Recursion
from fastest.signals.model import SignalModel
from fastest.signals.regression import widely_linear_regression
from fastest.signals.stationary import Stationary
from fastest.statespace.dare import dare
from fastest.statespace.discretize import discretize
from fastest.statespace.model import StateSpace
from fastest.study.result import Study
from fastest.study.run import monte_carlo
from fastest.study.sweep import sweep
from fastest.switching.model import Switching

__all__ = [
    "ContinuousDiscrete",
    "Estimate",
    "EstimationError",
    "Nonlinear",
    "Process",
    "Recursion",
    "SignalModel",
    "StateSpace",
    "Stationary",
    "Study",
    "Switching",
    "backtest",
    "chaos",
    "cov",
    "dare",
    "discretize",
    "em",
    "families",
    "fit",
    "from_filterpy",
    "from_pykalman",
    "from_simdkalman",
    "from_statsmodels",
    "jit",
    "monte_carlo",
    "objective",
    "panel",
    "per_lag",
    "per_sensor",
    "per_step",
    "per_trajectory",
    "quaternion",
    "select",
    "set_threads",
    "steps",
    "sweep",
    "widely_linear_regression",
]

_released.install_old_names()
