"""One step's matrices in the form that the loops take: independent sensors, and F as lists of entries.

Correlated noises are made independent by elimination. Their share of w moves into the model:

    w = Σ J v + rest,   v = y - h x,   so   F ← F - Σ J h,   Q ← Q - Σ J r Jᵀ,   c ← c + Σ J y
"""

import math

from fastest.kernels.base.aliases import Table
from fastest.kernels.base.matrix import LARGEST
from fastest.kernels.base.routines import inline, routine
from fastest.kernels.base.vectors import choose, corner, fetch, integer_at, lanes, put_integer, some
from fastest.kernels.linear.factor import ZERO_PIVOT
from fastest.kernels.sequential.workspace import MOVED, NOISE, SEEN, SENSED, Matrices, Task, Workspace


@routine
def _load_sensors(model: Matrices, trajectory: int, k: int, workspace: Workspace, coupled: bool) -> None:
    n, m, H, J, R, sensors = workspace.n, workspace.m, workspace.H, workspace.J, workspace.shares, workspace.sensors
    for i in range(m):
        sensors[NOISE, i] = given = fetch(H, model.R, trajectory, k, i, i)
        for j in range(n):
            H[i, j] = fetch(H, model.H, trajectory, k, i, j)
        if coupled:
            for j in range(n):
                J[i, j] = fetch(H, model.S, trajectory, k, j, i) if model.S else 0.0 * given
            noise = given
            for j in range(i):  # row i of R = L D Lᵀ, over the sensors that are seen
                shared = fetch(H, model.R, trajectory, k, i, j)
                for c in range(j):
                    shared -= R[i, c] * sensors[NOISE, c] * R[j, c]
                R[i, j] = share = choose(sensors[SEEN, j] * sensors[NOISE, j], shared / sensors[NOISE, j], 0.0)
                noise -= share * shared
                for c in range(n):
                    rest = H[i, c] - share * H[j, c]
                    H[i, c] = choose(abs(rest) > ZERO_PIVOT * abs(H[i, c]), rest, 0.0)
                    J[i, c] -= share * sensors[NOISE, j] * J[j, c]
            sensors[NOISE, i] = noise = choose(noise > ZERO_PIVOT * given, noise, 0.0)
            for j in range(n):
                J[i, j] = choose(sensors[SEEN, i] * noise, J[i, j] / noise, 0.0)
        first, last = n, 0
        for j in range(n):
            if some(H[i, j]):
                first, last = min(first, j), j + 1
        put_integer(workspace.H_at, i, 0, min(first, last))
        put_integer(workspace.H_at, i, 1, last)


@routine
def load_move(model: Matrices, trajectory: int, k: int, workspace: Workspace, sensors: int, transposed: bool) -> None:
    """F, or its transpose, and Q, given the noises of so many `sensors`."""
    n, F, H, J = workspace.n, workspace.F, workspace.H, workspace.J
    for i in range(n):
        count = 0
        for j in range(n):
            row, column = (j, i) if transposed else (i, j)
            entry, noise = fetch(F, model.F, trajectory, k, row, column), fetch(F, model.Q, trajectory, k, i, j)
            for s in range(sensors):
                entry -= J[s, row] * H[s, column]
                noise -= J[s, i] * workspace.sensors[NOISE, s] * J[s, j]
            F[i, count], workspace.Q[i, j] = entry, noise
            put_integer(workspace.F_at, i, count + 1, j)
            count += some(entry)
        put_integer(workspace.F_at, i, 0, count)


@inline
def load_step(
    model: Matrices, pattern: Table, trajectory: int, k: int, workspace: Workspace, coupled: bool, transposed: bool
) -> None:
    """Load what differs from the step that was loaded last."""
    sensors, marks, changed = workspace.sensors, workspace.marks, False
    for i in range(workspace.m):
        y = fetch(sensors, pattern, trajectory, k, i, 0)
        seen = choose(y == y, 1.0, 0.0)
        changed |= some(seen - sensors[SEEN, i])
        sensors[SEEN, i] = seen
    row = min(k, max(len(model.H), len(model.R), len(model.S)) - 1)
    changed = (changed and coupled) or row != integer_at(marks, 0, SENSED)
    if changed:
        _load_sensors(model, trajectory, k, workspace, coupled)
        put_integer(marks, 0, SENSED, row)
    row = min(k, max(len(model.F), len(model.Q)) - 1)
    if row != integer_at(marks, 0, MOVED) or (changed and len(model.S) > 0):
        load_move(model, trajectory, k, workspace, workspace.m * (len(model.S) > 0), transposed)
        put_integer(marks, 0, MOVED, row)


@routine
def load_offsets(c: Table, first: int, k: int, workspace: Workspace, columns: int, sensors: int) -> None:
    n, Q = workspace.n, workspace.Q
    for i in range(n):
        for column in range(columns):
            offset = fetch(Q, c, first + column * lanes(Q), k, i, 0)
            for s in range(sensors):
                offset -= workspace.J[s, i] * workspace.Y[s, n + column]
            Q[i, n + column] = offset


@inline
def load_data(y: Table, d: Table, first: int, k: int, workspace: Workspace, task: Task, invalid: Table) -> None:
    """An infinity, or another gap than the group's, leaves a NaN in that column's `invalid` and not in the state."""
    Y = corner(workspace.Y, 0, workspace.n)
    for i in range(workspace.m):
        seen = workspace.sensors[SEEN, i]
        for column in range(task.columns):
            at = first + column * lanes(Y)
            value = fetch(Y, y, at, k, i, 0)
            entry = fetch(Y, d, at, k, i, 0) - value
            usable = abs(entry) <= LARGEST
            invalid[0, column] += choose(seen, choose(usable, 0.0, math.nan), choose(value == value, math.nan, 0.0))
            entry = choose(usable, entry, 0.0)
            for j in range(i * task.coupled):
                entry -= workspace.shares[i, j] * Y[j, column]
            Y[i, column] = entry
