"""Projection in 120-digit arithmetic, for priors too vague for float64. A diffuse variance is 1e40."""

import decimal
import math

import numpy as np

HUGE = 1e40


def project(F, H, Q, R, P0, y, spans):
    """The means, the covariances, and the log-likelihood, by conditioning all steps on one entry after another.

    Each span is (step, last step of data). Variances that stay near HUGE come back as inf.
    """
    with decimal.localcontext(prec=120):
        exact = np.vectorize(decimal.Decimal, otypes=[object])
        F, H, Q, R, P0 = (exact(np.minimum(a, HUGE)) for a in (F, H, Q, R, P0))
        (m, n), steps = H.shape, max(len(y), 1 + max(step for step, _ in spans))
        size = n + m  # the vector of each step is [x; v]
        K, V = np.zeros((steps * size,) * 2, object), P0
        for s in range(steps):
            K[s * size + n : (s + 1) * size, s * size + n : (s + 1) * size] = R
            cross = V
            for k in range(s, steps):
                K[k * size : k * size + n, s * size : s * size + n] = cross
                K[s * size : s * size + n, k * size : k * size + n] = cross.T
                cross = F @ cross
            V = F @ V @ F.T + Q
        mean, found, loglik = np.zeros(len(K), object), {}, 0
        for k in range(-1, len(y)):
            for j in np.flatnonzero(~np.isnan(y[k])) if k >= 0 else ():
                row, here = np.concatenate([H[j], exact(np.eye(m)[j])]), slice(k * size, (k + 1) * size)
                cross = K[:, here] @ row
                variance, nu = row @ cross[here], decimal.Decimal(float(y[k, j])) - row @ mean[here]
                if variance > 1e-60:
                    mean, K = mean + cross * (nu / variance), K - np.outer(cross, cross / variance)
                    scaled = float(variance) / (HUGE if variance > HUGE**0.5 else 1)
                    loglik -= (math.log(math.tau * scaled) + float(nu**2 / variance)) / 2
            for step, last in spans:
                if min(max(last, -1), len(y) - 1) == k:
                    x = slice(step * size, step * size + n)
                    found[step, last] = mean[x].astype(float), K[x, x].astype(float)
    means, covs = (np.array([found[span][i] for span in spans]) for i in (0, 1))
    return means, np.where(abs(covs) > HUGE**0.5, np.copysign(np.inf, covs), covs), float(loglik)
