"""Processes that several tests share, so that each is compiled once."""

import numpy as np

import fastest as fe


def volatility(**options):
    return fe.Process(
        start=lambda rng: rng.normal(),
        move=lambda x, t, u, rng: 0.9 * x + rng.normal(0, 0.5),
        observe=lambda x, t, u, rng: np.exp(x / 2) * rng.normal(),
        log_density=lambda y, x, t, u: -(x + y**2 * np.exp(-x) + np.log(2 * np.pi)) / 2,
        **options,
    )
