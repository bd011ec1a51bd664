"""The prior of a state-space model: given, stationary or diffuse."""

import numpy as np

from fastest.core.arguments import Arguments, Numbers
from fastest.core.parameters import Parameters, core_shape, identity
from fastest.core.recording import is_traced
from fastest.core.varying import Varying
from fastest.kernels.base.matrix import ZERO
from fastest.kernels.base.path import step_count, table_entry
from fastest.kernels.base.vectors import row_floats
from fastest.kernels.linear.lyapunov import GRIDS, stationary_covariances
from fastest.kernels.linear.riccati import Uncertainty
from fastest.statespace.traced_lyapunov import traced_stationary_cov

UNIT_ROOT = 1 - 1e-12  # an eigenvalue this near the unit circle is on it, but for rounding


def _by_schur(F: np.ndarray, Q: np.ndarray) -> np.ndarray:
    """Solve V = F V Fᵀ + Q column by column, in a basis where F is triangular."""
    from scipy.linalg import matrix_balance, schur, solve_triangular

    F, (scale, _) = matrix_balance(F, permute=False, separate=True)
    (T, U), scale = schur(F, output="complex"), np.outer(scale, scale)
    Q, V = U.conj().T @ (Q / scale) @ U, np.zeros(F.shape, complex)
    for j in reversed(range(len(F))):
        V[:, j] = solve_triangular(np.eye(len(F)) - T[j, j].conj() * T, Q[:, j] + T @ (V @ T[j].conj()))
    return (U @ V @ U.conj().T).real * scale


def stationary_cov(F: np.ndarray, Q: np.ndarray, refusal: str) -> np.ndarray:
    """V = F V Fᵀ + Q for stacks of matrices. Where doubling stays inexact, a Schur decomposition solves it."""
    if is_traced(F) or is_traced(Q):
        return traced_stationary_cov(F[0], Q[0])[None]
    shape, n = F.shape if F.shape == Q.shape else np.broadcast_shapes(F.shape, Q.shape), F.shape[-1]
    stacks = np.empty((3, *shape))
    stacks[0], stacks[1] = F, Q
    F, Q, V = stacks.reshape(3, -1, n, n)
    if table_entry(stationary_covariances, 3)(F, Q, V, np.empty(GRIDS * n * row_floats(False, n + 1) + 8)):
        doubtful = np.flatnonzero(np.isnan(V[:, 0, 0]))
        if (radius := abs(np.linalg.eigvals(F[doubtful])).max()) > UNIT_ROOT:
            raise ValueError(f"{refusal}; the largest modulus is {radius:.6g}")
        with np.errstate(over="ignore", invalid="ignore"):
            for index in doubtful:
                solution = _by_schur(F[index], Q[index])
                V[index] = (solution + solution.T) / 2
        if not np.isfinite(V).all():
            raise ValueError(f"{refusal}; the stationary covariance overflows")
    return V.reshape(shape).copy()


def split_infinite(value: Numbers, n: int) -> tuple[Numbers, np.ndarray | None]:
    """A prior covariance as its finite part and the mask of its infinite diagonal, or None if it has none."""
    if isinstance(value, str):
        return 0.0, np.ones((1, n), bool)
    if value is None or is_traced(value) or (isinstance(value, float) and value != np.inf):
        return value, None
    array = np.asarray(value)
    infinite = array == np.inf
    if not (count := np.count_nonzero(infinite)) or (core := core_shape(value)) not in ((), (n, n)):
        return value, None
    mask = infinite.diagonal(0, -2, -1) if core else infinite[..., None].repeat(n, axis=-1)
    if np.count_nonzero(mask) < count:  # one off the diagonal, which is then refused
        infinite = infinite & np.eye(n, dtype=bool)
    finite = array.copy()
    finite[infinite] = 0.0
    if isinstance(value, Varying):
        return Varying(finite, value.by_trajectory, value.by_step), mask[..., None, :]
    return finite, mask[None]


def _diffuse(parameters: Parameters, P0: Numbers, pseudo: Numbers, n: int) -> tuple[np.ndarray, np.ndarray | None]:
    (P0, mask), (pseudo, real_mask) = split_infinite(P0, n), split_infinite(pseudo, n)
    P = parameters.covariance("P0", P0, pseudo, n, "to match F", constant=True)
    if real_mask is not None and (mask is None or (real_mask & ~mask).any()):
        raise ValueError("P0_pseudo is too large for P0: it is infinite where P0 is not")
    if mask is None:
        return P, None
    variances = mask.astype(float)
    if parameters.is_complex:  # an infinite pseudo-variance leaves only the real part diffuse
        imaginary = variances * (True if real_mask is None else ~real_mask) / 2
        variances = np.stack([variances - imaginary, imaginary], axis=-1).reshape(*imaginary.shape[:-1], 2 * n)
    return P, columns_of(variances)


def columns_of(variances: np.ndarray) -> np.ndarray:
    """The X of a diffuse part with this diagonal, without the columns that are zero in every trajectory."""
    n = variances.shape[-1]
    (used,) = np.add.reduce(variances.reshape(-1, n)).nonzero()
    return np.sqrt(variances)[..., None] * identity(n, n)[0].take(used, axis=1)


def prior(
    parameters: Parameters, arguments: Arguments, n: int, F: np.ndarray, Q: np.ndarray, c: np.ndarray
) -> tuple[np.ndarray, Uncertainty, np.ndarray | None]:
    """The mean and the uncertainty of step 0, and its diffuse part."""
    P0, pseudo = arguments["P0"], arguments["P0_pseudo"]
    x0 = parameters.vector("x0", arguments["x0"], n, "to match F", constant=True)
    if isinstance(P0, str) and P0 not in ("stationary", "diffuse"):
        raise ValueError(f'P0 must be a covariance, "stationary" or "diffuse"; got {P0!r}')
    if isinstance(pseudo, str) and not (isinstance(P0, str) and pseudo == P0):
        raise ValueError(f"P0_pseudo can be a word only if P0 is the same word; got {pseudo!r}")
    if not (isinstance(P0, str) and P0 == "stationary"):
        P, diffuse = _diffuse(parameters, P0, pseudo, n)
    elif not (pseudo is None or isinstance(pseudo, str)):
        raise ValueError('P0="stationary" also sets the pseudo-covariance, so P0_pseudo must be left out')
    elif step_count(F) > 1 or step_count(Q) > 1:
        raise ValueError('P0="stationary" needs F and Q that do not vary by step')
    else:
        P, diffuse = stationary_cov(F, Q, 'P0="stationary" needs the eigenvalues of F inside the unit circle'), None
        if arguments["x0"] is None and arguments["state_offset"] is not None:
            if step_count(c) > 1:
                raise ValueError('P0="stationary" with a per_step state_offset has no stationary mean: give x0')
            x0 = np.linalg.solve(np.eye(F.shape[-1]) - F, c)
    exact = "R" in parameters.singular
    return x0, Uncertainty(P, np.zeros((1, *F.shape[-2:])) if exact else ZERO), diffuse
