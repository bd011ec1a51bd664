"""Complex matrices as real ones. Real and imaginary parts alternate, as they do in a complex array's memory."""

import numpy as np

from fastest.core.recording import is_traced, zeros


def lower_map(A: np.ndarray, A_conj: np.ndarray | float = 0.0) -> np.ndarray:
    """The real form of x → A x + A_conj conj(x)."""
    plus, minus = np.broadcast_arrays(A + A_conj, A - A_conj)
    real = zeros((*plus.shape[:-2], 2 * plus.shape[-2], 2 * plus.shape[-1]), plus.real, 0.0)
    real[..., ::2, ::2], real[..., ::2, 1::2] = plus.real, -minus.imag
    real[..., 1::2, ::2], real[..., 1::2, 1::2] = plus.imag, minus.real
    return real


def lower_cov(K: np.ndarray, K_pseudo: np.ndarray | float = 0.0) -> np.ndarray:
    """The covariance of the real forms of a and b, from E[a bᴴ] and E[a bᵀ]."""
    return lower_map(K, K_pseudo) / 2


def raise_cov(real: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The inverse of `lower_cov`. Where infinite parts meet, the result is infinite."""
    a, b, c, d = real[..., ::2, ::2], real[..., ::2, 1::2], real[..., 1::2, ::2], real[..., 1::2, 1::2]
    K, pseudo = np.empty(a.shape, complex), np.empty(a.shape, complex)
    with np.errstate(invalid="ignore"):
        K.real, K.imag, pseudo.real, pseudo.imag = a + d, c - b, a - d, c + b
    if not np.isfinite(real).all():
        K.imag[np.isnan(K.imag)] = 0.0
        K[np.isnan(K)] = pseudo[np.isnan(pseudo)] = np.inf
    return K, pseudo


def raise_map(real: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The inverse of `lower_map`."""
    return raise_cov(real / 2)


def lower_vector(x: np.ndarray) -> np.ndarray:
    """The real form of columns."""
    if is_traced(x):
        return lower_map(x)[..., :1]
    return np.ascontiguousarray(x[..., 0], complex).view(float)[..., None]
