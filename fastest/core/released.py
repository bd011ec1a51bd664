"""The names by which the pickles of release 0.1.0 find their classes. Nothing else uses them."""

import pkgutil
import sys
import types

from fastest.core.pickles import Contents, _restore

_HERE = "core.released:"

# An old name, and where it is now, both within `fastest`. Those that have not moved need no row.
MOVED = {
    "errors:EstimationError": "core.errors:EstimationError",
    "estimate:Estimate": "core.estimate:Estimate",
    "immutable:_rebuild": _HERE + "_model",
    "kernels.linear.form:Uncertainty": _HERE + "_Shortened",
    "simulation:Simulation": "core.simulation:Simulation",
    "sizes:Sizes": "core.sizes:Sizes",
    "varying:Varying": "core.varying:Varying",
    "linear.stream:_resumed": _HERE + "_linear_stream",
    "linear.strict:_StrictStream": "linear.strict:StrictStream",
    "nonlinear.stream:_resumed": _HERE + "_nonlinear_stream",
    "signals.covariance:Shape": "signals.covariance:TermShape",
    "signals.model:_StrictSignal": "signals.model:StrictSignal",
}


class _Shortened(tuple[object, ...]):
    """In place of a named tuple that has since lost some of its fields."""

    def __new__(cls, *fields: object) -> "_Shortened":
        return super().__new__(cls, fields)


def _model(cls: type, arguments: Contents | bytes) -> object:
    return _restore(cls, 1, arguments)


def _stream(model: object, trajectories: int | None, step: int, names: str, tables: tuple) -> object:
    numbers = {name: a if hasattr(a, "shape") else None for name, a in zip(names.split(), tables, strict=False)}
    return _restore("stream", 0, {"model": model, "trajectories": trajectories, "step": step, "numbers": numbers})


def _linear_stream(model: object, trajectories: int | None, step: int, _: object, state: tuple) -> object:
    return _stream(model, trajectories, step, "x P X R unseen", (state[0], *state[1]))


def _nonlinear_stream(model: object, trajectories: int | None, step: int, belief: tuple | None, u: object) -> object:
    return _stream(model, trajectories, step, "u x P X anchor pace fate", (u, *(belief or ())))


def install_old_names() -> None:
    """Put the old names in place, once the library is imported."""
    for old, new in MOVED.items():
        path, name = f"fastest.{old}".split(":")
        setattr(sys.modules.setdefault(path, types.ModuleType(path)), name, pkgutil.resolve_name(f"fastest.{new}"))
