"""The forward pass: the Kalman filter and its log-likelihood. It leaves on a tape what the backward pass needs."""

import math
from typing import NamedTuple

from fastest.kernels.base.aliases import Flag, Table
from fastest.kernels.base.matrix import EPSILON
from fastest.kernels.base.routines import inline, routine
from fastest.kernels.base.threads import halted
from fastest.kernels.base.unrolled import call_at
from fastest.kernels.base.vectors import (
    Grid,
    Number,
    choose,
    corner,
    fetch,
    fma,
    integer_at,
    logarithm,
    number,
    some,
)
from fastest.kernels.gradient.diffuse import add_row, change_basis, collapse, is_known
from fastest.kernels.gradient.prior import start, start_columns
from fastest.kernels.gradient.products import multiply, sandwich
from fastest.kernels.gradient.workspace import (
    FLOOR,
    PEAK,
    ROW,
    TERMS,
    USED,
    VALUE,
    Dimensions,
    Lists,
    Workspace,
    entry,
    fill,
    length,
    most_changes,
)
from fastest.kernels.linear.factor import ZERO_PIVOT
from fastest.kernels.sequential.steps import add_logarithm

RESOLUTION = 32 * EPSILON  # a deviation this small beside y is y's own rounding


class Filtered(NamedTuple):
    loglik: Number
    shrinkage: Number  # the least share of a sensor's largest variance that was left to a later innovation
    exact: Number  # not zero if an observed entry had no variance, or none to speak of
    freedom: Number  # the observed entries, less those that went to determine δ
    hidden: Number  # the directions of δ that the data leave unknown
    collapsed: Number  # the step after which δ collapsed into x and P
    columns: int  # the steps in which any lane had columns for δ
    changes: int  # of the basis of δ


@inline
def load_inputs(workspace: Workspace, inputs: int, u: Table, first: int, k: int) -> None:
    for j in range(inputs):
        workspace.u[0, j] = fetch(workspace.u, u, first, k, j, 0)
    workspace.u[0, inputs] = 1.0


@inline
def _predict(workspace: Workspace, lists: Lists, size: Dimensions, k: int, low: int) -> None:
    """Z goes to `workspace.B`, and the lower triangle of J takes the place of P."""
    n, d, values, B, notes = size.n, size.diffuse, workspace.values, workspace.B, workspace.notes
    J = corner(workspace.W, 0, d + 1)
    multiply(B, lists.A, values, k, workspace.W, low, d + 1 + n)
    sandwich(J, lists.A, values, k, corner(B, 0, d + 1))
    for e in range(1, length(lists.offsets)):
        i, j, slot = entry(lists.offsets, e, k)
        B[i, d] = fma(values[0, slot], workspace.u[0, j], B[i, d])
    for s in range(n, n + size.m):
        notes[FLOOR, s] = J[s, s]
    for e in range(1, length(lists.noise)):
        i, j, slot = entry(lists.noise, e, k)
        J[i, j] += values[0, slot]
    for s in range(n, n + size.m):  # without noise of its own, a variance may be what rounding left of an earlier one
        notes[PEAK, s] = choose(J[s, s] > notes[PEAK, s], J[s, s], notes[PEAK, s])
        notes[FLOOR, s] = ZERO_PIVOT * choose(J[s, s] > notes[FLOOR, s], J[s, s], notes[PEAK, s])


@inline
def _condition(W: Grid, B: Grid, s: int, is_last: bool, w: Number, row: Grid, low: int, c: int) -> None:
    """On sensor s, whose innovation has the variance 1 / w. The last leaves [Z | P] whole in W."""
    J, Z = corner(W, 0, c), W if is_last else B
    for j in range(low, c):
        row[0, j] = B[s, j]
    row[0, c + s] = w
    for i in range(s):
        row[0, c + i] = gain = J[s, i] * w
        for j in range(low, c):
            Z[i, j] = fma(-gain, B[s, j], B[i, j])
        for j in range(i + 1):
            J[j, i] = J[i, j] = fma(-gain, J[s, j], J[i, j])


@inline
def step(workspace: Workspace, lists: Lists, size: Dimensions, k: int, tape: Grid, low: int) -> None:
    """The algebra of a step, whose observations are in the notes. Each variance is left on the diagonal of J."""
    n, m, d, c, W, B, notes = size.n, size.m, size.diffuse, size.diffuse + 1, workspace.W, workspace.B, workspace.notes
    for e in range(size.kept):
        for j in range(low, c + n):
            tape[m + e, j] = W[integer_at(lists.kept, e + 1, ROW), j]
    _predict(workspace, lists, size, k, low)
    for s in range(n + m - 1, n - 1, -1):
        value, variance = notes[VALUE, s], W[s, c + s]
        seen = choose(value == value, 1.0, 0.0)
        notes[USED, s] = used = choose(variance <= notes[FLOOR, s], 0.0, seen)
        B[s, d] -= choose(seen, value, 0.0)
        _condition(W, B, s, s == n, choose(used, 1.0 / variance, 0.0), corner(tape, s - n, 0), low, c)


@routine
def _cancellation(workspace: Workspace, lists: Lists, size: Dimensions, k: int, least: Number) -> Number:
    """The least ratio of an innovation's variance to the terms of h P hᵀ. It is tiny if P grows unseen."""
    n, P, notes = size.n, corner(workspace.W, 0, size.diffuse + 1), workspace.notes
    fill(corner(notes, TERMS, 0), 1, n + size.m, 0.0)
    for e in range(1, length(lists.A)):
        i, j, slot = entry(lists.A, e, k)
        if i >= n:
            notes[TERMS, i] += workspace.values[0, slot] * workspace.values[0, slot] * abs(P[j, j])
    for s in range(n, n + size.m):
        least = choose(P[s, s] < least * notes[TERMS, s] * notes[USED, s], P[s, s] / notes[TERMS, s], least)
    return least


@routine
def forward(
    diffuse: bool | None,
    workspace: Workspace,
    lists: Lists,
    size: Dimensions,
    unrolled: int,
    y: Table,
    u: Table,
    first: int,
    halt: Flag,
) -> Filtered:
    """`diffuse` is None if there is no δ, which leaves its code out."""
    n, m, d, W, notes = size.n, size.m, size.diffuse, workspace.W, workspace.notes
    zero, c, low, columns, changes = number(W, 0.0), d + 1, 0, 0, 0
    total = count = rank = hidden = exact = changed = next_look = zero
    product = shrinkage = distinct = worst = waiting = number(W, 1.0)
    collapsed = number(W, -1.0)
    start(workspace, lists, size)
    if diffuse is not None:
        start_columns(workspace, lists, size, len(y))
    fill(notes, 1, n + m, 0.0)
    for k in range(len(y)):
        if halted(halt):
            break
        tape = corner(workspace.tape, k * (m + size.kept), 0)
        load_inputs(workspace, size.inputs, u, first, k)
        for s in range(m):
            notes[VALUE, n + s] = fetch(W, y, first, k, s, 0)
        if unrolled and low == d:
            call_at(unrolled, workspace.values, tape)
        else:
            step(workspace, lists, size, k, tape, low)
        before = count
        for s in range(n + m - 1, n - 1, -1):
            value, used, variance, row = notes[VALUE, s], notes[USED, s], W[s, c + s], corner(tape, s - n, 0)
            seen, w = choose(value == value, 1.0, 0.0), row[0, c + s]
            if diffuse is not None and low < d:
                total += add_row(workspace.U, d, row, w)
            else:
                total += w * row[0, d] * row[0, d]
            (total, product), count = add_logarithm(total, product, choose(used, variance, 1.0)), count + used
            exact += choose(variance <= RESOLUTION**2 * value * value, 1.0, seen - used)
            lower = variance < shrinkage * notes[PEAK, s] * used
            if some(lower):
                shrinkage = choose(lower, variance / notes[PEAK, s], shrinkage)
        if k % 32 == 31 or k == len(y) - 1:
            shrinkage = _cancellation(workspace, lists, size, k, shrinkage)
        if diffuse is not None and low < d:
            ready = waiting if k == len(y) - 1 else is_known(workspace, n, d, waiting) if size.is_constant else zero
            if some(ready):
                change, known, unknown, least = collapse(workspace, n, d, ready, length(lists.wanted_prior) > 1)
                total, rank, hidden, waiting = total + change, rank + known, hidden + unknown, waiting - ready
                collapsed, shrinkage = choose(ready, float(k), collapsed), choose(least < shrinkage, least, shrinkage)
            looking = choose(next_look <= float(k), waiting if k >= d else choose(count - before, 0.0, waiting), 0.0)
            if some(looking) and changes < most_changes(d, len(y)):
                due, share = change_basis(workspace, n, d, looking, k, corner(workspace.changes, changes * (c + n), 0))
                distinct, worst = distinct * share, choose(share < worst, share, worst)
                changes, changed = changes + some(due), choose(due, float(k), changed)
                next_look = choose(looking, float(k) + 0.25 * (float(k) - changed), next_look)
            low, columns = 0 if some(waiting) else d, k + 1
    if length(lists.wanted_A) > 1:  # as the columns of δ merge, the gradient by F cancels: see `restore_invariance`
        distinct = choose(hidden, distinct, worst)
        shrinkage = choose(distinct < shrinkage, distinct, shrinkage)
    loglik = -0.5 * (total + logarithm(product) + math.log(math.tau) * count)
    return Filtered(loglik, shrinkage, exact, count - rank, hidden, collapsed, columns, changes)
