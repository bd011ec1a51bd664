"""What users stored with release 0.1.0, and what that release computed from it.

The files in tests/data/0.1.0 come from running this module's writers on commit 2fbb2f6. They are never written again.
"""

import pickle
from pathlib import Path
from unittest import mock

import mpmath
import numpy as np

import fastest as fe

FOLDER = Path(__file__).parents[1] / "data" / "0.1.0"
STEPS, SEEDS = 8, (0, 2**70 + 1)
SPLINE = "orbit/PiecewiseMonotone"
TREND = np.array([[1.0, 1.0], [0.0, 1.0]])


# Named functions are pickled by reference, so the files hold no bytecode of one version of Python.
def sine(x, t, u=None):
    return np.sin(x)


def same(x, t, u):
    return x


def cubic(x, t, u):
    return -(x**3)


def one(t):
    return 1.0


def later(s):
    return s + 1


def hump(x):
    return 4 * x * (1 - x)


def covariances():
    times = np.arange(1.0, 21.0)
    return {
        "sum": 2 * fe.cov.exponential(1.0, 3.0) + fe.cov.wiener(0.5),
        "matern": fe.cov.matern(1.5, 1.0, 4.0),
        "arma": fe.cov.arma([0.5], [0.2], 1.0).as_proper(),
        "factorized": fe.cov.factorized(one, later),
        "state space": fe.cov.state_space(0.9, 1.0, 0.1, P0=2.0),
        "markov": fe.cov.markov(min, times),
    }


def models():
    improper = fe.StateSpace(0.9j, 1, 0.1, 0.5, P0=1, Q_pseudo=0.05, F_conj=0.05)
    signal = fe.SignalModel(fe.cov.exponential(1.0, 3.0, pseudo=0.5), 0.5)
    return {
        "scalar": fe.StateSpace(0.9, 1, 0.1, 0.5, P0="stationary"),
        "varying": fe.StateSpace(0.9, 1, fe.per_step(np.linspace(0.1, 1, 20)), fe.per_trajectory([1, 2.0]), P0=1),
        "diffuse": fe.StateSpace(TREND, [1, 0], np.diag([0.1, 0.01]), 0.5, P0="diffuse"),
        "exact diffuse": fe.StateSpace(TREND, [1, 0], np.diag([0.1, 0.01]), 0.0, P0=np.diag([np.inf, np.inf])),
        "complex": improper,
        "strict": improper.strictly_linear(),
        "signal": fe.SignalModel(fe.cov.arma([0.9], [], 0.1), 0.5, presence=0.8, delay=0.2),
        "strict signal": signal.strictly_linear(),
        "observed signal": fe.SignalModel(fe.cov.wiener(0.1), 0.5, observe=sine),
        "nonlinear": fe.Nonlinear(sine, same, 0.1, 0.5, x0=0.0, P0=1.0),
        "continuous": fe.ContinuousDiscrete(cubic, same, 0.1, 0.5, times=np.arange(20) / 5, x0=0.0, P0=0.1),
    }


def data(count=2):
    return np.sin(np.arange(count * STEPS) ** 2).reshape(count, STEPS)


def study(trajectories, **options):
    model = models()["scalar"]
    return fe.monte_carlo(model, STEPS, trajectories, {"filter": model.filter, "smoother": model.smooth}, **options)


def stream(model, rows):
    stream = model.stream(2)
    for row in rows:
        stream.update(row)
    return stream


def objects():
    """By "kind/name"."""
    found = {f"model/{name}": model for name, model in models().items()}
    found |= {f"stream/{name}": stream(model, data().T[:3]) for name, model in models().items()}
    found |= {
        f"stream/{name}, still diffuse": stream(models()[name], data().T[:1]) for name in models() if "diff" in name
    }
    found["stream/diffuse, apart"] = stream(models()["diffuse"], [[1.0, np.nan], [2.0, 3.0]])
    found |= {f"covariance/{name}": covariance for name, covariance in covariances().items()}
    stationary = fe.Stationary(0.8 ** np.arange(20.0), pseudo=0.5 * 0.8 ** np.arange(20.0))
    found |= {"stationary/widely": stationary, "stationary/strictly": stationary.strictly_linear()}
    maps = fe.chaos.tent(1.8), fe.chaos.logistic(4), fe.chaos.sine(1), fe.chaos.PiecewiseMonotone(hump, [0, 0.5, 1])
    found |= {f"orbit/{type(map_).__name__}": fe.chaos.NoisyOrbit(map_, snr_db=20) for map_ in maps}
    level = models()["scalar"]
    found["estimate/real"], found["estimate/complex"] = level.smooth(data()), models()["complex"].filter(data())
    found["fit/level"] = fe.fit(lambda p: level.replace(R=p[0]), data(), [1.0])
    found["study/level"] = study(40)
    found["record/simulation"], found["record/steady"] = level.simulate(3, seed=1), level.steady_state()
    found["record/discretized"] = fe.discretize(-1.0, 1.0, 0.5, 1.0)
    found["record/regression"] = fe.widely_linear_regression(2, 1, 1, 1, 1)
    found["sequence/tent"] = maps[0].estimate(abs(data()))
    found["error/impossible"] = fe.EstimationError("impossible")
    return found


def _of_estimate(estimate):
    return [estimate.mean, estimate.var, estimate.steps]


def going_on(key, thing):
    """The numbers that a user would get from one of the `objects`."""
    match key.partition("/")[0]:
        case "model":
            found = [*_of_estimate(thing.smooth(data())), thing.loglik(data())]
            if hasattr(thing, "simulate") and "diffuse" not in key:
                found += [array for seed in SEEDS for array in thing.simulate(STEPS, 2, seed, first=3)]
            return found
        case "stream":
            updates = [thing.update(row) for row in data().T[3:6]]
            return [array for estimate in (*updates, thing.forecast(2)) for array in _of_estimate(estimate)]
        case "covariance":
            return [thing.dense([1.0, 2.0, 3.0])]
        case "stationary":
            return _of_estimate(thing.predict(data()))
        case "orbit":
            x, y = thing.simulate(4, 2, SEEDS[1])
            return [x, y, thing.map.estimate(y).sequence]
        case "estimate":
            return _of_estimate(thing)
        case "fit":
            return [thing.params, thing.stderr, thing.loglik, thing.converged, thing.model.loglik(data())]
        case "study":
            fields = "mse", "stderr", "predicted", "bias", "variance", "steps", "failed"
            return [thing.trajectories, *(getattr(score, field) for score in thing.values() for field in fields)]
        case "record":
            return list(thing)
        case "sequence":
            return [thing.sequence, thing.itinerary, thing.cost]
    return [isinstance(thing, fe.EstimationError)]


def solving_exactly():
    """A typical orbit of a user's map follows the last bit of its interpolation, in which builds of LAPACK differ."""

    def solve(A, B):
        with mpmath.workdps(50):
            return np.array((mpmath.matrix(A.tolist()) ** -1 * mpmath.matrix(B.tolist())).tolist(), float)

    return mock.patch("numpy.linalg.solve", solve)


def write_spline():
    with solving_exactly():
        found = going_on(SPLINE, fe.chaos.NoisyOrbit(fe.chaos.PiecewiseMonotone(hump, [0, 0.5, 1]), snr_db=20))
    np.savez_compressed(FOLDER / "spline.npz", **{f"{SPLINE}/{i}": a for i, a in enumerate(found)})


def write():
    FOLDER.mkdir(exist_ok=True)
    pickles = {key: pickle.dumps(thing, 4) for key, thing in objects().items()}
    numbers = {f"{key}/{i}": a for key in pickles for i, a in enumerate(going_on(key, pickle.loads(pickles[key])))}
    numbers |= {f"resumed/{i}": a for i, a in enumerate(going_on("study/", study(300)))}
    np.savez_compressed(FOLDER / "pickles.npz", **{key: np.frombuffer(p, np.uint8) for key, p in pickles.items()})
    np.savez_compressed(FOLDER / "numbers.npz", **numbers)
    study(100, checkpoint=FOLDER / "checkpoint.npz")
