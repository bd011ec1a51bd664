"""De Jong's augmented filter on the lanes, and its adjoint: x[0] = x0 + X δ, and Z = [X | x].

The innovations v of these columns make the sum of squares [δ; 1]ᵀ (Σ w vᵀ v) [δ; 1]. U holds that matrix as Uᵀ D U,
with D on its diagonal. Once a lane knows δ well, or else after its last step, δ collapses into its x and P.
"""

from fastest.kernels.base.routines import inline, routine
from fastest.kernels.base.vectors import (
    Grid,
    Number,
    choose,
    corner,
    fma,
    logarithm,
    number,
    put_integer,
    some,
    square_root,
)
from fastest.kernels.gradient.products import across, dot
from fastest.kernels.gradient.workspace import CHOSEN, LOG_SCALE, PROPER, Workspace, fill
from fastest.kernels.linear.prior import MODERATE, orthonormalise
from fastest.kernels.sequential.information import RESIDUE

KNOWN = 1e-3  # a pivot that is this share of its column's squares costs few digits to collapse
UNKNOWN = 1e-22  # and one this small is rounding
MARGIN = 1e-4  # the gradient by a huge prior can lose two digits more than the square of a share says


@routine
def rotate_in(U: Grid, d: int, w: Number) -> Number:
    """Rotate row d of U, of weight w, into the others, without square roots. Returns the square that is left."""
    for j in range(d):
        lead = choose(w * U[d, j] * U[d, j] <= RESIDUE**2 * U[d + 1, j], 0.0, U[d, j])
        share = w * lead
        if some(share):
            pivot = fma(share, lead, U[j, j])
            share = choose(pivot, share, 0.0)
            old, new = choose(share, U[j, j] / pivot, 1.0), choose(share, share / pivot, 0.0)
            U[j, j] = pivot
            for l in range(j + 1, d + 1):
                U[d, l], U[j, l] = fma(-lead, U[j, l], U[d, l]), fma(new, U[d, l], old * U[j, l])
            tiny = choose(old < 1e-10, old, 0.0)  # a run of these would underflow in w, so they scale the row
            w *= choose(tiny, 1.0, old)
            for l in range(j + 1, (d + 1) * some(tiny)):
                U[d, l] *= square_root(choose(tiny, tiny, 1.0))
    return w * U[d, d] * U[d, d]


@inline
def add_row(U: Grid, d: int, v: Grid, w: Number) -> Number:
    """Take in one sensor's innovations. The last row of U sums each column's squares."""
    for j in range(d + 1):
        U[d, j] = v[0, j]
        U[d + 1, j] = fma(w * v[0, j], v[0, j], U[d + 1, j])
    return rotate_in(U, d, w)


@routine
def is_known(workspace: Workspace, n: int, d: int, lanes: Number) -> Number:
    """Those of these lanes in which the data tell the entries of δ apart, and δ would add moderately to P."""
    U, W, weights, size = workspace.U, workspace.W, corner(workspace.factor, n, 0), number(workspace.U, 1.0)
    for j in range(d):
        lanes = choose(U[j, j] > KNOWN * U[d + 1, j], lanes, 0.0)
    for i in range(n * some(lanes)):
        size = fma(weights[0, i] * W[i, d + 1 + i], weights[0, i], size)
    for j in range(d * some(lanes)):
        added = number(W, 0.0)
        for i in range(n):
            added = fma(weights[0, i] * W[i, j], weights[0, i] * W[i, j], added)
        lanes = choose(added <= MODERATE * size * U[j, j], lanes, 0.0)
    return lanes


@routine
def change_basis(workspace: Workspace, n: int, d: int, lanes: Number, k: int, A: Grid) -> tuple[Number, Number]:
    """Make the diffuse columns that no sensor has seen orthonormal again, in those of these lanes where that is due.

    Returns those lanes, and the least share of a column that the others did not span.
    X ← X Aᵀ. The row after A keeps the step, and n more keep the new columns.
    """
    W, columns, basis = workspace.W, workspace.columns, workspace.spare
    for j in range(d):
        columns[CHOSEN, j] = choose(workspace.U[d + 1, j] + columns[PROPER, j], 0.0, lanes)
    weights, least = corner(workspace.factor, n, 0), number(W, 1.0)
    due = orthonormalise(W, weights, corner(columns, CHOSEN, 0), n, d, basis, A)
    for j in range(d * some(due)):
        changes = choose(due, A[j, j], 0.0)
        for c in range(n):
            growth = abs(changes * weights[0, c] * W[c, j])
            least = choose(growth * least > 1.0, 1.0 / growth, least)
            A[d + 1 + c, j] = choose(changes, basis[j, c], 0.0)
            W[c, j] = choose(changes, basis[j, c], W[c, j])
        for i in range(j + 1):
            A[j, i] = choose(changes, A[j, i], 1.0 * (i == j))
        columns[LOG_SCALE, j] += logarithm(A[j, j])
    put_integer(A, d, 0, k)
    return due, least


@routine
def restore_invariance(workspace: Workspace, n: int, d: int, X: Grid, hidden: Number) -> None:
    """Remove the rounding errors of the adjoint W along the new columns X, which the change of basis would amplify.

    A flat prior absorbs any change of basis but for its determinant, so Xᵀ W = -I, unless a part of δ stays `hidden`.
    """
    W, weights = workspace.W, corner(workspace.factor, n, 0)
    for i in range(d):
        for j in range(d):
            excess = number(W, 1.0 * (i == j))
            for c in range(n):
                excess = fma(X[c, i], W[c, j], excess)
            for c in range(n):
                dual = choose(hidden, 0.0, weights[0, c] * X[c, i] * weights[0, c])
                W[c, j] = choose(dual, fma(-dual, excess, W[c, j]), W[c, j])


@routine
def change_basis_adjoint(rows: Grid, count: int, d: int, A: Grid) -> None:
    """Each row r becomes r A."""
    for i in range(count):
        for j in range(d):
            rows[i, j] = across(corner(rows, 0, j), i, corner(A, j, 0), j, d - j)


@routine
def collapse(
    workspace: Workspace, n: int, d: int, lanes: Number, by_prior: bool
) -> tuple[Number, Number, Number, Number]:
    """In these lanes, x ← x + X E[δ] and P ← P + X Cov(δ) Xᵀ.

    Returns the change in -2 loglik, how many diffuse directions are known and unknown, and the least share of a
    column's length that was left to its pivot. With `by_prior`, a huge variance counts the square of its share, since
    the gradient by it loses twice the digits.
    `basis` keeps the rows of a factor of Cov(δ), and then [E[δ], 1]. `images` keeps Z times each.
    """
    W, U, basis, images = workspace.W, workspace.U, workspace.spare, workspace.third
    total = rank = hidden = number(W, 0.0)
    least, proper = number(W, 1.0), corner(workspace.columns, PROPER, 0)
    for j in range(d):
        lost = choose(U[j, j] <= UNKNOWN * U[d + 1, j], choose(proper[0, j], 0.0, lanes * U[j, j]), 0.0)
        if some(lost):  # its row belongs to the later columns
            for l in range(d + 1):
                U[d, l] = U[j, l] if l > j else number(W, 0.0)
                U[j, l] = choose(lost, 0.0, U[j, l])
            total += rotate_in(U, d, lost)
    fill(basis, d + 1, d + 1, 0.0)
    for j in range(d + 1):  # the columns of U⁻¹
        basis[j, j] = lanes
        for i in range(j):
            share = choose(lanes, -U[i, j], 0.0)
            for l in range(i + 1):
                basis[j, l] = fma(share, basis[i, l], basis[j, l])
    for j in range(d):  # as in the limit of a prior κ I, all is orthogonal to the directions that stay unknown
        unknown = choose(U[j, j], 0.0, lanes)
        if some(unknown):
            size = dot(basis, j, basis, j, 0, d)
            total += logarithm(choose(unknown, size, 1.0))
            for i in range(d + 1):
                share = choose(unknown, dot(basis, i, basis, j, 0, d) / size, 0.0)
                for l in range(d * (i != j)):
                    basis[i, l] -= share * basis[j, l]
    for j in range(d + 1):
        scale = lanes
        if j < d:
            known = choose(U[j, j], lanes, 0.0)
            total += logarithm(choose(known, U[j, j], 1.0)) - 2.0 * known * workspace.columns[LOG_SCALE, j]
            rank, hidden = rank + known - known * proper[0, j], hidden + lanes - known
            share = U[j, j] / U[d + 1, j]
            if by_prior:
                share *= choose(proper[0, j], MARGIN * share, 1.0)
            least = choose(share < known * least, share, least)
            scale = choose(known, 1.0 / square_root(U[j, j]), 0.0)
        for l in range(d + 1):
            basis[j, l] *= scale
            workspace.basis[j, l] = choose(lanes, basis[j, l], workspace.basis[j, l])
        for i in range(n):
            images[i, j] = choose(lanes, dot(W, i, basis, j, 0, d + 1), 0.0)
            workspace.images[i, j] = choose(lanes, images[i, j], workspace.images[i, j])
    P = corner(W, 0, d + 1)
    for i in range(n):
        for j in range(d):
            W[i, j] = choose(lanes, 0.0, W[i, j])
        W[i, d] = choose(lanes, images[i, d], W[i, d])
        for j in range(i + 1):
            P[j, i] = P[i, j] = P[i, j] + dot(images, i, images, j, 0, d)
    return total, rank, hidden, square_root(least)


@routine
def collapse_adjoint(workspace: Workspace, n: int, d: int, lanes: Number) -> None:
    """The adjoint of `collapse`. It leaves basisᵀ V = -E[[δ; 1] [δ; 1]ᵀ] / 2, given all the data."""
    W, Y, S, basis, images = workspace.W, workspace.spare, workspace.third, workspace.basis, workspace.images
    for i in range(n):
        Y[i, d] = W[i, d]
        for j in range(d):
            Y[i, j] = 2.0 * across(corner(W, 0, d + 1), i, images, j, n)
        for j in range(d):
            W[i, j] = choose(lanes, across(Y, i, basis, j, d + 1), W[i, j])
    for a in range(d + 1):
        for b in range(a, d + 1):
            total = number(W, 1.0 if a == b else 0.0)
            for i in range(n * (a < d)):
                total = fma(images[i, a], Y[i, b], total)
            S[a, b] = S[b, a] = -0.5 * total
    for a in range(d + 1):
        for j in range(d + 1):
            workspace.V[a, j] = choose(lanes, across(S, a, basis, j, d + 1), workspace.V[a, j])


@routine
def weigh(out: Grid, v: Grid, basis: Grid, V: Grid, first: int, d: int) -> None:
    """v basisᵀ V, from column `first` on. The product of those two would have the square of their condition."""
    for j in range(first, d + 1):
        out[0, j] = 0.0
    for a in range(first, d + 1):
        whitened = dot(v, 0, basis, a, first, d + 1)
        for j in range(first, d + 1):
            out[0, j] = fma(whitened, V[a, j], out[0, j])
