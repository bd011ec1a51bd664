"""The two operations of which the filter and the smoother are both made."""

from fastest.kernels.base.grids import product, transpose
from fastest.kernels.base.routines import inline, routine
from fastest.kernels.base.vectors import (
    Grid,
    Number,
    choose,
    chunk,
    chunks,
    everywhere,
    fma,
    logarithm,
    put,
    some,
    summed,
)


@inline
def dot(A: Grid, i: int, B: Grid, j: int, first: int, last: int) -> Number:
    """Of row i of A and row j of B, over these chunks."""
    total = everywhere(0.0)
    for v in range(first, last):
        total = fma(chunk(A, i, v), chunk(B, j, v), total)
    return summed(A, total)


@inline
def tally(logs: Number, product: Number, factor: Number) -> tuple[Number, Number]:
    """Add log `factor` to the sum `logs` + log `product`. A logarithm each time would cost more than a small step."""
    both = product * factor
    extreme = choose(both < 1e-200, 1.0, choose(both > 1e200, 1.0, 0.0))
    if some(extreme):
        logs += logarithm(choose(extreme, product, 1.0)) + logarithm(choose(extreme, factor, 1.0))
        both = choose(extreme, 1.0, both)
    return logs, both


@inline
def absorb(
    W: Grid, n: int, u: Grid, a: Grid, t: Grid, reach: tuple[int, int], r: Number, span: tuple[int, int]
) -> None:
    """W ← W - uᵀ a, and then, with V the square part of that, V ← V - (V tᵀ - uᵀ r) u.

    For a = t W this is the Joseph form (I - uᵀ t) V (I - uᵀ t)ᵀ + uᵀ r u, term by term: the second correction is
    made from the rounded values of the first. The rows u and t are zero beyond n, and t outside the chunks `reach`.
    """
    for i in range(n):
        share, total = -u[0, i], everywhere(0.0)
        for v in range(reach[0], reach[1]):
            total = fma(fma(share, chunk(a, 0, v), chunk(W, i, v)), chunk(t, 0, v), total)
        excess = -fma(share, r, summed(W, total))
        for v in range(span[0], span[1]):
            put(W, i, v, fma(excess, chunk(u, 0, v), fma(share, chunk(a, 0, v), chunk(W, i, v))))


@routine
def move(out: Grid, W: Grid, n: int, F: Grid, F_at: Grid, Q: Grid, first: int, last: int, square: bool) -> None:
    """out = F W + Q over these chunks, after W's square part, if that is wanted, has become W Fᵀ."""
    if square:
        product(out, None, F, F_at, W, n, 0, chunks(W, n))
        transpose(W, out, n)
    product(out, Q, F, F_at, W, n, first, last)


@routine
def add_product(out: Grid, base: Grid, A: Grid, B: Grid, rows: int, inner: int, first: int, last: int) -> None:
    product(out, base, A, (0, inner), B, rows, first, last)
