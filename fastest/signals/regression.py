"""Widely linear regression from second moments."""

from typing import NamedTuple

import numpy as np

from fastest.core import complexes
from fastest.core.arguments import Numbers, Values, finite
from fastest.core.errors import refusing_overflow
from fastest.core.parameters import Parameters
from fastest.core.pickles import stored
from fastest.core.spectrum import Spectrum
from fastest.core.symmetry import COMPLEX_J
from fastest.kernels.linear.factor import ZERO_PIVOT
from fastest.kernels.linear.riccati import NEGATIVE


@stored("regression")
class Regression(NamedTuple):
    u: Values
    v: Values
    error: float
    strictly_linear_error: float


def projection(cross: np.ndarray, V: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """cross V⁺ for stacks of real matrices, with the rank of V judged on the scale of the deviations `sizes`."""
    whitener = Spectrum.of(V, sizes * sizes, ZERO_PIVOT).whitener
    return cross @ whitener.mT @ whitener


@refusing_overflow
def widely_linear_regression(R: Numbers, C: Numbers, r: Numbers, s: Numbers, target_var: float) -> Regression:
    """The best estimate uᴴ y + vᴴ conj(y) of a scalar x, its error, and that of the best estimate without conj(y).

    R = E[y yᴴ] and C = E[y yᵀ] are (m, m), r = E[conj(x) y] and s = E[x y] are (m,); or all are numbers.

    >>> fit = fe.widely_linear_regression(R=2.0, C=1.0, r=1.0, s=1.0, target_var=1.0)  # a real x in proper noise
    >>> round(fit.error, 4), round(fit.strictly_linear_error, 4)
    (0.3333, 0.5)
    """
    R, C, r, s = (finite(name, value) for name, value in zip("RCrs", (R, C, r, s), strict=True))
    m, read = max(len(R) if R.ndim else r.size, 1), Parameters(is_complex=True)
    variance = np.trace(read.covariance("target_var", finite("target_var", target_var), None, 1, "for a scalar x")[0])
    V = read.covariance("R", R, C, m, "to be a covariance", pseudo_name="C")[0]
    rows = [read.read(name, value, (m,), "to match R")[0].T for name, value in (("r", r), ("s", s))]
    cross, sizes = complexes.lower_cov(rows[0].conj(), rows[1]), np.sqrt(np.diag(V).reshape(m, 2).sum(axis=1)).repeat(2)

    def solve(cross: np.ndarray, V: np.ndarray) -> tuple[np.ndarray, float]:
        A = projection(cross, V, sizes)
        error = variance - np.trace(A @ cross.T)
        if error < -NEGATIVE * variance or (abs(A @ V - cross) > np.sqrt(NEGATIVE * variance) * sizes).any():
            raise ValueError("r and s are too large for R, C and target_var: no random variables have these moments")
        return A, max(float(error), 0.0)

    A, error = solve(cross, V)
    u, v = (part.conj().reshape((m,) if R.ndim or r.ndim else ())[()] for part in complexes.raise_map(A))
    return Regression(u, v, error, solve(COMPLEX_J.averaged(cross), COMPLEX_J.averaged(V))[1])
