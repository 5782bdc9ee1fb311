"""Directions in which one entry of a tied field can move and leave the model valid.

One of some probabilities that sum to 1 takes from the others in proportion. A rate off the diagonal
of a generator takes from the diagonal, and an entry on the diagonal scales its whole row.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxq.core.fields import Real


def is_probability_row(spec: Real) -> bool:
    """Whether a field's last axis splits one probability among alternatives, as a routing does."""
    axes = spec.axes or ()
    split = len(axes) > 0 and (spec.high == math.inf or (len(axes) > 1 and axes[-1] == axes[-2]))
    return spec.tie == "sum_to_one" or (spec.unit == "probability" and split)


def valid_move(spec: Real, leaf: Array, move: Array) -> Array:
    """How the whole leaf changes when each entry goes `move` along its direction."""
    return jax.vjp(lambda gradient: along_valid_direction(spec, leaf, gradient), leaf)[1](move)[0]


def along_valid_direction(spec: Real, leaf: Array, gradient: Array) -> Array:
    """From the partial derivatives in a leaf, the derivative along each entry's direction."""
    if spec.tie is None:
        return gradient
    if spec.tie == "sum_to_one":
        return _along_simplex(leaf, gradient)
    stacked = (-1, *leaf.shape[-2:])
    return _along_rows(leaf.reshape(stacked), gradient.reshape(stacked)).reshape(leaf.shape)


def _along_simplex(probs: Float[Array, "*rows n"], gradient: Float[Array, "*rows n"]) -> Array:
    """Each probability takes from the others in proportion, or equally if they are all 0."""
    rest, count = _sum_of_others(probs), probs.shape[-1]
    if count == 1:
        return jnp.zeros_like(gradient)
    weighted = _sum_of_others(probs * gradient) / jnp.where(rest > 0, rest, 1.0)
    return gradient - jnp.where(rest > 0, weighted, _sum_of_others(gradient) / (count - 1))


def _sum_of_others(terms: Float[Array, "*rows n"]) -> Array:
    # Taking each term from the total would lose the others beside a probability near 1.
    padded = jnp.pad(terms, [(0, 0)] * (terms.ndim - 1) + [(1, 1)])
    before, after = (jax.lax.cumsum(padded, terms.ndim - 1, reverse=r) for r in (False, True))
    return before[..., :-2] + after[..., 2:]


def _along_rows(rates: Float[Array, "stack n n"], gradient: Float[Array, "stack n n"]) -> Array:
    """The first matrix's diagonal balances each row of the stack, and scales it when it moves."""
    diagonal = jnp.arange(rates.shape[-1])
    leaving, balance = rates[0, diagonal, diagonal], gradient[0, diagonal, diagonal]
    slopes = gradient - balance[:, None]
    scaled = (rates * gradient).sum(axis=(0, 2)) / jnp.where(leaving == 0, 1.0, leaving)
    return slopes.at[0, diagonal, diagonal].set(scaled)
