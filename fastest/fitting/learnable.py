"""`em`'s argument `learn`: which entries are free, and whether EM can move them."""

from collections.abc import Mapping

import numpy as np

from fastest.core.arguments import Numbers
from fastest.core.spectrum import inverse
from fastest.fitting.regressions import OBSERVATION, PRIOR, TRANSITION
from fastest.statespace.slots import COVARIANCES, MARKS, NAMES, Prior, Tables

LEARNABLE = tuple(name for name in NAMES if name != "S")


def requested(learn: Numbers) -> dict[str, Numbers]:
    if isinstance(learn, list | tuple | set | frozenset) and all(isinstance(name, str) for name in learn):
        learn = dict.fromkeys(learn, True)
    if not isinstance(learn, Mapping):
        raise TypeError(f"learn must be a list of names, or a mapping from names to masks; got {learn!r:.40}")
    for name in learn:
        if name not in LEARNABLE:
            raise ValueError(f"learn may name {', '.join(LEARNABLE)}; got {name!r:.40}")
    if not learn:
        raise ValueError("learn must name at least one argument of the model")
    return dict(learn)


def _mask(name: str, given: Numbers, shape: tuple[int, ...]) -> np.ndarray:
    if isinstance(given, str) and given == "diagonal" and shape[0] == shape[1]:
        return np.eye(shape[0], dtype=bool)
    try:
        mask = np.asarray(given)
    except ValueError:
        mask = np.zeros(0)
    if mask.dtype != bool or mask.shape not in ((), shape, (shape[0] * shape[1],) if 1 in shape else ()):
        diagonal = '"diagonal", ' * (shape[0] == shape[1])
        raise ValueError(
            f"learn[{name!r}] must be True, {diagonal}or a boolean mask of shape {shape}; got {given!r:.40}"
        )
    return mask.reshape(shape) if mask.ndim else np.full(shape, mask)


def _require_blocks(name: str, mask: np.ndarray, value: np.ndarray) -> None:
    inside = mask.diagonal()
    if (mask != mask.T).any() or ((mask @ mask) != mask).any():
        raise ValueError(
            f"learn[{name!r}] must mark whole blocks of the covariance: with [i, j], also [i, i] and [j, i]"
        )
    if value[..., (inside | inside[:, None]) & ~mask].any():
        raise ValueError(
            f"learn[{name!r}] fixes a covariance that is not zero beside a free variance: start it at zero"
        )


def _require_noise(name: str, mask: np.ndarray, noise: str, Q: np.ndarray) -> None:
    """The states that EM fills in obey any equation without noise exactly, so they cannot show a better one."""
    if (stuck := mask.any(axis=1) & ((Q @ inverse(Q)).diagonal(0, -2, -1) < 1 - 1e-6).any(axis=(0, 1))).any():
        raise ValueError(
            f"EM cannot learn row {stuck.argmax()} of {name}, because {noise} is singular or diffuse there: "
            "fix that row with a mask in learn, or use fit"
        )


def free_entries(learn: dict[str, Numbers], tables: Tables, prior: Prior, by_step: set[str], each: bool) -> Tables:
    """The masks of the arguments that have any. The tables have an axis of trajectories."""
    if tables["S"].any():
        raise ValueError("em needs a model without S: use fit")
    masks = {name: _mask(name, given, tables[name].shape[-2:]) for name, given in learn.items()}
    free = {name: mask for name, mask in masks.items() if mask.any()}
    for name, mask in free.items():
        if name in by_step or (len(tables[name]) > 1 and not each):
            raise ValueError(
                f"learn names {name}, which is {'per_step' if name in by_step else 'per_trajectory: pass each=True'}"
            )
        if prior.stationary and name in ("F", "Q", "P0", "x0", *["state_offset"] * prior.centred):
            raise ValueError(
                f'EM cannot learn {name} under P0="stationary", which ties it to the prior: give a P0, or use fit'
            )
        if name == "P0" and (tables[MARKS][..., 0] * mask.diagonal()).any():
            raise ValueError("EM cannot learn P0 where it is diffuse: fix those states with a mask in learn")
        if name in COVARIANCES:
            _require_blocks(name, mask, tables[name])
        else:
            noise = next(one.noise for one in (TRANSITION, OBSERVATION, PRIOR) if name in one.coefficients)
            _require_noise(name, mask, noise, tables[noise])
    return free
