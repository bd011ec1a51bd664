"""`Recursion`: an estimator that is given by one step."""

import copy
import functools
import types
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Self

import numpy as np

from fastest.core import memory
from fastest.core.arguments import Numbers, Values, flag, integer, require_function
from fastest.core.data import Data, delivered, output
from fastest.core.errors import warn
from fastest.core.estimate import Estimate
from fastest.core.immutable import Immutable
from fastest.core.panel import Panel
from fastest.core.pickles import stored
from fastest.core.ragged import Parts, Result, Run, by_length, joined, joined_estimate
from fastest.core.relabel import matched
from fastest.core.varying import Varying
from fastest.recursive.call import Call, Tables, kept, table_of
from fastest.recursive.engine import RecursionEngine, Runner, estimated, needs_loglik, require, tell_of_failures
from fastest.recursive.layout import Layout, Tree
from fastest.recursive.stream import RecursionStream
from fastest.tracing.tape import current


def _kept_start(start: Tree) -> Tree:
    if callable(start):
        return start
    if start is None or isinstance(start, Varying):
        hint = ": to vary it by trajectory, make it a function of a per_trajectory parameter" * (start is not None)
        raise TypeError(
            f"start must be a number, an array, tuples or dicts of them, or a function; got {start!r}{hint}"
        )
    layout = Layout.of("start", start)
    return layout.values(layout.reals(start))


@stored("recursion")
class Recursion(Immutable):
    """An estimator written as one step of one trajectory, in plain NumPy. It is compiled, and runs on all cores.

    `step(state, y, t, u, **params)` returns the next state and a dict of outputs. It gets a gap as NaN, the step's
    number as t, and that step's input as (p,), or None. `start` is the state that meets y[0]: a number, an array, or
    tuples, named tuples and dicts of them; or a function of `**params` that gives one. `sensors` is the length of one
    y, or None if it is a number. `params` has numbers and arrays by name, each perhaps `per_step` or `per_trajectory`.

    >>> def step(level, y, t, u, gain):
    ...     level = level + gain * (y - level)
    ...     return level, {"mean": level}
    >>> smoother = fe.Recursion(step, start=0.0, params={"gain": 0.5})
    >>> smoother.filter([4.0, 4.0]).mean
    array([2., 3.])
    >>> smoother.replace(gain=0.25).run([4.0, 5.0])
    {'mean': array([1., 2.])}
    """

    _engine: RecursionEngine

    def __init__(
        self,
        step: Callable[..., Any],
        start: Tree,
        sensors: int | None = None,
        params: Mapping[str, Numbers] | None = None,
    ) -> None:
        params = {} if params is None else params
        if not isinstance(params, Mapping) or not all(isinstance(name, str) for name in params):
            raise TypeError(f"params must be a dict of numbers and arrays, by name; got {params!r:.60}")
        if current.get() is None:  # a fit that is tracing its `build` wants only the arguments
            require_function("step", step, "of (state, y, t, u, **params)")
            start, params = _kept_start(start), {name: kept(name, value) for name, value in params.items()}
            sensors = None if sensors is None else integer("sensors", sensors, least=1)
            self._engine = RecursionEngine(step, start if callable(start) else copy.deepcopy(start), sensors, params)
        self._keep(step=step, start=start, sensors=sensors, params=dict(params))
        vars(self)["params"] = types.MappingProxyType(self._arguments["params"])

    def replace(self, /, **changes: Any) -> Self:
        """A new recursion with some parameters changed, by their names, or some of its own arguments."""
        values = {name: changes.pop(name) for name in self.params if name in changes}
        if unknown := changes.keys() - self._arguments.keys():
            known = ", ".join([*self.params, *self._arguments])
            raise TypeError(f"Recursion has no parameter or argument {min(unknown)}; it has {known}")
        return super().replace(**changes | {"params": {**(changes.get("params", self.params) or {}), **values}})

    def _read(self, y: Numbers, u: Numbers) -> tuple[Call, Data]:
        data = self._engine.observations(y)
        return matched(self, data)._engine.read(data, u)

    def _by_length(self, data: Panel, u: Numbers, run: Run[Result]) -> Parts[Result]:
        u = data._inputs_for(u, at_gaps=True)
        return by_length(self, data, u, run, lambda status: tell_of_failures(status, len(data), data._index.name))

    def _fill(self, runner: Runner, call: Call, data: Data, outputs: Tables) -> None:
        tell_of_failures(self._engine.run(runner, call, data.given, outputs), call.trajectories)

    def run(self, y: Numbers, u: Numbers = None, outputs: Iterable[str] | None = None) -> dict[str, np.ndarray]:
        """The outputs, or those named, each (..., T, *shape). What is not asked for is not computed."""
        if not isinstance(outputs, Iterable | None):
            raise TypeError(f"outputs must be a list of names; got {outputs!r:.40}")
        names = None if outputs is None else [outputs] if isinstance(outputs, str) else list(outputs)
        if isinstance(y, Panel):
            return joined(len(y), self._by_length(y, u, lambda model, y, u: model.run(y, u, names)))
        call, data = self._read(y, u)
        runner = self._engine.runner(call, lambda layouts: require(layouts, names or (), "run"))
        sizes = {name: runner.layouts.named[name].size for name in (runner.layouts.named if names is None else names)}
        memory.require(8 * call.trajectories * call.steps * sum(sizes.values()))
        tables = {name: np.empty((call.trajectories, call.steps, size)) for name, size in sizes.items()}
        self._fill(runner, call, data, tables)
        named, shape = runner.layouts.named, (*data.lead, call.steps)
        return {name: named[name].values(table.reshape(*shape, sizes[name])) for name, table in tables.items()}

    def filter(self, y: Numbers, u: Numbers = None, cov: bool = True, out: np.ndarray | None = None) -> Estimate:
        """The `Estimate` of the output "mean", and of "cov" if there is one. `out` is an array for the mean."""
        if isinstance(y, Panel):
            return joined_estimate(y, self._by_length(y, u, lambda model, y, u: model.filter(y, u, cov)), False, out)
        call, data = self._read(y, u)
        needs = functools.partial(estimated, has_cov=flag("cov", cov))
        runner, arrays = self._engine.runner(call, needs), {}
        for name, leaf in needs(runner.layouts).items():
            shape = (*data.lead, call.steps, *leaf.shape)
            arrays[name] = output(out if name == "mean" else None, shape, leaf.kind is np.complex128, data)
        sizes = {name: runner.layouts.named[name].size for name in arrays}
        tables = {
            name: a.reshape(-1).view(float).reshape(call.trajectories, call.steps, sizes[name])
            for name, a in arrays.items()
        }
        self._fill(runner, call, data, tables)
        mean, is_scalar = delivered(arrays["mean"], out), not runner.layouts.named["mean"].shape
        return Estimate(mean, arrays.get("cov"), np.arange(call.steps), is_scalar, None, data.labels, data.names)

    def loglik(self, y: Numbers, u: Numbers = None) -> Values:
        """The sum of the output "loglik", for each trajectory."""
        if isinstance(y, Panel):
            return joined(len(y), self._by_length(y, u, lambda model, y, u: {"": model.loglik(y, u)}))[""]
        call, data = self._read(y, u)
        runner, total = self._engine.runner(call, needs_loglik), np.empty((call.trajectories, 1))
        runner.loglik(call, total)
        self._engine.explain(runner, call, data, total)
        return total.reshape(data.lead)[()]

    def loglik_gradient(self, y: Numbers, u: Numbers = None) -> tuple[Values, dict[str, Values]]:
        """`loglik`, and its gradient by each of `params`: the axes of trajectories, then any steps, then its shape.

        That by a complex parameter holds the derivatives by its two parts. A boolean one has zeros.

        >>> normal = lambda state, y, t, u, mean: (state, {"loglik": -((y - mean) ** 2) / 2})
        >>> loglik, gradient = fe.Recursion(normal, (), params={"mean": 1.0}).loglik_gradient([2.0, 4.0])
        >>> print(loglik, gradient["mean"])
        -5.0 4.0
        """
        if isinstance(y, Panel):
            parts = self._by_length(y, u, Recursion.loglik_gradient)
            found = joined(len(y), ((rows, {"": loglik, **gradient}) for rows, (loglik, gradient) in parts))
            return found.pop(""), found
        call, data = self._read(y, u)
        runner, total = self._engine.runner(call, needs_loglik), np.empty((call.trajectories, 1))
        names = [name for param in call.signature.params for name in param.tables]
        memory.require(8 * call.trajectories * sum(call.tables[name][:1].size for name in names), "the gradient")
        tables = {name: np.zeros((call.trajectories, *call.tables[name].shape[1:])) for name in names}
        leaves = call.signature.leaves()
        runner.gradient(call, total, {name: a for name, a in tables.items() if leaves[name].kind is not np.bool_})
        self._engine.explain(runner, call, data, total)
        gradient = {}
        for name, leaf, by_step in call.signature.params:
            table = tables[table_of(name)]
            if by_step:  # nothing depends on the steps beyond the data
                table = np.pad(table, ((0, 0), (0, self._engine.parameters.steps[name] - call.steps), (0, 0)))
                table[:, 0] += tables[table_of(name, at_start=True)]
            if (lost := np.isfinite(total[:, 0]) & ~np.isfinite(table).all(axis=tuple(range(1, table.ndim)))).any():
                warn(f"the gradient by {name} is not finite in {lost.sum():,} of {call.trajectories:,} trajectories")
            gradient[name] = leaf.inexact.values(table.reshape(data.lead + table.shape[1:]))
        return total.reshape(data.lead)[()], gradient

    def stream(self, trajectories: int | None = None) -> RecursionStream:
        """An online filter: `update(y_k)` returns that step's `Estimate`."""
        return RecursionStream(self, self._engine, trajectories)
