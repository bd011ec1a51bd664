"""Orbits of chaotic maps in white noise, against the Cramér–Rao bound."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import fastest as fe
from fastest.recipes import named

BOUND, KNOWN, UNKNOWN = "Cramér–Rao bound", "known itinerary", "unknown itinerary"
SNRS = tuple(np.arange(5.0, 80.0, 5.0).tolist())
LIKELIEST, MEAN = "maximum likelihood", "posterior mean"
LOW_SNRS = tuple(np.arange(-5.0, 55.0, 5.0).tolist())
WORDS = {
    "snr_db": "signal-to-noise ratio, dB",
    r"bernoulli_shift\(\)": "Bernoulli shift,",
    r"skew_tent\((.*)\)": r"skew tent with peak \1,",
    r"tent\((.*)\)": r"tent of slope \1,",
    "^from": "the orbit from",
    "bipolar_": "bipolar ",
    " -": " −",
}
LENGTH_WORDS = {
    "^samples": "length of the orbit",
    "dB$": "dB, average over the samples",
    "envelope|exhaustive": r"unknown itinerary, \g<0> search",
}


def with_itinerary(model: fe.chaos.NoisyOrbit, steps: int) -> Callable:
    return partial(model.map.estimate, itinerary=model.map.itinerary(model.map.orbit(model.x0, steps)))


def bound(model: fe.chaos.NoisyOrbit, steps: int) -> np.ndarray:
    return model.map.crlb(model.map.orbit(model.x0, steps), model.variance(steps))


def threshold(study: fe.Study, name: str) -> str:
    """The SNR from which the error is at most 0.5 dB above the bound, and the range that the crossing lies in.

    Near the threshold the error comes from rare mistakes of the itinerary, which a small study may never draw.
    """
    score, most = study[name], study.references[BOUND] * 10**0.05

    def after_misses(mse: np.ndarray) -> int:
        return int(np.flatnonzero(mse > most).max(initial=-1)) + 1

    low, found, high = (after_misses(score.mse + k * score.stderr) for k in (-2, 0, 2))
    snrs = [f"{snr:g}" for snr in score.steps]
    if not high:
        return "throughout"
    crossing = f"crossing between {['-∞', *snrs][low]} and {[*snrs, '∞'][high]}"
    return f"from {snrs[found]} dB ({crossing})" if found < len(snrs) else f"not by {snrs[-1]} dB ({crossing})"


def against_snr(model: fe.chaos.NoisyOrbit, steps: int, snrs: list[float], count: int, **options: Any) -> fe.Study:
    search = partial(model.map.estimate, method="exhaustive")  # the quicker one for so few samples
    estimators = {UNKNOWN: search, KNOWN: with_itinerary(model, steps)}
    return fe.sweep(
        lambda snr_db: (model.replace(snr_db=snr_db), estimators),
        {"snr_db": snrs},
        steps,
        count,
        at=0,
        references={BOUND: lambda snr_db: bound(model.replace(snr_db=snr_db), steps)},
        **options,
    )


@named("chaos", db=True, labels=WORDS)
def chaos(
    trajectories: int = 200_000, *, steps: int = 5, snr_db: tuple[float, ...] = SNRS, **options: Any
) -> tuple[dict[str, fe.Study], list[str]]:
    """The first sample of a short chaotic orbit, against SNR: where maximum likelihood meets its bound.

    Below a threshold the itinerary is often mistaken. The threshold is high for an orbit that passes near an edge.
    """
    cases, findings = {}, []
    for label, map_, x0 in [
        ("bernoulli_shift()", fe.chaos.bernoulli_shift(), 0.5143),
        ("bipolar_skew_tent(-0.1)", fe.chaos.bipolar_skew_tent(-0.1), 0.0627),
        ("skew_tent(0.9)", fe.chaos.skew_tent(0.9), 0.8333),
        ("tent(1.7)", fe.chaos.tent(1.7), 0.2435),
        ("tent(1.5)", fe.chaos.tent(1.5), 0.8964),
        ("tent(1.5)", fe.chaos.tent(1.5), 0.4987),
    ]:
        case, model = f"{label} from {x0}", fe.chaos.NoisyOrbit(map_, snr_db=0, x0=x0)
        study = cases[case] = against_snr(model, steps, sorted(snr_db), trajectories, **options)
        unknown, known = threshold(study, UNKNOWN), threshold(study, KNOWN)
        findings.append(f"{case}: within 0.5 dB of the bound {unknown}; with the itinerary, {known}")
    return cases, [
        *findings,
        "An error below the bound counts as meeting it. Each crossing allows for two standard errors.",
        f"A threshold may rise with more trajectories: these cannot show mistakes rarer than 1 in {trajectories:,}.",
        "Clipping an estimate to its itinerary's region biases it, so it may beat the bound for unbiased ones.",
    ]


@named("chaos-length", db=True, log_x=True, labels=LENGTH_WORDS)
def chaos_length(
    trajectories: int = 1000,
    *,
    snr_db: tuple[float, ...] = (15.0, 30.0),
    samples: tuple[int, ...] = (2, 4, 8, 12, 16, 30, 100, 300, 1000, 3000, 10_000),
    **options: Any,
) -> tuple[dict[str, fe.Study], list[str]]:
    """The error of a chaotic orbit against its length: for each sample on average, and for the first.

    The orbit is that of skew_tent(0.3) from 0.2145. With the itinerary known the average error falls like 1/T, and
    the first sample's exponentially, as their bounds do. Without, both level off, since each sample adds a branch that
    may be mistaken. The exhaustive search runs as far as 16 samples, and gives the envelope's figures. The first
    sample is followed as far as 30, beyond which its bound is finer than float64.
    """

    def against_length(model: fe.chaos.NoisyOrbit, lengths: list[int], at: int | None) -> fe.Study:
        def setup(samples: int) -> tuple[fe.chaos.NoisyOrbit, dict]:
            estimators = {"envelope": model.map.estimate, KNOWN: with_itinerary(model, samples)}
            search = {"exhaustive": partial(model.map.estimate, method="exhaustive")} if samples <= 16 else {}
            return model, estimators | search

        bounds = {BOUND: lambda samples: bound(model, samples)}
        grid = {"samples": lengths}
        return fe.sweep(setup, grid, lambda samples: samples, trajectories, at=at, references=bounds, **options)

    models = {f"SNR {snr:g} dB": fe.chaos.NoisyOrbit(fe.chaos.skew_tent(0.3), snr_db=snr, x0=0.2145) for snr in snr_db}
    lengths = sorted(samples)
    short = [length for length in lengths if length <= 30] or lengths[:1]
    average = {case: against_length(model, lengths, None) for case, model in models.items()}
    first = {f"{case}, first sample": against_length(model, short, 0) for case, model in models.items()}
    return average | first, [
        "Without the itinerary, the first sample's error stops falling at the level that mistaken branches set.",
        f"At a high SNR these are rare, and a level that comes from fewer than 1 in {trajectories:,} does not show.",
    ]


@named("chaos-posterior", db=True, labels=WORDS)
def chaos_posterior(
    trajectories: int = 50_000, *, steps: int = 6, snr_db: tuple[float, ...] = LOW_SNRS, **options: Any
) -> tuple[dict[str, fe.Study], list[str]]:
    """A chaotic orbit's first sample: the posterior mean against maximum likelihood.

    Below its threshold, maximum likelihood often bets on the wrong itinerary. The posterior mean weighs them all. The
    map is skew_tent(0.3), whose typical orbits are uniform, so for those the posterior's prior is the true one.
    """
    tent = fe.chaos.skew_tent(0.3)

    def against(x0: float | None) -> fe.Study:
        def model(snr_db: float) -> fe.chaos.NoisyOrbit:
            return fe.chaos.NoisyOrbit(tent, snr_db=snr_db, x0=x0)

        def setup(snr_db: float) -> tuple[fe.chaos.NoisyOrbit, dict]:
            noise = model(snr_db).variance(steps)
            return model(snr_db), {LIKELIEST: tent.estimate, MEAN: partial(tent.posterior, noise=noise)}

        bounds = {} if x0 is None else {BOUND: lambda snr_db: bound(model(snr_db), steps)}
        return fe.sweep(setup, {"snr_db": sorted(snr_db)}, steps, trajectories, at=0, references=bounds, **options)

    def gains(case: str, study: fe.Study) -> str:
        decibels = 10 * np.log10(study[LIKELIEST].mse / study[MEAN].mse)
        return f"{case}: the posterior mean gains from {decibels.min():.1f} to {decibels.max():.1f} dB"

    cases = {"from 0.2145": (fixed := against(0.2145)), "typical orbits": against(None)}
    return cases, [
        f"From 0.2145, maximum likelihood is within 0.5 dB of the bound {threshold(fixed, LIKELIEST)}.",
        *(gains(*case) for case in cases.items()),
        "On average over typical orbits no estimator beats the posterior mean, and its variance predicts its error.",
        "For one given orbit neither need hold.",
    ]
