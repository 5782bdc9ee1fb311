"""Dense products and linear systems, in the forms that suit small matrices in large batches.

jaxlib spreads a batch of LAPACK calls over XLA's thread pool, and waits for it on a thread of that
pool. When as many calls run at once as there are cores, as in a sweep, they wait for each other for
ever. So every use of `jax.numpy.linalg` in a solver goes through this file.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Float, Inexact

from jaxq.runtime.devices import by_platform

T = TypeVar("T")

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


BY_HAND = 16
"""Up to this many unknowns, a loop over the columns of a whole batch beats a call for each."""

Matrix = Inexact[Array, "n n"]
Vector = Inexact[Array, " n"]


def one_at_a_time(function: Callable[..., T], *arrays: Any) -> T:
    """`function(*arrays)`, which under `vmap` on a CPU is a loop. It has no reverse derivative."""
    return by_platform(*arrays, cpu=sequential_vmap(function), default=function)


def point_by_point(function: Callable[[T], T]) -> Callable[[T], T]:
    """The same for a closure. A rare branch then takes the memory of one point, not of a batch."""

    def call(state: T) -> T:
        closed, (leaves, structure) = jax.make_jaxpr(function)(state), jax.tree.flatten(state)
        run: Any = functools.partial(jax.core.eval_jaxpr, closed.jaxpr)
        return jax.tree.unflatten(structure, one_at_a_time(run, closed.consts, *leaves))

    return call


def solve(matrix: Matrix, target: Vector) -> Vector:
    """The `x` with `matrix @ x = target`."""
    dtype = jnp.result_type(matrix, target)
    matrix, target = matrix.astype(dtype), target.astype(dtype)
    fixed = lax.stop_gradient(matrix)
    return lax.custom_linear_solve(
        lambda x: matmul(matrix, x),
        target,
        lambda _, vector: _solve(fixed, vector),
        lambda _, vector: _solve(fixed.T, vector),
    )


def _solve(matrix: Matrix, target: Vector) -> Vector:
    if len(matrix) > BY_HAND:
        return one_at_a_time(jnp.linalg.solve, matrix, target)
    places = jnp.arange(len(matrix))

    def eliminate(k: Array, rows: Array) -> Array:
        """A column of Gauss-Jordan elimination, with the largest pivot."""
        best = jnp.argmax(jnp.where(places >= k, abs(rows[:, k]), -1.0))
        pivot = rows[best] / rows[best, k]
        rows = jnp.where((places == best)[:, None], rows[k], rows)
        return jnp.where((places == k)[:, None], pivot, rows - rows[:, k, None] * pivot)

    return lax.fori_loop(0, len(matrix), eliminate, jnp.column_stack([matrix, target]))[:, -1]
