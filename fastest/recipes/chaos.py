"""Orbits of chaotic maps in white noise, against the Cramér–Rao bound."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

import fastest as fe
from fastest.recipes import Run, named
from fastest.study.compose import cases, present, sweep

BOUND, KNOWN, UNKNOWN = "Cramér–Rao bound", "known itinerary", "unknown itinerary"
SNRS = range(5, 80, 5)
LENGTHS = 2, 4, 8, 12, 16, 30, 100, 300, 1000, 3000, 10_000


def _with_itinerary(model: fe.chaos.NoisyOrbit, steps: int) -> Callable[..., Any]:
    return functools.partial(model.map.estimate, itinerary=model.map.itinerary(model.map.orbit(model.x0, steps)))


def _bound(model: fe.chaos.NoisyOrbit, steps: int) -> np.ndarray:
    return model.map.crlb(model.map.orbit(model.x0, steps), model.variance(steps))


def _threshold(mse: np.ndarray, bound: np.ndarray) -> str:
    """The SNR from which the error stays within 0.5 dB of the bound."""
    apart = np.flatnonzero(abs(10 * np.log10(mse / bound)) > 0.5)
    first = apart[-1] + 1 if len(apart) else 0
    return f"from {SNRS[first]} dB" if first < len(SNRS) else f"not by {SNRS[-1]} dB"


@named("chaos", trajectories=200_000)
def chaos(run: Run) -> fe.Study:
    """The first of five samples of a chaotic orbit, against SNR: where maximum likelihood meets its bound.

    Below a threshold the itinerary is often mistaken, or the estimate stops at an end of its region. The threshold is
    high for an orbit that passes near an edge.
    """
    steps, parts = 5, {}
    for label, map_, x0 in [
        ("bernoulli_shift()", fe.chaos.bernoulli_shift(), 0.5143),
        ("bipolar_skew_tent(-0.1)", fe.chaos.bipolar_skew_tent(-0.1), 0.0627),
        ("skew_tent(0.9)", fe.chaos.skew_tent(0.9), 0.8333),
        ("tent(1.7)", fe.chaos.tent(1.7), 0.2435),
        ("tent(1.5)", fe.chaos.tent(1.5), 0.8964),
        ("tent(1.5)", fe.chaos.tent(1.5), 0.4987),
    ]:
        models = {snr: fe.chaos.NoisyOrbit(map_, snr_db=snr, x0=x0) for snr in SNRS}
        search = functools.partial(map_.estimate, method="exhaustive")  # the quicker one for so few samples
        estimators: dict[str, Any] = {UNKNOWN: search, KNOWN: _with_itinerary(models[SNRS[0]], steps)}
        study = sweep("SNR, dB", {snr: run(model, steps, estimators) for snr, model in models.items()}, at=0)
        bound = np.array([_bound(model, steps)[0] for model in models.values()])
        case = f"{label} from {x0}"
        unknown, known = (_threshold(study[name].mse, bound) for name in estimators)
        finding = f"{case}: within 0.5 dB of the bound {unknown}; with the itinerary known, {known}"
        parts[case] = present(study, references={BOUND: bound}, findings=[finding], db=True)
    return cases(parts)


@named("chaos-length", trajectories=1000)
def chaos_length(run: Run) -> fe.Study:
    """The error per sample of a chaotic orbit, against its length: up to 10,000 samples, by the envelope search.

    The orbit is that of skew_tent(0.3) from 0.2145. With the itinerary known the error falls like 1/T, as the bound
    does. Without, it levels off, since each sample adds a branch that may be mistaken. The exhaustive search runs as
    far as 16 samples, and gives the envelope's figures.
    """
    map_, parts = fe.chaos.skew_tent(0.3), {}
    for snr in (15, 30):
        model, runs = fe.chaos.NoisyOrbit(map_, snr_db=snr, x0=0.2145), {}
        for steps in LENGTHS:
            estimators = {"envelope": map_.estimate, KNOWN: _with_itinerary(model, steps)}
            if steps <= 16:
                estimators["exhaustive"] = functools.partial(map_.estimate, method="exhaustive")
            runs[steps] = run(model, steps, estimators)
        bound = [_bound(model, steps).mean() for steps in LENGTHS]
        parts[f"SNR {snr} dB"] = present(sweep("samples", runs), references={BOUND: bound}, db=True, log_x=True)
    return cases(parts)
