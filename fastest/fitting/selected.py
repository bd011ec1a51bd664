"""What `select` returns."""

import collections
from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np

from fastest.core import memory
from fastest.core.arguments import Numbers, Values, column_names, integer, real
from fastest.core.data import observations
from fastest.core.errors import Status, gathered, is_muted, setting, warn_of_failures
from fastest.core.estimate import Estimate
from fastest.core.panel import Panel
from fastest.core.panel_index import PanelIndex
from fastest.core.pickles import Contents, stored
from fastest.core.wide import as_panel
from fastest.fitting.candidates import Choices
from fastest.fitting.family import Family
from fastest.fitting.progress import counting
from fastest.fitting.result import Fit, described, series_position
from fastest.kernels.base import threads

BLOCK_FLOATS = 2**18  # observations that are forecast from at a time


def _has_ids(index: PanelIndex) -> bool:
    """Whether the series have ids of their own, and not just their positions."""
    return index.labels is not None or index.ids != list(range(len(index.ids)))


@stored("selection")
class Selection:
    """The model that was chosen for each series; without `each`, there is one.

    `names` is a list, with None for a series that has no model. `criterion` has the values that won, and NaN for a
    series that could only be given the simplest model.
    """

    def __init__(self, choices: Choices, criterion: str, index: PanelIndex, each: bool) -> None:
        self._choices, self._criterion, self._index, self._each = choices, criterion, index, each

    def _stored(self) -> Contents:
        return {"choices": vars(self._choices), "criterion": self._criterion, "index": self._index, "each": self._each}

    @classmethod
    def _restored(cls, version: int, contents: Contents) -> "Selection":
        vars(choices := Choices(0)).update(contents["choices"])
        return cls(choices, contents["criterion"], contents["index"], contents["each"])

    @property
    def names(self) -> list[str | None]:
        names = {family: family and str(family) for family in set(self._choices.families)}
        return [names[family] for family in self._choices.families]

    @property
    def criterion(self) -> Values:
        values = np.where(np.isinf(self._choices.score), np.nan, self._choices.score)
        return values if self._each else float(values[0])

    def of(self, i: int | None = None, *, id: Hashable = None) -> Fit:
        """The `Fit` of one series, by its position or its id. If it has no model, that is None."""
        choices = self._choices
        i = series_position(
            self._index, len(choices.score), 0 if i is None and id is None and not self._each else i, id
        )
        names = family.names if (family := choices.families[i]) else ()
        params, stderr = (table[i, : len(names)].copy() for table in (choices.params, choices.stderr))
        found = Fit(params, stderr, family and family(params), float(choices.loglik[i]), bool(choices.converged[i]))
        return described(found, names, len(names), int(choices.nobs[i]))

    def to_frame(self) -> Any:
        """A row for each series: its id, the `model`'s name, the criterion, `loglik`, `nobs` and `converged`."""
        values = {"model": np.array(self.names, object), self._criterion: np.atleast_1d(self.criterion)}
        values |= {name: getattr(self._choices, name) for name in ("loglik", "nobs", "converged")}
        return self._index.table(np.arange(len(self._choices.score)), {}, values)

    def _rows(self, index: PanelIndex) -> np.ndarray:
        """Where each series of other data is among ours."""
        ours, count = self._index.ids, len(index.ids)
        if not self._each:
            return np.zeros(count, int)
        if ours != index.ids and _has_ids(self._index) and _has_ids(index):
            place = {id: i for i, id in enumerate(ours)}
            if absent := [id for id in index.ids if id not in place]:
                raise ValueError(f"no model was selected for series {absent[0]!r}, nor for {len(absent) - 1:,} more")
            return np.array([place[id] for id in index.ids])
        if count != len(ours):
            raise ValueError(f"y must have the {len(ours):,} series for which models were selected; got {count:,}")
        return np.arange(count)

    def _groups(self, rows: np.ndarray) -> Iterator[tuple[Family, np.ndarray, np.ndarray]]:
        """A few families that hold the models of all these series, each with places in `rows` and parameters."""
        members, shared = collections.defaultdict(list), collections.defaultdict(list)
        for place, family in enumerate(self._choices.families[rows]):
            members[family].append(place)
        for family, places in members.items():
            if family is not None:
                params = np.zeros((len(places), len((padded := family._padded()).names)))
                columns = [padded.names.index(name) for name in family.names]
                params[:, columns] = self._choices.params[rows[places], : len(columns)]
                shared[padded].append((places, params))
        for family, parts in shared.items():
            yield family, *map(np.concatenate, zip(*parts, strict=True))  # type: ignore[misc]

    def _forecast(self, data: Panel, steps: int, u: Numbers) -> np.ndarray:
        """The means and the variances. Each is a prediction over the gap that follows its series."""
        groups = list(self._groups(self._rows(data._index)))
        takes_inputs = any(family.inputs for family, _, _ in groups)
        inputs, status = data._inputs_for(u, steps) if takes_inputs else None, Status()
        found = memory.empty((2, len(data), steps))
        found[:] = np.nan
        with counting(len(data)) as add:
            for family, places, params in groups * bool(steps):
                for block in threads.blocks(len(places), max(BLOCK_FLOATS // (data.values.shape[1] + steps), 8)):
                    at = places[block]
                    end = data.lengths[at].max()
                    y = np.pad(data.values[at, :end], ((0, 0), (0, steps)), constant_values=np.nan)
                    own = inputs[at, : end + steps] if family.inputs and inputs is not None else None
                    with setting(gathered, failed := Status()), setting(is_muted, True):
                        predicted = family._models(params[block]).predict(y[..., None], observations=True, u=own)
                    ahead = np.arange(len(at))[:, None], data.lengths[at, None] + np.arange(steps)
                    found[:, at] = [a.reshape(y.shape)[ahead] for a in (predicted.mean, predicted.cov)]
                    status |= {int(at[i]): cause for i, cause in failed.items()}
                    add(len(at))
        found[:, list(status)] = np.nan
        warn_of_failures(status, len(data), data._index.name)
        return found

    def forecast(self, y: Numbers, steps: int, u: Numbers = None) -> Estimate:
        """The next observations of each series, by its own model: (series, steps), or (steps,) for one alone.

        y may have grown since the choice. Series are matched by their ids, if they have any. `u` has the future inputs.
        """
        data, steps = as_panel(y), integer("steps", steps)
        if real("y", data.values).ndim > 2:
            raise ValueError(f"y must have one value at each step; got {data.values.shape[2]}")
        mean, variance = self._forecast(data, steps, u)
        if isinstance(y, Panel) or ((plain := observations(y, 1)).lead and column_names(y) is None):
            return data._forecast(mean, variance)
        shape, rows = (*plain.lead, steps), np.arange(plain.steps, plain.steps + steps)
        return Estimate(mean.reshape(shape), variance.reshape(shape), rows, True, None, plain.labels, plain.names)

    def __repr__(self) -> str:
        if not self._each:
            return f"{self.names[0]}, {self._criterion} {self.criterion:.4f}\n{self.of(0)}"
        counts = collections.Counter(self.names)
        lines = [f"{count:>9,}  {name}" for name, count in counts.most_common(8)]
        others = [f"and {len(counts) - 8:,} other models"] * (len(counts) > 8)
        return "\n".join([f"{counts.total():,} series, chosen by {self._criterion}", *lines, *others])
