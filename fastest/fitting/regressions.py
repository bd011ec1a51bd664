"""EM's M step. The transition, the observation and the prior are each a regression, on r = [x; u; 1] or on 1.

With the gradient G by its coefficients, its noise Q, and X = Σ E[r rᵀ] over N steps:

    Δ = Q G X⁻¹          Q ← Q + (2 Q ∂Q Q - Δ Gᵀ Q - Q G Δᵀ + Δ X Δᵀ) / N

Arrays here are (trajectories, steps, rows, columns), and either of the first two axes may have length 1.
"""

from typing import NamedTuple

import numpy as np

from fastest.core.spectrum import inverse
from fastest.statespace.slots import Tables


class Regression(NamedTuple):
    coefficients: tuple[str, ...]
    noise: str


TRANSITION = Regression(("F", "B", "state_offset"), "Q")
OBSERVATION = Regression(("H", "D", "obs_offset"), "R")
PRIOR = Regression(("x0",), "P0")


def _change(G: np.ndarray, Q: np.ndarray, X: np.ndarray, free: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    """Δ, which is zero where not `free`. G is already summed over the `axes` that share the coefficients."""
    change, (rows, columns) = np.zeros(G.shape), free.nonzero()
    X = X.sum(axis=tuple(axis for axis in axes if Q.shape[axis] == 1), keepdims=True)
    if (free == free[0]).all() and all(Q.shape[axis] == 1 for axis in axes):
        change[..., free[0]] = Q @ G[..., free[0]] @ inverse(X[..., free[0], :][..., free[0]])
    else:  # the normal equations, weighted by Q⁻¹ ⊗ X
        normal = (inverse(Q)[..., rows[:, None], rows] * X[..., columns[:, None], columns]).sum(axes, keepdims=True)
        change[..., rows, columns] = (inverse(normal) @ G[..., rows, columns, None])[..., 0]
    return change


def maximise_regression(
    regression: Regression, tables: Tables, free: Tables, gradient: Tables, X: np.ndarray, axes: tuple[int, ...]
) -> Tables:
    """The new values of those of its arguments that are `free`. The last entry of r is 1, so X counts the steps."""
    names, noise = regression
    Q, found, pooled = tables[noise], {}, X.sum(axes, keepdims=True)
    shapes = {name: tables[name].shape[-2:] for name in names}
    mask = np.hstack([free[name] if name in free else np.zeros(shapes[name], bool) for name in names])
    gained = 0.0
    if mask.any():
        parts = [gradient[name].sum(axes, keepdims=True) for name in names]
        G = np.concatenate(parts, axis=-1)
        Q = Q.take(np.arange(X.shape[1]), axis=1, mode="clip") if Q.shape[1] > 1 else Q
        change, first = _change(G, Q, X, mask, axes), 0
        for name, (_, width) in shapes.items():
            if name in free:
                found[name] = np.where(free[name], tables[name] + change[..., first : first + width], tables[name])
            first += width
        if noise in free:
            gained = change @ (pooled @ change.mT - 2 * G.mT @ Q)
    if noise in free:
        step = (2 * Q @ gradient[noise].sum(axes, keepdims=True) @ Q + gained) / pooled[..., -1:, -1:]
        new = Q + (step + step.mT) / 2
        has_noise = new.diagonal(0, -2, -1)[..., None] > 0  # but for rounding, a variance cannot pass zero
        found[noise] = np.where(free[noise], np.where(has_noise & has_noise.mT, new, 0.0), Q)
    return found
