"""From the arguments of a nonlinear model to real tables."""

from typing import Any, NamedTuple

import numpy as np

from fastest.arguments import increasing, number
from fastest.kernels.base.matrix import ZERO
from fastest.kernels.nonlinear.setting import TANGENT, UNSCENTED, Setting
from fastest.nonlinear.compiler import Compiler
from fastest.nonlinear.function import Point, UserFunction, require_function
from fastest.nonlinear.system import System, prior
from fastest.parameters import Parameters, core_shape, is_complex
from fastest.sizes import Sizes
from fastest.varying import Varying, per_step

METHODS = {"extended": TANGENT, "linearized": TANGENT, "unscented": UNSCENTED}
NUMERIC = ("Q", "R", "x0", "P0", "times", "nominal", "Q_pseudo", "R_pseudo", "P0_pseudo")


class Lowered(NamedTuple):
    system: System  # without its functions, times and inputs
    sizes: Sizes
    parameters: Parameters
    times: np.ndarray | None
    compiler: Compiler


def first_of(table: np.ndarray) -> np.ndarray:
    """The matrix of step 0 of trajectory 0, if there is one."""
    return table[(0,) * (table.ndim - 2)] if table.size else np.zeros(table.shape[-2:])


def _says_complex(a: dict[str, Any]) -> bool:
    named = [name for name in NUMERIC if a[name] is not None and (is_complex(a[name]) or name.endswith("_pseudo"))]
    if named and set(named) <= {"R", "R_pseudo"}:
        raise ValueError(
            f"{named[0]} makes the observations complex, but nothing says whether the state is: give Q_pseudo=0 "
            "for a proper complex state, or Q_pseudo=Q and P0_pseudo=P0 for a real one"
        )
    for name in ("f_jacobian", "h_jacobian"):
        if named and a[name] is not None:
            raise ValueError(f"{name} is only for real models; that of a complex one is found automatically")
    return bool(named)


def sensor_count(h: UserFunction, x: np.ndarray, t: float, most_inputs: int = 64) -> int:
    """The length of h's result. The length of u is not yet known, so several are tried."""
    first: Exception | None = None
    for inputs in range(most_inputs + 1):
        try:
            result = h.call(h.name, h.function, Point(x, t, np.ones(inputs * (1 + h.sizes.is_complex))))
        except (TypeError, ValueError) as error:
            first = first or error
        else:
            if not result.size:
                raise ValueError(f"{h.name} must return at least one value; got shape {result.shape}")
            return result.size
    assert first is not None
    raise first


def _check_kinds(a: dict[str, Any]) -> None:
    for name in ("f", "h", "f_jacobian", "h_jacobian"):
        if len(name) == 1 or a[name] is not None:
            require_function(name, a[name])
    for name in ("Q", "R", "x0", "P0"):
        if a[name] is None:
            raise TypeError(f"{name} must be a number or an array; got None")
    if not isinstance(a["method"], str) or a["method"] not in METHODS:
        raise ValueError(f'method must be "extended", "unscented" or "linearized"; got {a["method"]!r:.40}')
    if a["nominal"] is not None and a["method"] != "linearized":
        raise ValueError(f'nominal is used only by method="linearized"; got method="{a["method"]}"')
    if len(shape := core_shape(a["x0"])) > 1 or shape == (0,):
        hint = "; wrap one for each trajectory in per_trajectory" * (len(shape) > 1)
        raise ValueError(f"x0 must be a number or a 1-D array of states; got shape {shape}{hint}")


def _nominal(read: Parameters, given: Any, n: int) -> Any:
    """Its first axis, after any of trajectories, is steps whether or not it is wrapped."""
    if given is None:
        return ZERO
    values = np.asarray(given)
    by_trajectory = isinstance(given, Varying) and given.by_trajectory
    if values.shape[by_trajectory + 1 :] not in ([(n,), ()] if n == 1 else [(n,)]) or values.ndim == by_trajectory:
        raise ValueError(f"nominal must have shape (T, {n}) to match x0; got {values.shape}")
    return read.vector("nominal", Varying(values, True, True) if by_trajectory else per_step(values), n, "to match x0")


def _tolerance(given: Any) -> np.ndarray:
    if not 1e-13 <= (rtol := number("rtol", given)) <= 1e-2:
        raise ValueError(f"rtol must be between 1e-13 and 0.01; got {rtol}")
    return np.full((1, 1, 1), rtol)


def lower(a: dict[str, Any]) -> Lowered:
    _check_kinds(a)
    times = None if a["times"] is None else increasing("times", a["times"])
    read, shape = Parameters(_says_complex(a)), core_shape(a["x0"])
    n, t = shape[0] if shape else 1, 0.0 if times is None or not len(times) else times[0]
    x0 = read.vector("x0", a["x0"], n, "to match x0", constant=True)
    P0 = read.covariance("P0", a["P0"], a["P0_pseudo"], n, "to match x0", constant=True)
    Q = read.covariance("Q", a["Q"], a["Q_pseudo"], n, "to match x0")
    x, sizes = first_of(x0)[:, 0], Sizes(n, n, not shape, read.is_complex)
    f = UserFunction("f", a["f"], a["f_jacobian"], sizes, "to match x0", times is None)
    h = f._replace(name="h", function=a["h"], jacobian=a["h_jacobian"], why="to match R")
    noise = core_shape(a["R"]) or core_shape(a["R_pseudo"])
    h = h if noise else h._replace(why="as it did at x0 (if that number depends on u, give R as a matrix)")
    sizes = sizes._replace(m=max(noise[-1], 1) if noise else sensor_count(h, x, t))
    R = read.covariance("R", a["R"], a["R_pseudo"], sizes.m, "to match h")
    nominal, rtol = _nominal(read, a["nominal"], n), _tolerance(a["rtol"]) if "rtol" in a else ZERO
    none: Any = None
    setting = Setting(METHODS[a["method"]], none, none, Q, R, none, ZERO, nominal, rtol=rtol)
    start = prior(x0, P0, "R" in read.singular, anchored=a["method"] == "linearized" and nominal is ZERO)
    compiler = Compiler((f, h._replace(sizes=sizes)), x, np.sqrt(np.diagonal(first_of(P0) + first_of(Q))))
    return Lowered(System(setting, start, R.shape[-1], len(x)), sizes, read, times, compiler)
