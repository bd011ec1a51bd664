"""Expectation–maximisation, from the sums that the gradient's pass makes."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastest.core import memory
from fastest.core.arguments import Numbers, Values, flag, integer, number, numbers
from fastest.core.errors import EstimationError, failures_are_counted, is_muted, setting, warn
from fastest.core.immutable import arguments_of
from fastest.core.model import engine_of
from fastest.core.pickles import stored
from fastest.core.ragged import of_one_length
from fastest.core.varying import Varying
from fastest.fitting.em_check import highest_nearby
from fastest.fitting.labelled import match_labels
from fastest.fitting.learnable import free_entries, requested
from fastest.fitting.progress import counting
from fastest.fitting.regressions import OBSERVATION, PRIOR, TRANSITION, maximise_regression
from fastest.kernels.base import threads
from fastest.kernels.base.path import select
from fastest.kernels.gradient.likelihood import EXACT, FREEDOM, HIDDEN, LOGLIK
from fastest.statespace.differentiator import differentiate, kernel_config
from fastest.statespace.engine import StateSpaceEngine
from fastest.statespace.gradient import FADED, VECTORS, Series, by_name, has_faded, prior_of, series, tables_of
from fastest.statespace.model import StateSpace
from fastest.statespace.slots import MARKS, Prior, Slots, Tables, used_slots

BLOCK = 256  # series
TYPICAL = 100  # iterations
ROUNDING = 1e-9  # of a log-likelihood, for each observed entry
# A maximum is reached if Newton's method gains less than this, or than the second figure for each observed entry.
SHORTFALL, SHORTFALL_PER_ENTRY = 0.01, 1e-6


@stored("em")
class Learned(NamedTuple):
    """`history[..., i]` is the log-likelihood after i iterations."""

    model: StateSpace
    loglik: Values
    history: np.ndarray
    converged: Values

    def __repr__(self) -> str:
        if self.history.ndim > 1:
            verdict = f"{len(self.history):,} series, {np.sum(self.converged):,} converged"
        else:
            verdict = f"log-likelihood {self.loglik:.4f}, {'converged' if self.converged else 'NOT converged'}"
        return f"{self.model!r}\n{verdict} after {self.history.shape[-1] - 1:,} iterations"


def _with_trajectory_axis(table: np.ndarray) -> np.ndarray:
    return table if table.ndim > 3 else table[None]


class EMSteps:
    """The E step and the M step. Tables have an axis of trajectories, of length 1 if they are shared."""

    def __init__(self, tables: Tables, free: Tables, prior: Prior, data: Series, each: bool, sweeps: int) -> None:
        self.free, self.axes, (count, steps) = free, (1,) if each else (0, 1), data.data.table.shape[:2]
        self.fixed = {name: table for name, table in tables.items() if name not in free}
        self._slots = slots = Slots(tables, steps)
        self._own = [name for name, table in tables.items() if name in free or len(table) > 1]
        shared, own_slots, own = slots.row(
            {name: table[:1] if name in self._own else table[0] for name, table in tables.items()}
        )
        used = used_slots(shared, own_slots, own)
        for name in self._own:
            used[slots.of[name]] = slots.over_steps(name, tables[name]).any(axis=0) | free.get(name, False)
        self._bins = max(2, len(slots.of["Q"]), len(slots.of["R"]))
        self.sparsity = slots.sparsity_pattern(shared, own_slots, used, np.arange(1, slots.count), prior, self._bins)
        self.config = kernel_config(self.sparsity, count, steps, sweeps)

    @property
    def each(self) -> bool:
        return self.axes == (1,)

    def totals(self, a: np.ndarray) -> np.ndarray:
        """A row for each model, from one for each trajectory."""
        return a if self.each else a.sum(axis=0, keepdims=True)

    def gradient(self, results: np.ndarray) -> Tables:
        return by_name(self._slots, results)

    def expect(self, tables: Tables, y: np.ndarray, u: np.ndarray | None) -> np.ndarray:
        count = max(len(tables[name]) for name in self._own)
        parts = [self._slots.over_steps(name, tables[name]).reshape(len(tables[name]), -1) for name in self._own]
        own = np.hstack([part if len(part) == count else part.repeat(count, axis=0) for part in parts])
        return differentiate(self.sparsity, own, y, u, self.config)

    def maximise(self, tables: Tables, results: np.ndarray, steps: int) -> Tables:
        size, gradient = self.sparsity.size, self.gradient(results)
        q = size.n + size.inputs + 1
        X = results[:, -self._bins * q * q :].reshape(len(results), self._bins, q, q)
        X = X + np.tril(X, -1).mT
        found = {name: tables[name] for name in self.free}
        for regression, moments in ((TRANSITION, X[:, :-1]), (OBSERVATION, X), (PRIOR, np.ones((len(X), 1, 1, 1)))):
            if not self.free.keys().isdisjoint([*regression.coefficients, regression.noise]):
                found |= (
                    {}
                    if regression is TRANSITION and steps < 2
                    else maximise_regression(regression, tables, self.free, gradient, moments, self.axes)
                )
        return found


class Run(NamedTuple):
    """A row for each model."""

    learned: Tables
    history: np.ndarray
    converged: np.ndarray
    has_data: np.ndarray
    has_hidden_state: bool  # whether some data leave a diffuse state unknown


def _rows(tables: Tables, rows: np.ndarray | slice) -> Tables:
    return {name: table[rows] if len(table) > 1 else table for name, table in tables.items()}


def _highest_nearby(em_steps: EMSteps, tables: Tables, y: np.ndarray, u: np.ndarray | None) -> np.ndarray:
    """For the models in these tables, of which the free ones have a row for each."""

    def differentiate(rows: np.ndarray, free: Tables) -> tuple[np.ndarray, Tables]:
        data = (y[rows], select(u, rows)) if em_steps.each else (y, u)
        results = em_steps.totals(em_steps.expect((_rows(tables, rows) if em_steps.each else tables) | free, *data))
        is_sound = results[:, EXACT] == first[rows, EXACT]
        return np.where(is_sound, results[:, LOGLIK], np.nan), em_steps.gradient(results)

    first = em_steps.totals(results := em_steps.expect(tables, y, u))
    following, free = em_steps.maximise(tables, results, y.shape[1]), {name: tables[name] for name in em_steps.free}
    return highest_nearby(differentiate, free, following, em_steps.gradient(first), em_steps.free)


@np.errstate(all="ignore")
def _iterate(
    em_steps: EMSteps,
    start: Tables,
    y: np.ndarray,
    u: np.ndarray | None,
    limits: tuple[int, float],
    tick: Callable[[int], None],
) -> Run:
    """An iteration that rounding or a collapse would make worse is not taken, and is that model's last."""
    (iterations, tolerance), totals, all_y, all_u = limits, em_steps.totals, y, u
    entries, results = totals((y == y).sum(axis=(1, 2, 3))), em_steps.expect(start, y, u)
    learned = {
        name: np.broadcast_to(start[name], (len(entries), *start[name].shape[1:])).copy() for name in em_steps.free
    }
    first, converged = totals(results), np.zeros(len(entries), bool)
    history, going = [first[:, LOGLIK].copy()], np.isfinite(first).all(axis=1) & (first[:, FREEDOM] > 0)
    active, tables = np.arange(len(entries)), start | learned
    while len(history) <= iterations and going.any():
        if not going.all():
            active, tables, results, y, u = (
                active[going],
                _rows(tables, going),
                results[going],
                y[going],
                select(u, going),
            )
        tables = tables | em_steps.maximise(tables, results, y.shape[1])
        now = totals(results := em_steps.expect(tables, y, u))
        # Where an observation loses its variance, or a diffuse state its sensors, the likelihood jumps.
        is_sound = np.isfinite(now).all(axis=1) & (now[:, EXACT] == first[active, EXACT])
        is_sound &= now[:, HIDDEN] <= first[active, HIDDEN]
        gain = (now[:, LOGLIK] - history[-1][active]) / entries[active]
        taken = is_sound & (gain >= 0)
        history.append(history[-1].copy())
        history[-1][active[taken]] = now[taken, LOGLIK]
        for name, table in learned.items():
            table[active[taken]] = tables[name][taken]
        converged[active] = is_sound & (gain > -ROUNDING) & (abs(gain) < tolerance)
        going = taken & ~converged[active]
        tick(1)
    if len(ended := np.flatnonzero(converged)):
        data = (all_y[ended], select(all_u, ended)) if em_steps.each else (all_y, all_u)
        highest = _highest_nearby(em_steps, _rows(start | learned, ended if em_steps.each else slice(None)), *data)
        converged[ended] = highest - history[-1][ended] < np.maximum(SHORTFALL, SHORTFALL_PER_ENTRY * entries[ended])
    has_data = first[:, FREEDOM] > 0
    return Run(learned, np.transpose(history), converged, has_data, bool(first[has_data, HIDDEN].any()))


def _each(
    tables: Tables, free: Tables, prior: Prior, data: Series, lengths: np.ndarray, limits: tuple[int, float]
) -> tuple[np.ndarray, list[Run]]:
    """The runs of blocks of series, and where each series is among their rows. Padding would slow EM, so it is cut."""
    groups, sweeps = of_one_length(lengths), min(limits[0], TYPICAL)

    def runs(rows: np.ndarray, add: Callable[[int], None]) -> list[Run]:
        chosen, steps = slice(None) if len(groups) == 1 else rows, lengths[rows[0]]
        (y, u), own = data.some(chosen), _rows(tables, chosen)
        u = None if u is None else np.ascontiguousarray(u[..., :steps, :, :])
        group = Series(data.data._replace(table=y[:, :steps]), u)
        em_steps = EMSteps(own, free, prior, group, True, sweeps)

        def run(block: slice) -> Run:
            finished = _iterate(em_steps, _rows(own, block), *group.some(block), limits, lambda _: None)
            add(block.stop - block.start)
            return finished

        cost = len(rows) * sweeps * em_steps.config.nanoseconds
        return threads.spread(run, len(rows), cost, width=em_steps.config.width, most=BLOCK)

    with counting(len(lengths), "series") as add:
        return np.argsort(np.concatenate(groups)), [run for rows in groups for run in runs(rows, add)]


def _argument(name: str, table: np.ndarray, model: StateSpace, marks: np.ndarray, each: bool) -> Numbers:
    """A learned table, in the shape that the model was given, if that holds it."""
    given, values = arguments_of(model)[name], table[:, 0]
    if name == "P0":
        values = np.where(marks[:, 0] * np.eye(values.shape[-1]), np.inf, values)
    shape = np.shape(given)[isinstance(given, Varying) :]
    if np.prod(shape) != values[0].size or (given is None and not engine_of(model).sizes.scalar):
        shape = values.shape[1 : 2 if name in VECTORS else 3]
    return Varying(values.reshape(-1, *shape), True, False) if each else values.reshape(shape)


def _require_own_likelihood(model: StateSpace, data: Series, history: np.ndarray, converged: np.ndarray) -> None:
    """A diffuse likelihood grows without bound as F and H hide a state, until rounding decides whether it is hidden.

    One model that has come to that is refused. One of a fleet has not converged, and ends on its true likelihood.
    """
    y = np.where(np.isinf(data.data.table), np.nan, data.data.table)[..., 0]
    with setting(is_muted, True):
        own = np.asarray(model.loglik(y, u=None if data.u is None else data.u[..., 0]))
    own = own.sum(keepdims=True) if len(history) == 1 else own
    if (differs := has_faded(history[:, -1], own) & np.isfinite(history[:, -1])).all():
        raise EstimationError(
            "the likelihood has no maximum: it grows without bound as F and H hide a diffuse state from y. "
            "Give a finite P0, or fix more of their entries"
        )
    converged[differs], history[differs, -1] = False, own[differs]


def _with_inputs(model: StateSpace, learn: dict[str, Numbers], u: Numbers) -> StateSpace:
    """A B or a D that is to be learned may start from nothing."""
    engine, names = engine_of(model), learn.keys() & {"B", "D"}
    if engine.inputs or not names:
        return model
    if u is None:
        raise TypeError(f"u is needed to learn {min(names)}")
    shape, rows = numbers("u", u).shape, {"B": engine.sizes.n, "D": engine.sizes.m}
    return model.replace(**{name: np.zeros((rows[name], max(shape[-1], 1) if len(shape) > 1 else 1)) for name in names})


def em(
    model: StateSpace,
    y: Numbers,
    learn: Numbers,
    *,
    u: Numbers = None,
    iterations: int = 1000,
    tolerance: float = 1e-8,
    each: bool = False,
) -> Learned:
    """Raise the likelihood of a real `StateSpace` by EM: one model for all trajectories, or one for `each`.

    `learn` lists the arguments that may change, or maps them to True, "diagonal", or a mask of their free entries.
    It stops when an iteration gains less than `tolerance` for each observed entry. The result has the `model`, its
    `loglik`, the `history` of that from the start on, and `converged`, which says that its gradient and curvature
    there show a maximum. If they do not, there is a warning.

    >>> noise = fe.StateSpace(F=0.0, H=0.0, Q=0.0, R=1.0, P0=0.0)
    >>> learned = fe.em(noise, [1.0, 5.0], ["R", "obs_offset"]).model
    >>> learned.obs_offset, learned.R
    (3.0, 4.0)
    """
    if not isinstance(model, StateSpace):
        raise TypeError(f"model must be a StateSpace; got {type(model).__name__}")
    learn, each, iterations = requested(learn), flag("each", each), integer("iterations", iterations)
    if (tolerance := number("tolerance", tolerance)) < 0:
        raise ValueError(f"tolerance must not be negative; got {tolerance}")
    labels = match_labels(model, y, u, adds_inputs=not engine_of(model).inputs and bool(learn.keys() & {"B", "D"}))
    model, y, u = _with_inputs(labels.model, learn, labels.u), labels.plain(y, each), labels.u
    engine, arguments = engine_of(model), arguments_of(model)
    assert isinstance(engine, StateSpaceEngine)
    data, prior = series(engine, y, u, "em"), prior_of(arguments, engine.sizes.n)
    count = len(data.data.table)
    if not count or (each and len(data.data.lead) != 1):
        needs = "one leading axis, of at least one series, with each=True" if each else "at least one series"
        raise ValueError(f"y must have {needs}; got shape {data.data.given.shape}")
    memory.require(
        8 * (iterations + 1) * (count if each else 1) * (not tolerance), "the history", "use fewer iterations"
    )
    tables = {name: _with_trajectory_axis(table) for name, table in tables_of(engine, arguments).items()}
    if not (free := free_entries(learn, tables, prior, set(engine.parameters.steps), each)):
        raise ValueError("learn must leave at least one entry free")
    limits = iterations, tolerance
    if each:
        lengths = np.full(count, data.data.steps) if labels.panel is None else labels.panel.lengths.clip(1)
        order, parts = _each(tables, free, prior, data, lengths, limits)
    else:
        with counting(iterations, "iterations") as add:
            em_steps = EMSteps(tables, free, prior, data, False, min(iterations, TYPICAL))
            order, parts = np.arange(1), [_iterate(em_steps, tables, data.data.table, data.u, limits, add)]
    length = max(part.history.shape[1] for part in parts) if tolerance else iterations + 1
    history = np.vstack([part.history.take(np.arange(length), axis=1, mode="clip") for part in parts])[order]
    if not np.isfinite(history).all(axis=1).any():
        model.loglik(y, u=u)  # which tells what is wrong
        raise EstimationError("the log-likelihood of model overflows float64: use other units")
    if any(part.has_hidden_state for part in parts) and has_faded(history[:, 0].sum(), np.sum(model.loglik(y, u=u))):
        raise EstimationError(f"EM cannot begin, because {FADED}")
    converged = np.concatenate([part.converged for part in parts])[order]
    learned = {name: np.concatenate([part.learned[name] for part in parts])[order] for name in free}
    model = model.replace(
        **{name: _argument(name, table, model, tables[MARKS], each) for name, table in learned.items()}
    )
    if free.keys() & {"F", "H"} and tables[MARKS].any():
        _require_own_likelihood(model, data, history, converged)
    has_data = np.concatenate([part.has_data for part in parts])[order]
    aims_at_maximum = tolerance > 0 and iterations > 1  # and not at so many steps
    if aims_at_maximum and (short := has_data & ~converged).any() and not failures_are_counted.get():
        which = f" for {short.sum():,} of {count:,} series, first among them number {short.argmax()}" if each else ""
        warn(f"EM has stopped short of a maximum{which}: raise iterations, lower tolerance, or use fit")
    if each:
        return Learned(labels.labelled(model), history[:, -1].copy(), history, converged)
    return Learned(model, float(history[0, -1]), history[0], bool(converged[0]))
