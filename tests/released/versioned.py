"""What users stored with commit 558b8c2, the first release with versioned pickles, and what it computed from that.

The files in tests/data/558b8c2 come from running `write` on that commit. They are never written again.
"""

import pickle

import numpy as np

import fastest as fe
from released import cases

FOLDER = cases.FOLDER.with_name("558b8c2")
SERIES = np.sin(np.arange(60) ** 2).reshape(2, 30).cumsum(axis=1)


def models():
    level = cases.models()["scalar"]
    return {
        "switching": fe.Switching([level, level.replace(Q=4.0)], [[0.9, 0.1], [0.3, 0.7]]),
        "huge prior": fe.StateSpace(cases.TREND, [1, 0], np.diag([0.1, 0.01]), 0.5, P0=1e12),
        "exact huge prior": fe.StateSpace(cases.TREND, [1, 0], np.diag([0.1, 0.01]), 0.0, P0=1e12),
    }


def setup(noise):
    model = cases.models()["scalar"].replace(R=noise)
    return model, {"filter": model.filter, "smoother": model.smooth}


def sweep(trajectories, **options):
    return fe.sweep(setup, {"noise": [0.5, 2.0]}, cases.STEPS, trajectories, **options)


def objects():
    """By "kind/name". The spline of a user's map is left out: it follows the last bit of LAPACK."""
    found = {key: thing for key, thing in cases.objects().items() if key != cases.SPLINE}
    for name, model in models().items():
        found |= {f"filter/{name}": model}
        found |= {f"stream/{name}, after {steps}": cases.stream(model, cases.data().T[:steps]) for steps in (1, 3)}
    families = {"arima": fe.families.arima((0, 1, 1)), "structural": fe.families.structural(slope=True)}
    found |= {f"family/{name}": family for name, family in families.items()}
    found["fit/arima"] = fe.fit(families["arima"], SERIES[0])
    found["fit/each"] = fe.fit(families["arima"], SERIES, each=True)
    found["em/level"] = fe.em(cases.models()["scalar"], SERIES, ["R"], iterations=3)
    found["sweep/noise"] = sweep(40)
    return found


def going_on(key, thing):
    match key.partition("/")[0]:
        case "filter":
            return [thing.filter(cases.data()).mean, thing.loglik(cases.data())]
        case "family":
            return [thing(np.full(len(thing.names), 0.5)).loglik(SERIES)]
        case "em":
            return [thing.history, thing.loglik, thing.converged, thing.model.loglik(SERIES)]
        case "sweep":
            return [array for noise in (0.5, 2.0) for array in cases.going_on("study/", thing.run(noise=noise))]
    return cases.going_on(key, thing)


def write():
    FOLDER.mkdir(exist_ok=True)
    pickles = {key: pickle.dumps(thing, 4) for key, thing in objects().items()}
    numbers = {f"{key}/{i}": a for key in pickles for i, a in enumerate(going_on(key, pickle.loads(pickles[key])))}
    numbers |= {f"resumed/{i}": a for i, a in enumerate(going_on("sweep/", sweep(300)))}
    np.savez_compressed(FOLDER / "pickles.npz", **{key: np.frombuffer(p, np.uint8) for key, p in pickles.items()})
    np.savez_compressed(FOLDER / "numbers.npz", **numbers)
    sweep(40).save(FOLDER / "sweep.npz")
    cases.study(40).save(FOLDER / "study.npz")
    sweep(100, checkpoint=FOLDER / "checkpoint.npz")
