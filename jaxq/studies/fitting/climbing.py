"""Expectation-maximisation (EM) from several starts in one batch, over-relaxed for speed.

Plain EM creeps along ridges of the likelihood. Each start therefore takes a growing multiple of
its EM step, in the logarithms of its parameters, and goes back to the plain step whenever the
likelihood falls (Salakhutdinov and Roweis, "Adaptive overrelaxed bound optimization methods").
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from jaxq.core.arrays import to_host

T = TypeVar("T")

_GROWTH = 1.5
_MOST_RELAXATION = 50.0
_LARGEST_MOVE = 3.0
"""How far beyond the EM step the logarithm of a parameter may be pushed."""
_PATIENCE = 10


def climb(
    step: Callable[[T], tuple[Any, T]], starts: T, *, steps: int, tolerance: float, keep: int = 1
) -> T:
    """The `keep` likeliest of the `starts`, best first, after at most `steps` steps.

    Leaves have one row a start; floating-point ones are non-negative. `step` returns each row's
    log-likelihood and its EM update, and must normalise the probabilities that it is given. The
    climb ends early once no kept row has gained `tolerance` in the last few steps.
    """
    trial = safe = starts
    history = [np.full(len(jax.tree.leaves(starts)[0]), -np.inf)]
    relaxation = np.ones_like(history[0])
    for _ in range(steps):
        likelihood, updated = to_host(step(trial))
        accepted = np.isfinite(likelihood) & ((relaxation == 1) | (likelihood >= history[-1]))
        history.append(np.where(accepted, likelihood, history[-1]))
        relaxation = np.where(accepted, np.minimum(_GROWTH * relaxation, _MOST_RELAXATION), 1.0)
        safe = _select(accepted, updated, safe)
        trial = _select(accepted, _extrapolate(trial, safe, relaxation), safe)
        best = np.argsort(-history[-1], kind="stable")[:keep]
        if not (history[-1][best] > history[-_PATIENCE:][0][best] + tolerance).any():
            break
    return rows(safe, best)


def rows(batch: T, index: Any) -> T:
    """The same rows of every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], batch)


def _by_row(values: np.ndarray, leaf: np.ndarray) -> np.ndarray:
    return values.reshape(-1, *[1] * (leaf.ndim - 1))


def _select(chosen: np.ndarray, these: T, others: T) -> T:
    return jax.tree.map(lambda a, b: np.where(_by_row(chosen, a), a, b), these, others)


def _extrapolate(before: T, after: T, relaxation: np.ndarray) -> T:
    def further(old: np.ndarray, new: np.ndarray) -> np.ndarray:
        if new.dtype.kind != "f":
            return new
        with np.errstate(all="ignore"):
            move = np.nan_to_num(np.log(new / old) * _by_row(relaxation - 1, new))
        return new * np.exp(np.clip(move, -_LARGEST_MOVE, _LARGEST_MOVE))

    return jax.tree.map(further, before, after)
