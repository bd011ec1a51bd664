"""Quaternions, for models of real numbers.

A quaternion is four reals (w, x, y, z) on the last axis, and a vector of n of them is 4n reals, one after another. Its
involutions are xⁱ = −i x i, xʲ and xᵏ. Every real linear map is x ↦ A x + B xⁱ + C xʲ + D xᵏ for some matrices of
quaternions, so the ordinary estimators of the real model are the widely linear ones.
"""

import functools
from typing import NamedTuple

import numpy as np

from fastest.core.arguments import Numbers, finite, numbers, real
from fastest.core.parameters import classify_covariances
from fastest.core.varying import Varying
from fastest.kernels.linear import definite
from fastest.linear.model import LinearModel
from fastest.linear.strict import require_quaternions
from fastest.signals.model import SignalModel, StrictSignal
from fastest.statespace.model import StateSpace
from fastest.statespace.strict import StrictStateSpace
from fastest.tracing.tape import current
from fastest.tracing.tracers import as_array

__all__ = ["conjugate", "covariance", "covariances", "involution", "matrix", "multiply", "restricted"]

_INVOLUTIONS = {"i": (1.0, 1.0, -1.0, -1.0), "j": (1.0, -1.0, 1.0, -1.0), "k": (1.0, -1.0, -1.0, 1.0)}  # their signs


class Covariances(NamedTuple):
    """E[x xᴴ], E[x (xⁱ)ᴴ], E[x (xʲ)ᴴ] and E[x (xᵏ)ᴴ]."""

    C: np.ndarray
    i: np.ndarray
    j: np.ndarray
    k: np.ndarray


def _reals(name: str, value: Numbers) -> np.ndarray:
    """Of floats; in a trace, of objects."""
    if isinstance(value, Varying):
        raise TypeError(f"{name} must be a plain array: give it leading axes, and wrap the result instead")
    return real(name, numbers(name, value) if current.get() is None else as_array(np.array(value, object)))


def _quaternions(name: str, value: Numbers) -> np.ndarray:
    if (array := _reals(name, value)).shape[-1:] != (4,):
        raise ValueError(f"{name} must have shape (..., 4), for w, x, y and z; got {array.shape or 'a number'}")
    return array


def multiply(a: Numbers, b: Numbers) -> np.ndarray:
    """Hamilton's product a b. The leading axes broadcast.

    >>> fe.quaternion.multiply([0, 1, 0, 0], [0, 0, 1, 0])
    array([0., 0., 0., 1.])
    """
    a, b = _quaternions("a", a), _quaternions("b", b)
    try:
        np.broadcast_shapes(a.shape, b.shape)
    except ValueError:
        raise ValueError(f"the leading axes of a and b must broadcast; got shapes {a.shape} and {b.shape}") from None
    (w, x, y, z), (W, X, Y, Z) = ([q[..., part : part + 1] for part in range(4)] for q in (a, b))
    parts = [
        w * W - x * X - y * Y - z * Z,
        w * X + x * W + y * Z - z * Y,
        w * Y - x * Z + y * W + z * X,
        w * Z + x * Y - y * X + z * W,
    ]
    return np.concatenate(parts, axis=-1)


def conjugate(a: Numbers) -> np.ndarray:
    """(w, −x, −y, −z)."""
    return _quaternions("a", a) * (1.0, -1.0, -1.0, -1.0)


def involution(a: Numbers, axis: str) -> np.ndarray:
    """−i a i for the `axis` "i", and likewise for "j" and "k".

    >>> fe.quaternion.involution([1, 2, 3, 4], "i")
    array([ 1.,  2., -3., -4.])
    """
    if not isinstance(axis, str) or axis not in _INVOLUTIONS:
        raise ValueError(f'axis must be "i", "j" or "k"; got {axis!r:.40}')
    return _quaternions("a", a) * _INVOLUTIONS[axis]


def _blocks(name: str, value: Numbers) -> np.ndarray:
    if (array := _quaternions(name, value)).ndim == 2 or not array.size:
        raise ValueError(f"{name} must have shape (rows, columns, 4), or (4,); got {array.shape}")
    return array if array.dtype == object else finite(name, array)


def _real_matrix(first: str, A: Numbers, i: Numbers, j: Numbers, k: Numbers) -> np.ndarray:
    others = {name: a for name, a in zip("ijk", (i, j, k), strict=True) if a is not None}
    terms = {name: _blocks(name, a) for name, a in ({first: A} | others).items()}
    shapes = ", ".join(f"{name} {a.shape}" for name, a in terms.items())
    (rows, columns), *different = {a.shape[-3:-1] for a in terms.values() if a.ndim > 1} or {(1, 1)}
    if different or (rows != columns and any(a.ndim == 1 for a in terms.values())):
        raise ValueError(f"the matrices must have one size, and be square beside a single quaternion; got {shapes}")
    terms = {name: a if a.ndim > 1 else a * np.eye(rows)[..., None] for name, a in terms.items()}
    try:
        lead = np.broadcast_shapes(*[a.shape[:-3] for a in terms.values()])
    except ValueError:
        raise ValueError(f"the leading axes of the matrices must broadcast; got {shapes}") from None
    # The images of 1, i, j and k under each entry, which are the columns of its block: (..., rows, columns, 4, 4)
    images = [multiply(a[..., None, :], np.diag(_INVOLUTIONS.get(name, [1.0] * 4))) for name, a in terms.items()]
    return np.moveaxis(functools.reduce(np.add, images), -1, -3).reshape(*lead, 4 * rows, 4 * columns)


def matrix(A: Numbers, i: Numbers = None, j: Numbers = None, k: Numbers = None) -> np.ndarray:
    """The real matrix, (..., 4 rows, 4 columns), of x ↦ A x + i xⁱ + j xʲ + k xᵏ.

    Each argument is (..., rows, columns, 4), or one quaternion, which multiplies the identity.

    >>> fe.quaternion.matrix([0, 1, 0, 0]) @ [0, 0, 1, 0]
    array([0., 0., 0., 1.])
    """
    return _real_matrix("A", A, i, j, k)


def _verdict(P: np.ndarray) -> int:
    return classify_covariances(np.array(P.reshape(-1, *P.shape[-2:]), order="C"))[0]


def _refuse_impossible(C: Numbers, complementary: dict[str, Numbers]) -> None:
    """Name the argument at fault in covariances that belong to no signal."""
    alone = _verdict(_real_matrix("C", C, None, None, None))
    if alone == definite.ASYMMETRIC:
        raise ValueError("C must be Hermitian: C[a, b] is the conjugate of C[b, a], so its diagonal is real")
    if alone == definite.INDEFINITE:
        raise ValueError("C must be positive semidefinite; it has a negative variance or eigenvalue")
    given = [name for name, value in complementary.items() if value is not None]
    for name in given:
        if _verdict(_real_matrix("C", C, **dict.fromkeys("ijk") | {name: complementary[name]})) == definite.ASYMMETRIC:
            raise ValueError(
                f"{name} must be {name}-Hermitian: {name}[a, b] is {name}[b, a] with the sign of its {name} part "
                "changed, so on the diagonal that part is zero"
            )
    raise ValueError(
        f"{' and '.join(given)} {'are' if given[1:] else 'is'} too large for C: no signal has these covariances"
    )


def covariance(C: Numbers, i: Numbers = None, j: Numbers = None, k: Numbers = None) -> np.ndarray:
    """The real covariance, (..., 4n, 4n), of an x with E[x xᴴ] = C, E[x (xⁱ)ᴴ] = i, and so on.

    The arguments are as for `matrix`. With C alone, x is proper.

    >>> fe.quaternion.covariance([4, 0, 0, 0], i=[2, 0, 0, 0]).diagonal()
    array([1.5, 1.5, 0.5, 0.5])
    """
    P = _real_matrix("C", C, i, j, k) / 4
    if P.shape[-2] != P.shape[-1]:
        raise ValueError(f"C must be square; got shape {np.shape(C)}")
    if P.dtype != object and _verdict(P) > definite.SINGULAR:  # a traced one is checked by the model that takes it
        _refuse_impossible(C, {"i": i, "j": j, "k": k})
    return P


def covariances(P: Numbers) -> Covariances:
    """The four arguments of `covariance`, each (..., n, n, 4), from a real covariance, (..., 4n, 4n).

    >>> fe.quaternion.covariances(np.diag([1.5, 1.5, 0.5, 0.5])).i
    array([[[2., 0., 0., 0.]]])
    """
    P = finite("P", _reals("P", P))
    if P.ndim < 2 or P.shape[-2] != P.shape[-1] or P.shape[-1] % 4:
        raise ValueError(f"P must have shape (..., 4n, 4n), for n quaternions; got {P.shape or 'a number'}")
    n, units = P.shape[-1] // 4, np.eye(4)
    blocks = P.reshape(*P.shape[:-2], n, 4, n, 4)
    rights = [units, *(involution(units, axis) for axis in "ijk")]
    products = [multiply(units[:, None], conjugate(right)) for right in rights]  # of each part of x with each of xᴴ
    return Covariances(*[np.einsum("...apbq,pqr->...abr", blocks, product) for product in products])


def restricted(model: StateSpace | SignalModel, kind: str) -> LinearModel:
    """The best estimators that are linear in y alone, for the `kind` "strict", or in y and yⁱ, for "semi".

    The variances of a quaternion's four parts sum to its true MSE. A NaN in any part of an observation hides all four.

    >>> model = fe.StateSpace(F=0.5 * np.eye(4), H=1.0, Q=1.0, R=1.0, P0=np.diag([4.0, 0.0, 0.0, 0.0]))
    >>> [m.filter(np.ones((1, 4))).var.sum().round(3) for m in (model, fe.quaternion.restricted(model, "strict"))]
    [np.float64(0.8), np.float64(2.0)]
    """
    if not isinstance(model, StateSpace | SignalModel):
        raise TypeError(f"model must be a StateSpace or a SignalModel; got {type(model).__name__}")
    if isinstance(model, SignalModel) and model.observe is not None:
        raise ValueError("model must be linear; this SignalModel has observe")
    require_quaternions(model, kind)
    return StrictStateSpace(model, kind) if isinstance(model, StateSpace) else StrictSignal(model, kind)
