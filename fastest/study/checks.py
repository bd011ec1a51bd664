"""The arguments of a study."""

from collections.abc import Iterable, Mapping

import numpy as np

from fastest.core.arguments import Numbers, finite, frozen, integer, number, require_function
from fastest.core.labelled import unlabelled
from fastest.core.model import Model, engine_of
from fastest.study.error import ErrorFunction
from fastest.study.estimators import Estimator
from fastest.study.measures import MEASURES, MeasureOptions
from fastest.study.output import Layout
from fastest.study.schedule import Goal
from fastest.study.trial import Simulator, Truth

_MEASURE_MUST = (
    f"measure must be a list of names among {', '.join(map(repr, MEASURES))}, 'nis' and a Recursion's outputs"
)


def checked_model(model: Simulator, lead: str = "model must be ") -> Simulator:
    if isinstance(model, type) or not callable(getattr(model, "simulate", None)):
        raise TypeError(f"{lead}an object with simulate(steps, trajectories, seed, first=); got {model!r:.60}")
    if isinstance(model, Model) and engine_of(model).trajectories is not None:
        raise ValueError("model must have no per_trajectory parameters; run a study for each value")
    return model


def checked_estimators(estimators: Numbers, model: Simulator) -> dict[str, Estimator]:
    if estimators is None:
        if hasattr(model, "_default_estimators"):  # a model of ours whose estimator is not a filter
            return model._default_estimators()
        if not hasattr(model, "filter"):
            raise TypeError(f"estimators must be given, since {type(model).__name__} has no filter")
        return {"filter": model.filter}
    if not isinstance(estimators, Mapping):
        raise TypeError(f"estimators must map names to callables, as in {{'name': f}}; got {estimators!r:.60}")
    if not estimators:
        raise ValueError("estimators must hold at least one estimator; got none")
    for name, estimator in estimators.items():
        if not isinstance(name, str):
            raise TypeError(f"the names in estimators must be strings; got {name!r:.40}")
        if not callable(estimator):
            raise TypeError(f"estimators[{name!r}] must be callable; got {estimator!r:.60}")
    return dict(estimators)


def checked_inputs(u: Numbers, trajectories: int, model: Simulator = None) -> np.ndarray | None:
    """Labelled inputs are read as the model's own methods read them."""
    if u is None:
        return None
    read = unlabelled("u", u, (engine_of(model).inputs or None) if isinstance(model, Model) else None)
    if read.has_time and finite("u", read.given).ndim > 1:
        u = read.values
    u = finite("u", u)
    if not 1 <= u.ndim <= 3 or (u.ndim == 3 and len(u) not in (1, trajectories)):
        raise ValueError(f"u must have shape (T,), (T, p) or ({trajectories}, T, p); got {u.shape}")
    return frozen(u[0] if u.ndim == 3 and len(u) == 1 else u)


def by_name(argument: str, given: Numbers, example: str) -> dict[str, Numbers]:
    if given is None:
        return {}
    if not isinstance(given, Mapping) or not all(isinstance(name, str) and name for name in given):
        raise TypeError(f"{argument} must be a mapping with names as keys, as in {example}; got {given!r:.60}")
    return dict(given)


def checked_references(references: Numbers) -> dict[str, Numbers]:
    """Their shapes can be judged only after the first block."""
    return by_name("references", references, "{'bound': curve}")


def listed(value: Numbers) -> list[Numbers] | None:
    """The items of a plain collection, and None for anything else."""
    if isinstance(value, list | tuple | range | set | frozenset):
        return list(value)
    return np.asarray(value).tolist() if hasattr(value, "__array__") and np.ndim(value) == 1 else None


def _checked_part(name: str, given: Numbers) -> tuple[int, ...]:
    indices = listed(given)
    chosen = tuple(integer(f"an index in {name}", j) for j in ([given] if indices is None else indices))
    if not chosen or len(set(chosen)) < len(chosen):
        raise ValueError(f"{name} must list at least one component, and none twice; got {list(chosen)}")
    return chosen


def checked_measures(measure: Numbers, components: Numbers) -> MeasureOptions:
    names = [measure] if isinstance(measure, str) else [] if measure is None else listed(measure)
    if names is None or not all(isinstance(name, str) and name for name in names):
        kind = TypeError if names is None else ValueError
        raise kind(f"{_MEASURE_MUST}; got {measure!r:.60}")
    parts = by_name("components", components, "{'position': [0, 1]}")
    return MeasureOptions(
        frozenset(names), {name: _checked_part(f"components[{name!r}]", part) for name, part in parts.items()}
    )


def require_outputs(options: MeasureOptions, layouts: Iterable[Layout]) -> None:
    """Some estimator must have each output that is to be averaged."""
    if missing := set(options.averaged).difference(*(layout.others for layout in layouts)):
        hint = "An estimator must be given as the method itself, such as model.filter, for its outputs to be seen"
        raise ValueError(f"{_MEASURE_MUST}; no estimator has {min(missing)!r:.40}. {hint}")


def checked_error(error: Numbers) -> ErrorFunction | None:
    if error is not None:
        require_function("error", error, "of (estimate, truth)")
    return None if error is None else ErrorFunction(error)


def checked_truth(truth: Numbers) -> Truth:
    if truth is None or callable(truth):
        return truth
    if not (array := finite("truth", truth)).size:
        raise ValueError(f"truth must hold at least one number; got shape {array.shape}")
    return frozen(array)


def checked_goal(trajectories: Numbers, precision: Numbers) -> Goal:
    share = None if precision is None else number("precision", precision)
    if share is not None and (isinstance(precision, bool) or not 0 < share < 1):
        raise ValueError(f"precision must be a share between 0 and 1, such as 0.01; got {precision}")
    return Goal(integer("trajectories", trajectories, least=1), share)
