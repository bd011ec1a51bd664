"""Signals known by their covariance, through channels that are noisy, lossy, late or correlated."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import fastest as fe
from fastest.recipes import named

WORDS = {"^noise": "noise variance", "^lag": "smoother of lag", "presence_again": "chance of presence again"}


def four_estimators(model: fe.SignalModel, lag: int) -> dict[str, Callable]:
    lagged = partial(model.smooth, lag=lag)
    return {"predictor": model.predict, "filter": model.filter, f"lag {lag}": lagged, "smoother": model.smooth}


@named("white-noise", at=19, db=True, labels=WORDS)
def white_noise(
    trajectories: int = 100_000, *, noise: tuple[float, ...] = (0.16, 0.25, 0.81), lag: int = 3, **options: Any
) -> dict[str, fe.Study]:
    """An AR(2) signal in white noise, estimated from its covariance alone."""
    cases = {}
    for variance in noise:
        model = fe.SignalModel(fe.cov.arma([0.35, 0.55], [], 0.25), variance)
        cases[f"noise {variance}"] = fe.monte_carlo(model, 40, trajectories, four_estimators(model, lag), **options)
    return cases


@named("uncertain", at=24, db=True, labels=WORDS, apart=["plain Kalman"])
def uncertain(
    trajectories: int = 100_000,
    *,
    presence: float = 0.72,
    presence_again: tuple[float, ...] = (0.72, 0.7926, 0.88333),
    noise: float = 0.5,
    lag: int = 8,
    **options: Any,
) -> tuple[dict[str, fe.Study], list[str]]:
    """Observations that may hold only noise, beside a Kalman filter that trusts them all.

    Where `presence_again` equals `presence`, the signal is present independently at each step. That is a switching
    model, whose filter is not linear in the data.
    """
    kalman, cases, findings = fe.StateSpace(0.95, 1.0, 0.1, noise, P0="stationary"), {}, []
    for again in presence_again:
        model = fe.SignalModel(fe.cov.arma([0.95], [], 0.1), noise, presence=presence, presence_again=again)
        estimators = four_estimators(model, lag) | {"plain Kalman": kalman.filter}
        if again == presence:
            switching = fe.Switching([kalman, kalman.replace(H=0.0)], [[presence, 1 - presence]] * 2)
            estimators["switching filter"] = switching.filter
        study = cases[f"presence_again {again}"] = fe.monte_carlo(model, 50, trajectories, estimators, **options)
        made, claimed = study["plain Kalman"].mse[24], np.asarray(study["plain Kalman"].predicted)[24]
        findings.append(
            f"With presence_again {again}, plain Kalman claims an MSE of {claimed:.3f} and makes {made:.3f}."
        )
        if again == presence:
            linear, better = study["filter"].mse[24], study["switching filter"].mse[24]
            findings.append(f"There the best linear filter makes {linear:.3f}, and the switching filter {better:.3f}.")
    return cases, findings


def from_step_1(estimator: Callable, y: np.ndarray) -> fe.Estimate:
    return estimator(np.where(np.arange(y.shape[1]) > 0, y, np.nan))


@named("delayed", at=30, db=True, labels=WORDS | {"^$": "a slow signal"}, apart=["plain Kalman"])
def delayed(
    trajectories: int = 100_000,
    *,
    delay: tuple[float, ...] = (0.1, 0.2, 0.5),
    noise: float = 0.9,
    lag: int = 8,
    **options: Any,
) -> tuple[dict[str, fe.Study], list[str]]:
    """Randomly delayed observations in coloured noise, beside a Kalman filter that ignores the delay.

    y[0] is missing. Each probability in `delay` holds for 12 steps, and the last one to the end. A delay hardly
    matters to a slow signal, so a second case has the same delays on a fast one, in a tenth of the noise.
    """
    chance = fe.per_step(np.take(delay, np.arange(51) // 12, mode="clip"))
    model = fe.SignalModel(fe.cov.arma([0.95], [], 0.1), noise, coloured=fe.cov.arma([0.5], [], 0.075), delay=chance)
    # Without the delay this is the Kalman filter whose state holds the signal and the coloured noise.
    estimators = {"filter": model.filter, "plain Kalman": model.replace(delay=0).filter} | four_estimators(model, lag)
    estimators = {name: partial(from_step_1, estimator) for name, estimator in estimators.items()}
    study = fe.monte_carlo(model, 51, trajectories, estimators, measure=["differences"], **options)
    mean, stderr = study.difference("plain Kalman", "filter")
    fast = model.replace(signal=fe.cov.arma([0.9, -0.8], [], 0.27), noise=noise / 10, coloured=0.1 * model.coloured)
    filters: dict = {"filter": fast.filter, "plain Kalman": partial(fast.replace(delay=0).filter, cov=False)}
    filters = {name: partial(from_step_1, estimator) for name, estimator in filters.items()}
    plainer = fe.monte_carlo(fast, 51, trajectories, filters, **options)
    knowing, ignoring = (score.mse[30] for score in plainer.values())
    return {"": study, "a fast signal": plainer}, [
        f"On the same draws, ignoring the delay adds {mean[30]:.5f} ± {stderr[30]:.5f} to the MSE at step 30.",
        f"For the fast signal it raises that MSE from {knowing:.3f} to {ignoring:.3f}.",
    ]


@named("correlated", at=14, db=True, labels=WORDS)
def correlated(
    trajectories: int = 100_000, *, noise: tuple[float, ...] = (0.25, 1.0, 3.0), lag: int = 5, **options: Any
) -> tuple[dict[str, fe.Study], list[str]]:
    """Noise that is correlated with the signal's past and future: the error of step 14 as the data arrive."""
    arriving, by_step, findings = {}, {}, []
    for variance in noise:
        model = fe.SignalModel(
            fe.cov.exponential(1.0, 1.0),
            variance,
            times=np.arange(1, 101) / 100,
            cov_zv=fe.cov.factorized(lambda t: 0.1 * t**2, lambda s: s**3),
            cov_vz=fe.cov.factorized(lambda t: t**3, lambda s: 0.1 * s**2),
        )
        fixed = fe.monte_carlo(model, 100, trajectories, {"fixed point": partial(model.fixed_point, at=14)}, **options)
        arriving[f"noise {variance}, step 14"] = fixed
        by_step[f"noise {variance}"] = fe.monte_carlo(model, 100, trajectories, four_estimators(model, lag), **options)
        first, *later = fixed["fixed point"].mse
        fall = f"from {first:.4f} to {later[-1]:.4f}, or {np.mean(later):.4f} on average"
        findings.append(f"In noise {variance}, later data bring its MSE {fall}.")
    return arriving | by_step, findings


def first_sensor(estimator: Callable, y: np.ndarray) -> fe.Estimate:
    return estimator(np.where([True, False], y, np.nan))


@named("sensors", db=True, labels={"^presence": "chance that the second sensor has the signal"})
def sensors(
    trajectories: int = 100_000,
    *,
    presence: tuple[float, ...] = (0.0, 0.2, 0.4, 0.6, 0.8, 0.9, 1.0),
    delay: tuple[float, ...] = (0.2, 0.3, 0.3),
    noise: tuple[float, ...] = (0.5, 0.1),
    **options: Any,
) -> tuple[dict[str, fe.Study], list[str]]:
    """What a second sensor is worth, when it is precise but may lose the signal or be late.

    `noise` has the variances of the two sensors. The first is reliable. The second holds the signal with probability
    `presence`. Where it is late, `delay` has the chances of 1, 2, ... steps. Plain Kalman takes both as reliable.
    """
    reliable = fe.SignalModel(fe.cov.arma([0.9], [], 0.19), np.diag(noise), gain=[[1.0], [1.0]])

    def setup(chances: Any, presence: float) -> tuple[fe.SignalModel, dict]:
        model = reliable.replace(presence=fe.per_sensor([1.0, presence]), delay=fe.per_sensor([0.0, chances]))
        alone, trusting = partial(first_sensor, model.filter), partial(reliable.filter, cov=False)
        return model, {"both sensors": model.filter, "first sensor alone": alone, "plain Kalman, both": trusting}

    cases, findings = {}, []
    for case, chances in {"on time": 0.0, "late at random": fe.per_lag(delay)}.items():
        study = fe.sweep(partial(setup, chances), {"presence": sorted(presence)}, 30, trajectories, at=-1, **options)
        both, alone, trusting = (10 * np.log10(score.mse) for score in study.values())
        cases[f"second sensor {case}"], harmful = study, np.compress(trusting > alone, sorted(presence))
        harm = f" Up to a presence of {max(harmful):g}, plain Kalman is better off without it." if len(harmful) else ""
        findings.append(f"A second sensor that is {case} gains up to {max(alone - both):.2f} dB.{harm}")
    return cases, findings
