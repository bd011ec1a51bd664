"""What a study is asked to measure, and one estimator's block as the tables that the scoring step reads."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from fastest.core.complexes import lower_cov
from fastest.kernels import measures as kernel
from fastest.kernels.steps import scoring
from fastest.kernels.steps.scoring import ELLIPSE, Scored, table_of
from fastest.study.output import Layout, Output, ReportedCovariance, has_invalid_variance, is_indefinite

MEASURES = ("nees", "coverage", "quantiles", "differences")  # any other name is an output to average
WIDEST = 32  # entries of a row; the covariance of a wider one is factored outside the step, whose graph grows as n³

Tables = dict[str, np.ndarray]


class MeasureOptions(NamedTuple):
    """The checked arguments `measure` and `components`."""

    measures: frozenset[str]
    parts: Mapping[str, tuple[int, ...]]

    @property
    def averaged(self) -> list[str]:
        return sorted(self.measures.difference(MEASURES))


class Block(NamedTuple):
    """What one estimator has returned for a block."""

    scored: Scored
    tables: Tables  # each (trajectories or 1, rows, size)
    invalid: np.ndarray | bool = False  # the trajectories whose covariance is already known to be impossible
    prepared: ReportedCovariance | None = None  # if the step does not sum its variances
    is_fit: bool = False
    collapsed: int = 0
    shared: tuple[str, ...] = ()  # the tables that serve all trajectories


def whiteners(P: np.ndarray) -> np.ndarray:
    """For each covariance the triangular T with eᵀ P⁻¹ e = |T e|²."""
    return kernel.whiteners(np.array(P, float, order="C").reshape(-1, *P.shape[-2:])).reshape(P.shape)


def _triangle(T: np.ndarray) -> np.ndarray:
    return T[..., *np.tril_indices(T.shape[-1])]


def _ellipses(reported: ReportedCovariance) -> np.ndarray:
    var, _, pseudo = reported
    own = 0.0 if pseudo is None else np.diagonal(pseudo, axis1=-2, axis2=-1)[..., None, None]
    T = whiteners(lower_cov(var[..., None, None], own))
    limits = ELLIPSE[np.count_nonzero(np.diagonal(T, axis1=-2, axis2=-1), axis=-1)]
    return np.concatenate([_triangle(T), np.stack(np.broadcast_arrays(limits, var), axis=-1)], axis=-1)


def _prepared(
    name: str, reported: ReportedCovariance, is_complex: bool, options: MeasureOptions
) -> Iterator[tuple[str, np.ndarray]]:
    if "nees" in options.measures:
        P, width = reported.real(is_complex), 1 + is_complex
        for part, chosen in {"": range(reported.var.shape[-1]), **options.parts}.items():
            columns = np.array([width * j + half for j in chosen for half in range(width)])
            yield table_of("whitener", name, part), _triangle(whiteners(P[..., columns[:, None], columns]))
    if "coverage" in options.measures:
        yield (table_of("ellipses", name), _ellipses(reported)) if is_complex else (table_of("cov", name), reported.var)


def block_of(
    name: str,
    layout: Layout,
    output: Output,
    truth: tuple[str, np.ndarray] | None,
    options: MeasureOptions,
    is_ours: bool,
) -> Block:
    """`truth` comes with the name of its table. Without one, the output holds errors."""
    count, reported, dtype = len(output.mean), output.reported, complex if layout.is_complex else float
    given = {table_of("estimate", name): output.mean} | dict([truth] if truth else [])
    tables: Tables = {key: np.require(a, dtype, ["C", "A"]).reshape(count, -1) for key, a in given.items()}
    checks = "nees" in options.measures and not is_ours  # only the NEES reads the correlations
    invalid: np.ndarray | bool = False
    shared: tuple[str, ...] = ()
    if reported is None:
        form = scoring.NONE
    elif reported.is_shared or layout.is_complex or output.is_fit or layout.grid[1] > WIDEST:
        form = scoring.PREPARED
        if not output.is_fit:
            invalid = has_invalid_variance(reported, *tables.values())
            invalid = invalid | is_indefinite(reported, layout.is_complex) if checks else invalid
        tables |= (prepared := dict(_prepared(name, reported, layout.is_complex, options)))
        shared = tuple(prepared) if reported.is_shared else ()
    elif "nees" in options.measures and reported.cov is not None:
        form, tables[table_of("cov", name)] = scoring.FULL, reported.cov.real
    else:
        form, tables[table_of("cov", name)] = scoring.VARIANCES, reported.var
    tables |= {table_of("output", name, key): values for key, values in output.others.items()}
    for key, a in tables.items():
        tables[key] = np.ascontiguousarray(a, np.result_type(a, float)).view(float).reshape(len(a), layout.grid[0], -1)
    averages = tuple((key, tables[table_of("output", name, key)].shape[2]) for key in output.others)
    scored = Scored(name, layout.is_complex, truth[0] if truth else "", form, checks and form == scoring.FULL, averages)
    reported = reported if form == scoring.PREPARED else None
    return Block(scored, tables, invalid, reported, output.is_fit, output.collapsed, shared)
