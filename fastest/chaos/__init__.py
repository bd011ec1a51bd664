"""Maps of an interval, and the maximum-likelihood and Bayesian estimation of their orbits in white Gaussian noise."""

from fastest.chaos.linear import PiecewiseLinear, bernoulli_shift, bipolar_skew_tent, skew_tent, symmetric_tent, tent
from fastest.chaos.monotone import PiecewiseMonotone, logistic, sine
from fastest.chaos.noisy import NoisyOrbit

__all__ = [
    "NoisyOrbit",
    "PiecewiseLinear",
    "PiecewiseMonotone",
    "bernoulli_shift",
    "bipolar_skew_tent",
    "logistic",
    "sine",
    "skew_tent",
    "symmetric_tent",
    "tent",
]
