"""The stationary law of a birth-death chain, from its detailed balance equations.

Every probability keeps its relative accuracy, at any range of rates.

Source: Kleinrock (1975), chapter 3.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float


def birth_death(
    up: Float[Array, "*batch cuts"], down: Float[Array, "*batch cuts"]
) -> tuple[Float[Array, "*batch cuts+1"], Bool[Array, " *batch"]]:
    """The stationary law, and whether it is the only one.

    `up[k]` is the rate from state k to k + 1, and `down[k]` the rate back. Ratios are multiplied
    outward from the likeliest state, so nothing overflows and only positive rates divide. A zero
    rate keeps its one-sided derivatives.

    >>> law, unique = birth_death(jnp.array([1.0, 0.0]), jnp.array([3.0, 3.0]))
    >>> print(law, unique)
    [0.75 0.25 0.  ] True
    """
    mode, unique = _mode(lax.stop_gradient(up), lax.stop_gradient(down))
    above = jnp.arange(up.shape[-1]) >= mode[..., None]
    away, back = jnp.where(above, up, down), jnp.where(above, down, up)
    # A logarithm has no derivative at zero, so the zeros are multiplied in separately.
    logarithm = outward_sum(jnp.log(_or_one(away) / _or_one(back)), above)
    zeros = jnp.where(away > 0, 1.0, away)
    last = up.ndim - 1
    rising = _before(lax.cumprod(jnp.where(above, zeros, 1.0), last), 1.0)
    falling = _after(lax.cumprod(jnp.where(above, 1.0, zeros), last, reverse=True), 1.0)
    cap = float(np.log(np.finfo(up.dtype).max)) / 2  # Only states past a zero can reach it.
    weights = jnp.exp(jnp.minimum(logarithm, cap)) * rising * falling
    return weights / weights.sum(-1, keepdims=True), unique


def outward_sum(
    terms: Float[Array, "*batch cuts"], above: Bool[Array, "*batch cuts"]
) -> Float[Array, "*batch cuts+1"]:
    """For each state, the sum of the terms between it and the state where `above` turns true."""
    last = terms.ndim - 1
    rising = lax.cumsum(jnp.where(above, terms, 0.0), last)
    falling = lax.cumsum(jnp.where(above, 0.0, terms), last, reverse=True)
    return _before(rising, 0.0) + _after(falling, 0.0)


def _mode(up: Array, down: Array) -> tuple[Array, Array]:
    """The likeliest of the states that all others can reach, and whether there is one."""
    stops_up, stops_down = jnp.where(up > 0, 0.0, 1.0), jnp.where(down > 0, 0.0, 1.0)
    barriers = _before(jnp.cumsum(stops_up - stops_down, -1), 0.0)
    barriers += stops_down.sum(-1, keepdims=True)
    logarithm = _before(jnp.cumsum(jnp.log(_or_one(up) / _or_one(down)), -1), 0.0)
    fewest = barriers.min(-1, keepdims=True)
    return jnp.where(barriers == fewest, logarithm, -jnp.inf).argmax(-1), fewest[..., 0] == 0


def _or_one(rates: Array) -> Array:
    return jnp.where(rates > 0, rates, 1.0)


def _before(values: Array, first: float) -> Array:
    return jnp.concatenate([jnp.full((*values.shape[:-1], 1), first, values.dtype), values], -1)


def _after(values: Array, last: float) -> Array:
    return jnp.concatenate([values, jnp.full((*values.shape[:-1], 1), last, values.dtype)], -1)
