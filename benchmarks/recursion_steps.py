"""Five estimators, each written as a user would write it, with data for it."""

import numpy as np
from scipy.special import gammaln

import fastest as fe

F, Q = np.kron(np.eye(2), [[1, 0.1], [0, 1]]), np.kron(np.eye(2), [[0.01, 0.005], [0.005, 0.1]])
H, R = np.array([[1.0, 0, 0, 0], [0, 0, 1, 0]]), np.diag([0.5, 0.4])
TAPS = np.array([0.8, -0.5, 0.3, 0.1])
GARCH_START, GARCH_BOUNDS = [0.2, 0.1, 0.7, 8.0], [(0, None), (0, 1), (0, 1), (2.05, 200)]


def huber(state, y, t, u, limit):
    x, P = state
    excess = (y - H @ x) ** 2 / (limit**2 * np.diag(H @ P @ H.T + R))
    now = fe.steps.update(x, P, y, H, R * np.fmax(1, excess))
    return fe.steps.predict(now.x, now.P, F, Q), {"mean": now.x, "cov": now.P, "loglik": now.loglik}


def variational(state, y, t, u, forgetting):
    """Each sensor's variance has an inverse gamma distribution, which three iterations fit together with the state."""
    x, P, shape, scale = state
    shape, prior = forgetting * shape + 0.5, forgetting * scale
    scale = prior
    for _ in range(3):
        now = fe.steps.update(x, P, y, H, np.diag(scale / shape))
        scale = prior + ((y - H @ now.x) ** 2 + np.diag(H @ now.P @ H.T)) / 2
    return (*fe.steps.predict(now.x, now.P, F, Q), shape, scale), {"mean": now.x, "loglik": now.loglik}


def least_squares(state, y, t, u, forgetting):
    w, P = state
    error, gain = y - u @ w, P @ u / (forgetting + u @ P @ u)
    w, P = w + gain * error, (P - np.outer(gain, u @ P)) / forgetting
    return (w, P), {"mean": w, "loglik": -(error**2) / 2}


def lms(state, y, t, u, rate):
    """It predicts a complex signal from its last four values and their conjugates."""
    h, g, past = state
    prediction = h @ past + g @ past.conj()
    error = y - prediction
    following = h + rate * error * past.conj(), g + rate * error * past, np.append(y, past[:-1])
    return following, {"mean": prediction, "loglik": -(error.real**2 + error.imag**2)}


def garch(variance, y, t, u, omega, alpha, beta, nu):
    spread = variance * (nu - 2)
    loglik = gammaln((nu + 1) / 2) - gammaln(nu / 2) - (np.log(np.pi * spread) + (nu + 1) * np.log1p(y**2 / spread)) / 2
    return omega + alpha * y**2 + beta * variance, {"mean": variance, "loglik": loglik}


def build_garch(params):
    return fe.Recursion(garch, 1.0, params=dict(zip(("omega", "alpha", "beta", "nu"), params, strict=True)))


MODELS = {
    "huber": fe.Recursion(huber, (np.zeros(4), np.eye(4)), 2, {"limit": 2.0}),
    "variational": fe.Recursion(variational, (np.zeros(4), np.eye(4), 1.0, np.ones(2)), 2, {"forgetting": 0.95}),
    "least_squares": fe.Recursion(least_squares, (np.zeros(4), np.eye(4)), params={"forgetting": 0.98}),
    "lms": fe.Recursion(lms, (np.zeros(4, complex),) * 3, params={"rate": 0.005}),
    "garch": build_garch([0.1, 0.2, 0.7, 5.0]),
}


def data(name, count, steps):
    """y and u."""
    rng = np.random.default_rng(1)
    if name in ("huber", "variational"):
        clean = fe.StateSpace(F=F, H=H, Q=Q, R=R, P0=np.eye(4)).simulate(steps, count, seed=1).observations
        return clean + 5 * rng.normal(size=clean.shape) * (rng.random(clean.shape) < 0.05), None
    if name == "least_squares":
        u = rng.normal(size=(count, steps, 4))
        return u @ TAPS + 0.3 * rng.normal(size=(count, steps)), u
    if name == "lms":
        noise = rng.normal(size=(count, steps + 1)) + 0.5j * rng.normal(size=(count, steps + 1))
        return noise[:, 1:] + 0.6 * noise[:, :-1].conj(), None
    y, variance = np.empty((count, steps)), np.ones(count)
    for k in range(steps):
        y[:, k] = np.sqrt(0.6 * variance) * rng.standard_t(5, count)
        variance = 0.1 + 0.2 * y[:, k] ** 2 + 0.7 * variance
    return y, None
