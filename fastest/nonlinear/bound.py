"""The posterior Cramér–Rao bound (Tichavský, Muravchik and Nehorai, 1998).

With the Jacobians F and H at the true states, F̄ = E[F] and Δ = F - F̄, the bound B goes

    B ← (B⁻¹ + E[Hᵀ R⁻¹ H])⁻¹        then        B ← Q + F̄ (B⁻¹ + E[Δᵀ Q⁻¹ Δ])⁻¹ F̄ᵀ

So Q is inverted only in the directions in which F varies.
"""

import numpy as np

from fastest.core import memory
from fastest.core.errors import EstimationError, refusing_overflow
from fastest.core.parameters import fitted
from fastest.core.requests import Horizon
from fastest.core.simulation import Draws
from fastest.core.spectrum import Spectrum, root
from fastest.kernels.base import threads
from fastest.kernels.nonlinear.slopes import slopes
from fastest.nonlinear.draw import drawn
from fastest.nonlinear.lowering import FunctionEngine
from fastest.nonlinear.system import NonlinearSystem

BLOCK_BYTES = 16 << 20  # of Jacobians


def _jacobians(system: NonlinearSystem, asked: Draws) -> tuple[np.ndarray, np.ndarray]:
    """F and H along simulated trajectories."""
    count, steps, n, m = asked.count, asked.steps, system.states, system.sensors
    x, y, F, H = (
        np.empty((count, *shape)) for shape in [(steps, n, 1), (steps, m, 1), (steps - 1, n, n), (steps, m, n)]
    )
    status = drawn(system, asked, x, y)
    system.each(lambda rows: system.path(count).run(slopes, system.setting, x[rows], F[rows], H[rows]), count, steps)
    if status or not (np.isfinite(F).all() and np.isfinite(H).all()):
        cause = status[min(status)] if status else "a Jacobian is not finite"
        raise EstimationError(f"crlb averages over simulated trajectories, and in one of them {cause}")
    return F, H


def _squares(A: np.ndarray) -> np.ndarray:
    """The sum of Aᵀ A over the trajectories."""
    by_step = np.moveaxis(A, 0, 1).reshape(A.shape[1], len(A) * A.shape[2], A.shape[3])
    return by_step.mT @ by_step


def _informed(B: np.ndarray, information: np.ndarray) -> np.ndarray:
    """(B⁻¹ + information)⁻¹, for a B that may be singular."""
    S = root(B)
    B = S @ np.linalg.solve(np.eye(len(B)) + S.T @ information @ S, S.T)
    return (B + B.T) / 2


@refusing_overflow
def bound(engine: FunctionEngine, asked: Draws, u: np.ndarray | None) -> np.ndarray:
    """The table of bounds, from the trajectories that are `asked` for."""
    steps, system = asked.steps, engine.simulator(Horizon(asked.steps, asked.steps), u)
    n, each = system.states, 8 * steps * system.states * (system.states + system.sensors)
    memory.require(8 * each, advice="use fewer steps")
    table = np.empty((steps, n, n))
    if not steps:
        return table
    Q = np.broadcast_to(fitted(system.setting.Q, steps - 1), (steps - 1, n, n))
    moves, sensors = Spectrum.of(Q), Spectrum.of(fitted(system.setting.R, steps))
    if not sensors.values.all():
        raise ValueError("crlb needs a positive definite R: an exact sensor has no finite information")
    null, drift, moved, sensed = moves.null, np.zeros(Q.shape), np.zeros(Q.shape), np.zeros(table.shape)
    for rows in threads.blocks(asked.count, max(BLOCK_BYTES // each, 8)):
        F, H = _jacobians(system, asked._replace(lead=(rows.stop - rows.start,), first=rows.start))
        if not rows.start:
            reference = F[0].copy()  # so a constant slope leaves exact zeros
        change = F - reference
        if null.any() and (abs(null @ change) > 1e-9 * (abs(null) @ (abs(F) + abs(reference)))).any():
            raise ValueError("crlb needs a Q with some noise in every direction in which f is not linear")
        drift += change.sum(axis=0) / asked.count
        moved += _squares(moves.whitener @ change) / asked.count
        sensed += _squares(sensors.whitener @ H) / asked.count
    mean_F, moved = reference + drift, moved - _squares((moves.whitener @ drift)[None])
    B = system.start.P[0]
    for k in range(steps):
        table[k] = _informed(B, sensed[k])
        if k < steps - 1:
            B = Q[k] + mean_F[k] @ _informed(table[k], moved[k]) @ mean_F[k].T
    return table
