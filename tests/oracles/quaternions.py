"""Least squares over quaternion weights, with each quaternion as a complex 2 by 2 matrix."""

import numpy as np

UNITS = np.array([[[1, 0], [0, 1]], [[1j, 0], [0, -1j]], [[0, 1], [-1, 0]], [[0, 1j], [1j, 0]]])


def times(a, b):
    product = np.tensordot(a, UNITS, 1) @ np.tensordot(b, UNITS, 1)
    return np.einsum("...rc,prc->...p", product, UNITS.conj()).real / 2


def involution(a, axis):
    unit = np.eye(4)["1ijk".index(axis)]
    return a if axis == "1" else -times(times(unit, a), unit)


def project(joint, y, step, first, last, axes):
    """Each quaternion of `step` from the whole ones in y[first..last], and their involutions about these `axes`.

    The weights multiply on the left. Returns the estimate, and the mean squared error of each quaternion.
    """
    n, m = joint.z.shape[1], joint.y.shape[1]
    time, residual = np.arange(y.size // 4) // (m // 4), (y - joint.y[: len(y)]).reshape(-1, 4)
    used = np.flatnonzero(~np.isnan(residual).any(axis=1) & (first <= time) & (time <= last))
    entries, units = (4 * used[:, None] + np.arange(4)).ravel(), np.eye(4)
    # The real matrices of y ↦ w yᵃ, for each axis a and each unit w: a weight is a real combination of these.
    maps = np.array([times(w, involution(units, axis)).T for axis in axes for w in units])
    Kyy = joint.Kyy[np.ix_(entries, entries)].reshape(len(used), 4, len(used), 4)
    size = len(used) * len(maps)
    gram = np.einsum("fpq,aqbr,gpr->afbg", maps, Kyy, maps, optimize=True).reshape(size, size)
    means, errors = [], []
    for row in range(step * n, (step + 1) * n, 4):
        cross = np.einsum("paq,fpq->af", joint.Kzy[row : row + 4, entries].reshape(4, -1, 4), maps).ravel()
        weights = np.linalg.solve(gram, cross)
        means.append(np.einsum("af,fpq,aq->p", weights.reshape(-1, len(maps)), maps, residual[used]))
        errors.append(np.trace(joint.Kzz[row : row + 4, row : row + 4]) - weights @ cross)
    return joint.z[step] + np.ravel(means), np.array(errors)
