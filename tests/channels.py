"""Random signal models with any combination of effects, real or complex, each with its dense form."""

import pickle

import numpy as np
from numpy.testing import assert_allclose
from oracles import channel, dense
from scipy.linalg import block_diag

import fastest as fe

EFFECTS = ("gain", "coloured", "presence", "again", "cov_zv", "cov_vz", "delay")


def normal(rng, shape, is_complex):
    return rng.normal(size=shape) + (1j * rng.normal(size=shape) if is_complex else 0)


def _factorized(A, B, B_pseudo, is_complex):
    """The covariance of these factors by step, and functions of two steps for it and its pseudo-covariance."""
    cov = fe.cov.factorized(fe.per_step(A), fe.per_step(B), fe.per_step(B_pseudo) if is_complex else None)
    return cov, lambda t, s: A[t] @ B[s].conj().T, lambda t, s: A[t] @ B_pseudo[s].T


def _process(rng, size, steps, is_complex):
    """z[k] = A[k] (e[0] + ... + e[k]) for improper e: neither stationary nor reversible."""
    A, mix = normal(rng, (steps, size, 2), is_complex) / 2, normal(rng, (steps, 2, 3), is_complex) / 2
    V, pseudo = np.cumsum(mix @ mix.conj().mT, axis=0), np.cumsum(mix @ mix.mT, axis=0)
    return _factorized(A, A @ V, A @ pseudo, is_complex)


def random_channel(
    rng, effects, n, m, steps, *, count=None, by_step=True, is_complex=False, widely=True, apart=(), lags=None
):
    """A model, and its joint law for each of `count` trajectories with their own parameters, or for one.

    The probabilities named in `apart` are `per_sensor`. With `lags`, the delay is `per_lag`.
    """
    m, k = m if "gain" in effects else n, range(steps)
    lead = (count or 1, steps if by_step else 1)

    def wrap(values):
        values = np.broadcast_to(values, lead + values.shape[2:])
        if count:
            return fe.per_trajectory(fe.per_step(values) if by_step else values[:, 0])
        return fe.per_step(values[0]) if by_step else values[0, 0]

    def moments(K, pseudo):
        return channel.augmented(K, pseudo, steps) if is_complex and widely else K

    def process(name, size):
        arguments[name], *functions = _process(rng, size, steps, is_complex)
        return channel.covariance(functions[0], k), channel.covariance(functions[1], k, conjugate=False)

    arguments = {}
    Kzz = process("signal", n)
    Kww = process("coloured", m) if "coloured" in effects else np.zeros((2, steps * m, steps * m))
    Kzv = np.zeros((2, steps * n, steps * m), complex if is_complex else float)
    for name, rows, columns in (("cov_zv", n, m), ("cov_vz", m, n)):
        if name in effects:
            factors = [0.04 * normal(rng, (steps, size, 1), is_complex) for size in (rows, columns, columns)]
            arguments[name], *functions = _factorized(*factors, is_complex)
            K, pseudo = (channel.by_time(function, k, strict=name == "cov_vz") for function in functions)
            Kzv += (K, pseudo) if name == "cov_zv" else (K.conj().T, pseudo.T)
    if {"cov_zv", "cov_vz"} & set(effects):  # a white part of the signal leaves room for any small correlation
        arguments["signal"] += fe.cov.exponential(0.3 * np.eye(n), 1e-3)
        Kzz = Kzz[0] + 0.3 * np.eye(steps * n), Kzz[1]

    mix = normal(rng, (*lead, m, m + 1), is_complex) / 2
    R, R_pseudo = mix @ mix.conj().mT + 0.3 * np.eye(m), mix @ mix.mT
    gain = normal(rng, (*lead, m, n), is_complex) if "gain" in effects else np.eye(n)[None, None]
    p = rng.uniform(0.6, 0.7, lead) if {"presence", "again"} & set(effects) else np.ones((1, 1))
    again = rng.uniform(0.7, 0.8, lead)
    delay = rng.uniform(0.1, 0.9, lead) * ("delay" in effects)
    arguments |= {"noise": wrap(R), "gain": wrap(gain), "presence": wrap(p), "delay": wrap(delay)}
    arguments |= {"presence_again": wrap(again)} if "again" in effects else {}
    arguments |= {"noise_pseudo": wrap(R_pseudo)} if is_complex else {}

    def listed(name, low, high, lags=None):
        """A probability by sensor and lag, (count, steps, m, lags). The first of several sensors has one lag fewer."""
        values = rng.uniform(low, high, (*lead, m if name in apart else 1, lags or 1))
        sensors = [[wrap(values[:, :, i, d]) for d in range(lags or 1)] for i in range(values.shape[2])]
        if len(sensors) > 1 and len(sensors[0]) > 1:
            values[:, :, 0, -1], sensors[0] = 0.0, sensors[0][:-1]
        sensors = [fe.per_lag(each) if lags else each[0] for each in sensors]
        arguments[name] = fe.per_sensor(sensors) if name in apart else sensors[0]
        return np.broadcast_to(values, (lead[0], steps, m, lags or 1))

    if apart or lags:
        p = listed("presence", 0.55, 0.7)[..., 0]
        again = listed("presence_again", 0.7, 0.8)[..., 0] if "again" in effects else None
        delay = listed("delay", 0.1, 0.9 / (lags or 1), lags)
        sensor = np.tile(np.arange(m), 1 + (is_complex and widely))  # of each entry, and of its conjugate
        groups = sensor * bool({"presence", "presence_again"} & set(apart)), sensor * ("delay" in apart)

    joints = []
    for i in range(lead[0]):
        r, r_pseudo, g, *probabilities = (
            None if a is None else np.broadcast_to(a, (lead[0], steps, *a.shape[2:]))[i]
            for a in (R, R_pseudo, gain, p, again, delay)
        )
        probabilities[1] = probabilities[1] if "again" in effects else None
        g = np.array([block_diag(a, a.conj()) for a in g]) if is_complex and widely else g
        noise = moments(Kww[0] + block_diag(*r), Kww[1] + block_diag(*r_pseudo))
        law = moments(*Kzz), noise, moments(*Kzv), g
        if apart or lags:
            by_entry = [None if a is None else a[:, sensor] for a in probabilities]
            joints.append(channel.joint_of_sensors(*law, *by_entry, *groups))
        else:
            joints.append(channel.joint(*law, *probabilities))
    return fe.SignalModel(**arguments), joints if count else joints[0]


def combinations():
    """Every on/off combination; `again` includes `presence`."""
    every = [tuple(e for i, e in enumerate(EFFECTS) if bits >> i & 1) for bits in range(2 ** len(EFFECTS))]
    return [effects for effects in every if not {"presence", "again"} <= set(effects)]


def assert_channel_projects(rng, model, joints, T, count, gaps, **options):
    shape = (count, T, model._engine.sizes.m)
    y = dense.with_gaps(rng, normal(rng, shape, model._engine.sizes.is_complex), gaps)
    dense.assert_projects(model, joints, y, backward=True, **options)


def assert_streams(model, y):
    """A stream that is pickled at every step gives what the filter does."""
    stream, expected = model.stream(), model.filter(y)
    for k, row in enumerate(y):
        stream = pickle.loads(pickle.dumps(stream))
        estimate = stream.update(row)
        assert_allclose(estimate.mean, expected.mean[k], rtol=1e-9)
        assert_allclose(estimate.cov, expected.cov[k], rtol=1e-9)


def assert_moments(a, b, expected):
    """E[a bᴴ], over the first axis, is within five standard errors of `expected`, entry by entry."""
    a, b = a.reshape(len(a), -1), b.reshape(len(b), -1)
    mean = a.T @ b.conj() / len(a)
    spread = np.sqrt(np.maximum(abs(a.T) ** 2 @ abs(b) ** 2 / len(a) - abs(mean) ** 2, 0) / len(a))
    assert (abs(mean - expected) <= 5 * spread + 1e-12 * abs(expected).max()).all()
