"""The engine of a `SignalModel` with `observe`: an extended filter on the signal's generators."""

import copy

import numpy as np

from fastest.core.arguments import Arguments, require_function
from fastest.core.errors import warn_of_failures
from fastest.core.parameters import core_shape, first_of
from fastest.core.requests import Horizon
from fastest.core.symmetry import COMPLEX_J
from fastest.kernels.base.matrix import ZERO
from fastest.kernels.linear.form import Form
from fastest.kernels.nonlinear.belief import DIVERGED
from fastest.kernels.nonlinear.signal import Mirror, Observed, observing
from fastest.kernels.scan.matrices import Job
from fastest.nonlinear import system as nonlinear
from fastest.nonlinear.compiler import Compiler
from fastest.nonlinear.engine import NonlinearEngine
from fastest.nonlinear.failures import status_of
from fastest.nonlinear.lowering import sensor_count
from fastest.nonlinear.system import NonlinearSystem, prior
from fastest.signals import generators
from fastest.signals.channel import Channel
from fastest.signals.covariance import TimeGrid
from fastest.tracing.function import UserFunction


def _mirror(plain: Form, proper: Form) -> Mirror:
    """`proper` holds the states of the two copies one after the other."""
    signs = np.repeat([1.0, -1.0], plain.F.shape[-1])
    Jy, Jz = (COMPLEX_J.matrix(size)[None] for size in (plain.D.shape[-1], plain.Z.shape[-1]))
    parts = proper.L * signs, proper.U * signs[:, None], plain.Z - proper.Z, plain.E - proper.E, Jy, Jz
    return Mirror(*map(np.ascontiguousarray, parts))


class Observer(NonlinearEngine):
    """Its `channel` has the model's signal and noises, and a gain of zero."""

    inputs, ends_filtered = 0, False
    is_strict = False

    def __init__(self, a: Arguments) -> None:
        observe = a["observe"]
        require_function("observe", observe, "of (z, t)")
        for name, unused in {"gain": 1, "presence": 1, "presence_again": None, "delay": 0}.items():
            if core_shape(a[name]) or a[name] != unused:
                raise ValueError(f"{name} cannot be combined with observe, whose observation is h(z, t) plus noise")
        alone = dict.fromkeys(("coloured", "cov_zv", "cov_vz", "noise_pseudo"))
        bare = Channel(a | alone | {"noise": 0.0})
        time_grid, why = TimeGrid(0, 1, bare.times), "to match the noise"
        user = UserFunction("observe", lambda z, t, _: observe(z, t), None, bare.sizes, why, bare.times is None)
        origin, noise = np.zeros(user.columns), core_shape(a["noise"]) or core_shape(a["noise_pseudo"])
        m = max(noise[-1], 1) if noise else sensor_count(user, origin, time_grid.now[0], most_inputs=0)
        self.channel = Channel(a | {"gain": np.zeros((m, bare.sizes.n))})
        spread = np.sqrt(abs(np.diagonal(first_of(bare.factors("signal", time_grid).Z))))
        self.user = user._replace(sizes=self.channel.sizes)
        self._compiler = Compiler([self.user], origin, spread)
        self.sizes, self.trajectories = self.channel.sizes, self.channel.trajectories

    def strictly_linear(self) -> "Observer":
        strict = copy.copy(self)
        strict.is_strict = True
        return strict

    def system(self, horizon: Horizon, u: np.ndarray | None = None) -> NonlinearSystem:
        form = self.channel.system(horizon).form
        t = self.channel.time_grid(horizon.first, horizon.steps, horizon.sensed).now[:: -1 if horizon.backward else 1]
        mirror = ZERO
        if self.is_strict:
            proper = generators.made_proper(form, COMPLEX_J)
            form, mirror = generators.as_system(proper, self.channel.exact).form, _mirror(form, proper)
        size, sizes = form.F.shape[-1], form.E.shape[:-3:-1]
        (h,), is_eager = self._compiler.for_scan(t, np.empty(0), max(size, *sizes) > nonlinear.LARGEST_GRAPH)
        start = prior(np.zeros((1, size, 1)), np.zeros((1, size, size)), exact=self.channel.exact)
        return NonlinearSystem(
            Observed(form, h, t.reshape(-1, 1, 1).copy(), mirror), start, sizes[0], sizes[1], is_eager
        )

    def apply_channel(self, signal: np.ndarray, y: np.ndarray) -> None:
        """Add h of the simulated `signal` to the noise in `y`."""
        count, steps = y.shape[:2]
        system = self.system(Horizon(steps, steps))
        Job(observing, system.setting, (signal, y), (), steps).run(count, {"y": y}, eagerly=system.is_eager)
        if not np.isfinite(y).all():
            failed = np.logical_or.accumulate(~np.isfinite(y).all(axis=(2, 3)), axis=1)
            y[failed] = np.nan
            warn_of_failures(status_of(DIVERGED * failed[:, -1]), count)
