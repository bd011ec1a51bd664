"""Covariance functions for `SignalModel`. They add (`a + b`), scale (`2 * a`) and have a `.dense(times)` form."""

from fastest.signals.factorized import factorized
from fastest.signals.markov import markov
from fastest.signals.processes import arma, exponential, matern, state_space, wiener

__all__ = ["arma", "exponential", "factorized", "markov", "matern", "state_space", "wiener"]
