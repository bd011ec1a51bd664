"""From the arguments of a `StateSpace` to real tables."""

from typing import Any, NamedTuple

import numpy as np

from fastest.errors import refusing_overflow
from fastest.kernels.base.path import window
from fastest.kernels.linear import definite
from fastest.kernels.linear.form import Form
from fastest.linear.system import System
from fastest.parameters import Parameters, block, core_shape, is_complex, judge
from fastest.sizes import Sizes
from fastest.statespace.prior import prior

OF_THE_STATE = ("F", "Q", "P0", "x0", "B", "state_offset", "F_conj", "Q_pseudo", "P0_pseudo")
OF_TRANSITIONS = ("F", "Q", "S", "B", "state_offset", "F_conj", "Q_pseudo", "S_pseudo")  # T-1 steps are enough


class Lowered(NamedTuple):
    system: System  # without inputs
    B: np.ndarray | None
    D: np.ndarray | None
    sizes: Sizes
    parameters: Parameters


def _says_complex(arguments: dict[str, Any]) -> bool:
    named = [
        name
        for name, value in arguments.items()
        if value is not None and (is_complex(value) or name.endswith(("_conj", "_pseudo")))
    ]
    if named and not set(named) & set(OF_THE_STATE):
        raise ValueError(
            f"{named[0]} makes the observations complex, but nothing says whether the state is: give Q_pseudo=0 "
            "for a proper complex state, or Q_pseudo=Q and P0_pseudo=P0 for a real one"
        )
    return bool(named)


def _sizes(arguments: dict[str, Any]) -> Sizes:
    F, H = core_shape(arguments["F"]), core_shape(arguments["H"])
    if F and (len(F) != 2 or F[0] != F[1] or not F[0]):
        hint = "; wrap a parameter that varies in per_step or per_trajectory" * (len(F) != 2)
        raise ValueError(f"F must be a number or a square matrix; got shape {F}{hint}")
    n = F[0] if F else 1
    if H and (len(H) > 2 or H[-1] != n or not H[0]):
        hint = "; wrap a parameter that varies in per_step or per_trajectory" * (len(H) > 2)
        raise ValueError(f"H must have shape (m, {n}) to match F; got {H}{hint}")
    return Sizes(n, (n, 1, H[0] if H else 0)[len(H)], not F, _says_complex(arguments))


def _input_maps(parameters: Parameters, B: Any, D: Any, n: int, m: int) -> tuple[Any, Any]:
    """A 1-D B or D is one column; with one sensor, a 1-D D is its row."""
    shape = core_shape(D if B is None else B)
    p = shape[1] if len(shape) > 1 else shape[0] if shape and B is None and m == 1 else 1
    if p == 0:
        raise ValueError(f"{'D' if B is None else 'B'} must have at least one column; got shape {shape}")
    if B is not None:
        B = parameters.pair(("B", ""), (B, None), (n, p), "to match F", also=(n,) if p == 1 else None)
    if D is not None:
        flat = (m * p,) if 1 in (m, p) else None
        D = parameters.pair(("D", ""), (D, None), (m, p), "to match H and the inputs", also=flat)
    return B, D


def _joint_noise(form: Form, read: Parameters) -> np.ndarray:
    """The covariance of [w; v], over the steps that all its parts have."""
    steps = min((count for name, count in read.steps.items() if name.split("_")[0] in ("Q", "S", "R")), default=1)
    Q, S, R = window((form.Q, form.W, form.D), 0, max(steps, 1))
    return block([[Q, S], [S.mT, R]])


@refusing_overflow
def lower(a: dict[str, Any]) -> Lowered:
    for name in ("F", "H", "Q", "R", "P0"):
        if a[name] is None:
            raise TypeError(f"{name} must be a number or a matrix; got None")
    n, m, _, complex_model = sizes = _sizes(a)
    read = Parameters(complex_model)
    F = read.pair(("F", "F_conj"), (a["F"], a["F_conj"]), (n, n), "to match F")
    H = read.pair(("H", "H_conj"), (a["H"], a["H_conj"]), (m, n), "to match H", also=(n,) if m == 1 else None)
    Q = read.covariance("Q", a["Q"], a["Q_pseudo"], n, "to match F")
    R = read.covariance("R", a["R"], a["R_pseudo"], m, "to match H")
    form = Form(F, H, Q, R, np.zeros((1, F.shape[-1], R.shape[-1])))
    if a["S"] is not None or a["S_pseudo"] is not None:
        S = read.pair(("S", "S_pseudo"), (0.0 if a["S"] is None else a["S"], a["S_pseudo"]), (n, m), "to match Q and R")
        form = form._replace(W=S / 2 if complex_model else S)
        verdict, place = judge(_joint_noise(form, read))
        if verdict == definite.INDEFINITE:
            name = "S" if a["S_pseudo"] is None else "S, with S_pseudo,"
            raise ValueError(f"{name} is too large for Q and R{place}: [[Q, S], [Sᵀ, R]] must be positive semidefinite")
    c = read.vector("state_offset", a["state_offset"], n, "to match F")
    d = read.vector("obs_offset", a["obs_offset"], m, "to match H")
    B, D = (None, None) if a["B"] is None and a["D"] is None else _input_maps(read, a["B"], a["D"], n, m)
    return Lowered(System(form, c, d, *prior(read, a, n, F, Q, c)), B, D, sizes, read)
