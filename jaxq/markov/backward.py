"""Kolmogorov's backward equations with rewards, by uniformisation.

A step applies `values + drift(values) / rate`, for a rate at which no state is left faster. The
values after one unit of time are the Poisson mixture of those after 0, 1, 2, ... steps.

Source: Jensen (1953); Fox and Glynn (1988), for the weights.
"""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxq.markov.birth_death import DEVIATIONS, last_step
from jaxq.markov.uniformization import MARGIN
from jaxq.numerics.series import repeat_while
from jaxq.runtime.kernels import fused, with_value

BLOCK = 64
"""The steps that a derivative takes between tests for the end."""


def neighbours(values: Array) -> tuple[Array, Array]:
    """The values one state below and one above, along the last axis, with zeros past the ends."""
    # Without the barrier, XLA would fuse the padding into every slice as a branch.
    padded = lax.optimization_barrier(jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(1, 1)]))
    return padded[..., :-2], padded[..., 2:]


def solve_backward(
    drift: Callable[[Array, Array], Array],
    values: Array,
    rates: Array,
    leaving: Array,
    weight: Float[Array, ""],
    max_steps: int,
) -> Array:
    """`weight` times the values one unit of time earlier. They are NaN past `max_steps`.

    Args:
        drift: The derivative in time, from the values and the `rates`. It is linear in those rates.
        values: The values at the end.
        rates: Everything that `drift` reads.
        leaving: The rate of leaving each state.
        weight: If it is 0, only a derivative takes the steps.
        max_steps: A bound on the mean number of steps.
    """

    def begin(values: Array, mean: Array) -> tuple[Array, ...]:
        # The weights rise by at most exp(DEVIATIONS ** 2), so from here 32 bits hold them.
        first = jnp.floor(jnp.maximum(mean - DEVIATIONS * jnp.sqrt(mean), 0))
        poisson = jnp.exp(-jnp.minimum(mean, DEVIATIONS**2 / 2))
        return values, 0 * values, 0 * mean, poisson, 0 * mean, first

    def step(state: tuple[Array, ...], rates: Array, mean: Array) -> tuple[Array, ...]:
        values, mixture, total, poisson, count, first = state
        share = jnp.where(count < first, 0.0, poisson)
        poisson = jnp.where(count < first, poisson, poisson * (mean / (count + 1)))
        mixture += share * values
        return values + drift(values, rates), mixture, total + share, poisson, count + 1, first

    def in_blocks(values: Array, rates: Array, weight: Array, mean: Array) -> Array:
        mean = lax.stop_gradient(mean)

        def block(state: Any) -> Any:
            return lax.scan(lambda at, _: (step(at, rates, mean), None), state, length=BLOCK)[0]

        side = math.ceil((last_step(max_steps) / BLOCK + 1) ** 0.5)
        end = repeat_while(
            lambda at: at[4] <= last_step(mean), block, begin(values, mean), (side, side)
        )
        return weight * (end[1] / end[2])

    def in_one_loop(values: Array, rates: Array, weight: Array, mean: Array) -> Array:
        steps = jnp.where(weight == 0, 0, last_step(mean)).astype(jnp.int32) + 1
        end = lax.fori_loop(0, steps, lambda _, at: step(at, rates, mean), begin(values, mean))
        return jnp.where(weight == 0, 0.0, weight * (end[1] / end[2]))

    mean = MARGIN * jnp.maximum(lax.stop_gradient(leaving).max(), 1.0)
    fits = mean <= max_steps
    solve = with_value(in_blocks, fused(in_one_loop))
    found = solve(values, rates / mean, weight, jnp.where(fits, mean, 1.0))
    return jnp.where(fits | (weight == 0), found, jnp.nan)
