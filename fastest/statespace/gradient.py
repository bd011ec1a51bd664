"""The gradient of a state-space model's log-likelihood by all its arguments."""

import copy
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from fastest.core.arguments import Arguments, Numbers, Values
from fastest.core.data import Data
from fastest.core.engine import Engine
from fastest.core.errors import EstimationError, warn
from fastest.core.inputs import input_table, used_inputs
from fastest.core.model import Model, prepare, read
from fastest.core.requests import Horizon
from fastest.kernels.base.matrix import EPSILON
from fastest.kernels.base.path import select
from fastest.kernels.gradient.likelihood import EXACT, GRADIENT, HIDDEN, LOGLIK, SHRINKAGE
from fastest.linear.prior import vague_states
from fastest.statespace.differentiator import differentiate, kernel_config
from fastest.statespace.engine import StateSpaceEngine
from fastest.statespace.slots import COVARIANCES, MARKS, NAMES, VAGUE, Prior, Slots, Tables, used_slots

SHRUNK = 1e-10  # a variance that is this share of an earlier one has inherited too much of its rounding
FADED = "a diffuse state dies away before y shows it: drop the leading gaps, or give that state a finite P0"
OUTGROWN = "a variance grows far beyond the noise, or the data barely determine the start"
VECTORS = ("x0", "state_offset", "obs_offset")


class Series(NamedTuple):
    """The data and the inputs, checked against a model."""

    data: Data
    u: np.ndarray | None  # a table that is shared, or by trajectory

    def some(self, chosen: slice | np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        return self.data.table[chosen], select(self.u, chosen)


def series(engine: StateSpaceEngine, y: Numbers, u: Numbers, method: str) -> Series:
    if engine.sizes.is_complex:
        raise TypeError(f"{method} is for real models; this one is complex")
    return real_series(engine, y, u)


def real_series(engine: Engine, y: Numbers, u: Numbers) -> Series:
    """Complex data and inputs come in their real form."""
    data = read(engine, y)
    u = used_inputs(engine, u, data, data.steps, is_likelihood=True)
    data = prepare(engine, data, u, Horizon(data.steps, data.steps))[1]
    return Series(data, input_table(engine, u, data.steps, data.lead, axes=data.axes)[0])


def prior_of(arguments: Arguments, n: int) -> Prior:
    is_stationary = isinstance(arguments["P0"], str) and arguments["P0"] == "stationary"
    return Prior(n * is_stationary, is_stationary and arguments["x0"] is None)


def tables_of(engine: StateSpaceEngine, arguments: Arguments) -> Tables:
    """Each is (steps, rows, columns), or has trajectories before that. Without inputs, B and D have no columns."""
    system, inputs = engine.whole, engine.inputs * (1 + engine.sizes.is_complex)
    form, n, m, prior = system.form, system.states, system.sensors, prior_of(arguments, system.states)
    B, D = (np.zeros((1, rows, inputs)) if a is None else a for a, rows in ((engine.B, n), (engine.D, m)))
    x0, P0 = np.zeros((1, n, 1)) if prior.centred else system.x0, np.zeros((1, n, n))
    P0 = P0 if prior.stationary else system.start.P
    marks = np.zeros((1, n, 1)) if system.diffuse is None else system.diffuse.sum(axis=-1, keepdims=True)
    given = (form.F, form.C, form.Q, form.D, form.W, B, D, x0, P0, system.c, system.d, marks)
    vague = vague_states(system)[None, :, None].astype(float)
    return dict(zip((*NAMES, MARKS, VAGUE), (*given, vague), strict=True))


def has_faded(found: Values, loglik: Values) -> Values:
    """Whether the kernel, which `found` this, has taken for hidden a diffuse state that `loglik` still sees."""
    return abs(found - loglik) > 1e-6 * (1 + abs(loglik))


def by_name(slots: Slots, results: np.ndarray, names: Sequence[str] = NAMES) -> Tables:
    """The gradient's tables, (trajectories, steps, rows, columns), from results that want all the slots of these."""
    found, first = {}, GRADIENT
    for name in names:
        at = slots.of[name]
        table, first = results[:, first : first + at.size].reshape(len(results), *at.shape), first + at.size
        found[name] = (table + table.mT) / 2 if name in COVARIANCES else table
    return found


class Gradient(Mapping[str, Values]):
    """By the name of an argument. Those that are not `found` come `later`, when one is first asked for."""

    def __init__(self, names: Sequence[str], found: dict[str, Values], later: Callable[[], dict[str, Values]]) -> None:
        self._names, self._found, self._later = names, found, later

    def __getitem__(self, name: str) -> Values:
        if name in self._names and name not in self._found:
            self._found |= self._later()
        return self._found[name]

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __repr__(self) -> str:
        return repr(dict(self))

    def __reduce__(self) -> tuple[type, tuple[dict[str, Values]]]:
        return dict, (dict(self),)


def loglik_gradient(
    model: Model, engine: StateSpaceEngine, arguments: Arguments, y: Numbers, u: Numbers
) -> tuple[Values, Gradient]:
    data, inputs = series(engine, y, u, "loglik_gradient")
    tables, prior = tables_of(engine, arguments), prior_of(arguments, engine.sizes.n)
    slots, lead = Slots(tables, data.steps), data.lead
    shared, own_slots, own = slots.row(tables)

    def results_for(names: list[str], table: np.ndarray, inputs: np.ndarray | None) -> np.ndarray:
        wanted = np.concatenate([slots.of[name].ravel() for name in names])
        sparsity = slots.sparsity_pattern(shared, own_slots, used_slots(shared, own_slots, own), wanted, prior)
        results = differentiate(sparsity, own, table, inputs, kernel_config(sparsity, *table.shape[:2]))
        if not np.isfinite(results).all():
            model.loglik(y, u=u)  # which tells what is wrong
            raise EstimationError("the gradient of the log-likelihood overflows float64: use other units")
        return results

    def shaped(names: list[str], results: np.ndarray) -> dict[str, Values]:
        found = by_name(slots, results, names).items()
        return {name: _presented(name, G, engine).reshape(lead + _shape(name, G, engine))[()] for name, G in found}

    absent = ("B", "D") * (not engine.inputs) + ("P0",) * bool(prior.stationary or tables[MARKS].any())
    names = [name for name in NAMES if name not in absent]
    # Some come only when they are asked for. For a sparse F, those by F and H cost n³ a step, and the rest only n².
    # Under a huge prior, those by F and the prior may lose digits that the rest keep.
    is_sparse = engine.whole.is_large and 4 * int(np.count_nonzero(tables["F"])) < tables["F"].size
    late = [name for name in names if name in ("F", "H") * is_sparse + ("F", "x0", "P0") * bool(tables[VAGUE].any())]
    early, kept = [name for name in names if name not in late], copy.deepcopy((data.table, inputs)) if late else ()
    results = results_for(early, data.table, inputs)

    def later() -> dict[str, Values]:
        more = results_for(late, *kept)
        if results[:, SHRINKAGE].min(initial=1.0) >= SHRUNK:
            _warn_of_lost_digits(more, f" by {', '.join(late)}")
        return shaped(late, more)

    logliks = _checked_logliks(results, lambda: model.loglik(y, u=u))
    return logliks.reshape(lead)[()], Gradient(names, shaped(early, results), later)


def _warn_of_lost_digits(results: np.ndarray, which: str = "") -> None:
    if (shrinkage := results[:, SHRINKAGE].min(initial=1.0)) < SHRUNK:
        digits = int(math.log10(max(shrinkage / EPSILON, 1)))
        warn(f"the gradient{which} has only about {digits} right digits: {OUTGROWN}")


def _checked_logliks(results: np.ndarray, checked: Callable[[], Values]) -> np.ndarray:
    """The log-likelihoods. Where the kernel has doubts they are the `checked` ones, and it says what it has lost."""
    has_digits = results[:, SHRINKAGE].min(initial=1.0) >= SHRUNK
    if has_digits and not results[:, [EXACT, HIDDEN]].any():
        return results[:, LOGLIK].copy()
    loglik = np.ravel(checked())
    _warn_of_lost_digits(results)
    if has_digits and (has_faded(results[:, LOGLIK], loglik) & (results[:, HIDDEN] > 0)).any():
        raise EstimationError(f"the gradient is lost, because {FADED}")
    return loglik


def _presented(name: str, table: np.ndarray, engine: StateSpaceEngine) -> np.ndarray:
    """With as many steps as the argument has. Nothing depends on those beyond the data."""
    steps = engine.parameters.steps.get(name, 1)
    spare = max(steps - table.shape[1], 0)
    return np.pad(table, ((0, 0), (0, spare), (0, 0), (0, 0))) if spare else table[:, :steps]


def _shape(name: str, table: np.ndarray, engine: StateSpaceEngine) -> tuple[int, ...]:
    steps, core = engine.parameters.steps.get(name), table.shape[2 : 3 if name in VECTORS else 4]
    is_number = engine.sizes.scalar and engine.sizes.m == 1 and math.prod(core) == 1
    return (*([] if steps is None else [steps]), *(() if is_number else core))
