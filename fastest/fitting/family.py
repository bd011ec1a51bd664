"""A `build` that knows its parameters."""

import functools
from typing import NamedTuple

import numpy as np

from fastest.core.arguments import Numbers, finite, position, real
from fastest.core.model import Model, engine_of
from fastest.core.panel import Panel
from fastest.core.varying import is_symbolic
from fastest.fitting.collinear import Response, drop_collinear_inputs
from fastest.fitting.objective import Objective
from fastest.fitting.region import Polynomial, Region, to_partial
from fastest.fitting.traced_model import TracedModel
from fastest.statespace.gradient import series
from fastest.statespace.model import StateSpace
from fastest.tracing.tape import Untraceable
from fastest.tracing.tracers import Traced

MOST_STATES, MOST_INPUTS = 2500, 1000


class Reduction(NamedTuple):
    """For the series in the mask `applies`, a smaller family has on y and u the same likelihood, but for a constant."""

    family: "Family"
    applies: np.ndarray
    y: np.ndarray
    u: np.ndarray | None
    constant: float


class Family:
    """Call it with a vector of parameters, in the order of `names`, for a model."""

    names: tuple[str, ...]
    inputs: int
    _variances: int  # the last parameters
    _polynomials: tuple[Polynomial, ...] = ()

    @property
    def _differences(self) -> list[int]:
        """The lags of differences that remove just what the diffuse states explain, if there are any such."""
        raise NotImplementedError

    @property
    def _needs_positive(self) -> bool:
        return False

    @property
    def _diffuse(self) -> int:
        """The number of states that start diffuse."""
        return int(_diffuse_states(self(typical(self))).sum())

    def _region(self, low: tuple[float, ...], high: tuple[float, ...]) -> Region:
        low = tuple(a if least is None else max(a, least) for a, (least, _) in zip(low, self.bounds, strict=True))
        region = Region(low, high, self._polynomials)
        is_empty = np.greater(low, high).any() or not np.less(*region.box).all()
        if is_empty or any(c is None for c in region.interior.values()):
            raise ValueError(
                "bounds must leave room for variances that are not negative, and roots outside the unit circle"
            )
        return region

    def _model(self, params: Traced) -> StateSpace:
        raise NotImplementedError

    def _guesses(self, y: np.ndarray, u: np.ndarray) -> list[np.ndarray]:
        """Starts for y, (series, T), and u, (series or 1, T, inputs): each has a row for each series."""
        raise NotImplementedError

    def _reduction(self, y: np.ndarray, u: np.ndarray | None) -> Reduction | None:
        """For these tables."""
        return None

    def _quickened(self, general: Objective, region: Region, y: np.ndarray, u: np.ndarray | None) -> Objective:
        """An objective with the values of the `general` one on these tables."""
        return general

    def _padded(self) -> "Family":
        """A family that several share, and that has this one's models: those whose further parameters are zero."""
        return self

    def _models(self, params: np.ndarray) -> Model:
        """One model, with a trajectory for each row."""
        traced = traced_family(self, Region((-np.inf,) * len(self.names), (np.inf,) * len(self.names)))
        return traced.models(traced.at(np.ascontiguousarray(params)))

    def __call__(self, params: Numbers) -> StateSpace:
        is_traced = is_symbolic(params)
        params = np.asarray(params) if is_traced else np.atleast_1d(real("params", finite("params", params)))
        if params.shape != (len(self.names),):
            raise ValueError(f"params must hold {', '.join(self.names)}; got shape {params.shape}")
        if not is_traced:
            self._require_variances("params", params)
        return self._model(params)

    @property
    def bounds(self) -> list[tuple[float | None, float | None]]:
        """The variances are not negative. Beyond that, AR parts are stationary and MA parts invertible."""
        return [(None, None)] * (len(self.names) - self._variances) + [(0.0, None)] * self._variances

    def start(self, y: Numbers, u: Numbers = None) -> np.ndarray:
        """Starting values from the data's moments, with a row for each trajectory."""
        model = self(typical(self))
        if isinstance(y, Panel):
            _, y, u = model._padded(y, u)
        data = series(engine_of(model), y, u, "start")  # type: ignore[arg-type]
        response = Response(model.F, model.H, _diffuse_states(model))
        inputs = drop_collinear_inputs(response, self._differences, data.data.table, data.u)
        return guesses(self, data.data.table, inputs)[0].reshape(*data.data.lead, len(self.names))

    def _require_variances(self, name: str, params: np.ndarray) -> None:
        if (wrong := (params < 0) & (np.arange(len(self.names)) >= len(self.names) - self._variances)).any():
            raise ValueError(f"{name} must have no negative variance; {position(name, wrong)} is {params[wrong][0]}")


def _diffuse_states(model: StateSpace) -> np.ndarray:
    return np.full(len(model.F), model.P0 == "diffuse") if isinstance(model.P0, str) else np.isinf(model.P0.diagonal())


def require_at_most(what: str, value: int, limit: int, advice: str) -> None:
    if value > limit:
        raise ValueError(f"{what} must be at most {limit:,}, a family's limit; got {value:,}: {advice}")


def typical(family: Family) -> np.ndarray:
    return np.array([0.0] * (len(family.names) - family._variances) + [1.0] * family._variances)


@np.errstate(all="ignore")
def guesses(family: Family, y: np.ndarray, u: np.ndarray | None) -> np.ndarray:
    """(starts, series, parameters), from tables. Every series has the first start, and NaN for any that it lacks."""
    u = np.zeros((1, y.shape[1], 0)) if u is None else u[..., 0].reshape(-1, *u.shape[-3:-1])
    found = np.array(family._guesses(np.where(abs(y[..., 0, 0]) < np.inf, y[..., 0, 0], np.nan), u))
    is_variance = typical(family) > 0
    is_absent = np.isnan(found[..., -1:])
    is_absent[0] = False
    found = np.where((abs(found) < np.inf) & ((found > 0) | ~is_variance), found, typical(family))
    return np.where(is_absent, np.nan, found)


@np.errstate(all="ignore")
def reduction(build: object, y: np.ndarray, u: np.ndarray | None) -> Reduction | None:
    found = build._reduction(y, u) if isinstance(build, Family) else None
    return found if found and found.applies.any() else None


@functools.lru_cache(maxsize=32)
def region_of(family: Family, low: tuple[float, ...], high: tuple[float, ...]) -> Region:
    """Within these bounds."""
    return family._region(low, high)


def unbounded_region(family: Family) -> Region:
    """With no bounds but the family's own."""
    return region_of(family, (-np.inf,) * len(family.names), (np.inf,) * len(family.names))


@functools.lru_cache(maxsize=64)
def traced_family(family: Family, region: Region) -> TracedModel:
    x = region.points(typical(family)[None])[0]
    try:
        return TracedModel(family, region, x, family(region.params(x)), 1)
    except Untraceable as reason:
        raise ValueError(f"this family's orders are beyond the limit of a fit, because {reason}") from None


def require_valid(family: Family, start: np.ndarray) -> None:
    family._require_variances("start", start)
    for one in family._polynomials:
        with np.errstate(all="ignore"):
            if not (np.abs(to_partial(one.sign * start[..., one.span].T)) <= 1).all():
                names, wanted = ", ".join(family.names[one.span]), "stationary" if one.sign > 0 else "invertible"
                raise ValueError(f"start must be {wanted} in {names}")
