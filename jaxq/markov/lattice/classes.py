"""The closed classes of a lattice chain, by label propagation with pointer jumping.

It is written once for NumPy, whose results go into errors, and for traced rates.

Source: the pointer jumping of Shiloach and Vishkin (1982).
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jax import lax

from jaxq.core.arrays import is_traced, namespace
from jaxq.markov.lattice.stencil import Shape, Step, opposite, shift, stays_inside

Links = Mapping[Step, Any]
"""For each step, whether each state can take it."""


def recurrent_state(shape: Shape, links: Links) -> Any:
    """The flat index of a state in a closed class.

    Label each state by the highest index that it can reach. The lowest label is then the highest
    index of a closed class, since whatever that state reaches has the same label.
    """
    index = namespace(links).arange(math.prod(shape), dtype=np.int32)
    return _spread(shape, links, index, lambda label: label).min()


def leads_to(shape: Shape, links: Links, target: Any) -> Any:
    """Whether each state can reach the one with flat index `target`."""
    size = math.prod(shape)
    gap = namespace(links, target).arange(size, dtype=np.int32) - target
    top = 2 * size

    def state(label: Any) -> Any:
        return target + ((top - label) >> 1) * (1 - 2 * (label & 1))

    # Labels rise toward the target from both sides, so that every jump gets nearer to it.
    return (_spread(shape, links, top - 2 * abs(gap) - (gap < 0), state) == top).reshape(shape)


def reached_from(shape: Shape, links: Links, source: Any) -> Any:
    """Whether each state can be reached from the one with flat index `source`."""
    xp = namespace(links)
    back = {opposite(step): shift(xp.broadcast_to(can, shape), step) for step, can in links.items()}
    return leads_to(shape, back, source)


def states_in_use(shape: Shape, links: Links, start: Any = None) -> Any:
    """Those that can be reached from the flat index `start`, or else that have a way in or out."""
    if start is not None:
        return reached_from(shape, links, start)
    xp = namespace(links)
    used = xp.full(shape, math.prod(shape) == 1)
    for step, can in links.items():
        used = used | can | shift(xp.broadcast_to(can, shape), step)
    return used


def make_transient(
    shape: Shape, moves: Mapping[Step, Any], used: Any, rate: Any
) -> dict[Step, Any]:
    """The moves, with a random walk at `rate` that leads out of the unused states."""
    xp = namespace(moves, used)
    changed = {step: xp.where(used, rates, 0.0) for step, rates in moves.items()}
    for axis in (axis for axis, length in enumerate(shape) if length > 1):
        for sign in (1, -1):
            step = tuple(sign * (other == axis) for other in range(len(shape)))
            walk = xp.where(~used & stays_inside(shape, step, xp), rate, 0.0)
            changed[step] = changed.get(step, 0.0) + walk
    return changed


def _spread(shape: Shape, links: Links, labels: Any, state: Callable[[Any], Any]) -> Any:
    """The highest label that each state can reach; `state(label)` is the label's first owner.

    Taking over the findings of a label's owner doubles the distance searched in each round.
    """
    xp = namespace(links, labels)

    def widen(labels: Any) -> Any:
        box = best = labels.reshape(shape)
        for step, can in links.items():
            best = xp.maximum(best, xp.where(can, shift(box, opposite(step)), 0))
        return best.ravel()[state(best.ravel())]

    if not is_traced((links, labels)):
        while not np.array_equal(wider := widen(labels), labels):
            labels = wider
        return labels

    def advance(carry: tuple[jax.Array, Any]) -> tuple[jax.Array, Any]:
        wider = widen(carry[0])
        return wider, (wider != carry[0]).any()

    return lax.while_loop(lambda carry: carry[1], advance, (labels, True))[0]
