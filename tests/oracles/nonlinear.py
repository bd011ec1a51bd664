"""Nonlinear filters as the textbooks write them, one trajectory at a time, with the Jacobians given by hand."""

from types import SimpleNamespace

import numpy as np
from scipy.integrate import solve_ivp
from scipy.stats import norm

# A transform takes a mean, a covariance and the step. It returns the mean and the covariance of the image, with its
# noise, and the covariance of the state with the image.


def tangent(function, jacobian, noise, about=None):
    def transform(x, P, k):
        point = x if about is None else about[k]
        A = jacobian(point, k)
        return function(point, k) + A @ (x - point), A @ P @ A.T + noise, P @ A.T

    return transform


def _points(x, P):
    arms = np.sqrt(len(x)) * np.linalg.cholesky(P).T
    return np.concatenate([x + arms, x - arms])


def _moments(x, points, images, noise):
    errors = images - images.mean(axis=0)
    return images.mean(axis=0), errors.T @ errors / len(points) + noise, (points - x).T @ errors / len(points)


def unscented(function, noise):
    def transform(x, P, k):
        points = _points(x, P)
        return _moments(x, points, np.array([function(point, k) for point in points]), noise)

    return transform


def gauss_hermite(function, noise, order=4):
    """The exact moments of a polynomial of degree below `order`, with no derivative."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(order)

    def transform(x, P, k):
        grid = np.indices([order] * len(x)).reshape(len(x), -1).T
        w, arms = (weights / weights.sum())[grid].prod(axis=1), nodes[grid] @ np.linalg.cholesky(P).T
        images = np.array([function(x + arm, k) for arm in arms])
        errors = images - w @ images
        return w @ images, (errors.T * w) @ errors + noise, (arms.T * w) @ errors

    return transform


def flow(rate, jacobian, Q, times, method):
    """The transition of dx/dt = rate(x, t, k) + noise, by SciPy's integrator."""

    def transform(x, P, k):
        n, points = len(x), _points(x, P) if method == "unscented" else x[None]

        def slopes(t, state):
            Phi, W, now = np.split(state.reshape(-1, n), [n, 2 * n])
            A = jacobian(now.mean(axis=0), t, k)
            return np.concatenate([A @ Phi, A @ W + W @ A.T + Q, [rate(point, t, k) for point in now]]).ravel()

        start = np.concatenate([np.eye(n), np.zeros((n, n)), points]).ravel()
        end = solve_ivp(slopes, times[k : k + 2], start, "DOP853", rtol=1e-12, atol=1e-14).y[:, -1]
        Phi, W, images = np.split(end.reshape(-1, n), [n, 2 * n])
        if method == "unscented":
            return _moments(x, points, images, W)
        return images[0], Phi @ P @ Phi.T + W, P @ Phi.T

    return transform


def run(move, sense, x, P, y):
    """The filter, and the Rauch–Tung–Striebel smoother. Each estimator is a list of (mean, covariance)."""
    out = SimpleNamespace(predicted=[], filtered=[], innovations=[], loglik=0.0)
    gains = []
    for k, row in enumerate(y):
        if k:
            x, P, cross = move(x, P, k - 1)
            gains.append(np.linalg.solve(P, cross.T).T)
        out.predicted.append((x, P))
        (expected, S, cross), seen = sense(x, P, k), ~np.isnan(row)
        out.innovations.append((row - expected, S))
        nu, S = (row - expected)[seen], S[np.ix_(seen, seen)]
        K = np.linalg.solve(S, cross[:, seen].T).T
        x, P = x + K @ nu, P - K @ S @ K.T
        out.filtered.append((x, P))
        out.loglik -= 0.5 * (np.linalg.slogdet(2 * np.pi * S)[1] + nu @ np.linalg.solve(S, nu))
    out.smoothed = out.filtered[-1:]
    for J, (x, P), (x_next, P_next) in reversed(list(zip(gains, out.filtered, out.predicted[1:], strict=False))):
        later, P_later = out.smoothed[0]
        out.smoothed.insert(0, (x + J @ (later - x_next), P + J @ (P_later - P_next) @ J.T))
    return out


def observed_signal(Kzz, noise, h, jacobian, y, averaged=None):
    """Dense projection for y[k] = h(z[k]) + v, with h linearised about each one-step prediction in turn.

    `Kzz` and `noise` hold all steps. `averaged` is applied to each covariance of the linearised model. Returns a
    function of the step to estimate and the number of observations to use.
    """
    steps, m = y.shape
    n = len(Kzz) // steps
    G, linear = np.zeros((steps * m, steps * n)), np.zeros(steps * m)
    averaged = averaged or (lambda K: K)

    def project(step, count):
        rows, used = slice(step * n, (step + 1) * n), np.flatnonzero(~np.isnan(y[:count].ravel()))
        cross = averaged(Kzz @ G.T)[rows, used]
        gain = np.linalg.solve(averaged(G @ Kzz @ G.T + noise)[np.ix_(used, used)], cross.T).T
        return gain @ linear[used], averaged(Kzz)[rows, rows] - gain @ cross.T

    for k in range(steps):
        z = project(k, k)[0]
        G[k * m : (k + 1) * m, k * n : (k + 1) * n] = g = jacobian(z, k)
        linear[k * m : (k + 1) * m] = y[k] - h(z, k) + g @ z
    return project


def smoothed_on_grid(f, Q, filtered, grid):
    """The exact smoothed densities, from the filtered ones of `quadrature`; and each E[x[k] x[k+1] | y]."""
    move, smoothed, products = norm.pdf(grid[:, None], f(grid), np.sqrt(Q(grid))), [filtered[-1]], []
    for chances in filtered[-2::-1]:
        joint = move * chances
        joint *= (smoothed[0] / np.maximum(joint.sum(axis=1), 1e-300))[:, None]
        smoothed.insert(0, joint.sum(axis=0))
        products.insert(0, grid @ joint @ grid)
    return np.array(smoothed), np.array(products)


def quadrature(f, h, Q, R, x0, P0, y, grid):
    """The exact filter of a scalar model, on a grid. Q and R are functions of the state.

    Returns the filtered densities, those smoothed with a lag of one step, and the log-likelihood.
    """
    move = norm.pdf(grid[:, None], f(grid), np.sqrt(Q(grid))) * (grid[1] - grid[0])
    chances, filtered, lagged, loglik = norm.pdf(grid, x0, np.sqrt(P0)) * (grid[1] - grid[0]), [], [], 0.0
    for k, value in enumerate(y):
        likelihood = np.ones(len(grid)) if np.isnan(value) else norm.pdf(value, h(grid), np.sqrt(R(grid)))
        if k:
            lagged.append(chances * (likelihood @ move))
            chances = move @ chances
        chances = chances * likelihood
        loglik += np.log(chances.sum())
        filtered.append(chances := chances / chances.sum())
    return np.array(filtered), np.array([p / p.sum() for p in [*lagged, chances]]), loglik
