"""A traced `build` at many points, and the chain rule back through it."""

from typing import NamedTuple

import numpy as np

from fastest.kernels.base.jit import jit
from fastest.kernels.gradient.likelihood import EXACT, FREEDOM, GRADIENT, LOGLIK
from fastest.kernels.linear import definite
from fastest.kernels.nonlinear.interpreter import interpret


class BuildProgram(NamedTuple):
    """A traced `build`, and where its results go in the model."""

    code: np.ndarray
    constants: np.ndarray
    sources: np.ndarray  # the result that goes into each slot that depends on the parameters
    covariances: np.ndarray  # a stack of matrices that must be covariances
    covariance_sources: np.ndarray  # the result that replaces each of their entries, or -1


@jit
def evaluate_build(program: BuildProgram, x: np.ndarray, results: np.ndarray, own: np.ndarray) -> None:
    """For each row of x: the results beside their derivatives, and the slots in `own`, NaN for an invalid model."""
    p, (count, size, _) = x.shape[1], program.covariances.shape
    column, nothing = np.empty((p, 1)), np.empty((1, 1))
    matrices, work = np.empty((count, size, size)), np.empty((size + 1, size))
    for s in range(len(x)):
        is_model = True
        for j in range(p):
            column[j, 0] = x[s, j]
        found = interpret(program.code, program.constants, column, nothing, nothing, np.bool_(True))
        for i in range(len(found)):
            results[s, i, 0] = found[i, 0]
            is_model &= abs(found[i, 0]) < np.inf
            for j in range(p):
                results[s, i, 1 + j] = found[i, 1 + j]
        for k in range(count):
            for i in range(size):
                for j in range(size):
                    source = program.covariance_sources[k, i, j]
                    matrices[k, i, j] = program.covariances[k, i, j] if source < 0 else found[source, 0]
        is_model &= definite.classify(matrices, work)[0] <= definite.SINGULAR
        for i in range(len(program.sources)):
            own[s, i] = found[program.sources[i], 0] if is_model else np.nan


@jit
def chain_rule(
    sources: np.ndarray, results: np.ndarray, own: np.ndarray, gradients: np.ndarray, f: np.ndarray, g: np.ndarray
) -> None:
    """Minus the log-likelihood and its gradient by x.

    Where an observation has no variance it counts as missing, so the likelihood is no limit of its neighbours'.
    """
    for s in range(len(f)):
        is_sound = own[s, 0] == own[s, 0] and gradients[s, EXACT] == 0 and gradients[s, FREEDOM] > 0
        f[s] = -gradients[s, LOGLIK] if is_sound else np.inf
        for j in range(g.shape[1]):
            g[s, j] = 0.0
            for i in range(len(sources)):
                g[s, j] -= gradients[s, GRADIENT + i] * results[s, sources[i], 1 + j]
