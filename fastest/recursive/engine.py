"""Running a recursion: reading its data, choosing between its trace and Python, and telling of failures."""

from collections.abc import Callable, Hashable, Iterable
from typing import Any, NamedTuple

import numpy as np

from fastest.core.arguments import Arguments, Numbers
from fastest.core.data import Data, observations, refuse_infinity
from fastest.core.errors import Naming, Status, failures_are_counted, is_gathered, is_muted, warn
from fastest.core.labelled import unlabelled
from fastest.core.model import prepare
from fastest.core.parameters import Parameters
from fastest.core.requests import Horizon
from fastest.core.sizes import Sizes
from fastest.kernels.base.recent import Recent
from fastest.recursive import python, tracing
from fastest.recursive.call import Call, ParamTables, Signature, Tables, U, Y, as_rows
from fastest.recursive.captures import fingerprint
from fastest.recursive.compiled import WATCHED, CompiledStep
from fastest.recursive.layout import Leaf, Tree
from fastest.recursive.python import Layouts, PythonStep
from fastest.tracing.tape import Untraceable

Runner = CompiledStep | PythonStep
_traces: Recent[Hashable, tuple[Runner, Untraceable | None]] = Recent(64)


class Reader(NamedTuple):
    """As much of an engine as the functions that read inputs need."""

    sizes: Sizes
    trajectories: int | None
    parameters: Parameters
    inputs: None = None

    def system(self, horizon: Horizon, u: np.ndarray | None = None) -> np.ndarray | None:
        return u


def holds_complex(name: str, value: Numbers, size: int | None = None) -> bool:
    return value is not None and unlabelled(name, value, size).values.dtype.kind == "c"


def require(layouts: Layouts, names: Iterable[str], method: str) -> None:
    for name in names:
        if name not in layouts.named:
            has = ", ".join(map(repr, layouts.named)) or "none"
            raise ValueError(f"{method} needs the output {name!r}, which step does not return; it returns {has}")


def needs_loglik(layouts: Layouts) -> None:
    require(layouts, ["loglik"], "the likelihood")
    if (leaf := layouts.named["loglik"]).size != 1:
        raise ValueError(f"output 'loglik' must be one real number; got {leaf}")


def estimated(layouts: Layouts, has_cov: bool) -> dict[str, Leaf]:
    """The outputs that make an `Estimate`."""
    require(layouts, ["mean"], "an estimate")
    found = {name: leaf for name, leaf in layouts.named.items() if name == "mean" or (name == "cov" and has_cov)}
    if len(shape := found["mean"].shape) > 1:
        raise ValueError(f"output 'mean' must be a number or a vector; got shape {shape}. Use run for other shapes")
    if "cov" in found and not (len(own := found["cov"].shape) == 2 * len(shape) and own == own[:1] * 2 <= shape * 2):
        raise ValueError(f"output 'cov' must have shape {shape * 2} to match 'mean'; got {own}")
    return {name: leaf.inexact for name, leaf in found.items()}


def _traced(call: Call, needs: Callable[[Layouts], object]) -> tuple[Runner, Untraceable | None]:
    layouts, rows = python.survey(call)
    needs(layouts)
    try:
        return tracing.traced(call, layouts, rows), None
    except Untraceable as reason:
        return PythonStep(layouts), reason


def runner_of(call: Call, needs: Callable[[Layouts], object]) -> tuple[Runner, Untraceable | None]:
    """With the reason, if it is not compiled. The step is traced again only if something that it can read has changed.

    `needs` may refuse the step for what it returns, before any tracing.
    """
    whole = [call.tables[name] for name, leaf in call.signature.leaves().items() if leaf.kind in (np.int64, np.bool_)]
    if (key := fingerprint(call.step, call.start, whole)) is None:
        return _traced(call, needs)
    found = _traces.get((key, call.signature), lambda: _traced(call, needs))
    needs(found[0].layouts)
    return found


def _causes(call: Call, outputs: Tables, suspects: Status) -> Status:
    """When each trajectory failed. Outputs with no fixed meaning may well be NaN at a gap."""
    status, watched = {}, [name for name in WATCHED if name in outputs]
    for i, cause in suspects.items():
        lost = {name: ~np.isfinite(outputs[name][i]).all(axis=1) for name in watched or outputs}
        is_gap = np.isnan(call.tables[Y][i % len(call.tables[Y])]).any(axis=1)
        if not watched:  # what counts is lost to the end, and at some step with data
            lost = {name: np.logical_and.accumulate(rows[::-1])[::-1] for name, rows in lost.items()}
        firsts = [(rows.argmax(), name) for name, rows in lost.items() if (rows if watched else rows & ~is_gap).any()]
        if cause or firsts:
            k, name = min(firsts, default=(0, ""))
            hint = ", at or after a gap in y, which step gets as NaN" * bool(is_gap[max(k - 1, 0) : k + 1].any())
            status[i] = cause or f"output {name!r} is not finite at step {call.first + k}{hint}"
    return status


def tell_of_failures(status: Status, count: int, name: Naming = "number {}".format) -> None:
    if status and not is_gathered(status) and not failures_are_counted.get():
        first = min(status)
        warn(f"{len(status):,} of {count:,} trajectories failed, first among them {name(first)}: {status[first]}")


class RecursionEngine:
    def __init__(self, step: Callable[..., Any], start: Tree, sensors: int | None, params: Arguments) -> None:
        self._step, self._start, self.sensors, self._params = step, start, sensors, ParamTables(params)
        self.parameters, self.trajectories = self._params.parameters, self._params.trajectories
        self._has_warned = False

    def observations(self, y: Numbers) -> Data:
        return observations(y, self.sensors or 1, holds_complex("y", y, self.sensors or 1))

    def reader(self, is_complex: bool) -> Any:
        """For inputs that are complex, or are not."""
        return Reader(Sizes(1, self.sensors or 1, False, is_complex), self.trajectories, self.parameters)

    def call(self, y: np.ndarray, u: np.ndarray | None, is_complex: bool, first: int = 0) -> Call:
        """From the tables of other engines. `is_complex` is said of u."""
        (count, steps, size, _), kinds = y.shape, (np.float64, np.complex128)
        tables = {Y: as_rows(y)} | ({} if u is None else {U: as_rows(u)}) | self._params.tables(first, first + steps)
        reading = Leaf(() if self.sensors is None else (self.sensors,), kinds[size > (self.sensors or 1)])
        inputs = None if u is None else Leaf((u.shape[-2] // (1 + is_complex),), kinds[is_complex])
        return Call(
            self._step, self._start, Signature(reading, inputs, self._params.params), tables, count, steps, first
        )

    def read(self, data: Data, u: Numbers) -> tuple[Call, Data]:
        """The data come back with the axes of trajectories that they, the parameters and the inputs make."""
        is_complex = holds_complex("u", u)
        table, data = prepare(self.reader(is_complex), data, u, Horizon(data.steps, data.steps))
        return self.call(data.table, table, is_complex), data

    def runner(self, call: Call, needs: Callable[[Layouts], object]) -> Runner:
        runner, reason = runner_of(call, needs)
        if reason is not None and not self._has_warned and not is_muted.get():
            self._has_warned = True
            warn(f"step cannot be compiled, because {reason}{reason.line}. It runs in Python, which is far slower")
        return runner

    def run(
        self, runner: Runner, call: Call, given: np.ndarray, outputs: Tables, state: np.ndarray | None = None
    ) -> Status:
        """`given` is y in the user's shape."""
        if suspects := runner.run(call, outputs, state):
            refuse_infinity(given)
        return _causes(call, outputs, suspects)

    def explain(self, runner: Runner, call: Call, data: Data, total: np.ndarray) -> None:
        """Warn of the log-likelihoods that are not finite. The first of them is run again, to find the step."""
        if len(failed := np.flatnonzero(~np.isfinite(total))):
            refuse_infinity(data.given)
            status = self.run(runner, call.alone(failed[0]), data.given, {"loglik": np.empty((1, call.steps, 1))})
            cause = status.get(0, "the sum of 'loglik' overflows")
            tell_of_failures(dict.fromkeys(failed.tolist(), cause), call.trajectories)
