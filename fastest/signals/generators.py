"""Semiseparable covariances, held as their generators, and how each effect of a channel changes these.

With Φ(k, s) = F[k-1] … F[s+1], the generators of a signal z and its observation y say, for s < k:

    Cov(y[k], y[s]) = C[k] Φ W[s]      Cov(y[k], y[k]) = D[k]
    Cov(z[k], y[s]) = L[k] Φ W[s]      Cov(z[k], y[k]) = E[k]
    Cov(y[k], z[s]) = C[k] Φ U[s]      Cov(z[k], z[k]) = Z[k]

They are held in the linear engine's general `Form`. The literature writes a product A(k) B(s)ᵀ, whose factors
overflow; keeping F apart prevents that. A table's last step stands for all later ones.

A table of probabilities has one row if the sensors fail together. Otherwise it has a row for each entry of y, and each
sensor has `parts` of these: two if it is complex.
"""

import itertools
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from fastest.core.parameters import block, diagonal_blocks, extended, product, total, with_steps
from fastest.core.symmetry import Unit
from fastest.kernels.base.matrix import ZERO
from fastest.kernels.base.path import mapped, step_count
from fastest.kernels.linear.form import Form
from fastest.kernels.linear.riccati import Uncertainty
from fastest.linear.system import System

Table = np.ndarray


class Factors(NamedTuple):
    """Cov(a[k], b[s]) = C[k] Φ(k, s) W[s] for s < k, and Z[k] for s = k."""

    F: Table
    C: Table
    W: Table
    Z: Table


def summed(parts: list[Factors]) -> Factors:
    """The factors of a sum of independent processes."""
    F, C, W, Z = map(list, zip(*parts, strict=True))
    return Factors(diagonal_blocks(F), block([C]), block([[w] for w in W]), total(*Z))


def scaled(p: Table, A: Table) -> Table:
    return np.multiply(*extended(p, A))


def _beside(A: Table, B: Table | int) -> Table:
    """[A, B]; an integer is that many columns of zeros."""
    return block([[A, np.zeros((A.shape[-2], B)) if isinstance(B, int) else B]])


def _above(A: Table, B: Table | int) -> Table:
    """[A; B]; an integer is that many rows of zeros."""
    return block([[A], [np.zeros((B, A.shape[-1])) if isinstance(B, int) else B]])


def previous(A: Table) -> Table:
    """The table whose step k is step k - 1 of A. Its step 0 is arbitrary."""
    return A if step_count(A) == 1 else np.concatenate([A[..., :1, :, :], A], axis=-3)


def after_step_0(A: Table) -> Table:
    """A, with zeros at step 0."""
    A = np.broadcast_to(A, (*A.shape[:-3], max(step_count(A), 2), *A.shape[-2:])).copy()
    A[..., 0, :, :] = 0.0
    return A


def seen_directly(z: Factors) -> Form:
    """y = z."""
    return Form(z.F, z.C, ZERO, z.Z, z.W, z.C, z.Z, z.Z, z.W)


def with_gain(g: Form, gain: Table) -> Form:
    return g._replace(
        C=product(gain, g.C), W=product(g.W, gain.mT), D=product(gain, g.D, gain.mT), E=product(g.E, gain.mT)
    )


def _sensors(p: Table, parts: int) -> np.ndarray:
    """A row for each of the independent draws of a step, which marks the rows of p that it decides."""
    rows = p.shape[-2]
    return np.ones((1, 1)) if rows == 1 else np.eye(rows // parts).repeat(parts, axis=1)


def _together(p: Table, parts: int) -> np.ndarray:
    """Marks the pairs of rows of p that one draw decides."""
    return (sensors := _sensors(p, parts)).T @ sensors


def with_presence(g: Form, p: Table, parts: int) -> Form:
    """y is present with probability p at each step, independently, and otherwise zero."""
    both = p * np.where(_together(p, parts) == 1, 1.0, p.mT)
    return g._replace(C=scaled(p, g.C), W=scaled(p.mT, g.W), D=scaled(both, g.D), E=scaled(p.mT, g.E))


def with_dependent_presence(g: Form, p: Table, again: Table, parts: int) -> Form:
    """A sensor is present at both k and s < k with probability again[k] p[s].

    So the past of each sensor takes a copy of the state, and one more serves Cov(y, z).
    """
    sensors, independent, (p, again) = _sensors(p, parts), with_presence(g, p, parts), extended(p, again)
    size, copies = g.F.shape[-1], len(sensors)
    return independent._replace(
        F=diagonal_blocks([g.F] * (copies + 1)),
        C=block([[*(scaled(np.where(own[:, None] == 1, again, p), g.C) for own in sensors), independent.C]]),
        W=_above(block([[independent.W * own] for own in sensors]), size),
        L=_beside(block([[g.L] * copies]), size),
        U=_above(np.zeros((1, copies * size, g.U.shape[-1])), g.U),
    )


def _with_states(g: Form, F: Table, C: Table, W: Table, L: Table | None = None, U: Table | None = None) -> Form:
    size = F.shape[-1]
    return g._replace(
        F=diagonal_blocks([g.F, F]),
        C=_beside(g.C, C),
        W=_above(g.W, W),
        L=_beside(g.L, size if L is None else L),
        U=_above(g.U, size if U is None else U),
    )


def with_white_noise(g: Form, R: Table) -> Form:
    return g._replace(D=total(g.D, R))


def with_coloured_noise(g: Form, w: Factors) -> Form:
    return with_white_noise(_with_states(g, w.F, w.C, w.W), w.Z)


def with_past_noise(g: Form, zv: Factors, h: Table) -> Form:
    """The signal is correlated with the noise up to now. y holds h z on average."""
    now = product(h, zv.Z)
    g = _with_states(g, zv.F, product(h, zv.C), zv.W, L=zv.C)
    return g._replace(E=total(g.E, zv.Z), D=total(g.D, now, now.mT))


def with_past_signal(g: Form, vz: Factors, h: Table) -> Form:
    """The noise is correlated with the earlier signal."""
    return _with_states(g, vz.F, vz.C, product(vz.W, h.mT), U=vz.W)


def at_least(q: Table) -> Table:
    """The chances of each lag or a longer one."""
    return np.cumsum(q[..., ::-1], axis=-1)[..., ::-1]


def within_series(q: Table, by_step: Callable[[Table], Table] = np.asarray) -> Table:
    """The chances of the lags, when a delay that would reach before step 0 ends there.

    A trace, which has the chances of one step, gives the function that takes that step from a table.
    """
    step, lag = np.arange(q.shape[-1] + 1)[:, None, None], np.arange(1, q.shape[-1] + 1)
    is_possible, is_longest = by_step(1.0 * (lag <= step)), by_step(1.0 * ((lag == step) & (lag < lag[-1])))
    return total(scaled(is_possible, q), scaled(is_longest, _beside(at_least(q)[..., 1:], 1)))


def _with_earlier(F: Table, W: Table, count: int) -> list[Table]:
    """If W is the covariance of the next state with a[k], these are its covariances with a[k], a[k - 1], ..."""
    found = [W]
    while len(found) < count:
        found.append(product(F, previous(found[-1])))
    return found


def _mixed(chances: Iterable[Table], tables: Iterable[Table]) -> Table:
    return total(*map(scaled, chances, tables))


def with_delay(g: Form, q: Table, parts: int) -> Form:
    """`g` is of r, and y[k] is r[k - d] with the probability in column d - 1 of q. New states hold those earlier r.

    Between steps, and between sensors that are late independently, y has the covariances of its mean over the delays.
    """
    m, lags, q = g.C.shape[-2], q.shape[-1], within_series(q)
    by_row = [1 - q.sum(axis=-1, keepdims=True), *(q[..., d : d + 1] for d in range(lags))]  # of a delay of 0, 1, ...
    by_column = [chance.mT for chance in by_row]
    F = block([[g.F, 0], [_above(g.C, (lags - 1) * m), np.eye(lags * m, k=-m)]])
    C = block([[scaled(by_row[0], g.C), *(chance * np.eye(m) for chance in by_row[1:])]])

    # The covariances of r[k] and of z[k] with r[k], r[k - 1], ..., and those of the next state with them
    earlier = [previous(W) for W in _with_earlier(g.F, g.W, lags)]
    of_r, of_z = [g.D, *(product(g.C, W) for W in earlier)], [g.E, *(product(g.L, W) for W in earlier)]
    of_state = _with_earlier(F, block([[g.W], *([K.mT] for K in of_r[:-1])]), lags + 1)

    D = _mixed(by_row, itertools.accumulate(range(lags), lambda variance, _: previous(variance), initial=g.D))
    if q.shape[-2] > 1:
        of_mean = [_mixed(by_row, [K.mT for K in of_r]), *(product(C, previous(W)) for W in of_state[:-1])]
        apart = _mixed(by_column, of_mean)
        D = np.where(_together(q, parts) == 1, *extended(D, (apart + apart.mT) / 2))
    W, E, U = _mixed(by_column, of_state), _mixed(by_column, of_z), block([[g.U], *([K.mT] for K in of_z[:-1])])
    return g._replace(F=F, C=C, W=W, D=D, L=_beside(g.L, lags * m), E=E, U=U)


def made_proper(g: Form, unit: Unit) -> Form:
    """The average of the processes and their multiples by an imaginary unit, which that unit leaves unchanged."""
    Jy, Jz = unit.matrix(g.D.shape[-1]), unit.matrix(g.Z.shape[-1])
    halved = g._replace(W=g.W / 2, U=g.U / 2)
    both = _with_states(halved, g.F, Jy @ g.C, halved.W @ Jy.T, Jz @ g.L, halved.U @ Jz.T)
    return both._replace(D=unit.averaged(g.D), E=unit.averaged(g.E), Z=unit.averaged(g.Z))


def reversed_in_time(g: Form, steps: int) -> Form:
    g = mapped(lambda table: with_steps(table, max(steps, 1))[..., ::-1, :, :], g)
    return g._replace(F=g.F.mT, C=g.W.mT, W=g.C.mT, L=g.U.mT, U=g.L.mT)


def as_system(g: Form, exact: bool) -> System:
    """`exact` says that an observation may be determined by earlier ones."""
    m, size = g.C.shape[-2:]
    origin = np.zeros((1, size, 1))
    start = Uncertainty(np.zeros((1, size, size)), np.zeros((1, size, size)) if exact else ZERO)
    return System(mapped(np.ascontiguousarray, g), origin, np.zeros((1, m, 1)), origin, start)
