"""The engine of a model that is given by its functions: its arguments as real tables."""

import numpy as np

from fastest.core import memory
from fastest.core.arguments import Arguments, Numbers, number, require_function, sample_times
from fastest.core.parameters import Parameters, core_shape, first_of, says_complex
from fastest.core.requests import Horizon
from fastest.core.sizes import Sizes
from fastest.core.varying import Varying, per_step
from fastest.kernels.base.aliases import Table
from fastest.kernels.base.matrix import ZERO
from fastest.kernels.base.path import window
from fastest.kernels.nonlinear.angles import AngleMasks
from fastest.kernels.nonlinear.program import ModelFunction
from fastest.kernels.nonlinear.setting import ITERATED, POINT, SECOND_ORDER, TANGENT, UNSCENTED, Setting
from fastest.nonlinear import angles
from fastest.nonlinear import system as nonlinear
from fastest.nonlinear.compiler import Compiler
from fastest.nonlinear.engine import NonlinearEngine
from fastest.nonlinear.noises import covariance_function
from fastest.nonlinear.system import NonlinearSystem, prior
from fastest.tracing.function import Probe, UserFunction

METHODS = {
    "extended": TANGENT,
    "iterated": ITERATED,
    "unscented": UNSCENTED,
    "linearized": TANGENT,
    "second_order": SECOND_ORDER,
    "particle": POINT,
}
NUMERIC = ("Q", "R", "x0", "P0", "times", "nominal", "Q_pseudo", "R_pseudo", "P0_pseudo")


def _says_complex(a: Arguments) -> bool:
    named = says_complex({name: a[name] for name in NUMERIC}, set(NUMERIC) - {"R", "R_pseudo"})
    for name in ("f_jacobian", "h_jacobian"):
        if named and a[name] is not None:
            raise ValueError(f"{name} is only for real models; that of a complex one is found automatically")
    for name in ("Q", "R"):
        if named and callable(a[name]):
            raise ValueError(f"{name} can be a function only in a real model: write the state as its two parts")
    return named


def sensor_count(h: UserFunction, x: np.ndarray, t: float, most_inputs: int = 64) -> int:
    """The length of h's result. The length of u is not yet known, so several are tried."""
    first: Exception | None = None
    for inputs in range(most_inputs + 1):
        try:
            result = h.call(h.name, h.function, Probe(x, t, np.ones(inputs * (1 + h.sizes.is_complex))))
        except (TypeError, ValueError) as error:
            first = first or error
        else:
            if not result.size:
                raise ValueError(f"{h.name} must return at least one value; got shape {result.shape}")
            return result.size
    assert first is not None
    raise first


def _check_kinds(a: Arguments) -> None:
    for name in ("f", "h", "f_jacobian", "h_jacobian"):
        if len(name) == 1 or a[name] is not None:
            require_function(name, a[name], "of (x, t, u)")
    for name in ("Q", "R", "x0", "P0"):
        if a[name] is None:
            raise TypeError(f"{name} must be a number or an array; got None")
    if not isinstance(a["method"], str) or a["method"] not in METHODS:
        raise ValueError(f"method must be one of {', '.join(map(repr, METHODS))}; got {a['method']!r:.40}")
    if a["method"] == "particle" and "rtol" in a:
        raise ValueError('method="particle" is for Nonlinear: write the step from one sample to the next as its f')
    if a["nominal"] is not None and a["method"] != "linearized":
        raise ValueError(f'nominal is used only by method="linearized"; got method="{a["method"]}"')
    if len(shape := core_shape(a["x0"])) > 1 or shape == (0,):
        hint = "; wrap one for each trajectory in per_trajectory" * (len(shape) > 1)
        raise ValueError(f"x0 must be a number or a 1-D array of states; got shape {shape}{hint}")


def _nominal(read: Parameters, given: Numbers, n: int) -> Table:
    """Its first axis, after any of trajectories, is steps whether or not it is wrapped."""
    if given is None:
        return ZERO
    values = np.asarray(given)
    by_trajectory = isinstance(given, Varying) and given.by_trajectory
    if values.shape[by_trajectory + 1 :] not in ([(n,), ()] if n == 1 else [(n,)]) or values.ndim == by_trajectory:
        raise ValueError(f"nominal must have shape (T, {n}) to match x0; got {values.shape}")
    return read.vector("nominal", Varying(values, True, True) if by_trajectory else per_step(values), n, "to match x0")


def _tolerance(given: Numbers) -> np.ndarray:
    if not 1e-13 <= (rtol := number("rtol", given)) <= 1e-2:
        raise ValueError(f"rtol must be between 1e-13 and 0.01; got {rtol}")
    return np.full((1, 1, 1), rtol)


def _lower(a: Arguments) -> tuple[NonlinearSystem, Sizes, Parameters, np.ndarray | None, Compiler]:
    _check_kinds(a)
    times = None if a["times"] is None else sample_times(a["times"])
    read, shape = Parameters(_says_complex(a)), core_shape(a["x0"])
    n, t = shape[0] if shape else 1, 0.0 if times is None or not len(times) else times[0]
    x0 = read.vector("x0", a["x0"], n, "to match x0", constant=True)
    P0 = read.covariance("P0", a["P0"], a["P0_pseudo"], n, "to match x0", constant=True)
    Q = read.covariance("Q", 0.0 if callable(a["Q"]) else a["Q"], a["Q_pseudo"], n, "to match x0")
    x, sizes = first_of(x0)[:, 0], Sizes(n, n, not shape, read.is_complex)
    f = UserFunction("f", a["f"], a["f_jacobian"], sizes, "to match x0", times is None)
    h = f._replace(name="h", function=a["h"], jacobian=a["h_jacobian"], why="to match R")
    noise = core_shape(a["R"]) or core_shape(a["R_pseudo"])
    h = h if noise else h._replace(why="as it did at x0 (if that number depends on u, give R as a matrix)")
    sizes = sizes._replace(m=max(noise[-1], 1) if noise else sensor_count(h, x, t))
    R = read.covariance("R", 1.0 if callable(a["R"]) else a["R"], a["R_pseudo"], sizes.m, "to match h")
    nominal, rtol = _nominal(read, a["nominal"], n), _tolerance(a["rtol"]) if "rtol" in a else ZERO
    none: Table = None
    setting = Setting(METHODS[a["method"]], none, none, Q, R, none, ZERO, nominal, rtol=rtol)
    start = prior(x0, P0, "R" in read.singular, has_reference=a["method"] == "linearized" and nominal is ZERO)
    users = [f, h._replace(sizes=sizes)]
    users += [
        covariance_function(name, a[name], size, f) for name, size in (("Q", n), ("R", sizes.m)) if callable(a[name])
    ]
    compiler = Compiler(users, x, np.sqrt(np.diagonal(first_of(P0) + first_of(Q))))
    return NonlinearSystem(setting, start, R.shape[-1], len(x)), sizes, read, times, compiler


def example_input(u: Table) -> np.ndarray:
    return np.empty(0) if u is ZERO else first_of(u)[:, 0]


class FunctionEngine(NonlinearEngine):
    inputs, ends_filtered = None, True

    def __init__(self, arguments: Arguments) -> None:
        self._bare, self.sizes, self.parameters, self._times, self.compiler = _lower(arguments)
        self.trajectories = self.parameters.trajectories
        self.angles = angles.declared("angles", arguments["angles"], self.sizes.m)
        self.state_angles = angles.declared("state_angles", arguments["state_angles"], self.sizes.n)
        self.noise_functions = [name for name in ("Q", "R") if callable(arguments[name])]
        self._angle_masks = angles.angle_masks(self.angles, self.state_angles, self.sizes)
        self._jumps = angles.JumpWatch(self.sizes.is_complex)

    def watch(self, jump: Table) -> None:
        self._jumps.check(jump)

    def system(
        self,
        horizon: Horizon,
        u: np.ndarray | None = None,
        is_eager: bool = False,
        angle_masks: AngleMasks | None = None,
    ) -> NonlinearSystem:
        """A mode of a switching model may be told to run eagerly, and be given the `angle_masks` of all modes."""
        return self._watching(self._bound(self._timed(horizon, angle_masks), ZERO if u is None else u, is_eager), u)

    def _watching(self, system: NonlinearSystem, u: np.ndarray | None) -> NonlinearSystem:
        """With a watch on the sensors that look like angles."""
        h = self.compiler.program("h", np.empty(0 if u is None else u.shape[-2]))
        jump = angles.undeclared(h, system.setting.angle_masks.sensors)
        return system if jump is ZERO else system._replace(start=system.start._replace(jump=jump))

    def simulator(
        self, horizon: Horizon, u: np.ndarray | None, is_eager: bool = False, angle_masks: AngleMasks | None = None
    ) -> NonlinearSystem:
        """The system that follows one point."""
        system = self._timed(horizon, angle_masks)
        setting = system.setting._replace(method=POINT if system.setting.span is ZERO else TANGENT, nominal=ZERO)
        system = system._replace(setting=setting, start=system.start._replace(X=ZERO, reference=ZERO))
        return self._bound(system, ZERO if u is None else u, is_eager)

    def _timed(self, horizon: Horizon, angle_masks: AngleMasks | None) -> NonlinearSystem:
        """The steps from `horizon.first` to `horizon.steps`."""
        system, parameters, times = self._bare, self.parameters, self._times
        first, stop, is_flow = horizon.first, horizon.steps, system.setting.rtol is not ZERO
        visited = max(stop - 1, horizon.sensed)
        for name in parameters.steps:
            parameters.require_steps(name, {"Q": stop - 1, "R": horizon.sensed, "n": visited}[name[0]])
        if times is None:
            memory.require(8 * (stop - first))
            t = np.arange(first, max(stop, first + 1), dtype=float)
        elif len(times) < (needed := stop if is_flow else visited):
            raise ValueError(f"times must have at least {needed} entries for this call; it has {len(times)}")
        else:
            t = times[first : max(stop, first + 1)] if len(times) > first else np.zeros(1)
        span = np.diff(t, append=t[-1]).reshape(-1, 1, 1) if is_flow else ZERO
        setting = window(system.setting, first, max(stop, first + 1)) if parameters.steps else system.setting
        if self.noise_functions or setting.method is POINT:
            setting = setting._replace(step=np.arange(first, max(stop, first + 1), dtype=float).reshape(-1, 1, 1))
        return system._replace(
            setting=setting._replace(
                angle_masks=angle_masks or self._angle_masks, t=np.array(t).reshape(-1, 1, 1), span=span
            )
        )

    def _bound(self, system: NonlinearSystem, u: Table, is_eager: bool) -> NonlinearSystem:
        """The system with its functions, for this table of inputs."""
        is_eager |= max(system.states, system.sensors) > nonlinear.LARGEST_GRAPH
        functions, is_eager = self.compiler.for_scan(system.setting.t[:, 0, 0], example_input(u), is_eager)
        return self._with(system, functions, u)._replace(is_eager=is_eager)

    def _with(self, system: NonlinearSystem, functions: list[ModelFunction], u: Table) -> NonlinearSystem:
        if u is not ZERO and not u.shape[-3]:
            u = np.zeros((1, *u.shape[-2:]))
        named = dict(zip(["f", "h", *self.noise_functions], functions, strict=True))
        return system._replace(setting=system.setting._replace(**named, u=u))
