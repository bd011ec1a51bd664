"""The backward pass, in reverse mode: W becomes the gradient by [Z | P], and each step adds to the model's."""

from fastest.kernels.base.aliases import Flag, Table
from fastest.kernels.base.routines import inline, routine
from fastest.kernels.base.threads import halted
from fastest.kernels.base.unrolled import call_at
from fastest.kernels.base.vectors import Grid, choose, corner, fma, integer_at, number, some
from fastest.kernels.gradient.diffuse import change_basis_adjoint, collapse_adjoint, restore_invariance, weigh
from fastest.kernels.gradient.forward import Filtered, load_inputs
from fastest.kernels.gradient.prior import start_columns_adjoint, stationary_moments
from fastest.kernels.gradient.products import across, dot, multiply, sandwich
from fastest.kernels.gradient.workspace import NOTE, WEIGHED, Dimensions, Lists, Workspace, entry, fill, length


@inline
def _condition_adjoint(workspace: Workspace, s: int, row: Grid, low: int, d: int) -> None:
    """Add the row and the column of sensor s to W."""
    W, t, c = workspace.W, corner(workspace.notes, WEIGHED, 0), d + 1
    w = row[0, c + s]
    if low < d:
        weigh(t, row, workspace.basis, workspace.V, low, d)
        for j in range(low, c):  # during a long gap, δ in an early basis may overflow
            t[0, j] = choose(w, t[0, j], 0.0)
    else:
        t[0, d] = -0.5 * row[0, d]
    by_variance = -w * fma(w, dot(row, 0, t, 0, low, c), 0.5)
    for j in range(low, c):
        W[s, j] = 2.0 * w * t[0, j]
    for i in range(s):
        gain, by_mean, by_cov = row[0, c + i], w * dot(W, i, row, 0, low, c), dot(W, i, row, 0, c, c + s)
        W[s, c + i] = W[i, c + s] = fma(-0.5, by_mean, -by_cov)
        by_variance = fma(gain, by_mean + by_cov, by_variance)
        for j in range(low, c):
            W[s, j] = fma(-gain, W[i, j], W[s, j])
    W[s, c + s] = by_variance


@inline
def _predict_adjoint(workspace: Workspace, lists: Lists, size: Dimensions, k: int, kept: Grid, low: int) -> None:
    n, d, c, W, B, sums = size.n, size.diffuse, size.diffuse + 1, workspace.W, workspace.B, workspace.sums
    J = corner(W, 0, c)
    multiply(B, lists.A_T, workspace.values, k, W, low, c + n + size.m)
    for e in range(1, length(lists.wanted_A)):
        (i, _, slot), at = entry(lists.wanted_A, e, k), integer_at(lists.wanted_A, e, NOTE)
        sums[0, slot] += fma(2.0, across(corner(kept, 0, c), at, B, c + i, n), dot(W, i, kept, at, low, c))
    for e in range(1, length(lists.wanted_noise)):
        i, j, slot = entry(lists.wanted_noise, e, k)
        sums[0, slot] += J[i, j] if i == j else J[i, j] + J[i, j]
    for e in range(1, length(lists.wanted_offsets)):
        i, j, slot = entry(lists.wanted_offsets, e, k)
        sums[0, slot] = fma(W[i, d], workspace.u[0, j], sums[0, slot])
    sandwich(J, lists.A_T, workspace.values, k, corner(B, 0, c))
    for i in range(n):
        for j in range(low, c):
            W[i, j] = B[i, j]
        for j in range(i):
            J[j, i] = J[i, j]


@inline
def step_adjoint(workspace: Workspace, lists: Lists, size: Dimensions, k: int, tape: Grid, low: int) -> None:
    """The adjoint of `step`. Step -1 has the matrices of step 0, and no sensors."""
    for s in range(size.m if k >= 0 else 0):
        _condition_adjoint(workspace, size.n + s, corner(tape, s, 0), low, size.diffuse)
    _predict_adjoint(workspace, lists, size, max(k, 0), corner(tape, size.m, 0), low)


@routine
def _add_moments(workspace: Workspace, size: Dimensions, now: Grid, low: int, slot: int) -> None:
    """The lower triangle of E[r rᵀ] given all the data, for r = [x; u; 1]. `now` is this step's [Z | P]."""
    n, d, c, q = size.n, size.diffuse, size.diffuse + 1, size.n + size.inputs + 1
    moved, weighed, r, sums = workspace.spare, workspace.third, corner(workspace.third, size.n, 0), workspace.sums
    for i in range(n):
        weigh(corner(weighed, i, 0), corner(now, i, 0), workspace.basis, workspace.V, low, d)
        for j in range(low, c + n):
            moved[i, j] = across(corner(now, 0, c), i, workspace.W, j, n)
        r[0, i] = fma(-2.0, weighed[i, d], moved[i, d])
        for j in range(i + 1):
            both = dot(moved, i, now, j, low, c) + dot(now, i, moved, j, low, c)
            spread = dot(moved, i, now, j, c, c + n) - dot(weighed, i, now, j, low, c)
            sums[0, slot + i * q + j] += now[i, c + j] + fma(2.0, spread, both)
    for i in range(n, q):
        for j in range(i + 1):
            sums[0, slot + i * q + j] += workspace.u[0, i - n] * (r[0, j] if j < n else workspace.u[0, j - n])


@inline
def _stationary_adjoint(workspace: Workspace, lists: Lists, size: Dimensions) -> None:
    """The prior is the fixed point of a step without sensors. So set up one more step back, with the sum of all."""
    d, settled = size.diffuse, size.stationary
    for i in range(size.n + size.m):
        for j in range(d + 1 + size.n + size.m):
            if i >= settled or not d + 1 - size.centred <= j <= d + settled:
                workspace.W[i, j] = 0.0
    stationary_moments(corner(workspace.W, 0, d), lists.A_T, workspace.values, settled, workspace.scratch, 0)
    fill(workspace.u, 1, size.inputs, 0.0)


@routine
def backward(
    diffuse: bool | None,
    moments: bool | None,
    workspace: Workspace,
    lists: Lists,
    size: Dimensions,
    unrolled: int,
    filtered: Filtered,
    steps: int,
    u: Table,
    first: int,
    halt: Flag,
) -> None:
    """`diffuse` and `moments` are None if there is no δ, or no bins, which leaves their code out."""
    n, m, d, W, changes = size.n, size.m, size.diffuse, workspace.W, filtered.changes
    fill(W, n, d + 1 + n, 0.0)
    fill(workspace.V, d + 1, d + 1, 0.0)
    workspace.V[d, d], workspace.basis[d, d] = -0.5, 1.0
    for k in range(steps - 1, -2 if size.stationary and steps else -1, -1):
        if halted(halt):
            break
        tape, low = corner(workspace.tape, max(k, 0) * (m + size.kept), 0), 0 if k < filtered.columns else d
        if k < 0:
            _stationary_adjoint(workspace, lists, size)
        else:
            if diffuse is not None and low < d:
                A = corner(workspace.changes, (changes - 1) * (d + 1 + n), 0)
                if changes and integer_at(A, d, 0) == k:
                    restore_invariance(workspace, n, d, corner(A, d + 1, 0), filtered.hidden)
                    change_basis_adjoint(W, n, d, A)
                    change_basis_adjoint(workspace.basis, d + 1, d, A)
                    change_basis_adjoint(workspace.V, d + 1, d, A)
                    changes -= 1
                if some(filtered.collapsed == number(W, float(k))):
                    collapse_adjoint(workspace, n, d, choose(filtered.collapsed == number(W, float(k)), 1.0, 0.0))
            load_inputs(workspace, size.inputs, u, first, k)
        if unrolled and low == d and k >= 0:
            call_at(unrolled, workspace.values, tape)
        else:
            step_adjoint(workspace, lists, size, k, tape, low)
        if moments is not None and k >= 0:
            slot = size.moments + max(k - steps + size.bins, 0) * (n + size.inputs + 1) ** 2
            _add_moments(workspace, size, corner(tape, m, 0), low, slot)
        if diffuse is not None and k == 0:
            start_columns_adjoint(workspace, lists, size)
        for e in range(1, length(lists.wanted_prior) * (k == 0)):
            i, j, slot = entry(lists.wanted_prior, e, 0)
            workspace.sums[0, slot] = W[i, d + j] * (2.0 if 0 < j <= i else 1.0)
