"""The result of every estimator."""

import copy
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from fastest.core.arguments import Numbers, Shape, Values, flag, indices, numbers
from fastest.core.panel_index import PanelIndex
from fastest.core.pickles import Contents, stored

if TYPE_CHECKING:
    from fastest.core.axes import Axes
    from fastest.core.labels import Labels
    from fastest.core.matching import Names

Components: TypeAlias = dict[str, tuple[int, ...]]  # by name, the states whose sum each is


def compact(array: np.ndarray, keep: int = 0) -> np.ndarray:
    """A broadcast view with its repeated axes cut to length 1, but for the last `keep`."""
    strides = array.strides[: array.ndim - keep]
    return array[tuple(slice(None) if stride else slice(1) for stride in strides)] if strides else array


class _Repeated:
    """Pickles a broadcast view as one. NumPy would write out every repeat."""

    def __init__(self, array: np.ndarray) -> None:
        self._array = array

    @classmethod
    def of(cls, value: object) -> object:
        return cls(value) if isinstance(value, np.ndarray) and compact(value).size < value.size else value

    def __reduce__(self) -> tuple[object, ...]:
        return np.broadcast_to, (compact(self._array), self._array.shape)


class RowLayout(NamedTuple):
    """The layout of an estimate of one trajectory, for a table or a figure."""

    rows: int
    size: int
    scalar: bool
    labels: "Labels"

    def table(self, array: Values) -> np.ndarray:
        """(rows, size), from an array shaped like the mean. A stream's estimate has no axis of rows."""
        return np.reshape(array, (self.rows, self.size))


def _completed(mean: Numbers, cov: Numbers, steps: Numbers, scalar: bool | None) -> tuple[Values, Values, Values, bool]:
    """The fields of an estimate that a user has made."""
    mean, cov = numbers("mean", mean), None if cov is None else numbers("cov", cov)
    got = f"mean has shape {mean.shape} and cov {'is None' if cov is None else cov.shape}"
    if scalar is None:
        if cov is None or not (cov.shape == mean.shape or (cov.ndim > 1 and cov.shape[:-2] == mean.shape[:-1])):
            raise ValueError(f"say whether the estimate is of a number, by scalar=True or scalar=False: {got}")
        scalar = cov.shape == mean.shape
    rows, core = (mean.shape, ()) if flag("scalar", scalar) else (mean.shape[:-1], mean.shape[-1:] * 2)
    if not (scalar or core):
        raise ValueError("mean must have an axis of components, or else scalar must be True; got one number")
    if cov is not None and cov.shape[:-2] == rows and (0, 0) < cov.shape[-2:] == cov.shape[-1:] * 2 < core:
        core = cov.shape[-2:]  # that of an error with fewer entries than the estimate, as a rotation has
    if cov is not None and cov.shape != rows + core:
        lead = cov.shape[: cov.ndim - len(core)]
        fits = len(lead) <= len(rows) and all(a in (1, b) for a, b in zip(lead[::-1], rows[::-1], strict=False))
        if lead + core != cov.shape or not fits:
            raise ValueError(f"cov must have shape {rows + core}, or be shared along the first of those axes: {got}")
        cov = np.broadcast_to(cov, rows + core)
    steps = (np.arange(rows[-1]) if rows else 0) if steps is None else steps
    return mean[()], None if cov is None else cov[()], steps, scalar


@stored("estimate")
class Estimate:
    """Estimates with their errors.

    `mean` is (..., rows, n) and `cov` is (..., rows, n, n); a scalar model has no n axes. `cov` is None
    after `cov=False`, and a read-only broadcast view where trajectories share it. `pseudo_cov` is E[e eᵀ]
    of the error e, for complex models. `steps` holds the step that each row estimates. `probabilities`,
    (..., rows, modes), are those of a switching model's modes.

    An estimator of your own can return `Estimate(mean, cov)`. It is of a number if `cov` has the shape of `mean`, and
    of a vector if it has one more axis. Other shapes, such as a `cov` that trajectories share, need `scalar`.

    >>> fe.Estimate([1.0, 2.0], [4.0, 9.0]).std
    array([2., 3.])
    """

    __slots__ = ("_components", "_labels", "_names", "_scalar", "cov", "mean", "probabilities", "pseudo_cov", "steps")

    def __init__(
        self,
        mean: Values,
        cov: Values,
        steps: Values = None,
        scalar: bool | None = None,
        pseudo_cov: Values = None,
        labels: "Labels" = None,
        names: "Names" = None,
        probabilities: Values = None,
        components: "Components | None" = None,
    ) -> None:
        if steps is None or scalar is None:
            mean, cov, steps, scalar = _completed(mean, cov, steps, scalar)
        self.mean = mean
        self.cov = cov
        self.steps = steps
        self.pseudo_cov = pseudo_cov
        self.probabilities = probabilities
        self._scalar = scalar  # whether the n axes are left out
        self._labels = labels  # the pandas index of the data, by step
        self._names = names  # of the series, if the data had a column for each
        self._components = components

    def __setstate__(self, state: tuple[None, Contents]) -> None:
        """Release 0.1.0 pickled the slots that it had."""
        Estimate.__init__(self, **{name.lstrip("_"): value for name, value in state[1].items()})

    def _stored(self) -> Contents:
        return {name.lstrip("_"): _Repeated.of(getattr(self, name)) for name in Estimate.__slots__}

    def __copy__(self) -> "Estimate":
        """`copy` would otherwise go through `_stored`, whose arrays only a pickle restores."""
        twin = object.__new__(type(self))
        for name in (*Estimate.__slots__, *getattr(self, "__dict__", ())):
            setattr(twin, name, getattr(self, name))
        return twin

    @property
    def var(self) -> Values:
        """The error variances, real and shaped like `mean`."""
        if self.cov is None:
            return None
        return (self.cov if self._scalar else np.diagonal(self.cov, axis1=-2, axis2=-1)).real

    @property
    def std(self) -> Values:
        """The standard deviations of the errors, shaped like `mean`."""
        if (var := self.var) is None:
            return None
        std = np.sqrt(compact(var))
        return std if std.shape == var.shape else np.broadcast_to(std, var.shape)

    def take(self, components: Numbers) -> "Estimate":
        """The estimate of some components, with their covariance. An integer gives a scalar one, with no n axes.

        Those of a structural model also go by name: "level", "slope" and "season", or "season1", "season2", ...

        >>> model = fe.StateSpace(F=np.eye(3), H=[1, 0, 0], Q=0.0, R=1.0, P0=np.diag([1.0, 2.0, 3.0]))
        >>> model.filter([4.0]).take([2, 0]).cov
        array([[[3. , 0. ],
                [0. , 0.5]]])
        """
        if isinstance(components, str):
            return self._named([components]).take(0)
        if isinstance(components, list | tuple) and any(isinstance(name, str) for name in components):
            return self._named(components)
        mean = np.asarray(self.mean)[..., None] if self._scalar else self.mean
        chosen = indices("components", components, mean.shape[-1])

        def block(cov: Values) -> Values:
            cov = np.asarray(cov)[..., None, None] if self._scalar else cov
            shape = (*cov.shape[:-2], *chosen.shape, *chosen.shape)
            part = compact(cov, keep=2).take(chosen, axis=-1).take(chosen, axis=-1 - chosen.ndim)
            return part if part.shape == shape else np.broadcast_to(part, shape)

        taken = copy.copy(self)
        taken.mean, taken._scalar, taken._components = mean.take(chosen, axis=-1), not chosen.ndim, None
        if self.cov is not None:
            taken.cov = block(self.cov if chosen.ndim else self.cov.real)
        if self.pseudo_cov is not None:
            taken.pseudo_cov = block(self.pseudo_cov)
        return taken

    def _named(self, names: Sequence[str]) -> "Estimate":
        known = self._components or {}
        if unknown := [name for name in names if name not in known]:
            has = ", ".join(map(repr, known)) or "no names, which only the states of a structural family have"
            raise ValueError(f"there is no component {unknown[0]!r}: this estimate has {has}")
        groups = [known[name] for name in names]
        taken, starts = self.take(np.concatenate(groups)), np.cumsum([0, *map(len, groups[:-1])])
        taken.mean = np.add.reduceat(taken.mean, starts, axis=-1)
        if taken.cov is not None:
            cov = compact(taken.cov, keep=2)
            with np.errstate(invalid="ignore"):
                sums, unknowns = (
                    np.add.reduceat(np.add.reduceat(a, starts, -1), starts, -2) for a in (cov, np.isinf(cov))
                )
            sums[np.isnan(sums) & (unknowns > 0)] = np.inf
            shape = (*taken.mean.shape, len(names))
            taken.cov = sums if sums.shape == shape else np.broadcast_to(sums, shape)
        taken._components = {name: (i,) for i, name in enumerate(names)}
        return taken

    def to_frame(self, level: Numbers = ()) -> Any:
        """A pandas table with the columns `mean` and `std`, and under each the series, then the components.

        It is for one trajectory, or for the columns of a table, whose names it keeps.
        It has the index of the data, which a forecast continues if it is regular. Otherwise it has the steps.
        For a panel it is a long table in the panel's own library, with the id and the time. Each `level`, in percent,
        adds the ends of a normal interval, such as `lo-80` and `hi-80`.

        >>> model = fe.StateSpace(F=1.0, H=1.0, Q=0.0, R=2.0, P0=2.0)
        >>> model.filter([4.0]).to_frame().to_dict()
        {'mean': {0: 2.0}, 'std': {0: 1.0}}
        """
        from fastest.core.frames import estimate_frame, panel_frame

        if isinstance(self._labels, PanelIndex):
            return panel_frame(self, self._labels, level)
        if self._names is not None and self._lead == (len(self._names),):
            return estimate_frame(self, self._each, self._names, level)
        return estimate_frame(self, self._one("to_frame"), None, level)

    def plot(
        self,
        ax: "Axes" = None,
        *,
        component: int | None = None,
        label: str | None = None,
        truth: Numbers = None,
        band: bool = True,
        panels: bool = False,
    ) -> "Axes":
        """Draw one trajectory's mean with its 95% band: every component, or the one given.

        `label` names it in the legend, `truth` is the true signal to draw too, and `band=False` leaves the band out.
        A complex estimate is drawn as its two parts. It draws on the Matplotlib axes `ax`, or on new ones, and
        returns them. With `panels`, each component has axes of its own, and those of a structural model go by name.
        """
        from fastest.core.plots import plot_estimate, plot_panels

        if flag("panels", panels):
            return plot_panels(self, self._one("plot"), ax, component, label, truth, band)
        return plot_estimate(self, self._one("plot"), ax, component, label, truth, band)

    @property
    def _lead(self) -> Shape:
        return np.shape(self.mean)[: np.ndim(self.mean) - min(np.ndim(self.steps), 1) - (not self._scalar)]

    @property
    def _each(self) -> RowLayout:
        return RowLayout(np.size(self.steps), 1 if self._scalar else self.mean.shape[-1], self._scalar, self._labels)

    def _one(self, method: str) -> RowLayout:
        if (count := math.prod(self._lead)) != 1:
            one = "y.take(i)" if isinstance(self._labels, PanelIndex) else "y[i]"
            raise ValueError(f"{method} needs one trajectory; got {count:,}. Estimate from {one} alone")
        return self._each

    def __repr__(self) -> str:
        cov = None if self.cov is None else f"<array of shape {np.shape(self.cov)}>"
        return f"Estimate(mean=<array of shape {np.shape(self.mean)}>, cov={cov})"


def leading(whole: Estimate, axis: Shape) -> Estimate:
    """The first components of an estimate, without the pseudo-covariance."""
    mean, cov = whole.mean, whole.cov
    if not whole._scalar and mean.shape[-1:] != axis:
        first = slice(axis[0]) if axis else 0
        mean = mean[..., first]
        cov = None if cov is None else cov[..., first, first] if axis else cov[..., 0, 0].real
    return Estimate(mean, cov, whole.steps, not axis, None, whole._labels, whole._names)
