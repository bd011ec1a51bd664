"""Inertial navigation with satellite fixes.

The state is a position, a velocity, an attitude quaternion, and the biases of the accelerometers and of the gyroscopes:
16 numbers. Its error has 15, since that of the attitude is a small rotation in the body's axes.
"""

from typing import Any

import numpy as np

import fastest as fe
from fastest.recipes import named

DT, GRAVITY = 0.1, np.array([0, 0, -9.81])
IMU_ERRORS = np.repeat([0.05, 0.002], 3)  # of one reading of the accelerometers, in m/s², and the gyroscopes, in rad/s
DRIFTS = np.repeat([1e-4, 1e-5], 3)  # of their biases in one step
START = np.array([0, 0, 0, 10, 0, 0, 1, 0, 0, 0, 0, 0, 0, 0, 0, 0.0])


def turned(q: Any, angles: Any) -> Any:
    """An attitude, after a rotation by this vector in the body's axes."""
    half = np.linalg.norm(angles) / 2
    return fe.quaternion.multiply(q, [np.cos(half), *(np.sinc(half / np.pi) / 2 * angles)])


def cross(v: Any) -> Any:
    """The matrix of the cross product with v."""
    return np.array([[0, -v[2], v[1]], [v[2], 0, -v[0]], [-v[1], v[0], 0]])


def rotation(q: Any) -> Any:
    """The matrix from the body's axes to the world's."""
    return np.eye(3) + 2 * q[0] * cross(q[1:]) + 2 * cross(q[1:]) @ cross(q[1:])


def shifted(x: Any, by: Any) -> Any:
    return np.concatenate([x[:6] + by[:6], turned(x[6:10], by[6:9]), x[10:] + by[9:]])


def error(estimate: Any, truth: Any) -> Any:
    """What the truth must be shifted by to give the estimate."""
    q = fe.quaternion.multiply(fe.quaternion.conjugate(truth[6:10]), estimate[6:10])
    angles = 2 * q[1:] / np.sinc(np.arctan2(np.linalg.norm(q[1:]), q[0]) / np.pi)
    return np.concatenate([estimate[:6] - truth[:6], angles, estimate[10:] - truth[10:]])


def flown(x: Any, force: Any, rate: Any) -> Any:
    """The state one step later, given the specific force and the rate of turn in the body's axes."""
    velocity = x[3:6] + DT * (rotation(x[6:10]) @ force + GRAVITY)
    return np.concatenate([x[:3] + DT * x[3:6], velocity, turned(x[6:10], DT * rate), x[10:]])


def manoeuvre(x: Any, t: Any) -> Any:
    """The specific force and the rate of turn of a vehicle that weaves, climbs and rolls."""
    s = t * DT
    acceleration = np.array([-2 * np.sin(0.3 * s), 3 * np.cos(0.5 * s), 0.5 * np.sin(s)])
    return rotation(x[6:10]).T @ (acceleration - GRAVITY), np.array([0.2 * np.cos(s), 0.1 * np.sin(0.7 * s), 0.2])


def error_state_filter(state: Any, y: Any, t: Any, u: Any, fix_error: Any) -> Any:
    """y holds the readings of the accelerometers and of the gyroscopes, and a position or NaN."""
    x, P = state
    now = fe.steps.update(np.zeros(15), P, y[6:] - x[:3], np.eye(3, 15), fix_error**2)
    x = shifted(x, now.x)
    force, rate, R, A = y[:3] - x[10:13], y[3:6] - x[13:], rotation(x[6:10]), np.eye(15)
    A[:3, 3:6] = DT * np.eye(3)
    A[3:6, 6:9], A[3:6, 9:12] = -DT * R @ cross(force), -DT * R
    A[6:9, 6:9], A[6:9, 12:] = rotation(turned([1, 0, 0, 0], DT * rate)).T, -DT * np.eye(3)
    noise = np.diag(np.concatenate([np.zeros(3), DT * IMU_ERRORS, DRIFTS]) ** 2)
    return (flown(x, force, rate), fe.steps.predict(now.x, now.P, A, noise)[1]), {"mean": x, "cov": now.P}


@named("inertial", db=True, labels={"^step": "step, of 0.1 s"})
def inertial(
    trajectories: int = 4000, *, steps: int = 300, fix_error: float = 2.0, attitude_error: float = 0.01, **options: Any
) -> tuple[fe.Study, list[str]]:
    """Inertial navigation: an error-state filter of 15 states with a quaternion, and its NEES.

    The inertial sensors are read ten times a second, and a position with `fix_error`, in metres, once a second. Each
    angle starts with `attitude_error`, in radians. An honest NEES is 15; a large angle spoils the linearisation.
    """
    spread = np.repeat([3.0, 0.5, attitude_error, 0.05, 0.001], 3)

    def move(x: Any, t: Any, u: Any, rng: Any) -> Any:
        return flown(x, *manoeuvre(x, t)) + np.concatenate([np.zeros(10), rng.normal(0, DRIFTS)])

    def observe(x: Any, t: Any, u: Any, rng: Any) -> Any:
        readings = rng.normal(np.concatenate(manoeuvre(x, t)) + x[10:], IMU_ERRORS)
        return np.concatenate([readings, np.where(t % 10 == 0, rng.normal(x[:3], fix_error), np.nan)])

    flight = fe.Process(lambda rng: shifted(START, rng.normal(0, spread)), move, observe)
    navigator = fe.Recursion(error_state_filter, (START, np.diag(spread**2)), 9, {"fix_error": fix_error})
    options |= {"components": {"position": [0, 1, 2], "attitude": [6, 7, 8]}, "measure": ["nees"], "error": error}
    study = fe.monte_carlo(flight, steps, trajectories, {"error-state filter": navigator.filter}, **options)
    position, attitude = (study["error-state filter"].of(part).rmse[-1] for part in ("position", "attitude"))
    return study, [f"At the end its RMS errors are {position:.2f} m and {np.rad2deg(attitude):.2f}°."]
