"""Anderson acceleration of a fixed-point iteration.

Each step starts from the mix of the last few images whose changes would cancel best, in the sense
of least squares. It is not differentiated: pass its result through `fixed_point.implicit`.

Source: Anderson (1965); Walker and Ni (2011).
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxq.numerics.small import matmul
from jaxq.numerics.tolerances import epsilon
from jaxq.runtime.kernels import any_in_batch

Update = Callable[[Array], tuple[Array, Array | float, Array | float]]
"""From a point: its image, the weights that make a change relative, and the image's own error."""


class FixedPoint(NamedTuple):
    """The last image, its largest weighted change, and an estimate of its weighted error.

    The estimate allows for the slowest mode that the steps revealed.
    """

    point: Array
    change: Float[Array, ""]
    error: Float[Array, ""]
    steps: Array
    converged: Array


class _History(NamedTuple):
    point: Array
    images: Float[Array, "depth size"]
    changes: Float[Array, "depth size"]
    products: Float[Array, "depth depth"]
    kept: Array
    condition: Array
    steps: Array


def accelerate(
    update: Update,
    start: Array,
    *,
    tolerance: float | Array,
    max_steps: int | Array,
    depth: int = 8,
    mix_below: float = 0.3,
    guard: Callable[[Array, Array], Array] = lambda mixed, plain: mixed,
) -> FixedPoint:
    """Iterate `update` until no weighted change exceeds `tolerance`.

    The last `depth` images are mixed, once no change exceeds `mix_below` and the steps are nearly
    linear. `guard(mixed, plain)` may pull a mix back into the domain.
    """
    slots = jnp.arange(depth)

    def unfinished(found: FixedPoint) -> Array:
        return (found.change > tolerance) & (found.steps < max_steps)

    def step(state: tuple[_History, FixedPoint]) -> tuple[_History, FixedPoint]:
        past, found = state
        image, weights, noise = update(past.point)
        change = jnp.clip((image - past.point) * weights, -1e3, 1e3).ravel()
        slot, latest = past.steps % depth, slots == past.steps % depth
        images = lax.dynamic_update_index_in_dim(past.images, image.ravel(), slot, 0)
        changes = lax.dynamic_update_index_in_dim(past.changes, change, slot, 0)
        overlap = matmul(changes, change)
        products = jnp.where(latest, overlap[:, None], past.products)
        products = jnp.where(latest[:, None], overlap, products)
        # On a CPU the maximum of a large array skips NaN, which a sum does not.
        size = jnp.where(jnp.isnan(overlap[slot]), jnp.nan, abs(change).max())
        kept = (past.kept & (size < mix_below)) | latest
        shares = _best_shares(products, kept)
        shares = jnp.where(jnp.isfinite(shares).all(), shares, latest)
        point = guard(matmul(shares, images).reshape(start.shape), image)
        move = abs((point - past.point) * weights).max()
        condition = jnp.maximum(past.condition, move / jnp.maximum(size, tolerance))
        exact = isinstance(noise, float) and noise == 0
        error = (size if exact else size + jnp.abs(noise * weights).max()) * condition
        better = FixedPoint(image, size, error, found.steps + 1, size <= tolerance)
        found = jax.tree.map(functools.partial(jnp.where, unfinished(found)), better, found)
        return _History(point, images, changes, products, kept, condition, past.steps + 1), found

    empty, one = jnp.zeros((depth, start.size), start.dtype), jnp.ones((), start.dtype)
    products, none = jnp.zeros((depth, depth), start.dtype), jnp.int32(0)
    first = _History(start, empty, empty, products, slots < 0, one, none)
    unknown = FixedPoint(start, one * jnp.inf, one * jnp.inf, none, jnp.bool(False))
    # A batch steps in unison and holds only its results still, so no history is ever copied.
    state = lax.while_loop(lambda at: any_in_batch(unfinished(at[1])), step, (first, unknown))
    return lax.stop_gradient(state[1])


def _best_shares(products: Array, kept: Array) -> Array:
    """The shares, summing to 1, that minimise the length of the mixed change."""
    depth = len(kept)
    scale = jnp.where(kept, lax.rsqrt(jnp.diag(products)), 0.0)
    # The ridge makes the normal equations positive definite, so they need no pivoting.
    cosines = products * scale * scale[:, None] + 1e3 * epsilon() * jnp.eye(depth)
    rows = jnp.column_stack([cosines, scale / scale.max()])
    for k in range(depth):
        pivot = rows[k] / rows[k, k]
        rows = jnp.where(jnp.arange(depth)[:, None] == k, pivot, rows - rows[:, k, None] * pivot)
    shares = scale * rows[:, -1]
    return shares / shares.sum()
