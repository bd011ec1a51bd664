"""The state at step 0, by the routines of `linear.prior` and `linear.lyapunov`, and the adjoint of that."""

from fastest.kernels.base.routines import routine
from fastest.kernels.base.vectors import Grid, choose, corner, fma, number, some
from fastest.kernels.gradient.workspace import (
    LOG_SCALE,
    PROPER,
    Dimensions,
    Lists,
    Workspace,
    entry,
    fill,
    length,
)
from fastest.kernels.linear import lyapunov, prior

SQUARABLE = 1e250  # the squares of a column for a prior further beyond the noise would overflow


@routine
def stationary_moments(X: Grid, F: Grid, values: Grid, n: int, scratch: Grid, refinements: int) -> None:
    """X = [c | Q] becomes [Σ Fᵏ c | Σ Fᵏ Q Fᵏᵀ], for the first n states of the list F. It is NaN if F is unstable."""
    equation = lyapunov.cleared_equation(scratch, n)
    transition, given, solution = equation
    for e in range(1, length(F)):
        i, j, slot = entry(F, e, 0)
        if i < n and j < n:
            transition[i, j] = values[0, slot]
    for i in range(n):
        for j in range(n + 1):
            given[i, j - 1 if j else n] = X[i, j]
    status = lyapunov.solve(equation, n, refinements)
    solution[0, 0] += 0.0 * status
    for i in range(n):
        for j in range(n + 1):
            X[i, j] = solution[i, j - 1 if j else n]


@routine
def _measured(workspace: Workspace, lists: Lists, size: Dimensions, steps: int) -> Grid:
    scales = prior.cleared_scales(workspace.scratch, size.n, size.m)
    for k in range(1 if size.is_constant else max(steps, 1)):
        for e in range(1, length(lists.A)):
            i, j, slot = entry(lists.A, e, k)
            scales.A[i, j] = prior.larger(scales.A[i, j], workspace.values[0, slot])
        for e in range(1, length(lists.noise)):
            i, j, slot = entry(lists.noise, e, k)
            if i == j:
                scales.noise[0, i] = prior.least_positive(scales.noise[0, i], workspace.values[0, slot])
    prior.measure(scales, size.n, size.m)
    return scales.states


@routine
def start_columns(workspace: Workspace, lists: Lists, size: Dimensions, steps: int) -> None:
    """The columns X, and what is known of δ before the data.

    P keeps a moderate variance along each column. That leaves the likelihood as it is, and a sensor without noise then
    has an innovation variance all the same.
    """
    n, d, W, Xt, allowed = size.n, size.diffuse, workspace.W, workspace.factor, workspace.notes
    P, states = corner(W, 0, d + 1), _measured(workspace, lists, size, steps)
    vague = prior.is_vague(P, states, n)
    fill(Xt, n, n, 0.0)
    fill(allowed, 1, n, 0.0)
    for j in range(d):
        i, _, slot = entry(lists.marks, j + 1, 0)
        allowed[0, i] = choose(
            workspace.values[0, slot], 0.0, choose(P[i, i] * states[prior.INFORMATION, i] < SQUARABLE, vague, 0.0)
        )
    if some(vague):
        prior.split(P, Xt, states, allowed, n, number(W, 1.0))
    fill(workspace.U, d + 2, d + 1, 0.0)
    for j in range(d):
        i, _, slot = entry(lists.marks, j + 1, 0)
        for l in range(n):
            W[l, j] = Xt[i, l]
        mark = workspace.values[0, slot]
        information = choose(states[prior.INFORMATION, i], states[prior.INFORMATION, i], states[prior.GAIN, i])
        W[i, j], P[i, i] = W[i, j] + mark, P[i, i] + choose(information, mark / information, 0.0)
        workspace.U[j, j] = workspace.columns[PROPER, j] = choose(mark, 0.0, 1.0)
        workspace.columns[LOG_SCALE, j] = 0.0
    for i in range(n):
        Xt[n, i] = states[prior.WEIGHT, i]


@routine
def start_columns_adjoint(workspace: Workspace, lists: Lists, size: Dimensions) -> None:
    """The gradient G by a huge P0 is tiny, and the adjoint of P has lost it to rounding. That of X is 2 G X."""
    n, W, Xt, G = size.n, workspace.W, workspace.factor, corner(workspace.W, 0, size.diffuse + 1)
    for column in range(size.diffuse - 1, -1, -1):
        j = entry(lists.marks, column + 1, 0)[0]
        for i in range(n * some(Xt[j, j]) - 1, -1, -1):
            total = 0.5 * W[i, column]
            for l in range(j + 1, n):
                total = fma(-Xt[j, l], G[i, l], total)
            G[j, i] = G[i, j] = choose(Xt[j, j], total / Xt[j, j], G[i, j])


@routine
def start(workspace: Workspace, lists: Lists, size: Dimensions) -> None:
    """The mean and the finite covariance."""
    values, d = workspace.values, size.diffuse
    X = corner(workspace.W, 0, d)
    fill(workspace.W, size.n, d + 1 + size.n, 0.0)
    if size.stationary:
        for e in range(1, length(lists.noise)):
            i, j, slot = entry(lists.noise, e, 0)
            if i < size.stationary:
                X[i, 1 + j] = X[j, 1 + i] = values[0, slot]
        for e in range(1, length(lists.offsets) * size.centred):
            i, j, slot = entry(lists.offsets, e, 0)
            if i < size.stationary and j == size.inputs:
                X[i, 0] = values[0, slot]
        stationary_moments(X, lists.A, values, size.stationary, workspace.scratch, 1)
    for e in range(1, length(lists.prior)):
        i, j, slot = entry(lists.prior, e, 0)
        X[i, j] = values[0, slot]
        if j:
            X[j - 1, 1 + i] = values[0, slot]
