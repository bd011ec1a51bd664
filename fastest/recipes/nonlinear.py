"""Signals and states that are seen, or that move, through a nonlinearity."""

from functools import partial
from typing import Any

import numpy as np

import fastest as fe
from fastest.recipes import named

PSEUDO = float(np.exp(-2))


@named("phase-modulation", db=True, labels={"^fixed point": "fixed-point smoother"})
def phase_modulation(
    trajectories: int = 5000, *, noise: float = 1.0, noise_pseudo: float = PSEUDO, step: int = 9, **options: Any
) -> tuple[dict[str, fe.Study], list[str]]:
    """A Wiener phase seen through exp(j z) in improper noise: widely against strictly linear.

    z is a proper complex Wiener process of variance 2 t, read at t = 0.01, 0.02, ... 1. The fixed point is `step`.
    The gain is smaller than the standard error of either MSE, but shows in their difference on the same draws.
    A third case has far more improper noise, whose pseudo-variance is 0.95 of its variance.
    """
    times = np.arange(1, 101) / 100
    widely = fe.SignalModel(
        fe.cov.wiener(2.0, pseudo=0), noise, noise_pseudo=noise_pseudo, times=times, observe=lambda z, t: np.exp(1j * z)
    )
    improper = widely.replace(noise_pseudo=0.95 * noise)
    settings: dict[str, tuple[fe.SignalModel, str, dict]] = {
        "filter": (widely, "filter", {}),
        "fixed point": (widely, "fixed_point", {"at": step}),
        "filter in very improper noise": (improper, "filter", {}),
    }
    cases, findings = {}, []
    for case, (model, method, keywords) in settings.items():
        kinds = {"widely linear": model, "strictly linear": model.strictly_linear()}
        pair = {kind: partial(getattr(estimators, method), **keywords) for kind, estimators in kinds.items()}
        study = cases[case] = fe.monte_carlo(model, len(times), trajectories, pair, measure=["differences"], **options)
        mean, stderr = (array[-1] for array in study.difference("strictly linear", "widely linear"))
        gain, margin = 10 * np.log10(1 + np.array([mean, stderr]) / study["widely linear"].mse[-1])
        amount = f"{mean:.5f} ± {stderr:.5f}, or {gain:.3f} ± {margin:.3f} dB"
        findings.append(f"With all the data, the widely linear {case} gains {amount}.")
    return cases, findings


@named(
    "growth",
    db=True,
    labels={"extended|unscented|particle": r"\g<0> filter"},
    apart=["extended", "unscented", "particle"],
)
def growth(
    trajectories: int = 5000, *, steps: int = 50, particles: int = 1000, **options: Any
) -> tuple[fe.Study, list[str]]:
    """The growth model: extended, unscented and particle filters.

    x ← x/2 + 25 x/(1 + x²) + 8 cos(1.2 k) and y = x²/20, each with unit noise. The sensor hides the sign, so the
    posterior often has two peaks, which no Gaussian filter can hold.
    """
    model = fe.Nonlinear(
        lambda x, t, u: x / 2 + 25 * x / (1 + x * x) + 8 * np.cos(1.2 * t),
        lambda x, t, u: x * x / 20,
        Q=1.0,
        R=1.0,
        x0=0.1,
        P0=1.0,
        particles=particles,
    )
    estimators = {method: model.replace(method=method).filter for method in ("extended", "unscented", "particle")}
    study = fe.monte_carlo(model, steps, trajectories, estimators, **options)
    return study, [
        f"The {name} filter claims an MSE of {score.predicted.mean():.1f} and makes {score.mse.mean():.1f}."
        for name, score in study.items()
        if score.predicted is not None
    ]


def three_filters(model: fe.ContinuousDiscrete) -> dict:
    return {
        "linearized": model.replace(method="linearized").filter,
        "extended": model.filter,
        "unscented": model.replace(method="unscented").filter,
        "extended smoother": model.smooth,
    }


@named("heart-cell", db=True)
def heart_cell(trajectories: int = 2000, *, density: float = 0.1, noise: float = 0.25, **options: Any) -> fe.Study:
    """A heart cell whose potential is observed: three filters and a smoother.

    x'' + x' + x + x² x' = u, and the state (x, x') starts at (2, 0) with unit covariance. The stimulus is u = sin t,
    and white noise of this `density` adds to it. x is read every 0.1 up to t = 10, with errors of variance `noise`.
    """
    times = np.arange(101) / 10
    model = fe.ContinuousDiscrete(
        lambda x, t, u: [x[1], u[0] - x[1] - x[0] - x[0] ** 2 * x[1]],
        lambda x, t, u: x[0],
        np.diag([0.0, density]),
        noise,
        times=times,
        x0=[2, 0],
        P0=1.0,
        rtol=1e-6,
    )
    parts = {"potential x": [0], "its rate x'": [1]}
    return fe.monte_carlo(
        model, len(times), trajectories, three_filters(model), u=np.sin(times), components=parts, **options
    )


@named("river", db=True, bias="flow", labels={"^time": "hour", "^$": "errors"}, apart=["linear Kalman"])
def river(
    trajectories: int = 10_000, *, storm: float = 10.0, density: float = 0.05, noise: float = 1.0, **options: Any
) -> tuple[dict[str, fe.Study], list[str]]:
    """The flow of a river through a storm: three nonlinear filters, a smoother, and a linear model.

    c' = a (k u - c) c^b, with a = 0.1, k = 2 and b = 0.5. The rainfall u is 2, and the `storm` adds to it around hour
    12. The flow starts at 4 with variance 0.25 and has noise of this `density`. It is gauged hourly for two days, with
    variance `noise`. The linear Kalman filter keeps the dynamics of the flow of 4 throughout.
    """
    hours = np.arange(49.0)
    model = fe.ContinuousDiscrete(
        lambda c, t, u: 0.1 * (2 * u[0] - c) * c**0.5,
        lambda c, t, u: c,
        density,
        noise,
        times=hours,
        x0=4,
        P0=0.25,
        rtol=1e-6,
    )
    rain = 2 + storm * np.exp(-(((hours - 12) / 4) ** 2))
    F, Q, B = fe.discretize(-0.2, density, 1.0, 0.4)
    estimators = three_filters(model) | {"linear Kalman": fe.StateSpace(F, 1.0, Q, noise, B=B, x0=4, P0=0.25).filter}
    study = fe.monte_carlo(model, len(hours), trajectories, estimators, u=rain, **options)

    # A mean is the bias of an estimate of zero.
    against: dict = {"truth": np.zeros(len(hours)), "references": {"flow that the rain would sustain": 2 * rain}}
    flow = fe.monte_carlo(model, len(hours), trajectories, {"mean flow": lambda y, u: y}, u=rain, **against, **options)
    extended, linear = study["extended"].mse, study["linear Kalman"].mse
    totals = [study[name].mse.sum() for name in ("linearized", "extended", "unscented")]
    return {"the storm": flow, "": study}, [
        f"The three nonlinear filters have MSEs within {max(totals) / min(totals) - 1:.1%} of one another.",
        f"A high river forgets faster: the extended filter's MSE is least at hour {extended.argmin()}.",
        f"The linear filter's reaches {linear.max():.2f}, at hour {linear.argmax()}.",
    ]


@named("reaction", at=-1, db=True)
def reaction(
    trajectories: int = 2000, *, spread: float = 0.2, deviation: float = 0.02, **options: Any
) -> tuple[fe.Study, list[str]]:
    """Recovering the unknown rate of a reaction from the amount of its product.

    c' = k (a0 - α c)(b0 - β c), and the state is (k, c). Here a0 = b0 = 1, α = 0.4 and β = 0.6. Each trajectory draws
    its k from a prior of mean 1 and deviation `spread`, and c starts at 0. c is read every 0.1 up to t = 5, with an
    error of this `deviation`.
    """
    times = np.arange(51) / 10
    model = fe.ContinuousDiscrete(
        lambda x, t, u: [0, x[0] * (1 - 0.4 * x[1]) * (1 - 0.6 * x[1])],
        lambda x, t, u: x[1],
        0.0,
        deviation**2,
        times=times,
        x0=[1, 0],
        P0=np.diag([spread**2, 0]),
        rtol=1e-6,
    )
    study = fe.monte_carlo(model, len(times), trajectories, three_filters(model), components={"rate k": [0]}, **options)
    before, after = study["extended"].of("rate k").rmse[[0, -1]]
    return study, [f"The extended filter brings the rate's root mean square error from {before:.3f} to {after:.4f}."]
