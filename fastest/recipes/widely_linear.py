"""Improper complex signals: what the conjugate buys."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import fastest as fe
from fastest.recipes import named


def both(model: fe.SignalModel, method: str, suffix: str = "", **keywords: Any) -> dict[str, Callable]:
    kinds = {"widely linear": model, "strictly linear": model.strictly_linear()}
    return {kind + suffix: partial(getattr(estimators, method), **keywords) for kind, estimators in kinds.items()}


@named(
    "improper",
    at=-1,
    labels={
        "^$": "with all the data",
        "^noise_pseudo": "pseudo-variance of the noise",
        "^step .* noise_pseudo": "as the data arrive, pseudo-variance",
    },
)
def improper(
    trajectories: int = 50_000,
    *,
    noise: float = 2.0,
    noise_pseudo: tuple[float, ...] = (0.0, 0.5, 1.0, 1.25, 1.5, 1.75, 1.9),
    step: int = 19,
    **options: Any,
) -> dict[str, fe.Study]:
    """A rotated signal: the error of one step as the noise grows more improper, and as the data arrive."""

    def square(t: np.ndarray) -> np.ndarray:
        return np.exp(-0.5) * t**2 / 25

    def setup(noise_pseudo: float) -> tuple[fe.SignalModel, dict]:
        model = fe.SignalModel(
            fe.cov.exponential(1.0, 1.0, pseudo=np.exp(-2)),
            noise,
            noise_pseudo=noise_pseudo,
            times=np.arange(1, 101) / 100,
            cov_zv=fe.cov.factorized(square, lambda s: s, lambda s: s),
            cov_vz=fe.cov.factorized(lambda t: t, square, square),
        )
        return model, both(model, "fixed_point", at=step)

    study, most = (
        fe.sweep(setup, {"noise_pseudo": noise_pseudo}, 100, trajectories, at=-1, **options),
        max(noise_pseudo),
    )
    return {"": study, f"step {step} as the data arrive, noise_pseudo {most}": study.run(noise_pseudo=most)}


def covariance(t: Any, s: Any) -> Any:
    return (t / 100 + 1) ** (1 / 6) * (s / 100) ** 4


def pseudo_covariance(t: Any, s: Any) -> Any:
    return 1j * (s / 100) ** 4


@named(
    "markov",
    at=49,
    bias="pseudo-covariance / j",
    labels={"^$": "filters", "^z": "mean of z", " model$": " model's paths"},
)
def markov(
    trajectories: int = 50_000, *, noise: float = 1.0, noise_pseudo: float = 0.8, **options: Any
) -> tuple[dict[str, fe.Study], list[str]]:
    """A widely linear Markov signal: its simulated pseudo-covariance, and filters from the past and the future."""
    times = np.arange(1.0, 101.0)
    signal = fe.cov.markov(covariance, times, pseudo=pseudo_covariance)
    model = fe.SignalModel(signal, noise, noise_pseudo=noise_pseudo)
    filters = both(model, "filter", ", forward") | both(model, "filter", ", backward", backward=True)
    study = fe.monte_carlo(model, 100, trajectories, filters, **options)

    # A mean is the bias of an estimate of zero. These two products have the same mean, which is imaginary.
    products = {"z(t) z(t)": lambda z: (z * z).imag, "z(t) z(100)": lambda z: (z * z[:, -1:]).imag}
    against: dict = {"truth": np.zeros(100), "references": {"true": pseudo_covariance(times, times).imag}}
    moments, findings = {}, [f"The signal is Markov of order {signal.order}. Its pseudo-variance at t = 100 is 1j."]
    proper = fe.cov.markov(covariance, times, pseudo=lambda t, s: 0j * t * s)  # all that the covariance alone can give
    for name, source in {"widely linear model": signal, "strictly linear model": proper}.items():
        paths = fe.SignalModel(source, 0.0, times=times)
        moments[name] = fe.monte_carlo(paths, 100, trajectories, products, **against, **options)
        score = moments[name]["z(t) z(t)"]
        stderr = np.sqrt(score.variance[-1] / trajectories)
        findings.append(f"That of the {name}'s paths is ({score.bias[-1]:.3f} ± {stderr:.3f})j.")
    return {"": study} | moments, findings


@named("arma", labels={"ahead": "steps ahead"})
def arma(trajectories: int = 50_000, *, ahead: int = 8, **options: Any) -> fe.Study:
    """Predicting a widely linear ARMA signal several steps ahead, from its exact past."""
    signal = fe.cov.arma([0.4 + 0.2j], [0.5], 1.0, ar_conj=[0.5], ma_conj=[0.3j], noise_pseudo=0.6j)
    model = fe.SignalModel(signal, 0.0)

    def setup(ahead: int) -> tuple[fe.SignalModel, dict]:
        return model, both(model, "predict", ahead=ahead)

    return fe.sweep(setup, {"ahead": range(1, ahead + 1)}, 40, trajectories, at=-1, **options)


@named("quaternion", db=True)
def quaternion(
    trajectories: int = 20_000,
    *,
    impropriety: tuple[float, ...] = (0.0, 0.2, 0.4, 0.6, 0.8, 0.9, 0.95, 0.99),
    noise: float = 2.0,
    **options: Any,
) -> tuple[fe.Study, list[str]]:
    """A quaternion signal that grows improper: widely, semi-widely and strictly linear filters.

    x ← 0.9 x + w has unit variance, and is seen in proper noise of variance `noise`. Each of its three complementary
    variances is the `impropriety`. At 0 its four parts have the same power, and at 1 the real part has it all.
    """
    q, one = fe.quaternion, np.array([1.0, 0.0, 0.0, 0.0])

    def setup(impropriety: float) -> tuple[fe.StateSpace, dict]:
        P = q.covariance(one, i=impropriety * one, j=impropriety * one, k=impropriety * one)
        model = fe.StateSpace(q.matrix(0.9 * one), 1.0, 0.19 * P, q.covariance(noise * one), P0=P)
        kinds = {"widely": model, "semi-widely": q.restricted(model, "semi"), "strictly": q.restricted(model, "strict")}
        return model, {f"{kind} linear": estimators.filter for kind, estimators in kinds.items()}

    options |= {"at": -1, "components": {"the four parts together": [0, 1, 2, 3]}}
    study = fe.sweep(setup, {"impropriety": sorted(impropriety)}, 30, trajectories, **options)
    widely, semi, strictly = (10 * np.log10(score.mse[-1]) for score in study.of("the four parts together").values())
    gains = f"gains {strictly - widely:.2f} dB, and the semi-widely linear one {strictly - semi:.2f} dB"
    return study, [f"At an impropriety of {max(impropriety)}, the widely linear filter {gains}."]
