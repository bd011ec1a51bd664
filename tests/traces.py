"""Tracing a function of a vector, and running its program as the kernels do."""

import numpy as np

from fastest.core.sizes import Sizes
from fastest.kernels.base.algebra import algebra
from fastest.kernels.base.jit import jit
from fastest.kernels.base.path import Path
from fastest.kernels.base.table import groups
from fastest.kernels.nonlinear.interpreter import interpret
from fastest.kernels.nonlinear.program import ModelFunction
from fastest.tracing.function import Probe, UserFunction
from fastest.tracing.trace import trace

U, T = np.array([0.7, -0.4]), 1.5


def traced(function, x, is_complex=False, probed=False, counts_steps=False):
    """Unless it is `probed`, nothing but the test checks the trace."""
    user = UserFunction("f", function, None, Sizes(len(x) // (1 + is_complex), 1, False, is_complex), "", counts_steps)
    user = user._replace(sizes=user.sizes._replace(m=user.call("f", function, Probe(x, T, U)).size))
    return user, trace(user, len(U), lambda: [Probe(x + 0.1, int(T) if counts_steps else T, U)] * probed, None)


def interpreted(found, x, t=T):
    both = interpret(
        found.program.table[0], *(np.array(a, float).reshape(-1, 1) for a in (found.constants, x, t, U)), True
    )
    return both[:, 0], both[:, 1:]


@algebra
def _tangent(function, x, t, u):
    return function.tangent(x, t, u)


@jit
def _tangents(arguments, out, halt):
    for g in range(groups(arguments[1])):
        function, x, t, u = arguments[g, 0]
        out[g, 0] = _tangent(function, x, t, u)


def on_lanes(user, found, points, wide=True):
    """Each program is a compilation."""
    constants, t, u = (np.array(a, float).reshape(1, -1, 1) for a in (found.constants, T, U))
    out = np.empty((len(points), 1, user.rows, 1)), np.empty((len(points), 1, user.rows, user.columns))
    Path(wide).run(_tangents, (ModelFunction(found.program, constants), points[:, None, :, None].copy(), t, u), out)
    return out[0][:, 0, :, 0], out[1][:, 0]
