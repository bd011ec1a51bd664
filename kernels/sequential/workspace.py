"""The arguments and the workspace of the sequential filter and smoother.

A *group* is what goes through the loops together. On the wide path it is eight trajectories, each with its own model
and gaps. On the narrow path it is one model, with a column for each of the trajectories that share it. The filter's
state is one grid, so that a row operation serves all its parts:

    W = [P | x for each trajectory | X | X without the gains]

The last two have a column for each entry of δ, the diffuse part of the prior, until that collapses into x and P.
"""

from typing import NamedTuple

from fastest.kernels.base.aliases import Table
from fastest.kernels.base.routines import routine
from fastest.kernels.base.vectors import Grid, after
from fastest.kernels.linear.prior import STATE_ROWS
from fastest.kernels.sequential.information import POSTERIOR_NOTES

# The status of a pass is the sum of these.
DOUBTED = 1  # an exact sensor that the earlier ones nearly determine
CANCELLED = 2  # a smoothed variance that has lost too many digits
CONTRADICTED = 4  # data that an exact model cannot give
OVERFLOWED = 8
SHRUNK = 16  # a variance so far below an earlier one, or below its terms, that digits may have been lost
BARELY_DETERMINED = 32  # a δ of which rounding hides some directions, and nearly hides others
REBASED = 64  # a change of the basis of δ

NOTHING, FILTERED, PREDICTED, FORECAST, DELTA = range(5)  # what a pass reports; the last is the final mean of δ
NOISE, SEEN, WEIGHT, LARGEST_VARIANCE = range(4)  # the rows of `Workspace.sensors`
# The words of `Workspace.marks`: the steps of the loaded matrices and of the collapse, and whether there are `weights`.
SENSED, MOVED, COLLAPSED, WEIGHED = range(4)
NEVER = 1 << 62


class Matrices(NamedTuple):
    F: Table
    H: Table
    Q: Table
    R: Table
    S: Table  # of no steps, if it is zero
    c: Table
    d: Table


class FilterState(NamedTuple):
    """What the filter knows before a step. The last three tables may have no steps."""

    x: Table
    P: Table
    peak: Table  # the largest variances so far, which set the rounding errors of P
    X: Table  # the columns of δ: (n, q) for a prior, or (n, 2q) with those without the gains
    U: Table  # what is known of δ: for a prior, (q, 1), whether each entry is standard normal; or all of its grid


class Task(NamedTuple):
    columns: int  # the trajectories of a narrow group
    q: int
    coupled: bool  # whether R is not diagonal, or there is an S
    exact: bool  # whether a sensor may have no noise
    earliest: int = 0  # the step before which δ does not collapse
    stops: bool = False  # whether a group stops at its collapse
    reports: int = NOTHING
    ahead: int = 1
    observations: bool = False


class Results(NamedTuple):
    """Those that nobody wants have no steps."""

    mean: Table
    cov: Table
    loglik: Table  # one row, which is added to


class Workspace(NamedTuple):
    n: int
    m: int
    W: Grid
    spare: Grid
    third: Grid
    F: Grid  # its entries that are not zero
    F_at: Grid
    Q: Grid  # [Q | c]
    H: Grid  # of sensors whose noises are independent
    H_at: Grid  # the range of each row's entries
    Y: Grid  # d - y of those sensors, in the columns of the trajectories
    K: Grid  # the gain of each sensor
    a: Grid  # h W + Y of each: h P, and minus the innovation of each column
    J: Grid  # the regression of w on each noise
    shares: Grid  # the regression of each noise on the earlier ones
    sensors: Grid
    rows: Grid  # see `forward`
    marks: Grid
    read: Grid  # H W, for the observations
    read_cov: Grid
    U: Grid  # see `information`
    U_copy: Grid
    posterior: Grid
    images: Grid
    zeros: Grid  # all its rows are one
    link: Grid  # X at the collapse
    weights: Grid  # of the states, and the workspace in which they are found
    end: Grid


@routine
def layout(start: Grid, n: int, m: int, task: Task) -> Workspace:
    q, square = task.q, m if task.coupled or task.observations else 0
    full, known, size = n + task.columns + 2 * q, q + task.columns + 1, max(n, m, q)
    W = after(start, 0, full)
    spare = after(W, n, full)
    third = after(spare, n, full)
    F = after(third, n, n)
    F_at = after(F, n, n + 1)
    Q = after(F_at, n, full)
    H = after(Q, n, n)
    H_at = after(H, m, 2)
    Y = after(H_at, m, full)
    K = after(Y, m, full)
    a = after(K, m, full)
    J = after(a, m, n)
    shares = after(J, square, square)
    sensors = after(shares, square, m)
    rows = after(sensors, 4, full)
    marks = after(rows, 5, 4)
    read = after(marks, 1, full)
    read_cov = after(read, square + 1, square)
    U = after(read_cov, square, known)
    U_copy = after(U, q + 7, known)
    posterior = after(U_copy, q + 7, q)
    images = after(posterior, q + task.columns + POSTERIOR_NOTES, max(q, n))
    link = after(images, 4 * size * (q > 0), q)
    weights = after(link, n + 1, n)
    zeros = after(weights, (n + 2 * m + STATE_ROWS + 3) * (q > 0), 0)
    end = after(after(zeros, 0, full), 1, 0)
    return Workspace(
        n, m, W, spare, third, F, F_at, Q, H, H_at, Y, K, a, J, shares, sensors, rows, marks, read, read_cov, U, U_copy,
        posterior, images, zeros, link, weights, end,
    )  # fmt: skip
