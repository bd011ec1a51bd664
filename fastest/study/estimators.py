"""What a study can see of an estimator: whose method it is, and the outputs that it has besides its estimate."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from fastest.core.complexes import lower_cov
from fastest.core.estimate import compact
from fastest.core.model import Call, Model, engine_of, recognise
from fastest.core.requests import Filter
from fastest.nonlinear.particles import ParticleEngine
from fastest.recursive.call import Call as StepCall
from fastest.recursive.engine import Runner
from fastest.recursive.model import Recursion
from fastest.study.measures import whiteners

Estimator: TypeAlias = Callable[..., object]


class RecursionFilter(NamedTuple):
    model: Recursion
    has_cov: bool

    def traced(self, y: np.ndarray, u: np.ndarray | None) -> tuple[StepCall, Runner]:
        call, _ = self.model._read(y, u)
        return call, self.model._engine.runner(call, lambda _: None)


def library_call(estimator: Estimator) -> Call | RecursionFilter | None:
    """None for an opaque estimator: any that is not a method of ours, or a `functools.partial` of one."""
    method, options = estimator, {}
    if isinstance(estimator, functools.partial) and not estimator.args:
        method, options = estimator.func, estimator.keywords
    if getattr(method, "__func__", None) is Recursion.filter and options.keys() <= {"cov"}:
        return RecursionFilter(method.__self__, options.get("cov", True))  # type: ignore[attr-defined]
    return recognise(estimator)


def has_nis(call: Call) -> bool:
    is_forward_filter = type(call.request) is Filter and not call.request.backward
    return is_forward_filter and not isinstance(engine_of(call.model), ParticleEngine)


def _nis(model: Model, y: np.ndarray, u: np.ndarray | None) -> np.ndarray:
    """νᵀ S⁻¹ ν over the entries that are observed."""
    found = model.innovations(y, u=u)
    nu = np.ascontiguousarray(found.mean).reshape(*y.shape[:2], -1)
    S = compact(found.cov.reshape(*nu.shape, -1), 3)
    if np.iscomplexobj(nu):
        pseudo = 0.0 if found.pseudo_cov is None else compact(found.pseudo_cov.reshape(*nu.shape, -1), 3)
        S, nu = lower_cov(S, pseudo), nu.view(float)
    if not (seen := ~np.isnan(nu)).all():
        S, nu = np.where(seen[..., None] & seen[..., None, :], S, 0.0), np.where(seen, nu, 0.0)
    white = np.einsum("...ij,...j->...i", whiteners(S), nu)
    return np.einsum("...i,...i->...", white, white)


def other_outputs(
    estimator: Estimator, names: Sequence[str], y: np.ndarray, u: np.ndarray | None
) -> dict[str, np.ndarray]:
    """Those of these outputs that it has, each (trajectories, steps, ...)."""
    call = library_call(estimator) if names else None
    if isinstance(call, Call):
        return {"nis": _nis(call.model, y, u)} if "nis" in names and has_nis(call) else {}
    if call is None or not (own := [name for name in names if name in call.traced(y, u)[1].layouts.named]):
        return {}
    found = call.model.run(y, u, own)
    for name, values in found.items():
        if values.dtype.kind == "c":
            raise TypeError(f"output {name!r} must be real to be measured; return its parts as two outputs")
    return found
