"""A chain's generator as shifts of arrays: no matrix is ever formed."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxq.core.arrays import float_dtype, namespace

Shape = tuple[int, ...]
Step = tuple[int, ...]
Moves = Mapping[Step, Array]
"""The rates of each step. They have the box's rank, broadcast over it, and never leave it."""


def shift(values: Any, step: Step) -> Any:
    """Carry each entry one `step` along, leaving zeros behind."""
    if namespace(values) is jnp:
        return lax.pad(values, jnp.zeros((), values.dtype), [(s, -s, 0) for s in step])
    padded = np.pad(values, [(max(s, 0), max(-s, 0)) for s in step])
    corner = [max(-s, 0) for s in step]
    return padded[tuple(slice(c, c + n) for c, n in zip(corner, values.shape, strict=True))]


def opposite(step: Step) -> Step:
    return tuple(-s for s in step)


def along(values: Any, axis: int, rank: int) -> Any:
    """A vector, shaped to broadcast along one axis of a box."""
    return values.reshape([-1 if other == axis else 1 for other in range(rank)])


def onto(values: Array, axis: int) -> Array:
    """The sums over all other axes."""
    return values.sum(tuple(other for other in range(values.ndim) if other != axis))


def stays_inside(shape: Shape, step: Step, xp: Any = jnp) -> Any:
    """Whether `step` ends in the box, from each state, in a shape that broadcasts over it."""
    inside = xp.ones((1,) * len(shape), bool)
    for axis, (length, s) in enumerate(zip(shape, step, strict=True)):
        if s:
            end = along(xp.arange(length) + s, axis, len(shape))
            inside = inside & (end >= 0) & (end < length)
    return inside


def possible(shape: Shape, moves: Mapping[Step, Any]) -> dict[Step, Any]:
    """The moves whose step fits in the box from some state."""
    return {
        step: rates
        for step, rates in moves.items()
        if all(abs(s) < length for s, length in zip(step, shape, strict=True))
    }


def confined(shape: Shape, moves: Mapping[Step, Any]) -> Moves:
    """`moves` in their standard form: a rate that leaves the box is zero, with no derivative."""
    return {
        step: jnp.where(stays_inside(shape, step), rates, 0.0)
        for step, rates in possible(shape, moves).items()
    }


def reach(moves: Mapping[Step, Any], axis: int) -> int:
    """The longest step along an axis: levels this thick only exchange with their neighbours."""
    return max([1, *(abs(step[axis]) for step in moves)])


def total_rate(shape: Shape, moves: Moves) -> Float[Array, " *shape"]:
    """The rate at which each state is left."""
    return sum(moves.values(), jnp.zeros(shape, float_dtype()))


def inflow(moves: Moves, mass: Float[Array, " *shape"]) -> Float[Array, " *shape"]:
    """The flow into each state."""
    return sum((shift(mass * rates, step) for step, rates in moves.items()), jnp.zeros_like(mass))


def net_flow(moves: Moves, mass: Float[Array, " *shape"]) -> Float[Array, " *shape"]:
    """`mass` times the generator: the flow into each state less the flow out."""
    return inflow(moves, mass) - mass * total_rate(mass.shape, moves)


def imbalance(moves: Moves, mass: Float[Array, " *shape"]) -> Float[Array, ""]:
    """The residual of the balance equations: unbalanced flow as a share of all flow."""
    flow = (mass * total_rate(mass.shape, moves)).sum()
    return abs(net_flow(moves, mass)).sum() / jnp.where(flow == 0, 1.0, flow)
