"""Dense linear systems, kept away from LAPACK's batches on a CPU.

jaxlib spreads such a batch over XLA's thread pool and waits for it on a thread of that same pool.
When as many calls run at once as there are cores, as in a sweep, they wait for each other for ever.
So every use of `jax.numpy.linalg` in a solver goes through this file.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Inexact

from jaxq.numerics.small import matmul
from jaxq.runtime.devices import by_platform

BY_HAND = 16
"""Up to this many unknowns, a loop over the columns of a whole batch beats a call for each."""

Matrix = Inexact[Array, "n n"]
Vector = Inexact[Array, " n"]


def one_at_a_time(function: Callable[..., Array], *arrays: Array) -> Array:
    """`function(*arrays)`, which under `vmap` on a CPU is a loop. It has no reverse derivative."""
    return by_platform(*arrays, cpu=sequential_vmap(function), default=function)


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
