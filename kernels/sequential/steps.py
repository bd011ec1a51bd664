"""The Joseph update and the prediction F P Fᵀ + Q, of which the filter and the smoother are both made."""

from fastest.kernels.base.grids import product, tiled_product, transpose
from fastest.kernels.base.products import TILE_ROWS
from fastest.kernels.base.routines import inline, routine
from fastest.kernels.base.vectors import (
    Grid,
    Number,
    choose,
    chunk,
    chunks,
    corner,
    everywhere,
    fma,
    integer_at,
    logarithm,
    put,
    some,
    summed,
)
from fastest.kernels.sequential.workspace import Workspace


@inline
def dot(A: Grid, i: int, B: Grid, j: int, first: int, last: int) -> Number:
    """Of row i of A and row j of B, over these chunks."""
    total = everywhere(0.0)
    for v in range(first, last):
        total = fma(chunk(A, i, v), chunk(B, j, v), total)
    return summed(A, total)


@inline
def add_logarithm(logs: Number, product: Number, factor: Number) -> tuple[Number, Number]:
    """Add log `factor` to the sum `logs` + log `product`. A logarithm each time would cost more than a small step."""
    both = product * factor
    extreme = choose(both < 1e-200, 1.0, choose(both > 1e200, 1.0, 0.0))
    if some(extreme):
        logs += logarithm(choose(extreme, product, 1.0)) + logarithm(choose(extreme, factor, 1.0))
        both = choose(extreme, 1.0, both)
    return logs, both


@inline
def joseph_update(
    W: Grid, n: int, u: Grid, a: Grid, t: Grid, reach: tuple[int, int], r: Number, span: tuple[int, int]
) -> None:
    """W ← W - uᵀ a, and then, with V the square part of that, V ← V - (V tᵀ - uᵀ r) u.

    For a = t W this is the Joseph form (I - uᵀ t) V (I - uᵀ t)ᵀ + uᵀ r u, term by term: the second correction is
    made from the rounded values of the first. The rows u and t are zero beyond n, and t outside the chunks `reach`.
    """
    for i in range(0, n, 2):  # two rows share their loads; an odd last one is its own partner
        j = min(i + 1, n - 1)
        u_i, u_j, t_i, t_j = -u[0, i], -u[0, j], everywhere(0.0), everywhere(0.0)
        for v in range(reach[0], reach[1]):
            a_v, t_v = chunk(a, 0, v), chunk(t, 0, v)
            t_i, t_j = fma(fma(u_i, a_v, chunk(W, i, v)), t_v, t_i), fma(fma(u_j, a_v, chunk(W, j, v)), t_v, t_j)
        excess_i, excess_j = -fma(u_i, r, summed(W, t_i)), -fma(u_j, r, summed(W, t_j))
        for v in range(span[0], span[1]):
            a_v, u_v, W_i, W_j = chunk(a, 0, v), chunk(u, 0, v), chunk(W, i, v), chunk(W, j, v)
            put(W, i, v, fma(excess_i, u_v, fma(u_i, a_v, W_i)))
            put(W, j, v, fma(excess_j, u_v, fma(u_j, a_v, W_j)))


@routine
def add_product(out: Grid, base: Grid, A: Grid, B: Grid, rows: int, inner: int, first: int, last: int) -> None:
    done = rows - rows % TILE_ROWS
    tiled_product(out, base, A, (0, inner), B, done, first, last)
    product(corner(out, done, 0), corner(base, done, 0), corner(A, done, 0), (0, inner), B, rows - done, first, last)


@routine
def _add_moved(out: Grid, base: Grid, workspace: Workspace, W: Grid, first: int, last: int) -> None:
    """out = base + F W. The rows of F that come first and have no zero go as a dense matrix."""
    n, full = workspace.n, 0
    while full < n and integer_at(workspace.F_at, full, 0) == n:
        full += 1
    if full:
        add_product(out, base, workspace.F, W, full, n, first, last)
    F, F_at = corner(workspace.F, full, 0), corner(workspace.F_at, full, 0)
    product(corner(out, full, 0), corner(base, full, 0), F, F_at, W, n - full, first, last)


@routine
def move(out: Grid, W: Grid, workspace: Workspace, Q: Grid, first: int, last: int, square: bool) -> None:
    """out = F W + Q over these chunks, after W's square part, if that is wanted, has become W Fᵀ."""
    if square:
        _add_moved(out, workspace.zeros, workspace, W, 0, chunks(W, workspace.n))
        transpose(W, out, workspace.n)
    _add_moved(out, Q, workspace, W, first, last)
