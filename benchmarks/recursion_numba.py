"""The estimators of `recursion_steps.py` in plain Numba: explicit loops that allocate nothing, with `prange`.

Each gives the means, except GARCH, which gives the log-likelihood.
"""

import math

import numpy as np
from numba import njit, prange
from recursion_steps import GARCH_START, F, H, Q, R

inline = njit(inline="always", error_model="numpy")
parallel = njit(parallel=True, error_model="numpy")


@inline
def read(x, P, y, s, PH):
    """The innovation of sensor s, and the variance of its prediction."""
    variance = 0.0
    for i in range(4):
        total = 0.0
        for j in range(4):
            total += P[i, j] * H[s, j]
        PH[i] = total
        variance += H[s, i] * total
        y -= H[s, i] * x[i]
    return y, variance


@inline
def update(x, P, y, s, noise, PH):
    error, variance = read(x, P, y, s, PH)
    weight = 1 / (variance + noise)
    for i in range(4):
        x[i] += PH[i] * weight * error
        for j in range(4):
            P[i, j] -= PH[i] * PH[j] * weight


@inline
def predict(x, P, moved, FP):
    for i in range(4):
        moved[i] = 0.0
        for j in range(4):
            moved[i] += F[i, j] * x[j]
            total = 0.0
            for k in range(4):
                total += F[i, k] * P[k, j]
            FP[i, j] = total
    for i in range(4):
        x[i] = moved[i]
        for j in range(i + 1):
            total = Q[i, j]
            for k in range(4):
                total += FP[i, k] * F[j, k]
            P[i, j] = P[j, i] = total


@inline
def copy(x, P, x_to, P_to):
    for i in range(4):
        x_to[i] = x[i]
        for j in range(4):
            P_to[i, j] = P[i, j]


@parallel
def huber(y, u, limit):
    means = np.empty((len(y), y.shape[1], 4))
    for n in prange(len(y)):
        x, P, vector, matrix, noise = np.zeros(4), np.eye(4), np.empty(4), np.empty((4, 4)), np.empty(2)
        for t in range(y.shape[1]):
            for s in range(2):
                error, variance = read(x, P, y[n, t, s], s, vector)
                noise[s] = R[s, s] * max(1.0, error**2 / (limit**2 * (variance + R[s, s])))
            for s in range(2):
                update(x, P, y[n, t, s], s, noise[s], vector)
            for i in range(4):
                means[n, t, i] = x[i]
            predict(x, P, vector, matrix)
    return means


@parallel
def variational(y, u, forgetting):
    means = np.empty((len(y), y.shape[1], 4))
    for n in prange(len(y)):
        x, P, vector, matrix = np.zeros(4), np.eye(4), np.empty(4), np.empty((4, 4))
        x_before, P_before, shape, scale, prior = np.empty(4), np.empty((4, 4)), 1.0, np.ones(2), np.empty(2)
        for t in range(y.shape[1]):
            shape = forgetting * shape + 0.5
            for s in range(2):
                prior[s] = scale[s] = forgetting * scale[s]
            copy(x, P, x_before, P_before)
            for _ in range(3):
                copy(x_before, P_before, x, P)
                for s in range(2):
                    update(x, P, y[n, t, s], s, scale[s] / shape, vector)
                for s in range(2):
                    error, variance = read(x, P, y[n, t, s], s, vector)
                    scale[s] = prior[s] + (error**2 + variance) / 2
            for i in range(4):
                means[n, t, i] = x[i]
            predict(x, P, vector, matrix)
    return means


@parallel
def least_squares(y, u, forgetting):
    means, growth = np.empty((len(y), y.shape[1], 4)), 1 / forgetting
    for n in prange(len(y)):
        w, P, Pu = np.zeros(4), np.eye(4), np.empty(4)
        for t in range(y.shape[1]):
            error, variance = y[n, t], forgetting
            for i in range(4):
                total = 0.0
                for j in range(4):
                    total += P[i, j] * u[n, t, j]
                Pu[i] = total
                error -= u[n, t, i] * w[i]
                variance += u[n, t, i] * total
            weight = 1 / variance
            for i in range(4):
                means[n, t, i] = w[i] = w[i] + Pu[i] * weight * error
                for j in range(4):
                    P[i, j] = (P[i, j] - Pu[i] * Pu[j] * weight) * growth
    return means


@parallel
def lms(y, u, rate):
    means = np.empty(y.shape, np.complex128)
    for n in prange(len(y)):
        h, g, past = np.zeros(4, np.complex128), np.zeros(4, np.complex128), np.zeros(4, np.complex128)
        for t in range(y.shape[1]):
            prediction = 0j
            for i in range(4):
                prediction += h[i] * past[i] + g[i] * past[i].conjugate()
            means[n, t], change = prediction, rate * (y[n, t] - prediction)
            for i in range(3, -1, -1):
                h[i] += change * past[i].conjugate()
                g[i] += change * past[i]
                past[i] = past[i - 1] if i else y[n, t]
    return means


@inline
def student_constant(nu):
    return math.lgamma((nu + 1) / 2) - math.lgamma(nu / 2) - math.log(math.pi * (nu - 2)) / 2


@parallel
def garch(y, u, omega, alpha, beta, nu):
    logliks = np.empty(len(y))
    for n in prange(len(y)):
        variance, total = 1.0, 0.0
        for t in range(y.shape[1]):
            total += math.log(variance) + (nu + 1) * math.log(1 + y[n, t] ** 2 / (variance * (nu - 2)))
            variance = omega + alpha * y[n, t] ** 2 + beta * variance
        logliks[n] = y.shape[1] * student_constant(nu) - total / 2
    return logliks


# A search is over log omega, and the logits of alpha, of beta and of nu's place between its bounds.
_SHARES = np.array([*GARCH_START[1:3], (GARCH_START[3] - 2.05) / 197.95])
FREE_START = np.append(np.log(GARCH_START[0]), np.log(_SHARES / (1 - _SHARES)))


@inline
def expit(z):
    return 1 / (1 + math.exp(-z))


@njit(error_model="numpy")
def garch_cost(z, y, slope):
    """Minus the log-likelihood. Its gradient, derived by hand, goes to `slope`."""
    omega, alpha, beta, share = math.exp(z[0]), expit(z[1]), expit(z[2]), expit(z[3])
    nu, variance, total, by_omega, by_alpha, by_beta = 2.05 + 197.95 * share, 1.0, 0.0, 0.0, 0.0, 0.0
    slope[:] = 0.0
    for value in y:
        ratio = value**2 / (variance * (nu - 2))
        logarithm, pull = math.log(1 + ratio), (nu + 1) * ratio / (1 + ratio)
        total += (math.log(variance) + (nu + 1) * logarithm) / 2
        by_variance = (1 - pull) / (2 * variance)
        slope[0] += by_variance * by_omega
        slope[1] += by_variance * by_alpha
        slope[2] += by_variance * by_beta
        slope[3] += (logarithm - pull / (nu - 2)) / 2
        by_omega, by_alpha, by_beta = 1 + beta * by_omega, value**2 + beta * by_alpha, variance + beta * by_beta
        variance = omega + alpha * value**2 + beta * variance
    slope[3] -= len(y) * (student_constant(nu + 1e-5) - student_constant(nu - 1e-5)) / 2e-5
    slope[0] *= omega
    slope[1] *= alpha * (1 - alpha)
    slope[2] *= beta * (1 - beta)
    slope[3] *= 197.95 * share * (1 - share)
    return total - len(y) * student_constant(nu)


@njit(error_model="numpy")
def bfgs(y):
    z, inverse = FREE_START.copy(), 0.1 * np.eye(4)
    slope, trial, new_slope, way, bent = np.empty(4), np.empty(4), np.empty(4), np.empty(4), np.empty(4)
    cost = garch_cost(z, y, slope)
    for _ in range(200):
        fall = 0.0
        for i in range(4):
            way[i] = 0.0
            for j in range(4):
                way[i] -= inverse[i, j] * slope[j]
            fall -= way[i] * slope[i]
        if fall < 1e-7:
            break
        for _ in range(30):
            for i in range(4):
                trial[i] = z[i] + way[i]
            new_cost = garch_cost(trial, y, new_slope)
            if new_cost <= cost - 1e-4 * fall:
                break
            way *= 0.5
            fall *= 0.5
        else:
            break
        curvature, length = 0.0, 0.0
        for i in range(4):
            bent[i] = 0.0
            for j in range(4):
                bent[i] += inverse[i, j] * (new_slope[j] - slope[j])
            curvature += way[i] * (new_slope[i] - slope[i])
            length += bent[i] * (new_slope[i] - slope[i])
        for i in range(4):
            z[i], slope[i] = trial[i], new_slope[i]
            for j in range(4 if curvature > 0 else 0):
                inverse[i, j] += (
                    (1 + length / curvature) * way[i] * way[j] - bent[i] * way[j] - way[i] * bent[j]
                ) / curvature
        cost = new_cost
    return cost


@parallel
def fit_garch(y):
    """The highest log-likelihood of each series."""
    logliks = np.empty(len(y))
    for n in prange(len(y)):
        logliks[n] = -bfgs(y[n])
    return logliks
