"""The likelihood of whatever nonlinear or switching model a fit's `build` returns, as a scan with a gradient.

`build` is traced once for the model's matrices, and once for each of its functions. Those get the parameters in front
of their inputs u, so whatever they have captured becomes part of the graph.
"""

import math
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np

from fastest.core.arguments import Numbers
from fastest.core.complexes import lower_cov
from fastest.core.errors import is_muted, setting
from fastest.core.model import Model, engine_of, prepare
from fastest.core.requests import Horizon
from fastest.core.scanned import ScannedLikelihood
from fastest.core.sizes import Sizes
from fastest.core.varying import Varying, is_tracing
from fastest.kernels.base.matrix import ZERO
from fastest.kernels.base.recent import Recent
from fastest.kernels.linear import riccati
from fastest.kernels.nonlinear.belief import Belief
from fastest.kernels.nonlinear.setting import Setting
from fastest.kernels.scan.gradient import Gradient
from fastest.kernels.steps import parametrised
from fastest.kernels.steps.parametrised import Parametrised, Slot
from fastest.nonlinear.block import filtering
from fastest.nonlinear.compiler import model_function
from fastest.nonlinear.lowering import example_input
from fastest.nonlinear.noises import covariance_function
from fastest.nonlinear.system import NonlinearSystem
from fastest.tracing.attempts import is_deliberate, prepared
from fastest.tracing.function import Probe, UserFunction
from fastest.tracing.tape import Untraceable, current
from fastest.tracing.trace import trace
from fastest.tracing.tracers import Traced, Tracer, as_array, entries

Build = Callable[[Traced], Any]
Matrices = dict[Hashable, Traced]  # real ones, by any keys. That of a covariance ends in "Q", "R" or "P"
_gradients: Recent[Hashable, Gradient] = Recent(16)


class Start(NamedTuple):
    """Where a fit starts: the parameters, the model that they give, and its system."""

    params: np.ndarray
    model: Any
    system: NonlinearSystem
    u: np.ndarray  # of the first step, in real numbers


def are_constant(model: Any, *names: str) -> bool:
    """Whether none of these arguments is `Varying`. If any is, none may depend on the parameters."""
    values = [getattr(model, name) for name in names]
    if not any(isinstance(value, Varying) for value in values):
        return True
    require_fixed(model, *names)
    return False


def require_fixed(model: Any, *names: str) -> None:
    for name in names:
        value = getattr(model, name, None)
        if Tracer in map(type, entries(value.values if isinstance(value, Varying) else value)):
            raise Untraceable(f"its {name} depends on the parameters, and on the step or the trajectory")


def matrix(value: Traced, rows: int, columns: int) -> Traced:
    """An argument in its full shape. A number fills a column or a diagonal, and None is zero."""
    array = np.array(0.0 if value is None else value, object)
    array = (
        1.0 * as_array(array.reshape(-1)) if current.get() is not None else np.array(array.tolist()).reshape(-1) * 1.0
    )
    if array.size == rows * columns:
        return array.reshape(rows, columns)
    return array * (np.ones((rows, 1)) if columns == 1 else np.eye(rows, columns))


def _parts(z: Traced) -> Traced:
    return np.stack([z.real, z.imag], axis=1).reshape(-1, 1)


def own_matrices(model: Any, sizes: Sizes, params: Traced, u: Traced) -> Matrices:
    """Those of a `Nonlinear` or `ContinuousDiscrete`, by their names in its setting and its start."""
    require_fixed(model, "times", "nominal", "rtol")
    inputs = np.concatenate([params, [] if u is None else u])
    found: Matrices = {"u": _parts(inputs) if sizes.is_complex else inputs[:, None]}
    if are_constant(model, "x0"):
        x0 = matrix(model.x0, sizes.n, 1)
        found["x"] = _parts(x0[:, 0]) if sizes.is_complex else x0
    for key, name, size in (("Q", "Q", sizes.n), ("R", "R", sizes.m), ("P", "P0", sizes.n)):
        if not callable(getattr(model, name)) and are_constant(model, name, f"{name}_pseudo"):
            C, pseudo = (matrix(getattr(model, each), size, size) for each in (name, f"{name}_pseudo"))
            found[key] = lower_cov(C, pseudo) if sizes.is_complex else C
    return found


def _built(build: Build, params: Traced, otherwise: Any) -> Any:
    try:
        return prepared(build)(params.copy())
    except (ValueError, ArithmeticError) as error:
        if current.get() is None or not is_deliberate(error):
            raise
        return otherwise


def with_functions(build: Build, pick: Callable[[Any], Any], start: Start, now: Setting) -> Setting:
    """`now` is the setting of the model that `pick` finds in what `build` returns."""
    engine: Any = engine_of(pick(start.model))
    p, users = len(start.params), []

    def rebuilt(name: str) -> Callable[..., Traced]:
        def function(x: Traced, t: Traced, u: Traced) -> Traced:
            model = pick(_built(build, u[:p].real, start.model))
            return prepared(getattr(model, name))(x, t, u[p:] if len(u) > p else None)

        return function

    for user in engine.compiler.users[:2]:
        users.append(
            user._replace(function=rebuilt(user.name), jacobian=user.jacobian and rebuilt(f"{user.name}_jacobian"))
        )
    sizes = {"Q": engine.sizes.n, "R": engine.sizes.m}
    users += [covariance_function(name, rebuilt(name), sizes[name], users[0]) for name in engine.noise_functions]
    inputs = np.concatenate([start.params.astype(engine.sizes.dtype).view(float), start.u])
    return now._replace(**{user.name: engine.compiler.traced(user, now.t[:, 0, 0], inputs) for user in users})


def with_slots(record: Any, slots: Mapping[Hashable, Slot], *key: Hashable) -> Any:
    """A setting or a belief, with the slots whose keys are `key` and then one of its fields."""
    found = {name: slots[at] for name in record._fields if (at := (*key, name) if key else name) in slots}
    if isinstance(record, Belief) and record.reference is not ZERO and "x" in found:
        found["reference"] = found["x"]
    return record._replace(**found)


def _slots(matrices: Matrices) -> dict[Hashable, Slot]:
    slots, first = {}, 0
    for key, A in matrices.items():
        slots[key] = Slot(first, len(A), A.shape[1], (key[-1] if isinstance(key, tuple) else key) in ("Q", "R", "P"))
        first += A.size
    return slots


def likelihood(
    build: Build,
    params: np.ndarray,
    model: Model,
    y: Numbers,
    u: Numbers,
    matrices: Callable[[Any, Any, Traced, Traced], Matrices],
    placed: Callable[[Build, Start, dict[Hashable, Slot]], NonlinearSystem],
) -> ScannedLikelihood:
    """`matrices(what build returns, model, params, u)` lists what may depend on the parameters.

    `placed` gives the system with slots for those, and with functions that take the parameters.
    """
    model, data = model._read(y)
    engine = engine_of(model)
    inputs: Any = _WithInputs(engine)
    with setting(is_muted, True):
        (system, table), data = prepare(inputs, data, u, Horizon(data.steps, data.steps))
    if system.is_eager or not data.steps:
        raise Untraceable("its model is too large, or has a function that cannot be traced, or there are no steps")
    start = Start(params, model, system, example_input(table))
    reals: np.ndarray | None = None if table is ZERO else start.u.view(engine.sizes.dtype)
    slots = _slots(matrices(model, model, params, reals))
    count = sum(slot.rows * slot.columns for slot in slots.values())

    def listed(x: Traced, t: Traced, u: Traced) -> list[Traced]:
        if (built := _built(build, x, None)) is None:
            return [math.nan] * count
        if type(built) is not type(model):
            raise Untraceable(f"it does not always return a {type(model).__name__}")
        u = u[::2] + 1j * u[1::2] if u is not None and engine.sizes.is_complex else u
        return [a for A in matrices(built, model, x, u).values() for a in A.flat]

    def probes() -> list[Probe]:
        normal = np.random.default_rng(0).normal
        return [Probe(normal(params, share * abs(params)), 0.0, start.u) for share in (0.0, 0.01, 0.3)]

    with setting(is_tracing, True), setting(is_muted, True):
        user = UserFunction("build", listed, None, Sizes(len(params), count, False, False), "", False)
        function, system = model_function(trace(user, len(start.u), probes, None)), placed(build, start, slots)
    rule = riccati.standard if system.start.X is ZERO and system.sensors == 1 else riccati.robust
    job, vector = filtering(system, data.table, rule), params.reshape(1, -1, 1).copy()
    now = Parametrised(job.model, function, vector, table)
    job = job._replace(step=parametrised.filtering, model=now, begin=parametrised.begin)
    name, gapped = job.name_of(vector), job.name_of(data.table)

    def gradient() -> Gradient:
        return Gradient(job.recurrence(["loglik"], False, name), "loglik 0", [name], [gapped])

    return ScannedLikelihood(_gradients.get(job.key(name), gradient), name, job.tables(), data, None)


class _WithInputs:
    """An engine whose system comes with the table of inputs."""

    def __init__(self, engine: Any) -> None:
        self._engine = engine

    def __getattr__(self, name: str) -> Any:
        return getattr(self._engine, name)

    def system(self, horizon: Horizon, u: np.ndarray | None = None) -> tuple[NonlinearSystem, Any]:
        return self._engine.system(horizon, u), ZERO if u is None else u


def _placed(build: Build, start: Start, slots: dict[Hashable, Slot]) -> NonlinearSystem:
    now = with_functions(build, lambda model: model, start, start.system.setting)
    return start.system._replace(setting=with_slots(now, slots), start=with_slots(start.system.start, slots))


def nonlinear_likelihood(build: Build, params: np.ndarray, model: Model, y: Numbers, u: Numbers) -> ScannedLikelihood:
    if model.method == "particle":
        raise Untraceable("the likelihood of a particle filter is not smooth")

    def matrices(built: Any, model: Model, params: Traced, u: Traced) -> Matrices:
        return own_matrices(built, engine_of(model).sizes, params, u)

    return likelihood(build, params, model, y, u, matrices, _placed)
