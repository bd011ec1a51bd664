"""The public names and signatures, which every later release must keep. Additions go into public_api.txt."""

import inspect
from pathlib import Path

import numpy as np

import fastest as fe


def signature(function):
    parameters = [p.replace(annotation=p.empty) for p in inspect.signature(function).parameters.values()]
    return str(inspect.Signature([p for p in parameters if p.name != "self" and not p.name.startswith("_")]))


def members(name, thing):
    for member in sorted(member for member in dir(thing) if not member.startswith("_")):
        value = inspect.getattr_static(thing, member)
        if not (issubclass(thing if inspect.isclass(thing) else type(thing), tuple) and member in ("count", "index")):
            is_method = inspect.isfunction(value) or isinstance(value, classmethod | staticmethod)
            yield f"{name}.{member}{signature(getattr(thing, member)) if is_method else ''}"


def names(prefix, module):
    for name in module.__all__:
        thing = getattr(module, name)
        if inspect.ismodule(thing):
            yield from names(f"{prefix}.{name}", thing)
        elif inspect.isclass(thing) and issubclass(thing, Exception):
            yield f"{prefix}.{name}: {thing.__base__.__name__}"
        else:
            made_by_users = thing not in (fe.Estimate, fe.Study)
            yield f"{prefix}.{name}{signature(getattr(thing, 'py_func', thing)) if made_by_users else ''}"
            if inspect.isclass(thing) and made_by_users:
                yield from members(f"{prefix}.{name}", thing)


def results():
    """One of each kind of object that a public call returns."""
    model, y = fe.StateSpace(0.9, 1, 0.1, 0.5, P0=1), np.sin(np.arange(9))
    study = fe.monte_carlo(model, 9, 8)
    return {
        "estimate": model.filter(y),
        "panel": fe.panel([y]),
        "simulation": model.simulate(1),
        "stream": model.stream(),
        "recursion_stream": fe.Recursion(lambda x, y, t, u: (x, {"mean": y}), ()).stream(),
        "update": fe.steps.update(0.0, 1.0, 1.0, 1.0, 1.0),
        "steady_state": model.steady_state(),
        "strictly_linear": model.replace(Q_pseudo=0).strictly_linear(),
        "discretized": fe.discretize(0, 1, 1),
        "fit": fe.fit(lambda p: model.replace(x0=p[0]), y, [0.0]),
        "family": fe.families.structural(),
        "smoothing": fe.families.ets()([0.5, 0.0, 1.0]),
        "selection": fe.select(fe.families.auto_ets(), y),
        "diagnostics": model.diagnostics(y),
        "backtest": fe.backtest(fe.families.structural(), y, 1, 1),
        "learned": fe.em(model, y, ["R"], iterations=1),
        "covariance": fe.cov.wiener(1),
        "markov": fe.cov.markov(min, [1, 2]),
        "regression": fe.widely_linear_regression(1, 0, 0, 0, 1),
        "orbit": fe.chaos.tent(2).estimate(y),
        "study": study,
        "score": study["filter"],
    }


def listing():
    return [*names("fe", fe), *(line for name, result in results().items() for line in members(name, result))]


def test_the_public_interface_is_the_pinned_one():
    assert listing() == Path(__file__).with_name("public_api.txt").read_text().splitlines()
