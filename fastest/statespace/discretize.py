"""From a differential equation to a difference equation."""

from typing import NamedTuple

import numpy as np

from fastest.core import complexes
from fastest.core.arguments import Numbers, Shape, Values, finite, number, numbers, real
from fastest.core.errors import EstimationError
from fastest.core.evaluate import evaluate
from fastest.core.immutable import copied
from fastest.core.parameters import Parameters, core_shape, is_complex
from fastest.core.pickles import stored
from fastest.core.recording import is_traced, violated
from fastest.core.varying import Varying, per_step
from fastest.kernels.linear import definite
from fastest.statespace.collocation import Integrator, Sampler
from fastest.statespace.integrals import Integrals, integrals
from fastest.statespace.traced_integrals import traced_integrals
from fastest.tracing.tape import Untraceable


@stored("discretized")
class Discretized(NamedTuple):
    F: Values
    Q: Values
    B: Values


def _sampler(name: str, value: Numbers, core: Shape, matrix: np.ndarray) -> Sampler:
    """`core` is the shape of one value, and `matrix` is that value as it was read."""

    def sample(times: np.ndarray) -> np.ndarray:
        values = evaluate(name, value, times)
        if values.shape[1:] != core:
            raise ValueError(f"{name} must keep one shape; it has {core}, then {values.shape[1:]} at t = {times[0]:g}")
        if (bad := ~np.isfinite(values).reshape(len(times), -1).all(axis=1)).any():
            raise ValueError(f"{name} must be finite; it is not at t = {times[bad][0]:g}")
        table = Parameters().read(name, per_step(values), matrix.shape, "to match A", also=core or None)
        if name == "Q":
            lowered = complexes.lower_map(table) if is_complex(table) else table
            verdict, index = definite.classify(lowered, np.empty((lowered.shape[1] + 1, lowered.shape[1])))
            if verdict > definite.SINGULAR:
                raise ValueError(f"Q must be symmetric and positive semidefinite; it is not at t = {times[index]:g}")
        return table

    return sample if callable(value) else lambda times: np.broadcast_to(matrix, (len(times), *matrix.shape))


def _of_constants(A: np.ndarray, Q: np.ndarray, B: np.ndarray, dt: np.ndarray) -> Integrals | None:
    distinct, index = np.unique(dt, return_inverse=True)
    if not np.isfinite(np.linalg.norm(A, 1) * distinct).all():
        return None
    return Integrals(*[table[index] for table in integrals(A, Q, B, distinct)])


def _of_functions(samplers: list[Sampler], n: int, dt: np.ndarray, start: float) -> Integrals:
    edges = start + np.concatenate([[0.0], np.cumsum(dt)])
    if not np.isfinite(edges[-1]):
        raise ValueError("start plus the sum of dt must be finite; it overflows")
    F, Q, B = Integrator(samplers, n, len(dt)).over(edges[:-1], dt)
    return Integrals(F, Q / 2 + Q.conj().mT / 2, B)


def discretize(A: Numbers, Q: Numbers, dt: Numbers, B: Numbers = None, *, start: float = 0) -> Discretized:
    """The exact `(F, Q, B)` of dx/dt = A x + B u + w over a time `dt`, with the input held over the step.

    `Q` is the spectral density of w. An array `dt` gives `per_step` values, and a number `A` gives numbers.
    `A`, `Q` and `B` may be functions of time: the steps then follow one another from the time `start`.

    >>> fe.discretize([[0, 1], [0, 0]], 0, 2.0).F
    array([[1., 2.],
           [0., 1.]])
    >>> np.asarray(fe.discretize(0, lambda t: 2 * t, [1.0, 1.0], start=1).Q)
    array([3., 5.])
    """
    times, start = real("dt", finite("dt", dt)), number("start", start)
    if times.ndim > 1 or violated(times < 0):
        raise ValueError(f"dt must be a number or a 1-D array, and not negative; got {times!r:.60}")
    lengths, given = times.ravel(), {"A": A, "Q": Q, "B": 0.0 if B is None else B}
    varies = any(map(callable, given.values()))
    inside = np.array([start + float(lengths[:1].sum()) / 2 if varies else start])
    first = {name: copied(name, evaluate(name, a, inside)[0] if callable(a) else a) for name, a in given.items()}
    for name, value in first.items():
        if isinstance(value, Varying):
            raise TypeError(f"{name} must be constant, or a function of time; got {value!r}")
    shape, inputs = core_shape(first["A"]), core_shape(first["B"])
    if shape and (len(shape) != 2 or shape[0] != shape[1] or not shape[0]):
        raise ValueError(f"A must be a number or a square matrix; got shape {shape}")
    n, p = shape[0] if shape else 1, max(inputs[1], 1) if len(inputs) > 1 else 1
    read = Parameters(is_complex(first["Q"]))
    read.covariance("Q", first["Q"], None, n, "to match A")
    matrices = {name: read.read(name, first[name], (n, n), "to match A")[0] for name in "AQ"}
    matrices["B"] = read.read("B", first["B"], (n, p), "to match A", also=(n,))[0]
    traced = any(map(is_traced, (lengths, *matrices.values())))
    if traced and varies:
        raise Untraceable("its parameters pass through discretize beside a function of time")
    with np.errstate(over="ignore", under="ignore", invalid="ignore"):
        if lengths.size and varies:
            samplers = [_sampler(name, given[name], core_shape(first[name]), matrices[name]) for name in given]
            results: Integrals | None = _of_functions(samplers, n, lengths, start)
        else:
            integrate = traced_integrals if traced else _of_constants
            results = integrate(matrices["A"], matrices["Q"], matrices["B"], lengths)
    if results is None or not (traced or all(np.isfinite(result).all() for result in results)):
        raise EstimationError(f"exp(A dt) overflows for dt up to {lengths.max()}: A is too unstable for such a step")

    def shaped(result: np.ndarray, core: Shape) -> Values:
        values = result.reshape(times.shape + core)
        return per_step(values) if times.ndim else numbers("the result", values)[()]

    return Discretized(
        shaped(results.F, shape),
        shaped(results.Q, shape),
        None if B is None else shaped(results.B, inputs or shape[:1]),
    )
