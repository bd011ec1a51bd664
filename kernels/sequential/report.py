"""Filtered and predicted means and covariances, from the filter's state to a row of the results."""

from fastest.kernels.base.grids import copy
from fastest.kernels.base.routines import routine
from fastest.kernels.base.vectors import (
    Grid,
    address_of,
    choose,
    chunks,
    corner,
    fetch,
    lanes,
    put_integer,
    some,
    store,
)
from fastest.kernels.linear.factor import CANCELLED
from fastest.kernels.sequential import diffuse
from fastest.kernels.sequential.matrices import load_move, load_offsets
from fastest.kernels.sequential.steps import move
from fastest.kernels.sequential.workspace import FORECAST, MOVED, Matrices, Results, Task, Workspace


@routine
def write(P: Grid, x: Grid, size: int, columns: int, out: Results, trajectory: int, row: int) -> None:
    """The means of a group, and the lower triangle of P, mirrored."""
    for column in range(columns):
        for i in range(size):
            store(x[i, column], out.mean, trajectory * columns + column * lanes(x), row, i, 0)
    for i in range(size if out.cov else 0):
        for j in range(i):
            store(P[i, j], out.cov, trajectory, row, i, j)
            store(P[i, j], out.cov, trajectory, row, j, i)
        store(choose(P[i, i] < 0.0, 0.0, P[i, i]), out.cov, trajectory, row, i, i)


@routine
def _observe(
    model: Matrices, trajectory: int, k: int, W: Grid, workspace: Workspace, q: int, columns: int, square: bool
) -> None:
    """`workspace.read` = H W + d, and `workspace.read_cov` = H P Hᵀ + R."""
    n, HW, terms, plain = workspace.n, workspace.read, corner(workspace.read, workspace.m, 0), workspace.n + columns + q
    for i in range(workspace.m):
        copy(corner(HW, i, 0), None, 1, chunks(W, plain + q))
        copy(terms, None, 1, chunks(W, plain + q))
        for column in range(columns):
            HW[i, n + column] = fetch(W, model.d, trajectory * columns + column * lanes(W), k, i, 0)
        for c in range(n):
            entry = fetch(W, model.H, trajectory, k, i, c)
            for j in range(0 if square else n, (plain + q) * some(entry)):
                HW[i, j] += entry * W[c, j]
                terms[0, j] += abs(entry * W[c, j])
        for j in range(plain, plain + q):
            HW[i, j] = choose(abs(HW[i, j]) > CANCELLED * terms[0, j], HW[i, j], 0.0)
        for j in range((i + 1) * square):
            total = fetch(W, model.R, trajectory, k, i, j)
            for c in range(n):
                total += HW[i, c] * fetch(W, model.H, trajectory, k, j, c)
            workspace.read_cov[i, j] = total


@routine
def look_ahead(
    is_diffuse: bool | None,
    model: Matrices,
    trajectory: int,
    k: int,
    steps: tuple[int, int],
    state: Grid,
    workspace: Workspace,
    q: int,
    task: Task,
    out: Results,
) -> None:
    """Report these `steps` from the `state` of step k, without data. The spare grids are overwritten."""
    n, columns, square = workspace.n, task.columns, len(out.cov) > 0
    W, spare = workspace.third, workspace.spare if address_of(state) == address_of(workspace.W) else workspace.W
    span, plain = chunks(W, n + columns + 2 * q), n + columns + q
    copy(W, state, n, span)
    for step in range(k, steps[1]):
        if step >= steps[0]:
            P, x, size = spare, corner(spare, 0, n), n
            if task.observations:
                _observe(model, trajectory, step, W, workspace, q, columns, square)
                P, x, size = workspace.read_cov, corner(workspace.read, 0, n), workspace.m
            else:
                copy(spare, W, n, span)
            if is_diffuse is not None and q:
                diffuse.add_posterior(P, x, size, q, columns, workspace.posterior, workspace.images, square)
            write(P, x, size, columns, out, trajectory, step - k * (task.reports == FORECAST))
        if step + 1 < steps[1]:
            if step == k or step < max(len(model.F), len(model.Q), len(model.c)):
                load_move(model, trajectory, step, workspace, 0, False)
                load_offsets(model.c, trajectory * columns, step, workspace, columns, 0)
                put_integer(workspace.marks, 0, MOVED, -1)
            move(spare, W, workspace, workspace.Q, 0, span, True)
            if is_diffuse is not None:
                diffuse.move_plain(corner(spare, 0, plain), corner(W, 0, plain), workspace.F, workspace.F_at, n, q)
            W, spare = spare, W
