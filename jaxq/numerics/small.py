"""Products of small matrices, in the form that compiles to the fastest code."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

FUSED = 4
"""Up to this inner length a library call costs more than the arithmetic."""


def matmul(left: Array, right: Array) -> Array:
    """`left @ right`, at full precision on every device."""
    inner = left.shape[-1]
    if inner > FUSED:
        return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)
    if right.ndim == 1:
        terms = [left[..., k] * right[k] for k in range(inner)]
    elif left.ndim == 1:
        terms = [left[k] * right[..., k, :] for k in range(inner)]
    else:
        terms = [left[..., :, k, None] * right[..., None, k, :] for k in range(inner)]
    return sum(terms[1:], terms[0])


def off_diagonal(matrix: Float[Array, "... n n"]) -> Float[Array, "... n n"]:
    """The matrix with zeros on its diagonal."""
    return jnp.where(jnp.eye(matrix.shape[-1], dtype=bool), 0.0, matrix)


def as_generator(rates: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The matrix with its diagonal rebuilt so that each row sums to zero."""
    moves = off_diagonal(rates)
    return moves - jnp.eye(len(rates)) * moves.sum(axis=1, keepdims=True)


def normalized(weights: Array) -> Array:
    """The weights divided by their sum along the last axis."""
    return weights / weights.sum(axis=-1, keepdims=True)
