"""The definition of every linear estimator: projection, with the dense covariance of all steps."""

from dataclasses import dataclass

import numpy as np
from numpy.testing import assert_allclose


@dataclass
class Joint:
    """Means (T, n) and (T, m), and covariances in blocks by time."""

    z: np.ndarray
    y: np.ndarray
    Kzz: np.ndarray
    Kzy: np.ndarray
    Kyy: np.ndarray

    def of_observations(self):
        return Joint(self.y, self.y, self.Kyy, self.Kyy, self.Kyy)

    def draw(self, rng):
        values, vectors = np.linalg.eigh(self.Kyy)
        values[values < 1e-13 * values[-1]] = 0.0
        return self.y + (vectors @ (np.sqrt(values) * rng.normal(size=len(values)))).reshape(self.y.shape)

    def project(self, y, step, first, last):
        """The mean and the error covariance of `step`, from the entries of y[first..last] that are not NaN."""
        n, m = self.z.shape[1], self.y.shape[1]
        time = np.arange(y.size) // m
        used = np.flatnonzero(~np.isnan(y.ravel()) & (first <= time) & (time <= last))
        rows = np.arange(step * n, (step + 1) * n)
        cross = self.Kzy[np.ix_(rows, used)]
        gain = cross @ np.linalg.pinv(self.Kyy[np.ix_(used, used)], rtol=1e-13, hermitian=True)
        mean = self.z[step] + gain @ (y.ravel()[used] - self.y.ravel()[used])
        return mean, self.Kzz[np.ix_(rows, rows)] - gain @ cross.conj().T

    def rows(self, y, spans):
        results = [self.project(y, *span) for span in spans]
        n = self.z.shape[1]
        return np.reshape([r[0] for r in results], (-1, n)), np.reshape([r[1] for r in results], (-1, n, n))

    def loglik(self, y):
        used = np.flatnonzero(~np.isnan(y.ravel()))
        K, r = self.Kyy[np.ix_(used, used)], y.ravel()[used] - self.y.ravel()[used]
        return -0.5 * (np.linalg.slogdet(2 * np.pi * K)[1] + r.conj() @ np.linalg.solve(K, r)).real


def at_step(value, k):
    return value[min(k, len(value) - 1)]


def state_space(steps, F, H, Q, R, P0, x0, S, c, d):
    """Each of F, H, Q, R, S, c and d has a leading axis of steps, of length 1 if it is constant.

    States and observations are written as linear maps of the vector (x[0], w[0], v[0], w[1], v[1], ...).
    """
    n, m = len(P0), H.shape[1]
    size = n + steps * (n + m)
    dtype = np.result_type(F, H, Q, R, P0, S)
    K = np.zeros((size, size), dtype)
    K[:n, :n] = P0
    x, mean = np.eye(n, size), x0
    X, Y, means, outputs = [], [], [], []
    for k in range(steps):
        f, h, q, r, s = (at_step(value, k) for value in (F, H, Q, R, S))
        at = n + k * (n + m)
        K[at : at + n + m, at : at + n + m] = np.block([[q, s], [s.conj().T, r]])
        X.append(x)
        Y.append(h @ x + np.eye(m, size, at + n))
        means.append(mean)
        outputs.append(h @ mean + at_step(d, k))
        x, mean = f @ x + np.eye(n, size, at), f @ mean + at_step(c, k)
    X, Y = np.vstack(X), np.vstack(Y)
    return Joint(np.array(means), np.array(outputs), X @ K @ X.conj().T, X @ K @ Y.conj().T, Y @ K @ Y.conj().T)


EXTRA = 3  # the steps that `cases` forecasts


def cases(T, backward=False):
    """(method, arguments, whether y is estimated, the (step, first, last) of each row)."""
    steps, at = range(T), T // 3
    for of_y in (False, True):
        options = {"observations": of_y}
        for ahead in (1, 3):
            yield "predict", {"ahead": ahead, **options}, of_y, [(k, 0, k - ahead) for k in steps]
        yield "forecast", {"steps": EXTRA, **options}, of_y, [(T + k, 0, T) for k in range(EXTRA)]
    yield "filter", {}, False, [(k, 0, k) for k in steps]
    yield "smooth", {}, False, [(k, 0, T) for k in steps]
    for lag in (0, 2):
        yield "smooth", {"lag": lag}, False, [(k, 0, k + lag) for k in steps]
    yield "fixed_point", {"at": at}, False, [(at, 0, k) for k in range(at, T)]
    yield "innovations", {}, True, [(k, 0, k - 1) for k in steps]
    if backward:
        yield "filter", {"backward": True}, False, [(k, k, T) for k in steps]
        yield "predict", {"ahead": 2, "backward": True}, False, [(k, k + 2, T) for k in steps]


def assert_projects(model, joints, y, *, tolerance=1e-9, backward=False, loglik=True, widely=False, **inputs):
    """Every estimator of `model`, on the batch y of shape (count, T, m), is the projection under `joints`.

    With `widely`, the joints describe the augmented vectors [z; conj(z)] and [y; conj(y)] of each step.
    """
    joints = joints if isinstance(joints, list) else [joints] * len(y)
    data = np.concatenate([y, y.conj()], axis=-1) if widely else y
    for method, arguments, of_y, spans in cases(y.shape[1], backward):
        estimate = getattr(model, method)(y, **arguments, **inputs)
        means_only = getattr(model, method)(y, **arguments, **inputs, cov=False)
        assert means_only.cov is None
        assert list(estimate.steps) == [span[0] for span in spans]
        for i, joint in enumerate(joints):
            mean, cov = (joint.of_observations() if of_y else joint).rows(data[i], spans)
            mean = data[i] - mean if method == "innovations" else mean
            n = mean.shape[1] // (1 + widely)
            pairs = [(estimate.mean, mean[:, :n]), (means_only.mean, mean[:, :n]), (estimate.cov, cov[:, :n, :n])]
            for ours, expected in pairs + [(estimate.pseudo_cov, cov[:, :n, n:])] * widely:
                scale = np.nanmax(abs(expected), initial=1.0)
                message = f"{method} {arguments}, trajectory {i}"
                assert_allclose(ours[i].reshape(expected.shape), expected, 0, tolerance * scale, err_msg=message)
    if loglik:
        # The augmented vector is √2 times a unitary map of the real and imaginary parts.
        expected = [
            j.loglik(row) + widely * np.log(2) / 2 * (~np.isnan(row)).sum() for j, row in zip(joints, data, strict=True)
        ]
        assert_allclose(model.loglik(y, **inputs), expected, tolerance, tolerance)


def with_gaps(rng, y, kind):
    """`kind` is "none", "shared", "own", or "few", where only one trajectory has any."""
    y = y.copy()
    if kind != "none":
        gaps = (rng.random(y.shape) < 0.2) | (rng.random((*y.shape[:2], 1)) < 0.15)
        if kind == "shared":
            gaps[:] = gaps[0]
        if kind == "few":
            gaps[1:] = False
        y[gaps] = np.nan
    return y


def random_covariance(rng, size, lead=(), rank=None):
    A = rng.normal(size=(*lead, size, size + 2 if rank is None else rank))
    return A @ A.mT / size
