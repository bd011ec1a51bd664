"""Signals known by their covariance, through channels that are noisy, lossy, late or correlated."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import fastest as fe
from fastest.recipes import Run, named
from fastest.study.compose import cases, present


def _estimators(model: fe.SignalModel, lag: int) -> dict[str, Callable[..., Any]]:
    lagged = partial(model.smooth, lag=lag)
    return {"predictor": model.predict, "filter": model.filter, f"lag {lag}": lagged, "smoother": model.smooth}


@named("white-noise", trajectories=100_000)
def white_noise(run: Run) -> fe.Study:
    """An AR(2) signal in white noise, estimated from its covariance alone."""
    signal = fe.cov.arma([0.35, 0.55], [], 0.25)
    models = {f"noise {noise}": fe.SignalModel(signal, noise) for noise in (0.16, 0.25, 0.81)}
    return present(cases({case: run(model, 40, _estimators(model, 3)) for case, model in models.items()}), at=19)


@named("uncertain", trajectories=100_000)
def uncertain(run: Run) -> fe.Study:
    """Observations that may hold only noise, beside a Kalman filter that trusts them all."""
    kalman, parts = fe.StateSpace(0.95, 1.0, 0.1, 0.5, P0="stationary"), {}
    for again in (0.72, 0.7926, 0.88333):
        model = fe.SignalModel(fe.cov.arma([0.95], [], 0.1), 0.5, presence=0.72, presence_again=again)
        parts[f"presence_again {again}"] = run(model, 50, _estimators(model, 8) | {"plain Kalman": kalman.filter})
    return present(cases(parts), at=24, findings=["The plain Kalman filter predicts an error that it does not attain."])


def _from_step_1(estimator: Callable[..., Any], y: np.ndarray) -> Any:
    return estimator(np.where(np.arange(y.shape[1]) > 0, y, np.nan))


@named("delayed", trajectories=100_000)
def delayed(run: Run) -> fe.Study:
    """Randomly delayed observations in coloured noise, beside a Kalman filter that ignores the delay."""
    delay = fe.per_step(np.repeat([0.1, 0.2, 0.5], [12, 12, 27]))
    model = fe.SignalModel(fe.cov.arma([0.95], [], 0.1), 0.9, coloured=fe.cov.arma([0.5], [], 0.075), delay=delay)
    # Without the delay this is the Kalman filter whose state holds the signal and the coloured noise.
    estimators = _estimators(model, 8) | {"plain Kalman": model.replace(delay=0).filter}
    study = run(model, 51, {name: partial(_from_step_1, estimator) for name, estimator in estimators.items()})
    return present(
        study, at=30, findings=["y[0] is missing. The delay has probability 0.1, 0.2 from step 12, 0.5 from 24."]
    )


@named("correlated", trajectories=100_000)
def correlated(run: Run) -> fe.Study:
    """Noise that is correlated with the signal's past and future."""
    model = fe.SignalModel(
        fe.cov.exponential(1.0, 1.0),
        1.0,
        times=np.arange(1, 101) / 100,
        cov_zv=fe.cov.factorized(lambda t: 0.1 * t**2, lambda s: s**3),
        cov_vz=fe.cov.factorized(lambda t: t**3, lambda s: 0.1 * s**2),
    )
    parts = {}
    for noise in (0.25, 1.0, 3.0):
        noisy = model.replace(noise=noise)
        parts[f"noise {noise}"] = run(noisy, 100, _estimators(noisy, 5))
    return present(cases(parts), at=14)
