"""Filters of one number that are written as a step, for sensors that err wildly or are costly to read."""

import math
from statistics import NormalDist
from typing import Any

import numpy as np

import fastest as fe
from fastest.recipes import named

F, Q = 0.95, 1 - 0.95**2  # a signal of variance 1


def huber(state: Any, y: Any, t: Any, u: Any, R: Any, limit: Any) -> Any:
    """Beyond `limit` standard deviations, an innovation moves the estimate no further."""
    x, P = state
    excess = np.fmax(abs(y - x) / (limit * np.sqrt(P + R)), 1)
    now = fe.steps.update(x, P, y, 1.0, excess * (P + R) - P)
    return fe.steps.predict(now.x, now.P, F, Q), {"mean": now.x, "cov": now.P}


def student(state: Any, y: Any, t: Any, u: Any, R: Any, df: Any) -> Any:
    """Variational Bayes: the noise is normal, with a variance that is learned from what the update leaves of y."""
    x, P = mean, cov = state
    for _ in range(4):
        mean, cov, *_ = fe.steps.update(x, P, y, 1.0, (df * R + (y - mean) ** 2 + cov) / (df + 1))
    return fe.steps.predict(mean, cov, F, Q), {"mean": mean, "cov": cov}


@named("outliers", apart=["Student-t", "Huber"])
def outliers(
    trajectories: int = 4000, *, df: float = 2.5, scale: float = 0.5, particles: int = 1000, **options: Any
) -> tuple[fe.Study, list[str]]:
    """Heavy-tailed noise: Kalman, Huber and Student-t filters against particles that know its density.

    The noise is `scale` times Student's t with `df` degrees of freedom, which must be above 2. The Kalman filter is
    given its true variance, and so is the best linear filter.
    """
    if not df > 2:
        raise ValueError(f"df must be above 2, for the noise to have a variance; got {df}")
    R, constant = scale**2, math.lgamma((df + 1) / 2) - math.lgamma(df / 2) - math.log(scale**2 * math.pi * df) / 2
    process = fe.Process(
        start=lambda rng: rng.normal(),
        move=lambda x, t, u, rng: F * x + rng.normal(0, Q**0.5),
        observe=lambda x, t, u, rng: x + scale * rng.standard_t(df),
        log_density=lambda y, x, t, u: constant - (df + 1) / 2 * np.log1p((y - x) ** 2 / (df * R)),
        particles=particles,
    )
    estimators = {
        "particles": process.filter,
        "Student-t": fe.Recursion(student, (0.0, 1.0), params={"R": R, "df": df}).filter,
        "Huber": fe.Recursion(huber, (0.0, 1.0), params={"R": 1.5 * R, "limit": 1.345}).filter,
        "Kalman": fe.StateSpace(F, 1.0, Q, R * df / (df - 2), P0=1.0).filter,
    }
    study = fe.monte_carlo(process, 50, trajectories, estimators, measure=["coverage"], **options)
    best, *others = (score.mse.mean() for score in study.values())
    excess = ", ".join(f"{name} {mse / best - 1:.0%}" for name, mse in zip(list(study)[1:], others, strict=True))
    return study, [f"MSE above that of the particles: {excess}."]


def on_surprise(state: Any, y: Any, t: Any, u: Any, R: Any, limit: Any, learned: Any) -> Any:
    """The sensor sends y if its innovation is beyond `limit` standard deviations.

    Silence says that it was not, and so brings the share `learned` of the fall in variance that y would.
    """
    x, P = state
    now = fe.steps.update(x, P, y, 1.0, R)
    is_sent = now.nis >= limit**2
    x, P = (now.x, now.P) if is_sent else (x, P + learned * (now.P - P))
    return fe.steps.predict(x, P, F, Q), {"mean": x, "cov": P, "sent": is_sent}


def on_schedule(state: Any, y: Any, t: Any, u: Any, R: Any, share: Any) -> Any:
    (x, P), is_sent = state, np.ceil((t + 1) * share) > np.ceil(t * share)
    now = fe.steps.update(x, P, np.where(is_sent, y, np.nan), 1.0, R)
    return fe.steps.predict(now.x, now.P, F, Q), {"mean": now.x, "cov": now.P, "sent": is_sent}


@named("triggered", labels={"share": "share of observations to send", "^sent": "share that was sent"})
def triggered(
    trajectories: int = 20_000,
    *,
    share: tuple[float, ...] = (0.05, 0.1, 0.2, 0.3, 0.5, 0.7, 1.0),
    noise: float = 0.1,
    **options: Any,
) -> fe.Study:
    """A sensor that sends only some observations: on a schedule, or when they surprise the filter.

    The threshold is the one that a normal innovation passes with the chance `share`. The measure "sent" is the share
    that was sent in fact. `noise` is the sensor's variance.
    """
    model, normal = fe.StateSpace(F, 1.0, Q, noise, P0=1.0), NormalDist()

    def setup(share: float) -> Any:
        if not 0 < share <= 1:
            raise ValueError(f"share must be above 0, and at most 1; got {share}")
        limit = normal.inv_cdf(1 - share / 2)
        learned = 2 * limit * normal.pdf(limit) / (1 - share) if share < 1 else 1.0
        return model, {
            "on schedule": fe.Recursion(on_schedule, (0.0, 1.0), params={"R": noise, "share": share}).filter,
            "on surprise": fe.Recursion(
                on_surprise, (0.0, 1.0), params={"R": noise, "limit": limit, "learned": learned}
            ).filter,
        }

    return fe.sweep(setup, {"share": share}, 200, trajectories, measure=["sent"], **options)
