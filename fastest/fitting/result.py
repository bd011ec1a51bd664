"""What a fit returns."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from fastest.core.arguments import Values
from fastest.core.pickles import Contents, stored

Fitted: TypeAlias = Any  # whatever `build` returns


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

    def _stored(self) -> Contents:
        check = getattr(self.model, "_check_forecast", None)
        return self._asdict() | {"names": self._names} | ({"check_forecast": check} if check else {})

    @classmethod
    def _restored(cls, version: int, contents: Contents) -> "Fit":
        if "check_forecast" in contents:
            contents["model"]._check_forecast = contents["check_forecast"]
        return named(cls(*[contents[field] for field in cls._fields]), contents.get("names", ()))

    def __repr__(self) -> str:
        params, stderr = np.asarray(self.params), np.asarray(self.stderr)
        names = self._names or [f"params[{i}]" for i in range(params.shape[-1])]
        if params.ndim > 1:
            return _summary(names, params, stderr, self.loglik, np.asarray(self.converged))
        missing = "at a bound" if self.converged else ""
        rows = [
            (name, f"{value:.6g}", missing if np.isnan(error) else f"{error:.3g}")
            for name, value, error in zip(names, params, stderr, strict=True)
        ]
        verdict = "converged" if self.converged else "NOT converged"
        return f"{_table([('', 'estimate', 'stderr'), *rows])}\nlog-likelihood {self.loglik:.4f}, {verdict}"


def named(fit: Fit, names: Sequence[str]) -> Fit:
    fit._names = tuple(names)
    return fit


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
