"""What may depend on a fit's parameters in a switching model: its chain, and the matrices of each mode."""

import functools
from collections.abc import Hashable
from typing import Any

import numpy as np

from fastest.core.arguments import Numbers
from fastest.core.model import Model, engine_of
from fastest.core.scanned import ScannedLikelihood
from fastest.kernels.steps.imm import NEVER
from fastest.kernels.steps.parametrised import Slot
from fastest.nonlinear.model import Nonlinear
from fastest.nonlinear.parametrised import (
    Build,
    Matrices,
    Start,
    are_constant,
    likelihood,
    matrix,
    own_matrices,
    require_fixed,
    with_functions,
    with_slots,
)
from fastest.nonlinear.system import NonlinearSystem
from fastest.switching.chain import SLACK
from fastest.tracing.tape import Untraceable
from fastest.tracing.tracers import Traced

MOST_STATIONARY = 6  # states; their covariance is found from a system of n² equations


def _linear(mode: Any, example: Any, u: Traced) -> Matrices:
    """Those of a `StateSpace`, by their names in an `Affine` and a `Belief`."""
    engine: Any = engine_of(example)
    (n, m, _, is_complex), found = engine.sizes, Matrices()
    require_fixed(mode, "S", *(mode._arguments if is_complex else ()))
    if is_complex:
        return found
    for name, shape in {"F": (n, n), "H": (m, n), "Q": (n, n), "R": (m, m)}.items():
        if are_constant(mode, name):
            found[name] = matrix(getattr(mode, name), *shape)
    for key, gain, offset, rows in (("c", "B", "state_offset", n), ("d", "D", "obs_offset", m)):
        if are_constant(mode, gain, offset):
            found[key] = matrix(getattr(mode, offset), rows, 1)
            if u is not None and getattr(mode, gain) is not None:
                found[key] = found[key] + matrix(getattr(mode, gain), rows, len(u)) @ u[:, None]
    if not isinstance(mode.P0, str):
        found |= {"P": matrix(mode.P0, n, n)} if are_constant(mode, "P0") else {}
        return found | ({"x": matrix(mode.x0, n, 1)} if are_constant(mode, "x0") else {})
    if not are_constant(mode, "F", "Q", "state_offset", "x0"):
        return found
    if n > MOST_STATIONARY:
        raise Untraceable(f"a mode has a stationary prior of more than {MOST_STATIONARY} states")
    F = found["F"]
    P = np.linalg.solve(np.eye(n * n) - np.kron(F, F), found["Q"].ravel()).reshape(n, n)
    mean = np.linalg.solve(np.eye(n) - F, matrix(mode.state_offset, n, 1))
    return found | {"P": (P + P.T) / 2, "x": mean if mode.x0 is None else matrix(mode.x0, n, 1)}


def _logs(chances: Traced) -> Traced:
    """Of each row, which is NaN unless it is a distribution."""
    sums = chances.sum(axis=1, keepdims=True)
    logs = np.where(chances == 0, NEVER, np.log(chances / sums))
    return np.where(abs(sums - 1) <= SLACK, logs, np.nan)


def _matrices(built: Any, model: Any, params: Traced, u: Traced) -> Matrices:
    count = len(model.models)
    if list(map(type, built.models)) != list(map(type, model.models)):
        raise Untraceable("its modes are not always of the same kinds")
    transition = matrix(built.transition, count, count)
    if built.initial is None:  # π (I - T + 1) = 1
        initial = np.maximum(np.linalg.solve((np.eye(count) - transition + 1).T, np.ones((count, 1))), 0.0)
    else:
        initial = matrix(built.initial, count, 1)
    with np.errstate(all="ignore"):
        found: Matrices = {"transition": _logs(transition), "logs": _logs(initial.T).T}
    for j, (mode, example) in enumerate(zip(built.models, model.models, strict=True)):
        is_nonlinear = isinstance(example, Nonlinear)
        own = own_matrices(mode, engine_of(example).sizes, params, u) if is_nonlinear else _linear(mode, example, u)
        found |= {(j, name): A for name, A in own.items()}
    return found


def _mode(j: int, model: Any) -> Any:
    return model.models[j]


def _placed(build: Build, start: Start, slots: dict[Hashable, Slot]) -> NonlinearSystem:
    modes, mixture, settings = start.system.setting, start.system.start, []
    for j, now in enumerate(modes.settings):
        if isinstance(_mode(j, start.model), Nonlinear):
            now = with_functions(build, functools.partial(_mode, j), start, now)
        settings.append(with_slots(now, slots, j))
    beliefs = tuple(with_slots(belief, slots, j) for j, belief in enumerate(mixture.beliefs))
    return start.system._replace(
        setting=with_slots(modes, slots)._replace(settings=tuple(settings)),
        start=with_slots(mixture, slots)._replace(beliefs=beliefs),
    )


def switching_likelihood(build: Build, params: np.ndarray, model: Model, y: Numbers, u: Numbers) -> ScannedLikelihood:
    return likelihood(build, params, model, y, u, _matrices, _placed)
