"""Each main job takes its fast path. Every path gives the same numbers, so no other test would notice a slower one."""

import pkgutil

import numpy as np
import pytest
from nonlinear_models import growth
from recursions import kalman_filter, smoother

import fastest as fe
from fastest.kernels.base.vectors import ALL_LANES


def lanes(name, is_wide):
    return f"{name} on lanes" if is_wide else name


# All that this file knows of the inside: a function, and the path that a call of it shows, if any. Each is given the
# call's result and then its positional arguments.
SIGNS = {
    "linear.job:Job.forward": lambda _, job, *a: lanes(
        "own plans" if job.pattern is None else "shared plan", job.path.wide
    ),
    "linear.unplanned:directly": lambda is_done, _, path, *a: is_done and lanes("no plan", path.wide),
    "linear.sequential:SequentialFilter.__init__": lambda _, sweeper, job: lanes(
        "sequential", sweeper._width[0] == ALL_LANES
    ),
    "linear.single_series:loglik": lambda is_done, *a: is_done and "single series",
    "signals.chunks:_parallel_chunks": lambda *a: "chunks",
    "statespace.differentiator:Differentiator.__init__": lambda _, __, sparsity, steps, config: lanes(
        "unrolled gradient kernel" if config.unrolled else "gradient kernel", config.wide
    ),
    "fitting.state_space:StateSpaceObjective.__init__": lambda *a: "compiled fit",
    "fitting.fit:fit_by_differences": lambda *a: "fit by differences",
    "study.fusion:Fusion.tables": lambda _, __, seed, first, count, draws: first and not draws and "fused study",
    "kernels.scan.matrices:Job._eagerly": lambda *a: "step in Python",
    "recursive.python:PythonStep.run": lambda *a: "step in Python",
    "kernels.scan.scan:Scan.__call__": lambda _, scan, *a: "unrolled scan" if scan.is_unrolled else "batched scan",
    "kernels.scan.gradient:_Passes.__call__": lambda _, passes, *a: (
        "unrolled scan" if passes._forward._scan.is_unrolled and passes._backward._scan.is_unrolled else "batched scan"
    ),
    "nonlinear.particles:new_cloud": lambda _, path, *a: lanes("particles", path.wide),
}


@pytest.fixture
def paths_taken(monkeypatch):
    taken = set()

    def watch(place, sign):
        module, _, inside = place.partition(":")
        holder, _, name = inside.rpartition(".")
        original = getattr(owner := pkgutil.resolve_name(f"{module}:{holder}"), name)

        def watched(*args, **options):
            result = original(*args, **options)
            if path := sign(result, *args):
                taken.add(path)
            return result

        monkeypatch.setattr(owner, name, watched)

    for place, sign in SIGNS.items():
        watch(f"fastest.{place}", sign)
    return taken


def data(*shape, has_gaps=False):
    rng = np.random.default_rng(0)
    y = rng.normal(size=shape)
    y[rng.random(shape[:2]) < 0.2 * has_gaps] = np.nan
    return y


def scalar(**changes):
    return fe.StateSpace(0.9, 1, 0.1, 0.5, P0=1).replace(**changes)


def seasonal():
    return fe.families.structural(slope=True, seasonal=12)([1.0, 0.1, 0.01, 0.01])


def signal(**options):
    return fe.SignalModel(fe.cov.exponential(1.5, 20.0), 0.3, **options)


def level(params):
    return fe.StateSpace(1.0, 1.0, params[0], params[1], P0="diffuse")


BATCH, GAPS, OWN = data(16, 60), data(16, 60, has_gaps=True), fe.per_trajectory(np.linspace(0.5, 2, 16))
LONG = 2**18

JOBS = {  # the job, and all the paths that it takes
    "filter": (lambda: scalar().filter(BATCH), {"shared plan on lanes"}),
    "smoother": (lambda: scalar().smooth(BATCH), {"shared plan on lanes"}),
    "filter of one series": (lambda: scalar().filter(BATCH[0]), {"shared plan"}),
    "filter of a signal": (lambda: signal(presence=0.8).filter(BATCH), {"shared plan on lanes"}),
    "means with own models": (lambda: scalar(R=OWN).filter(data(16, 200), cov=False), {"no plan on lanes"}),
    "means with own gaps": (lambda: scalar().filter(GAPS, cov=False), {"unrolled scan"}),
    "smoother with own gaps": (lambda: scalar().smooth(GAPS), {"own plans on lanes"}),
    "likelihood of one series": (lambda: scalar().loglik(GAPS[0]), {"single series"}),
    "seasonal likelihood": (lambda: seasonal().loglik(GAPS[0]), {"single series"}),
    "seasonal smoother": (lambda: seasonal().smooth(GAPS[0]), {"sequential"}),
    "seasonal means with own gaps": (lambda: seasonal().replace(P0=1).filter(GAPS, cov=False), {"sequential on lanes"}),
    "seasonal likelihoods with own gaps": (lambda: seasonal().loglik(GAPS), {"gradient kernel on lanes"}),
    "likelihood at uneven times": (
        lambda: signal(times=np.cumsum(abs(data(LONG)) + 0.1)).loglik(data(LONG)),
        {"chunks", "no plan", "no plan on lanes"},
    ),
    "gradient": (lambda: scalar(R=OWN).loglik_gradient(BATCH), {"gradient kernel on lanes"}),
    "EM": (
        lambda: fe.em(scalar(), BATCH, ["Q", "R"], iterations=2, tolerance=0, each=True),
        {"gradient kernel on lanes"},
    ),
    "a fit for each series": (
        lambda: fe.fit(fe.families.structural(), data(256, 200).cumsum(axis=1), each=True),
        {"compiled fit", "unrolled gradient kernel on lanes"},
    ),
    "fit of a user's model": (
        lambda: fe.fit(level, BATCH[0].cumsum() + BATCH[1], [1.0, 1.0], bounds=[(0, None)] * 2),
        {"compiled fit", "gradient kernel"},
    ),
    "long study": (
        lambda: fe.monte_carlo(scalar(), 200, 16384, progress=False),
        {"fused study", "shared plan on lanes", "unrolled scan"},
    ),
    "a user's filter": (lambda: kalman_filter().filter(data(4096, 200, 2)), {"unrolled scan"}),
    "a user's gradient": (lambda: kalman_filter().loglik_gradient(data(4096, 200, 2)), {"unrolled scan"}),
    "a fit of a user's step for each series": (
        lambda: fe.fit(lambda p: smoother(p[0]), data(2048, 200).cumsum(axis=1), [0.5], each=True),
        {"unrolled scan"},
    ),
    "extended filter": (lambda: growth().filter(BATCH), {"unrolled scan"}),
    "unscented filter": (lambda: growth(method="unscented").filter(BATCH), {"unrolled scan"}),
    "particle filter": (
        lambda: growth(method="particle").filter(abs(BATCH[:2, :10])),
        {"particles on lanes"},
    ),
    "extended filter of 24 states": (
        lambda: fe.Nonlinear(lambda x, t, u: np.sin(x), lambda x, t, u: x[0], 1, 1, x0=np.ones(24), P0=1).filter(BATCH),
        {"unrolled scan"},
    ),
    "a nonlinear fit for each series": (
        lambda: fe.fit(lambda p: growth().replace(R=p[0]), abs(BATCH), [1.0], each=True),
        {"unrolled scan"},
    ),
    "switching filter": (
        lambda: fe.Switching([scalar(), scalar(H=0)], [[0.7, 0.3]] * 2).filter(BATCH),
        {"unrolled scan"},
    ),
}


@pytest.mark.parametrize("name", JOBS)
def test_a_main_job_takes_its_fast_path_and_no_other(name, paths_taken, monkeypatch):
    job, expected = JOBS[name]
    if "user" not in name:  # the others are too small to repay unrolling, which a user's job here must do by itself
        monkeypatch.setattr("fastest.kernels.scan.scan.EAGERNESS", np.inf)
    job()
    assert paths_taken == expected
