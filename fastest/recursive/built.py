"""A function from parameters to a `Recursion`, as one recursion whose only new parameter is their vector."""

import contextlib
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from fastest.core.arguments import Arguments, Numbers
from fastest.core.immutable import Immutable
from fastest.core.panel import Panel
from fastest.core.pickles import stored
from fastest.core.scanned import ScannedLikelihood
from fastest.core.varying import Varying
from fastest.recursive.call import table_of
from fastest.recursive.captures import fingerprint
from fastest.recursive.compiled import CompiledStep
from fastest.recursive.engine import needs_loglik, runner_of
from fastest.recursive.layout import Layout, Leaf, Tree
from fastest.recursive.model import Recursion
from fastest.recursive.python import unpacked
from fastest.tracing.attempts import is_deliberate, prepared
from fastest.tracing.tape import Tape, Untraceable, current
from fastest.tracing.tracers import Traced

VECTOR = "fitted"  # the name of that parameter
LENGTH = "length of the series"  # another, for a panel


def _as_given(name: str, value: Traced) -> Traced:
    """A parameter in the form in which a step gets it."""
    leaf = Leaf.of(name, value)
    return leaf.values(leaf.reals(value)) if current.get() is None else leaf.tracers(leaf.entries(value))


def _are_equal(a: Varying, b: object) -> bool:
    return a is b or (isinstance(b, Varying) and np.array_equal(a, b, equal_nan=True))


@stored("built")
class Built(Immutable):
    """`example` is one that `build` has returned. Where `build` raises a `ValueError` there is no likelihood."""

    def __init__(self, build: Callable[[Traced], Any], example: Recursion) -> None:
        self._keep(build=build, example=example)

    def _model(self, params: Arguments) -> tuple[Recursion, Arguments]:
        """With the values of its own parameters. Those that vary have come with the vector."""
        try:
            model = prepared(self.build)(params[VECTOR].copy())
        except (ValueError, ArithmeticError) as error:
            if current.get() is not None and not is_deliberate(error):
                raise
            model = self.example
        if not isinstance(model, Recursion) or model.sensors != self.example.sensors:
            raise Untraceable("it does not always return a Recursion with the same sensors")
        if not all(
            _are_equal(a, self.example.params.get(k)) for k, a in model.params.items() if isinstance(a, Varying)
        ):
            raise Untraceable("its per_step or per_trajectory parameters depend on the fitted ones")
        return model, {k: params[k] if isinstance(a, Varying) else _as_given(k, a) for k, a in model.params.items()}

    def start(self, /, **params: Traced) -> Tree:
        model, values = self._model(params)
        return prepared(model.start)(**values) if callable(model.start) else model.start

    def step(self, state: Tree, y: Traced, t: Traced, u: Traced, /, **params: Traced) -> tuple[Tree, Mapping[str, Any]]:
        model, values = self._model(params)
        following, outputs = unpacked(prepared(model.step)(state, y, t, u, **values))
        if LENGTH in params:  # in the padding the state stands still, and the likelihood gains nothing
            is_data, layout = t < params[LENGTH], Layout.of("state", state)
            pairs = zip(layout.flattened(following), layout.flattened(state), strict=True)
            following = layout.tree(np.where(is_data, new, old)[()] for new, old in pairs)
            outputs = {"loglik": np.where(is_data, outputs["loglik"], 0.0)[()]}
        return following, {**outputs, "loglik": outputs["loglik"] * math.nan} if model is self.example else outputs

    def recursion(self, vector: Numbers, lengths: np.ndarray | None = None) -> Recursion:
        varying = {name: value for name, value in self.example.params.items() if isinstance(value, Varying)}
        varying |= {} if lengths is None else {LENGTH: Varying(lengths.astype(float), True, False)}
        return Recursion(self.step, self.start, self.example.sensors, varying | {VECTOR: vector})


@contextlib.contextmanager
def _unchecked() -> Iterator[None]:
    """Recursions only keep their arguments, as they do in a trace."""
    token = current.set(Tape(patches=False))
    try:
        yield
    finally:
        current.reset(token)


def _are_alike(a: object, b: object) -> bool:
    return a is b or ((key := fingerprint(a)) is not None and key == fingerprint(b))


def _side_by_side(built: Built, first: np.ndarray, params: np.ndarray) -> Recursion:
    """One recursion, with a trajectory for each row. It has the user's own `params`, if only those differ.

    `first` gave the example.
    """
    example, models = built.example, []
    with contextlib.suppress(Exception), _unchecked():
        start = built.build(first.copy()).start  # as it is written, which the example's is not
        for row in params.copy():
            model = built.build(row)
            if not (_are_alike(model.step, example.step) and _are_alike(model.start, start)):
                break
            models.append(model)
    if len(models) < len(params):
        return built.recursion(Varying(params, True, False))
    constant = (name for name, value in example.params.items() if not isinstance(value, Varying))
    stacks = {name: np.array([model.params[name] for model in models]) for name in constant}
    return example.replace(**{k: Varying(a, True, False) for k, a in stacks.items() if (a != example.params[k]).any()})


def likelihood(
    build: Callable[[Traced], Any], params: np.ndarray, model: Recursion, y: Numbers, u: Numbers
) -> ScannedLikelihood:
    """`model` is what `build` gives for `params`."""
    built = Built(build, model.replace())
    call, data = built.recursion(params, y.lengths if isinstance(y, Panel) else None)._read(y, u)
    runner, reason = runner_of(call, needs_loglik)
    if not isinstance(runner, CompiledStep):
        raise reason or Untraceable()
    tables = {name: table for name, table in runner.tables(call).items() if name != table_of(VECTOR)}
    gradient = runner.graph.gradient((table_of(VECTOR),))
    return ScannedLikelihood(gradient, table_of(VECTOR), tables, data, lambda rows: _side_by_side(built, params, rows))
