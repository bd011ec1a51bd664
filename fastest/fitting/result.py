"""What a fit returns."""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from fastest.core.arguments import Values, integer
from fastest.core.panel_index import PanelIndex, numbered
from fastest.core.pickles import Contents, stored
from fastest.core.relabel import of_series
from fastest.fitting.criteria import criteria

Fitted: TypeAlias = Any  # whatever `build` returns
NOTES = {"check_forecast", "unfitted"}  # what a fit may leave on its model


class FitFields(NamedTuple):
    params: np.ndarray
    stderr: np.ndarray
    model: Fitted
    loglik: Values
    converged: Values


@stored("fit")
class Fit(FitFields):
    """`stderr` is `inf` for a parameter that the data do not determine, and NaN at a bound or without convergence."""

    _names: tuple[str, ...] = ()
    _free = 0  # the parameters that bounds do not fix
    _nobs: Values | Callable[[], Values] = None  # counted when it is first asked for
    _index: PanelIndex | None = None

    def _stored(self) -> Contents:
        notes = {name: note for name in NOTES if (note := getattr(self.model, f"_{name}", None)) is not None}
        about = {"names": self._names, "free": self._free, "index": self._index}
        about["nobs"] = None if self._nobs is None else self.nobs
        return self._asdict() | about | notes

    @classmethod
    def _restored(cls, version: int, contents: Contents) -> "Fit":
        for name in contents.keys() & NOTES:
            setattr(contents["model"], f"_{name}", contents[name])
        about = {name: contents[name] for name in ("names", "free", "nobs", "index") if name in contents}
        return described(cls(*[contents[field] for field in cls._fields]), **about)

    @property
    def nobs(self) -> Values:
        """The observed numbers, less those that a diffuse start uses up."""
        if self._nobs is None:
            raise ValueError("this fit was stored without its number of observations: fit it again")
        if callable(self._nobs):
            self._nobs = self._nobs()
        return self._nobs

    @property
    def aic(self) -> Values:
        """2 k - 2 loglik, for k free parameters. Only fits with the same diffuse states can be compared."""
        return criteria(self.loglik, self.nobs, self._free).aic

    @property
    def aicc(self) -> Values:
        """`aic` + 2 k (k + 1) / (nobs - k - 1), which is infinite for a series that is too short."""
        return criteria(self.loglik, self.nobs, self._free).aicc

    @property
    def bic(self) -> Values:
        """k log(nobs) - 2 loglik."""
        return criteria(self.loglik, self.nobs, self._free).bic

    @property
    def _labels(self) -> Sequence[str]:
        return self._names or [f"params[{i}]" for i in range(np.shape(self.params)[-1])]

    def of(self, i: int | None = None, *, id: Hashable = None) -> "Fit":
        """From a fit of `each` series, that of one: by its position, or by its id."""
        if np.ndim(self.params) < 2:
            raise TypeError("of is for a fit with each=True; this one has a single model")
        i = series_position(self._index, len(self.params), i, id)
        model = self.model[i] if type(self.model) is tuple else of_series(self.model, i)
        one = Fit(self.params[i].copy(), self.stderr[i].copy(), model, float(self.loglik[i]), bool(self.converged[i]))
        return described(one, self._names, self._free, None if self._nobs is None else int(self.nobs[i]))

    def to_frame(self) -> Any:
        """A row for each series, or else one: the id, the parameters and their `stderr`, the criteria, `converged`."""
        params, stderr = np.atleast_2d(self.params, self.stderr)
        values = dict(zip(self._labels, params.T, strict=True))
        values |= {f"stderr-{name}": errors for name, errors in zip(self._labels, stderr.T, strict=True)}
        for name in ("loglik", "nobs", "aic", "aicc", "bic", "converged"):
            values[name] = np.atleast_1d(getattr(self, name))
        index = self._index or numbered(np.zeros(len(params), int))
        index = index if np.ndim(self.params) > 1 else dataclasses.replace(index, id=None)
        return index.table(np.arange(len(params)), {}, values)

    def __repr__(self) -> str:
        params, stderr = np.asarray(self.params), np.asarray(self.stderr)
        names = self._labels
        if params.ndim > 1:
            return _summary(names, params, stderr, self.loglik, np.asarray(self.converged))
        missing = "at a bound" if self.converged else ""
        rows = [
            (name, f"{value:.6g}", missing if np.isnan(error) else f"{error:.3g}")
            for name, value, error in zip(names, params, stderr, strict=True)
        ]
        verdict = "converged" if self.converged else "NOT converged"
        return f"{_table([('', 'estimate', 'stderr'), *rows])}\nlog-likelihood {self.loglik:.4f}, {verdict}"


def described(
    fit: Fit, names: Sequence[str] = (), free: int = 0, nobs: Values = None, index: PanelIndex | None = None
) -> Fit:
    fit._names, fit._free, fit._nobs, fit._index = tuple(names), free, nobs, index
    return fit


def series_position(index: PanelIndex | None, count: int, i: int | None, id: Hashable) -> int:
    """The arguments of `of`."""
    if (i is None) == (id is None):
        raise TypeError("of needs either a position or id=")
    if i is None:
        return (index or numbered(np.zeros(count, int))).position(id)
    if isinstance(i, str):
        raise TypeError(f"of takes a position; for an id, write of(id={i!r})")
    return integer("i", i, least=-count, most=count - 1) % count


def _table(rows: list[tuple[str, ...]]) -> str:
    first, *widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join([name.ljust(first), *map(str.rjust, cells, widths)]).rstrip() for name, *cells in rows)


def _summary(names: Sequence[str], params: np.ndarray, stderr: np.ndarray, loglik: Values, good: np.ndarray) -> str:
    """Of the series that converged."""
    title = f"{len(params):,} series, {good.sum():,} converged"
    if not good.any():
        return title
    rows: list[tuple[str, ...]] = [("", "5%", "median", "95%", "median stderr", "at a bound")]
    for name, values, errors in zip(names, params[good].T, stderr[good].T, strict=True):
        inside = errors[~np.isnan(errors)]
        spread = [f"{value:.4g}" for value in np.quantile(values, [0.05, 0.5, 0.95])]
        rows.append(
            (name, *spread, f"{np.median(inside):.3g}" if len(inside) else "", f"{len(errors) - len(inside):,}")
        )
    return f"{title}\n{_table(rows)}\nmedian log-likelihood {np.median(np.asarray(loglik)[good]):.4f}"
