"""Improper complex signals: what the conjugate buys."""

from functools import partial
from typing import Any

import numpy as np

import fastest as fe
from fastest.kernels.base.threads import blocks
from fastest.recipes import Run, named
from fastest.study.compose import present, sweep


def _both(model: fe.SignalModel, method: str, suffix: str = "", **options: Any) -> dict[str, Any]:
    kinds = {"widely linear": model, "strictly linear": model.strictly_linear()}
    return {kind + suffix: partial(getattr(estimators, method), **options) for kind, estimators in kinds.items()}


@named("improper", trajectories=50_000)
def improper(run: Run) -> fe.Study:
    """A rotated signal: the fixed-point error of step 19 as the noise grows more improper."""

    def square(t: Any) -> Any:
        return np.exp(-0.5) * t**2 / 25

    model = fe.SignalModel(
        fe.cov.exponential(1.0, 1.0, pseudo=np.exp(-2)),
        2.0,
        times=np.arange(1, 101) / 100,
        cov_zv=fe.cov.factorized(square, lambda s: s, lambda s: s),
        cov_vz=fe.cov.factorized(lambda t: t, square, square),
    )
    models = {tau: model.replace(noise_pseudo=tau) for tau in (0.0, 0.5, 1.0, 1.25, 1.5, 1.75, 1.9)}
    runs = {tau: run(model, 100, _both(model, "fixed_point", at=19)) for tau, model in models.items()}
    return sweep("noise pseudo-variance", runs, at=80)


def _r(t: Any, s: Any) -> Any:
    return (t / 100 + 1) ** (1 / 6) * (s / 100) ** 4


def _pseudo(t: Any, s: Any) -> Any:
    return 1j * (s / 100) ** 4


def _moment_errors(run: Run, model: fe.StateSpace, times: np.ndarray) -> str:
    """How far the sample moments of a model's paths, at `times`, lie from the formulas."""
    sums = np.zeros((2, len(times), len(times)), complex)
    for rows in blocks(run.trajectories, 4096):
        z = model.simulate(len(times), rows.stop - rows.start, run.seed, first=rows.start).observations
        sums += z.T @ z.conj(), z.T @ z
    later, earlier, size = np.maximum.outer(times, times), np.minimum.outer(times, times), np.sqrt(_r(times, times))
    errors = abs(sums / run.trajectories - [_r(later, earlier), _pseudo(later, earlier)]) / np.outer(size, size)
    return f"covariance within {errors[0].max():.2%}, pseudo-covariance within {errors[1].max():.2%}"


@named("markov", trajectories=50_000)
def markov(run: Run) -> fe.Study:
    """A widely linear Markov signal: its simulated moments, and filters from the past and from the future."""
    times = np.arange(1.0, 101.0)
    signal = fe.cov.markov(_r, times, pseudo=_pseudo)
    model = fe.SignalModel(signal, 1.0, noise_pseudo=0.8)
    study = run(model, 100, _both(model, "filter", ", forward") | _both(model, "filter", ", backward", backward=True))
    findings = [
        f"Markov of order {signal.order}. Sample moments against the true ones, as correlations at all pairs of times",
        f"(one standard error is up to {np.sqrt(2 / run.trajectories):.2%}):",
        f"  forward model: {_moment_errors(run, signal.forward, times)}",
        f"  backward model: {_moment_errors(run, signal.backward, times[::-1])}",
    ]
    return present(study, at=49, findings=findings)


@named("arma", trajectories=50_000)
def arma(run: Run) -> fe.Study:
    """Predicting a widely linear ARMA signal several steps ahead, from its exact past."""
    signal = fe.cov.arma([0.4 + 0.2j], [0.5], 1.0, ar_conj=[0.5], ma_conj=[0.3j], noise_pseudo=0.6j)
    model = fe.SignalModel(signal, 0.0)
    return sweep("steps ahead", {s: run(model, 40, _both(model, "predict", ahead=s)) for s in range(1, 9)}, at=39)
