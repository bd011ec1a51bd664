"""From a differential equation to a difference equation."""

from typing import Any, NamedTuple

import numpy as np

from fastest.core.arguments import Numbers, Values, finite, real
from fastest.core.errors import EstimationError
from fastest.core.immutable import copied
from fastest.core.parameters import Parameters, block, core_shape, is_complex
from fastest.core.pickles import stored
from fastest.core.varying import Varying, per_step


@stored("discretized")
class Discretized(NamedTuple):
    F: Values
    Q: Values
    B: Values


def integrals(A: np.ndarray, Q: np.ndarray, B: np.ndarray, dt: np.ndarray) -> tuple[np.ndarray, ...]:
    """exp(A dt), ∫ exp(A t) Q exp(A t)ᴴ dt and ∫ exp(A t) B dt, for each of the intervals `dt`.

    Van Loan's block exponential holds exp(-A dt), which overflows for a stiff A. So it is taken over a short
    part of each interval, which is then doubled.
    """
    from scipy.linalg import expm, matrix_balance

    A, (scale, _) = matrix_balance(A, permute=False, separate=True)
    n, scale = len(A), scale[:, None]
    doublings = np.ceil(np.log2(np.maximum(np.linalg.norm(A, 1) * dt, 1.0))).astype(int)
    short, Q = np.ldexp(dt, -doublings)[:, None, None], Q / scale / scale.T
    q = abs(Q).max() or 1.0  # so that its units do not set the exponential's accuracy
    E = expm(block([[A * short, Q / q, np.eye(n)], [0, -A.conj().T * short, 0], [0, 0, np.zeros((n, n))]]))
    Q, held = E[:, :n, n : 2 * n] @ E[:, :n, :n].conj().mT * (q * short), E[:, :n, 2 * n :] * short
    F, change = E[:, :n, :n], A @ held  # F - I, which keeps the digits of the slow modes
    for done in range(doublings.max(initial=0)):
        more = doublings > done
        f, c = F[more], change[more]
        Q[more], held[more] = Q[more] + f @ Q[more] @ f.conj().mT, held[more] + f @ held[more]
        change[more] = c = 2 * c + c @ c
        F[more] = np.where(abs(np.eye(n) + c) > 0.5, np.eye(n) + c, f @ f)
    return scale * F / scale.T, scale * (Q + Q.conj().mT) / 2 * scale.T, scale * held / scale.T @ B


def discretize(A: Numbers, Q: Numbers, dt: Numbers, B: Numbers = None) -> Discretized:
    """The exact `(F, Q, B)` of dx/dt = A x + B u + w over a time `dt`, with the input held over the step.

    `Q` is the spectral density of w. An array `dt` gives `per_step` values, and a number `A` gives numbers.

    >>> fe.discretize([[0, 1], [0, 0]], 0, 2.0).F
    array([[1., 2.],
           [0., 1.]])
    """
    given = {name: copied(name, value) for name, value in {"A": A, "Q": Q, "B": B}.items()}
    for name, value in given.items():
        if isinstance(value, Varying):
            raise TypeError(f"{name} must be constant; got {value!r}")
    shape, inputs = core_shape(given["A"]), core_shape(given["B"])
    if shape and (len(shape) != 2 or shape[0] != shape[1] or not shape[0]):
        raise ValueError(f"A must be a number or a square matrix; got shape {shape}")
    n, p = shape[0] if shape else 1, max(inputs[1], 1) if len(inputs) > 1 else 1
    read = Parameters(is_complex(given["Q"]))
    read.covariance("Q", given["Q"], None, n, "to match A")
    A, Q = (read.read(name, given[name], (n, n), "to match A")[0] for name in "AQ")
    matrix = read.read("B", 0.0 if B is None else given["B"], (n, p), "to match A", also=(n,))[0]
    times = real("dt", finite("dt", dt))
    if times.ndim > 1 or (times < 0).any():
        raise ValueError(f"dt must be a number or a 1-D array, and not negative; got {times!r:.60}")
    distinct, index = np.unique(times, return_inverse=True)
    with np.errstate(over="ignore", invalid="ignore"):
        sound = np.isfinite(np.linalg.norm(A, 1) * distinct).all()
        results = integrals(A, Q, matrix, distinct) if sound else ()
    if not (sound and all(np.isfinite(result).all() for result in results)):
        raise EstimationError(f"exp(A dt) overflows for dt up to {distinct[-1]}: A is too unstable for such a step")

    def shaped(result: np.ndarray, core: tuple[int, ...]) -> Any:
        values = result[index].reshape(times.shape + core)
        return per_step(values) if times.ndim else values[()]

    return Discretized(
        shaped(results[0], shape),
        shaped(results[1], shape),
        None if B is None else shaped(results[2], inputs or shape[:1]),
    )
