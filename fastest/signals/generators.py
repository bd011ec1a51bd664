"""Semiseparable covariances, held as their generators, and how each effect of a channel changes these.

With Φ(k, s) = F[k-1] … F[s+1], the generators of a signal z and its observation y say, for s < k:

    Cov(y[k], y[s]) = C[k] Φ W[s]      Cov(y[k], y[k]) = D[k]
    Cov(z[k], y[s]) = L[k] Φ W[s]      Cov(z[k], y[k]) = E[k]
    Cov(y[k], z[s]) = C[k] Φ U[s]      Cov(z[k], z[k]) = Z[k]

They are held in the linear engine's general `Form`. The literature writes a product A(k) B(s)ᵀ, whose factors
overflow; keeping F apart prevents that. A table's last step stands for all later ones.
"""

from typing import NamedTuple

import numpy as np

from fastest.core import complexes
from fastest.core.parameters import block, diagonal_blocks, extended, fitted, product, total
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


def with_presence(g: Form, p: Table) -> Form:
    """y is present with probability p at each step, independently, and otherwise zero."""
    return g._replace(C=scaled(p, g.C), W=scaled(p, g.W), D=scaled(p, g.D), E=scaled(p, g.E))


def with_dependent_presence(g: Form, p: Table, again: Table) -> Form:
    """Present at both k and s < k with probability again[k] p[s]. A second copy of the state serves Cov(y, z)."""
    size, independent = g.F.shape[-1], with_presence(g, p)
    return independent._replace(
        F=diagonal_blocks([g.F, g.F]),
        C=_beside(scaled(again, g.C), independent.C),
        W=_above(independent.W, size),
        L=_beside(g.L, size),
        U=_above(np.zeros((1, *g.U.shape[-2:])), g.U),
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


def with_delay(g: Form, q: Table) -> Form:
    """With probability q the observation is that of the step before. New states hold that earlier one."""
    q, m = after_step_0(q), g.C.shape[-2]
    F, own = _beside(_above(g.F, g.C), m), _above(g.W, g.D)
    return g._replace(
        F=F,
        C=_beside(scaled(1 - q, g.C), q * np.eye(m)),
        W=total(scaled(1 - q, own), scaled(q, product(F, previous(own)))),
        D=total(scaled(1 - q, g.D), scaled(q, previous(g.D))),
        L=_beside(g.L, m),
        E=total(scaled(1 - q, g.E), scaled(q, product(g.L, previous(g.W)))),
        U=_above(g.U, g.E.mT),
    )


def made_proper(g: Form) -> Form:
    """The average of complex processes and their multiples by j, which has no pseudo-covariances."""
    Jy, Jz = complexes.rotation(g.D.shape[-1]), complexes.rotation(g.Z.shape[-1])
    halved = g._replace(W=g.W / 2, U=g.U / 2)
    both = _with_states(halved, g.F, Jy @ g.C, halved.W @ Jy.T, Jz @ g.L, halved.U @ Jz.T)
    return both._replace(D=complexes.proper_part(g.D), E=complexes.proper_part(g.E), Z=complexes.proper_part(g.Z))


def reversed_in_time(g: Form, steps: int) -> Form:
    g = mapped(lambda table: fitted(table, max(steps, 1))[..., ::-1, :, :], g)
    return g._replace(F=g.F.mT, C=g.W.mT, W=g.C.mT, L=g.U.mT, U=g.L.mT)


def as_system(g: Form, exact: bool) -> System:
    """`exact` says that an observation may be determined by earlier ones."""
    m, size = g.C.shape[-2:]
    origin = np.zeros((1, size, 1))
    start = Uncertainty(np.zeros((1, size, size)), np.zeros((1, size, size)) if exact else ZERO)
    return System(mapped(np.ascontiguousarray, g), origin, np.zeros((1, m, 1)), origin, start)
