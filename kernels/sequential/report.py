"""From the filter's state to a row of the results."""

from fastest.kernels.base.grids import copy
from fastest.kernels.base.routines import routine
from fastest.kernels.base.vectors import Grid, choose, chunks, corner, deliver, fetch, lanes, place, put_whole, some
from fastest.kernels.linear.factor import CANCELLED
from fastest.kernels.sequential import diffuse
from fastest.kernels.sequential.matrices import load_move, load_offsets
from fastest.kernels.sequential.room import FORECAST, MOVED, Matrices, Results, Room, Task
from fastest.kernels.sequential.steps import move


@routine
def write(P: Grid, x: Grid, size: int, columns: int, out: Results, owner: int, row: int) -> None:
    """The means of a group, and the lower triangle of P, mirrored."""
    for column in range(columns):
        for i in range(size):
            deliver(x[i, column], out.mean, owner * columns + column * lanes(x), row, i, 0)
    for i in range(size if out.cov else 0):
        for j in range(i):
            deliver(P[i, j], out.cov, owner, row, i, j)
            deliver(P[i, j], out.cov, owner, row, j, i)
        deliver(choose(P[i, i] < 0.0, 0.0, P[i, i]), out.cov, owner, row, i, i)


@routine
def _observe(model: Matrices, owner: int, k: int, W: Grid, room: Room, q: int, columns: int, square: bool) -> None:
    """`room.read` = H W + d, and `room.read_cov` = H P Hᵀ + R."""
    n, HW, terms, plain = room.n, room.read, corner(room.read, room.m, 0), room.n + columns + q
    for i in range(room.m):
        copy(corner(HW, i, 0), None, 1, chunks(W, plain + q))
        copy(terms, None, 1, chunks(W, plain + q))
        for column in range(columns):
            HW[i, n + column] = fetch(W, model.d, owner * columns + column * lanes(W), k, i, 0)
        for c in range(n):
            entry = fetch(W, model.H, owner, k, i, c)
            for j in range(0 if square else n, (plain + q) * some(entry)):
                HW[i, j] += entry * W[c, j]
                terms[0, j] += abs(entry * W[c, j])
        for j in range(plain, plain + q):
            HW[i, j] = choose(abs(HW[i, j]) > CANCELLED * terms[0, j], HW[i, j], 0.0)
        for j in range((i + 1) * square):
            total = fetch(W, model.R, owner, k, i, j)
            for c in range(n):
                total += HW[i, c] * fetch(W, model.H, owner, k, j, c)
            room.read_cov[i, j] = total


@routine
def look_ahead(
    head: bool | None,
    model: Matrices,
    owner: int,
    k: int,
    steps: tuple[int, int],
    state: Grid,
    room: Room,
    q: int,
    task: Task,
    out: Results,
) -> None:
    """Report these `steps` from the `state` of step k, without data. The spare grids are overwritten."""
    n, columns, square = room.n, task.columns, len(out.cov) > 0
    W, spare = room.third, room.spare if place(state) == place(room.W) else room.W
    span, plain = chunks(W, n + columns + 2 * q), n + columns + q
    copy(W, state, n, span)
    for step in range(k, steps[1]):
        if step >= steps[0]:
            P, x, size = spare, corner(spare, 0, n), n
            if task.observations:
                _observe(model, owner, step, W, room, q, columns, square)
                P, x, size = room.read_cov, corner(room.read, 0, n), room.m
            else:
                copy(spare, W, n, span)
            if head is not None and q:
                diffuse.add_posterior(P, x, size, q, columns, room.reading, room.images, square)
            write(P, x, size, columns, out, owner, step - k * (task.reports == FORECAST))
        if step + 1 < steps[1]:
            if step == k or step < max(len(model.F), len(model.Q), len(model.c)):
                load_move(model, owner, step, room, 0, False)
                load_offsets(model.c, owner * columns, step, room, columns, 0)
                put_whole(room.marks, 0, MOVED, -1)
            move(spare, W, room, room.Q, 0, span, True)
            if head is not None:
                diffuse.move_plain(corner(spare, 0, plain), corner(W, 0, plain), room.F, room.F_at, n, q)
            W, spare = spare, W
