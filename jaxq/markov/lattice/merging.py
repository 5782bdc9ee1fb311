"""Hierarchical space merging: an approximate stationary law for well-separated time scales.

The fastest coordinate is taken to settle while the others stand still, under the moves that change
none of them. The next then sees rates averaged over that law, and so on. The order is an array, so
that it can be chosen from traced rates.

Source: Melikov, Ponomarenko and Rustamov.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxq.markov.lattice.stationary import solve_stationary
from jaxq.markov.lattice.stencil import Moves, Shape


def fastest_first(shape: Shape, moves: Moves) -> Int[Array, " axes"]:
    """The axes by the mean rate of the moves that change them."""
    speeds = (rates.mean() * (np.array(step) != 0) for step, rates in moves.items())
    return jnp.argsort(-sum(speeds, jnp.zeros(len(shape))))


def merge(
    shape: Shape, moves: Moves, order: Int[Array, " axes"]
) -> tuple[Float[Array, " *shape"], Bool[Array, ""]]:
    """The approximate law, and whether every chain that it rests on has just one."""
    rank = jnp.argsort(order)
    lines = [functools.partial(_line_laws, shape, axis) for axis in range(len(shape))]

    def merge_axis(carry: tuple[Array, Array], stage: Array) -> tuple[tuple[Array, Array], None]:
        law, unique = carry
        seen = {}
        for step, rates in moves.items():
            mean = law * rates
            for axis in range(len(shape)):
                mean = jnp.where(rank[axis] < stage, mean.sum(axis, keepdims=True), mean)
            changes_slower = ((rank > stage) & (np.array(step) != 0)).any()
            seen[step] = jnp.where(changes_slower, 0.0, mean)
        line, single = lax.switch(order[stage], lines, seen)
        return (law * line, unique & single), None

    start = jnp.ones(shape), jnp.ones(shape, bool)
    (law, unique), _ = lax.scan(merge_axis, start, jnp.arange(len(shape)))
    return law, (unique | (law == 0)).all()


def _line_laws(shape: Shape, axis: int, moves: Moves) -> tuple[Array, Array]:
    """The stationary law of each line along an axis, and whether it is unique."""
    length = shape[axis]
    turned = (*shape[:axis], *shape[axis + 1 :], length)
    rates: dict[tuple[int, ...], Array] = {}
    for step, values in moves.items():
        if step[axis]:
            lines = jnp.moveaxis(values, axis, -1).reshape(-1, length)
            rates[step[axis],] = rates.get((step[axis],), 0.0) + lines
    count = int(np.prod(turned[:-1]))
    solved = jax.vmap(lambda line: solve_stationary((length,), line), axis_size=count)(rates)
    both = solved.law, jnp.broadcast_to(solved.converged[:, None], solved.law.shape)
    law, unique = (jnp.moveaxis(values.reshape(turned), -1, axis) for values in both)
    return law, unique
