"""The objective of a `build` that returns a real `StateSpace`: its traced program, then the filter's gradient."""

import functools
from typing import NamedTuple

import numpy as np

from fastest.fitting.family import Family
from fastest.fitting.gradient_search import EVALUATIONS
from fastest.fitting.objective import Cost, Report
from fastest.fitting.traced_model import TracedModel
from fastest.kernels.base.path import select
from fastest.kernels.fitting.build import chain_rule, evaluate_build
from fastest.kernels.gradient.likelihood import HIDDEN, LOGLIK, SHRINKAGE
from fastest.statespace.differentiator import Differentiator, KernelConfig, differentiate, kernel_config
from fastest.statespace.gradient import SHRUNK


class Subset(NamedTuple):
    """Some series of a fleet, with a model whose log-likelihood on the tables y and u is theirs, less a `constant`."""

    traced: TracedModel
    rows: np.ndarray  # their numbers in the fleet
    y: np.ndarray
    u: np.ndarray | None
    constant: float = 0.0
    family: Family | None = None  # whose model `traced` is


def fleet_cost(traced: TracedModel, y: np.ndarray) -> tuple[KernelConfig, Cost]:
    """How the kernel will run in the fits of the table y, and what each then costs."""
    count, steps, sensors, _ = y.shape
    config = kernel_config(traced.sparsity, count, steps, EVALUATIONS)
    floats = steps * (sensors + traced.engine.inputs) + traced.results * (traced.size + 1) + traced.own.shape[1]
    return config, Cost(config.nanoseconds, floats, config.width)


class StateSpaceObjective:
    """An `Objective` with a series for each of the subset's."""

    def __init__(self, subset: Subset, config: KernelConfig) -> None:
        self.subset, self.traced, self.config = subset, subset.traced, config

    @functools.cached_property
    def _differentiator(self) -> Differentiator:
        return Differentiator(self.traced.sparsity, self.subset.y.shape[1], self.config)

    def choose(self, series: np.ndarray) -> None:
        traced, dependent = self.traced, len(self.traced.program.sources)
        self._data = self.subset.y[series], select(self.subset.u, series)
        self._own = np.empty((len(series), dependent + traced.own.shape[1]))
        self._own[:, dependent:] = traced.own[self.subset.rows[series]] if len(traced.own) > 1 else traced.own

    def _differentiate(self) -> np.ndarray:
        """The gradient kernel's results for the models in `_own`."""
        return self._differentiator(self._own, *self._data)

    def _evaluate(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The results of the program, beside their derivatives, and those of the gradient kernel."""
        entries = np.empty((len(x), self.traced.results, 1 + x.shape[1]))
        evaluate_build(self.traced.program, x, entries, self._own)
        return entries, self._differentiate()

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (entries, results), f, g = self._evaluate(x), np.empty(len(x)), np.empty(x.shape)
        chain_rule(self.traced.program.sources, entries, self._own, results, f, g)
        return f, g

    def report(self, x: np.ndarray) -> Report:
        entries, results = self._evaluate(x)
        params, loglik = entries[:, -self.traced.size :], results[:, LOGLIK] + self.subset.constant
        return Report(params[..., 0], params[..., 1:], loglik, results[:, SHRINKAGE] >= SHRUNK, results[:, HIDDEN] > 0)


class PooledObjective(StateSpaceObjective):
    """An `Objective` with one series: the sum over the subset's."""

    def _differentiate(self) -> np.ndarray:
        traced, dependent, sums = self.traced, len(self.traced.program.sources), []
        own = np.empty((len(traced.own), self._own.shape[1]))
        own[:, dependent:] = traced.own
        for point in self._own[:, :dependent]:
            own[:, :dependent] = point
            rows = differentiate(traced.sparsity, own, self.subset.y, self.subset.u, self.config)
            sums.append(rows.sum(axis=0))
            sums[-1][SHRINKAGE] = rows[:, SHRINKAGE].min()
        return np.array(sums)


def pooled_objective(subset: Subset, starts: int) -> StateSpaceObjective:
    """The searches of a single series share the lanes."""
    count, steps = subset.y.shape[:2]
    config = kernel_config(subset.traced.sparsity, starts if count == 1 else count, steps, EVALUATIONS // starts)
    return (StateSpaceObjective if len(subset.y) == 1 else PooledObjective)(subset, config)
