"""Estimators of parameters."""

from typing import Any

import fastest as fe
from fastest.recipes import named


@named("ar-bias", log_x=True, bias="bias", labels={"samples": "sample size T"})
def ar_bias(
    trajectories: int = 20_000,
    *,
    rho: float = 0.8,
    samples: tuple[int, ...] = (10, 20, 40, 80, 160, 320),
    **options: Any,
) -> fe.Study:
    """The maximum-likelihood AR(1) coefficient: its bias, and the coverage of its interval.

    The series has the coefficient `rho`, unit innovations and a known mean of zero. To first order in 1/T the bias is
    −2ρ/T. The interval is the estimate ± 1.96 standard errors, from the curvature of the likelihood.
    """
    model, family = fe.StateSpace(F=rho, H=1.0, Q=1.0, R=0.0, P0="stationary"), fe.families.arima((1, 0, 0))
    estimators = {"maximum likelihood": lambda y: fe.fit(family, y, each=True)}
    return fe.sweep(
        lambda samples: (model, estimators),
        {"samples": sorted(samples)},
        lambda samples: samples,
        trajectories,
        truth=[rho, 1.0],  # the coefficient, and the variance
        at=0,
        measure=["coverage"],
        references={"−2ρ/T": lambda samples: -2 * rho / samples},
        **options,
    )
