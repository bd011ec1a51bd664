"""The posterior Cramér–Rao bound (Tichavský, Muravchik and Nehorai, 1998).

With the Jacobians F and H at the true states, F̄ = E[F] and Δ = F - F̄, the bound B goes

    B ← (B⁻¹ + E[Hᵀ R⁻¹ H])⁻¹        then        B ← Q + F̄ (B⁻¹ + E[Δᵀ Q⁻¹ Δ])⁻¹ F̄ᵀ

So Q is inverted only in the directions in which F varies. B and both expectations are kept as square roots: under a
huge prior, their sums would round the small part away.
"""

import numpy as np

from fastest.core import memory
from fastest.core.errors import EstimationError, refusing_overflow, warn
from fastest.core.parameters import with_steps
from fastest.core.requests import Horizon
from fastest.core.simulation import Draws
from fastest.core.spectrum import Spectrum, root
from fastest.kernels.base import threads
from fastest.kernels.scan.matrices import Job
from fastest.kernels.steps.simulate import jacobians
from fastest.nonlinear.draw import drawn
from fastest.nonlinear.lowering import FunctionEngine
from fastest.nonlinear.system import NonlinearSystem

BLOCK_BYTES = 16 << 20  # of Jacobians
STEEPEST = 1e12  # the factor by which one step may shrink a standard deviation and leave it four digits


def _jacobians(system: NonlinearSystem, asked: Draws) -> tuple[np.ndarray, np.ndarray]:
    """F and H along simulated trajectories."""
    count, steps, n, m = asked.count, asked.steps, system.states, system.sensors
    x, y, F, H = (np.empty((count, *shape)) for shape in [(steps, n, 1), (steps, m, 1), (steps, n, n), (steps, m, n)])
    status = drawn(system, asked, x, y)
    for name, table in (("F", F := F[:, :-1]), ("H", H)):
        Job(jacobians, system.setting, x, (), table.shape[1]).run(count, {name: table}, eagerly=system.is_eager)
    if status or not (np.isfinite(F).all() and np.isfinite(H).all()):
        cause = status[min(status)] if status else "a Jacobian is not finite"
        raise EstimationError(f"crlb averages over simulated trajectories, and in one of them {cause}")
    return F, H


def _triangle(A: np.ndarray) -> np.ndarray:
    """An upper triangular T with Tᵀ T = Aᵀ A."""
    return np.asarray(np.linalg.qr(A, mode="r"))


def _with_rows(T: np.ndarray, A: np.ndarray) -> np.ndarray:
    """For each step, the triangular root of Tᵀ T + Σ Aᵀ A, where the sum is over the trajectories of A."""
    by_step = np.moveaxis(A, 0, 1).reshape(A.shape[1], len(A) * A.shape[2], A.shape[3])
    return _triangle(np.concatenate([by_step, T], axis=1))


def _informed(S: np.ndarray, T: np.ndarray) -> np.ndarray:
    """A root of (B⁻¹ + Tᵀ T)⁻¹, for a B = S Sᵀ that may be singular."""
    U = _triangle(np.vstack([T @ S, np.eye(len(S))]))
    return np.linalg.solve(U.T[::-1, ::-1], S.T[::-1])[::-1].T  # as an upper triangle, it is solved without pivoting


@refusing_overflow
def bound(engine: FunctionEngine, asked: Draws, u: np.ndarray | None) -> np.ndarray:
    """The table of bounds, from the trajectories that are `asked` for."""
    steps, system = asked.steps, engine.simulator(Horizon(asked.steps, asked.steps), u)
    n, each = system.states, 8 * steps * system.states * (system.states + system.sensors)
    memory.require(8 * each, advice="use fewer steps")
    table = np.empty((steps, n, n))
    if not steps:
        return table
    Q = np.broadcast_to(with_steps(system.setting.Q, steps - 1), (steps - 1, n, n))
    moves, sensors = Spectrum.of(Q), Spectrum.of(with_steps(system.setting.R, steps))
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
        # The scatter of F about the block's mean, and that of this mean about the earlier blocks'.
        mean, share = change.mean(axis=0), len(F) / rows.stop
        deviations = np.concatenate([change - mean, np.sqrt(rows.start * share) * (mean - drift)[None]])
        drift += share * (mean - drift)
        moved = _with_rows(moved, moves.whitener @ deviations / np.sqrt(asked.count))
        sensed = _with_rows(sensed, sensors.whitener @ H / np.sqrt(asked.count))
    mean_F, noise, S, steepest = reference + drift, root(Q), root(system.start.P[0]), 0.0
    for k in range(steps):
        steepest = max(steepest, abs(sensed[k] @ S).max())
        S = _informed(S, sensed[k])
        table[k] = S @ S.T
        if k < steps - 1:
            S = _triangle(np.hstack([mean_F[k] @ _informed(S, moved[k]), noise[k]]).T).T
    if n > 1 and steepest > STEEPEST:
        warn(f"crlb may have lost digits: a variance is {steepest**2:.0e} times that of a sensor. Use a smaller P0")
    return table
