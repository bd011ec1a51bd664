"""Signals and states that are seen, or that move, through a nonlinearity."""

import functools

import numpy as np

import fastest as fe
from fastest.recipes import Run, named
from fastest.study.compose import cases, present


@named("phase-modulation", trajectories=5000)
def phase_modulation(run: Run) -> fe.Study:
    """A Wiener phase seen through exp(j z) in improper noise: widely against strictly linear.

    z is a proper complex Wiener process of variance 2 t, read at t = 0.01, 0.02, ... 1. The noise has variance 1 and
    pseudo-variance exp(-2). The fixed point is t = 0.1.
    """
    times = np.arange(1, 101) / 100
    widely = fe.SignalModel(
        fe.cov.wiener(2.0, pseudo=0), 1.0, noise_pseudo=np.exp(-2), times=times, observe=lambda z, t: np.exp(1j * z)
    )
    models = {"widely linear": widely, "strictly linear": widely.strictly_linear()}
    estimators: dict[str, dict] = {
        "filter": {name: model.filter for name, model in models.items()},
        "fixed point": {name: functools.partial(model.fixed_point, at=9) for name, model in models.items()},
    }
    return cases({case: run(widely, len(times), pair) for case, pair in estimators.items()})


def _three_filters(model: fe.ContinuousDiscrete) -> dict:
    return {
        "linearized": model.replace(method="linearized").filter,
        "extended": model.filter,
        "unscented": model.replace(method="unscented").filter,
        "extended smoother": model.smooth,
    }


@named("heart-cell", trajectories=2000)
def heart_cell(run: Run) -> fe.Study:
    """A heart cell, x'' + x' + x + x² x' = u, whose x is observed: three filters and a smoother.

    The state (x, x') starts at (2, 0) with unit covariance. The stimulus is u = sin t, and white noise of density 0.1
    adds to it. x is read every 0.1 up to t = 10, with an error of variance 0.25.
    """
    times = np.arange(101) / 10
    model = fe.ContinuousDiscrete(
        lambda x, t, u: [x[1], u[0] - x[1] - x[0] - x[0] ** 2 * x[1]],
        lambda x, t, u: x[0],
        np.diag([0.0, 0.1]),
        0.25,
        times=times,
        x0=[2, 0],
        P0=1.0,
        rtol=1e-6,
    )
    return run(model, len(times), _three_filters(model), u=np.sin(times))


@named("river", trajectories=2000)
def river(run: Run) -> fe.Study:
    """The flow of a river through a storm, c' = a (k u - c) c^b: three filters and a smoother.

    Here a = 0.1, k = 2 and b = 0.5. The rainfall u is 2, and a storm adds up to 10 around hour 12. The flow starts
    at 4 with variance 0.25 and has noise of density 0.05. It is gauged hourly for two days, with unit error variance.
    """
    hours = np.arange(49.0)
    model = fe.ContinuousDiscrete(
        lambda c, t, u: 0.1 * (2 * u[0] - c) * c**0.5,
        lambda c, t, u: c,
        0.05,
        1.0,
        times=hours,
        x0=4,
        P0=0.25,
        rtol=1e-6,
    )
    return run(model, len(hours), _three_filters(model), u=2 + 10 * np.exp(-(((hours - 12) / 4) ** 2)))


@named("reaction", trajectories=2000)
def reaction(run: Run) -> fe.Study:
    """Recovering the unknown rate k of a reaction, c' = k (a0 - α c)(b0 - β c), from its product c.

    The state is (k, c). Here a0 = b0 = 1, α = 0.4 and β = 0.6. Each trajectory draws its k from a prior of mean 1 and
    deviation 0.2, and c starts at 0. c is read every 0.1 up to t = 5, with an error of deviation 0.02. The table shows
    the rate at the last step.
    """
    times = np.arange(51) / 10
    model = fe.ContinuousDiscrete(
        lambda x, t, u: [0, x[0] * (1 - 0.4 * x[1]) * (1 - 0.6 * x[1])],
        lambda x, t, u: x[1],
        0.0,
        0.02**2,
        times=times,
        x0=[1, 0],
        P0=np.diag([0.2**2, 0]),
        rtol=1e-6,
    )
    study = run(model, len(times), _three_filters(model))
    before, after = np.sqrt(study["extended"].mse[[0, -1], 0])
    finding = f"The extended filter brings the rate's root mean square error from {before:.3f} to {after:.4f}."
    return present(study, findings=[finding], at=(len(times) - 1, 0), db=True)
