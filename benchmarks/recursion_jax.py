"""The estimators of `recursion_steps.py` in JAX's `scan`, in float64.

`vmap` over small matrices is slow on a CPU. So the steps here are on arrays whose last axis is the trajectories, and
their algebra is written out. Each is tried with its state as whole arrays, as one array for each entry, and by `vmap`.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.optimize import minimize
from jax.scipy.special import expit, gammaln
from recursion_steps import F, H, Q, R

jax.config.update("jax_enable_x64", True)


def dot(a, b):
    """It skips constant zeros."""
    return sum(p * q for p, q in zip(a, b, strict=True) if not (isinstance(p, float) and p == 0))


def symmetric(entry):
    lower = {(i, j): entry(i, j) for i in range(4) for j in range(i + 1)}
    return [[lower[max(i, j), min(i, j)] for j in range(4)] for i in range(4)]


def read(x, P, y, h):
    """One sensor's innovation, the variance of its prediction, and P h."""
    Ph = [dot(h, row) for row in P]
    return y - dot(h, x), dot(h, Ph), Ph


def update_one(x, P, y, h, noise):
    error, variance, Ph = read(x, P, y, h)
    gain = [a * (1 / (variance + noise)) for a in Ph]
    loglik = -(error**2 / (variance + noise) + jnp.log(2 * np.pi * (variance + noise))) / 2
    return [x[i] + gain[i] * error for i in range(4)], symmetric(lambda i, j: P[i][j] - gain[i] * Ph[j]), loglik, error


def update(x, P, y, noises):
    x, P, first, _ = update_one(x, P, y[0], H[0], noises[0])
    x, P, second, _ = update_one(x, P, y[1], H[1], noises[1])
    return x, P, first + second


def predict(x, P):
    FP = [[dot(f, row) for row in P] for f in F]
    return [dot(f, x) for f in F], symmetric(lambda i, j: dot(F[j], FP[i]) + Q[i, j])


def huber(state, y, u, limit):
    readings = [read(*state, y[s], H[s]) for s in range(2)]
    noises = [r * jnp.fmax(1, e**2 / (limit**2 * (v + r))) for (e, v, _), r in zip(readings, np.diag(R), strict=True)]
    x, P, loglik = update(*state, y, noises)
    return predict(x, P), x, loglik


def variational(state, y, u, forgetting):
    shape, prior = forgetting * state[2] + 0.5, [forgetting * a for a in state[3]]
    scale = prior
    for _ in range(3):
        x, P, loglik = update(*state[:2], y, [a / shape for a in scale])
        readings = [read(x, P, y[s], H[s]) for s in range(2)]
        scale = [a + (error**2 + variance) / 2 for a, (error, variance, _) in zip(prior, readings, strict=True)]
    return (*predict(x, P), shape, scale), x, loglik


def least_squares(state, y, u, forgetting):
    w, P, _, error = update_one(*state, y, list(u), forgetting)
    return (w, symmetric(lambda i, j: P[i][j] / forgetting)), w, -(error**2) / 2


def lms(state, y, u, rate):
    h, g, past = (jnp.asarray(a) for a in state)
    prediction = (h * past + g * past.conj()).sum(axis=0)
    error = y - prediction
    following = h + rate * error * past.conj(), g + rate * error * past, jnp.concatenate([y[None], past[:-1]])
    return following, prediction, -(error.real**2 + error.imag**2)


def garch(state, y, u, omega, alpha, beta, nu):
    spread = state[0] * (nu - 2)
    loglik = -(jnp.log(np.pi * spread) + (nu + 1) * jnp.log(1 + y**2 / spread)) / 2
    return (omega + alpha * y**2 + beta * state[0],), state[0], loglik


def student_constant(nu):
    return gammaln((nu + 1) / 2) - gammaln(nu / 2)


def as_entries(a, depth):
    return [as_entries(row, depth - 1) for row in a] if depth else a


def scan(name, start, is_split, params, y, u):
    """The means and the log-likelihood. The data's first axis is the steps, and `params` have any last one."""
    start = start if isinstance(start, tuple) else (start,)

    def packed(state):
        return [as_entries(a, np.ndim(b)) if is_split else jnp.asarray(a) for a, b in zip(state, start, strict=True)]

    def body(carry, inputs):
        state, mean, loglik = globals()[name](carry[0], *inputs, *params)
        return (packed(state), carry[1] + loglik), jnp.asarray(mean)

    ones = jnp.ones_like(params[0])
    first = packed([jnp.tensordot(jnp.asarray(a), ones, 0) for a in start]), 0 * ones
    (_, total), means = jax.lax.scan(body, first, (y, u))
    return means, total + (len(y) * student_constant(params[-1]) if name == "garch" else 0)


def settings(name, model, y, u, job):
    """Calls that give the "mean", the "loglik" or its "gradient", with the trajectories last."""
    params = jnp.array([np.full(len(y), value) for value in model.params.values()])
    data = [None if a is None else jnp.asarray(np.ascontiguousarray(np.moveaxis(a, 0, -1))) for a in (y, u)]
    whole, split = (functools.partial(scan, name, model.start, is_split) for is_split in (False, True))
    for run in (whole, split, jax.vmap(whole, -1, -1)):

        def mean(params, y, u, run=run):
            return run(params, y, u)[0]

        def loglik(params, y, u, run=run):
            return run(params, y, u)[1]

        def backwards(params, y, u, loglik=loglik):
            return jax.grad(lambda p: loglik(p, y, u).sum())(params)

        def forwards(params, y, u, loglik=loglik):
            return jax.jacfwd(lambda shift: loglik(params + shift[:, None], y, u))(jnp.zeros(len(params))).T

        for function in {"mean": [mean], "loglik": [loglik], "gradient": [forwards, backwards]}[job]:
            yield lambda compiled=jax.jit(function): compiled(params, *data).block_until_ready()  # noqa: B008


@jax.jit
@functools.partial(jax.vmap, in_axes=(0, None))
def fit_garch(y, start):
    """The highest log-likelihood of each series. The parameters are transformed as in `recursion_numba.py`."""

    def cost(z):
        params = jnp.exp(z[0]), expit(z[1]), expit(z[2]), 2.05 + 197.95 * expit(z[3])
        return -scan("garch", 1.0, True, params, y, None)[1] / 10

    found = minimize(cost, start, method="BFGS", options={"maxiter": 40, "gtol": 1e-4, "line_search_maxiter": 6})
    return -10 * found.fun
