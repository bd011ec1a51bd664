"""The engine of a `StateSpace`: its arguments as real tables."""

import functools

import numpy as np

from fastest.core.arguments import Arguments, Numbers
from fastest.core.engine import Batch, Outcome
from fastest.core.errors import refusing_overflow
from fastest.core.immutable import copied
from fastest.core.parameters import (
    WRAP_IT,
    Parameters,
    block,
    classify_covariances,
    core_shape,
    says_complex,
    with_steps,
)
from fastest.core.requests import Horizon, Likelihood, Request
from fastest.core.sizes import Sizes
from fastest.core.spectrum import root
from fastest.core.varying import Varying
from fastest.kernels.base.aliases import Table
from fastest.kernels.base.matrix import ZERO
from fastest.kernels.base.path import select, step_count, window
from fastest.kernels.linear import definite
from fastest.kernels.linear.form import Form
from fastest.kernels.linear.simulate import Roots
from fastest.linear.engine import LinearEngine
from fastest.linear.system import System
from fastest.statespace import fleet
from fastest.statespace.prior import prior

OF_THE_STATE = ("F", "Q", "P0", "x0", "B", "state_offset", "F_conj", "Q_pseudo", "P0_pseudo")
OF_TRANSITIONS = ("F", "Q", "S", "B", "state_offset", "F_conj", "Q_pseudo", "S_pseudo")  # T-1 steps are enough


def _sizes(arguments: Arguments) -> Sizes:
    F, H = core_shape(arguments["F"]), core_shape(arguments["H"])
    if F and (len(F) != 2 or F[0] != F[1] or not F[0]):
        hint = WRAP_IT * (len(F) != 2)
        raise ValueError(f"F must be a number or a square matrix; got shape {F}{hint}")
    n = F[0] if F else 1
    if H and (len(H) > 2 or H[-1] != n or not H[0]):
        hint = WRAP_IT * (len(H) > 2)
        raise ValueError(f"H must have shape (m, {n}) to match F; got {H}{hint}")
    return Sizes(n, (n, 1, H[0] if H else 0)[len(H)], not F, says_complex(arguments, OF_THE_STATE))


def _input_maps(parameters: Parameters, B: Numbers, D: Numbers, n: int, m: int) -> tuple[Table, Table]:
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
def _lower(a: Arguments) -> tuple[System, tuple[Table, Table], Sizes, Parameters]:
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
        verdict, place = classify_covariances(_joint_noise(form, read))
        if verdict == definite.INDEFINITE:
            name = "S" if a["S_pseudo"] is None else "S, with S_pseudo,"
            raise ValueError(f"{name} is too large for Q and R{place}: [[Q, S], [Sᵀ, R]] must be positive semidefinite")
    c = read.vector("state_offset", a["state_offset"], n, "to match F")
    d = read.vector("obs_offset", a["obs_offset"], m, "to match H")
    B, D = (None, None) if a["B"] is None and a["D"] is None else _input_maps(read, a["B"], a["D"], n, m)
    return System(form, c, d, *prior(read, a, n, F, Q, c)), (B, D), sizes, read


class StateSpaceEngine(LinearEngine):
    def __init__(self, arguments: Arguments) -> None:
        self.whole, (self.B, self.D), self.sizes, self.parameters = _lower(arguments)
        self.trajectories, self._arguments = self.parameters.trajectories, arguments
        self.takes_matrices = arguments["S"] is None and arguments["S_pseudo"] is None

    def tables(self, horizon: Horizon) -> System:
        for name in self.parameters.steps:
            self.parameters.require_steps(name, horizon.steps - 1 if name in OF_TRANSITIONS else horizon.sensed)
        return self.whole

    def run(self, request: Request, system: System, batch: Batch) -> Outcome:
        if len(batch.y) == 1 or type(request) is not Likelihood or not fleet.suits(system, batch.y):
            return super().run(request, system, batch)
        if not len(rest := fleet.loglik(system, batch.y, batch.mean)):
            return Outcome(None, {})
        part = Batch(batch.y[rest], batch.mean[rest], False)
        status = super().run(request, select(system, rest), part).status
        batch.mean[rest] = part.mean
        return Outcome(None, {int(rest[i]): cause for i, cause in status.items()})

    @refusing_overflow
    def replaced(self, system: System, given: Arguments) -> System:
        (n, m, _, is_complex), found = self.sizes, {}
        read = Parameters(is_complex)
        for name, value in given.items():
            names = name, name + ("_conj" if name in "FH" else "_pseudo")
            values = copied(name, value), self._arguments[names[1]]
            if any(isinstance(a, Varying) and a.by_step for a in values):
                raise ValueError(f"{name} is given for one step, so neither it nor {names[1]} can be per_step")
            if not is_complex and says_complex({name: values[0]}, [name]):
                raise TypeError(f"{name} must be real, as the model is; got complex values")
            size, why = n if name in "FQ" else m, "to match the model"
            if name in "FH":
                found[name] = read.pair(names, values, (size, n), why, also=(n,) if name == "H" and m == 1 else None)
            else:
                found[name] = read.covariance(name, *values, size, why)
        form = system.form._replace(**{{"H": "C", "R": "D"}.get(name, name): table for name, table in found.items()})
        X = np.zeros((1, system.states, system.states)) if "R" in read.singular else system.start.X
        return system._replace(form=form, start=system.start._replace(X=X))

    @functools.cached_property
    def roots(self) -> tuple[Roots, np.ndarray]:
        """The factors of the noises and of the prior. w is drawn given v, so the last step needs no Q or S."""
        form, start = self.whole.form, self.whole.start
        steps = max(map(step_count, (form.Q, form.W, form.D)))
        Q, S, v = with_steps(form.Q, steps), with_steps(form.W, steps), with_steps(root(form.D), steps)
        shared = np.zeros(S.shape[-2:])[None]
        if S.any():  # S = shared vᵀ
            size = np.linalg.norm(v, axis=-1, keepdims=True)
            size[size == 0] = 1.0
            shared = (S / size.mT) @ np.linalg.pinv(v / size, rtol=1e-9).mT
        w = block([[shared, root(Q - shared @ shared.mT, like=Q)]])
        return Roots(w, block([[v, np.zeros((1, v.shape[-1], Q.shape[-1]))]]), ZERO), root(start.P)
