"""The gradient of a state-space model's log-likelihood by all its arguments."""

import math
from typing import NamedTuple

import numpy as np

from fastest.core.arguments import Arguments, Numbers, Values
from fastest.core.data import Data
from fastest.core.errors import EstimationError, warn
from fastest.core.inputs import input_table
from fastest.core.model import Model, prepare, read
from fastest.core.requests import Horizon
from fastest.kernels.base.matrix import EPSILON
from fastest.kernels.base.path import select
from fastest.kernels.gradient.sweep import EXACT, GRADIENT, HIDDEN, LOGLIK, SHRINKAGE
from fastest.statespace.engine import StateSpaceEngine
from fastest.statespace.prior import split_infinite
from fastest.statespace.slots import COVARIANCES, MARKS, NAMES, Prior, Slots, Tables, is_wide, swept, used_slots

SHRUNK = 1e-10  # a variance that is this share of an earlier one has inherited too much of its rounding
FADED = "a diffuse state dies away before y shows it: drop the leading gaps, or give that state a finite P0"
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
    data = read(engine, y)
    data = prepare(engine, data, u, Horizon(data.steps, data.steps))[1]
    return Series(data, input_table(engine, u, data.steps, data.lead)[0])


def prior_of(arguments: Arguments, n: int) -> Prior:
    is_stationary = isinstance(arguments["P0"], str) and arguments["P0"] == "stationary"
    return Prior(n * is_stationary, is_stationary and arguments["x0"] is None)


def tables_of(engine: StateSpaceEngine, arguments: Arguments) -> Tables:
    """Each is (steps, rows, columns), or has trajectories before that. Without inputs, B and D have no columns."""
    system, n, m = engine.whole, engine.sizes.n, engine.sizes.m
    form, prior = system.form, prior_of(arguments, n)
    B, D = (np.zeros((1, rows, engine.inputs)) if a is None else a for a, rows in ((engine.B, n), (engine.D, m)))
    x0, P0 = np.zeros((1, n, 1)) if prior.centred else system.x0, np.zeros((1, n, n))
    marks = None
    if not prior.stationary:
        P0, marks = system.start.P, split_infinite(arguments["P0"], n)[1]
    marks = np.zeros((1, n, 1)) if marks is None else marks[..., None].astype(float)
    given = (form.F, form.C, form.Q, form.D, form.W, B, D, x0, P0, system.c, system.d, marks)
    return dict(zip((*NAMES, MARKS), given, strict=True))


def has_faded(found: Values, loglik: Values) -> Values:
    """Whether the kernel, which `found` this, has taken for hidden a diffuse state that `loglik` still sees."""
    return abs(found - loglik) > 1e-6 * (1 + abs(loglik))


def by_name(slots: Slots, results: np.ndarray) -> Tables:
    """The gradient's tables, (trajectories, steps, rows, columns), from results that want every slot."""
    found = {}
    for name in NAMES:
        at = slots.of[name]
        first = GRADIENT + at.flat[0] if at.size else 0
        table = results[:, first : first + at.size].reshape(len(results), *at.shape)
        found[name] = (table + table.mT) / 2 if name in COVARIANCES else table
    return found


def loglik_gradient(
    model: Model, engine: StateSpaceEngine, arguments: Arguments, y: Numbers, u: Numbers
) -> tuple[Values, dict[str, Values]]:
    data, inputs = series(engine, y, u, "loglik_gradient")
    tables, prior = tables_of(engine, arguments), prior_of(arguments, engine.sizes.n)
    slots = Slots(tables, data.steps)
    shared, own_slots, own = slots.row(tables)
    wiring = slots.wire(shared, own_slots, used_slots(shared, own_slots, own), np.arange(slots.count), prior)
    results = swept(wiring, own, data.table, inputs, is_wide(wiring, len(data.table), data.steps))
    loglik, shrinkage = results[:, LOGLIK].reshape(data.lead), results[:, SHRINKAGE].min(initial=1.0)
    is_finite = np.isfinite(results).all()
    if not is_finite or shrinkage < SHRUNK or results[:, [EXACT, HIDDEN]].any():
        loglik = np.asarray(model.loglik(y, u=u))  # which takes more care, and tells what is wrong
        if not is_finite:
            raise EstimationError("the gradient of the log-likelihood overflows float64: use other units")
        if shrinkage < SHRUNK:
            digits = int(math.log10(max(shrinkage / EPSILON, 1)))
            warn(f'the gradient has only about {digits} right digits: in place of a huge P0, use P0="diffuse"')
        elif (has_faded(results[:, LOGLIK], loglik.ravel()) & (results[:, HIDDEN] > 0)).any():
            raise EstimationError(f"the gradient is lost, because {FADED}")
    absent = ("B", "D") * (not engine.inputs) + ("P0",) * bool(prior.stationary or tables[MARKS].any())
    gradient = {}
    for name, table in by_name(slots, results).items():
        if name not in absent:
            gradient[name] = _presented(name, table, engine).reshape(data.lead + _shape(name, table, engine))[()]
    return loglik.copy()[()], gradient


def _presented(name: str, table: np.ndarray, engine: StateSpaceEngine) -> np.ndarray:
    """With as many steps as the argument has. Nothing depends on those beyond the data."""
    steps = engine.parameters.steps.get(name, 1)
    spare = max(steps - table.shape[1], 0)
    return np.pad(table, ((0, 0), (0, spare), (0, 0), (0, 0))) if spare else table[:, :steps]


def _shape(name: str, table: np.ndarray, engine: StateSpaceEngine) -> tuple[int, ...]:
    steps, core = engine.parameters.steps.get(name), table.shape[2 : 3 if name in VECTORS else 4]
    is_number = engine.sizes.scalar and engine.sizes.m == 1 and math.prod(core) == 1
    return (*([] if steps is None else [steps]), *(() if is_number else core))
