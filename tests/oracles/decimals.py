"""The textbook Kalman filter in 250-digit arithmetic, in which a diffuse variance is simply 1e100."""

import decimal
import math

import numpy as np

DIGITS = 250
DIFFUSE = decimal.Decimal("1e100")
STEP = decimal.Decimal("1e-40")  # of a difference quotient

exact = np.vectorize(decimal.Decimal, otypes=[object])


def _stationary(F, Q):
    for _ in range(60):
        Q, F = Q + F @ Q @ F.T, F @ F
        if abs(F).max() < 1e-70:
            return Q
    raise ValueError("F is not stable")


def _filter(a, y):
    """R is diagonal, and may have an axis of steps. The likelihood lacks its constant terms."""
    F, H, Q, R = (a[name] for name in "FHQR")
    P = _stationary(F, Q) if a["P0"] is None else np.minimum(a["P0"], DIFFUSE)
    x, total, product, means, covs = a["x0"], 0, decimal.Decimal(1), [], []
    for k, row in enumerate(y):
        for i in np.flatnonzero(~np.isnan(row)):
            cross = P @ H[i]
            variance, innovation = H[i] @ cross + (R[k] if R.ndim > 2 else R)[i, i], exact(row[i]) - H[i] @ x
            x, P = x + cross * (innovation / variance), P - np.outer(cross, cross / variance)
            total, product = total + innovation**2 / variance, product * variance
        means.append(x)
        covs.append(P)
        x, P = F @ x, F @ P @ F.T + Q
    return -(total + product.ln()) / 2, means, covs


def _read(arguments):
    return {name: None if isinstance(a, str) else exact(np.asarray(a, float)) for name, a in arguments.items()}


def kalman(arguments, y):
    """The log-likelihood, and the filtered means and variances. The data must determine all diffuse states."""
    with decimal.localcontext(prec=DIGITS):
        loglik, means, covs = _filter(a := _read(arguments), y)
        diffuse = 0 if a["P0"] is None else int(np.isinf(arguments["P0"]).sum())
        loglik = float(loglik + diffuse * DIFFUSE.ln() / 2) - np.count_nonzero(y == y) * math.log(math.tau) / 2
    variances = np.array([P.diagonal() for P in covs], float)
    return loglik, np.array(means, float), np.where(variances > 1e60, np.inf, variances)


def slope(arguments, y, name, direction):
    """The derivative of the log-likelihood along a `direction` in one argument."""
    with decimal.localcontext(prec=DIGITS):
        a = _read(arguments)
        up, down = (_filter(a | {name: a[name] + step * exact(direction)}, y)[0] for step in (STEP, -STEP))
        return float((up - down) / (2 * STEP))
