"""A target that moves in a plane."""

import warnings
from typing import Any

import numpy as np

import fastest as fe
from fastest.recipes import named


def target(density: float, noise: float) -> fe.StateSpace:
    """The state is (x, y, vx, vy), the step is 1 s, the acceleration is white noise, and x and y are observed."""
    plane = np.eye(2)
    return fe.StateSpace(
        F=np.kron([[1, 1], [0, 1]], plane),
        H=np.kron([[1, 0]], plane),
        Q=density * np.kron([[1 / 3, 1 / 2], [1 / 2, 1]], plane),
        R=noise,
        x0=[0, 0, 1, 1],
        P0=1.0,
    )


@named("tracking")
def tracking(
    trajectories: int = 100_000, *, steps: int = 100, density: float = 0.1, noise: float = 1.0, **options: Any
) -> fe.Study:
    """Tracking a target in a plane: Kalman predictor, filter and smoother.

    The state is (x, y, vx, vy), and the step is 1 s. The acceleration is white noise of this `density`, and the sensors
    of x and y each have an error of variance `noise`. An honest estimator's NEES is 4, the number of states.
    """
    model = target(density, noise)
    return fe.monte_carlo(
        model,
        steps,
        trajectories,
        {"predictor": model.predict, "filter": model.filter, "smoother": model.smooth},
        components={"position": [0, 1], "velocity": [2, 3]},
        measure=["nees"],
        **options,
    )


@named("bearings", db=True)
def bearings(
    trajectories: int = 10_000,
    *,
    density: float = 0.003,
    range_error: float = 0.7,
    bearing_error: float = 0.015,
    lost: float = 10.0,
    **options: Any,
) -> tuple[fe.Study, list[str]]:
    """A radar's target passes due west: three filters against the Cramér–Rao bound.

    There its bearing jumps by 2π. It starts at (−70, 20) ± 12 and flies south at 1 ± 0.2 for 40 steps. The errors of
    range and bearing are standard deviations. A track counts as lost while it is further than `lost` from the target.
    An honest NEES is 4.
    """
    flight = target(density, 1.0)
    radar = fe.Nonlinear(
        lambda x, t, u: flight.F @ x,
        lambda x, t, u: [np.hypot(x[0], x[1]), np.arctan2(x[1], x[0])],
        flight.Q,
        np.diag([range_error, bearing_error]) ** 2,
        x0=[-70, 20, 0, -1],
        P0=np.diag([12, 12, 0.2, 0.2]) ** 2,
        angles=[1],
    )
    bound = np.diagonal(radar.crlb(40), axis1=1, axis2=2)
    options |= {"components": {"position": [0, 1]}, "measure": ["nees", "quantiles"]}
    estimators = {method: radar.replace(method=method).filter for method in ("extended", "iterated", "unscented")}
    study = fe.monte_carlo(radar, 40, trajectories, estimators, references={"Cramér–Rao bound": bound}, **options)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "h ends in arctan2")
        blind = fe.monte_carlo(radar, 40, trajectories, {"extended": radar.replace(angles=None).filter}, **options)

    def outcome(score: Any) -> str:
        ratio, share = score.mse.sum() / bound[:, :2].sum(), score.beyond(lost).max()
        return f"makes {ratio:,.2f} times the bound, and loses up to {share:.1%} of the tracks."

    findings = [f"The {name} filter {outcome(score)}" for name, score in study.of("position").items()]
    return study, [*findings, f"Without angles=[1], the extended filter {outcome(blind['extended'].of('position'))}"]


@named(
    "manoeuvre",
    db=True,
    labels={"^one in": "one manoeuvre, in", "^Kalman, (.*)": r"Kalman for \1 motion"},
    apart=["Kalman, calm"],
)
def manoeuvre(
    trajectories: int = 10_000, *, calm: float = 0.001, wild: float = 1.0, noise: float = 1.0, **options: Any
) -> tuple[dict[str, fe.Study], list[str]]:
    """A target that cruises and manoeuvres: switching against single models.

    The density of the acceleration is `calm` in a cruise, which lasts 40 steps on average, and `wild` in a manoeuvre,
    which lasts 10. The Kalman filter for the average density is the best linear filter of such a target.
    """
    cruising, turning = target(calm, noise), target(wild, noise)
    model = fe.Switching([cruising, turning], [[0.975, 0.025], [0.1, 0.9]])
    estimators = {
        "switching": model.filter,
        "Kalman, average": target(0.8 * calm + 0.2 * wild, noise).filter,
        "Kalman, wild": turning.filter,
        "Kalman, calm": cruising.filter,
    }
    once = cruising.replace(Q=fe.per_step([turning.Q if 40 <= k < 50 else cruising.Q for k in range(1, 100)]))
    cases = {
        case: fe.monte_carlo(truth, 100, trajectories, estimators, components={"position": [0, 1]}, **options)
        for case, truth in {"random manoeuvres": model, "one in steps 40 to 49": once}.items()
    }
    ours, linear, *_ = (score.mse.mean() for score in cases["random manoeuvres"].of("position").values())
    return cases, [f"Under random manoeuvres, switching has {1 - ours / linear:.0%} less MSE than any linear filter."]
