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


def _send_if_surprising(state, y, t, u, limit):
    x, P = state
    is_sent = abs(y - x) > limit
    now = fe.steps.update(x, P, np.where(is_sent, y, np.nan), 1.0, 0.5)
    outputs = {"mean": now.x, "cov": now.P, "nis": now.nis, "sent": is_sent, "pair": np.array([now.innovation, now.P])}
    return fe.steps.predict(now.x, now.P, 0.95, 0.1), outputs


def triggered(limit):
    """A scalar filter that gets only the observations which are far from its prediction."""
    return fe.Recursion(_send_if_surprising, (0.0, 1.0), params={"limit": limit})
