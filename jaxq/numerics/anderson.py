"""Anderson acceleration of a fixed-point iteration on large arrays."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxq.numerics import dense
from jaxq.numerics.fixed_point import Iteration, iterate
from jaxq.numerics.small import matmul

DEPTH = 8
MIX_BELOW = 0.3
"""Steps are mixed once no entry changes by more than this, so that they are nearly linear."""


class Update(NamedTuple):
    """One plain step: where it ends, and how far each entry went, relative to its own scale."""

    result: Float[Array, " *shape"]
    change: Float[Array, " *shape"]


class _History(NamedTuple):
    point: Array
    results: Float[Array, "depth size"]
    changes: Float[Array, "depth size"]
    products: Float[Array, "depth depth"]
    kept: Bool[Array, " depth"]
    steps: Array


def accelerate(
    update: Callable[[Array], Update],
    start: Array,
    *,
    tolerance: float | Array,
    max_steps: int | Array,
    guard: Callable[[Array, Array], Array] = lambda mixed, plain: mixed,
) -> Iteration[Array]:
    """Iterate `update`, each time from the mix of its last results whose change would be least.

    `guard(mixed, plain)` may pull a mix back into the domain. What is returned is a plain result,
    whose largest change is the error.
    """

    def step(past: _History) -> tuple[_History, Array]:
        result, change = update(past.point)
        slot, change = past.steps % DEPTH, jnp.clip(change.ravel(), -1e3, 1e3)
        results = lax.dynamic_update_index_in_dim(past.results, result.ravel(), slot, 0)
        changes = lax.dynamic_update_index_in_dim(past.changes, change, slot, 0)
        overlap = matmul(changes, change)
        products = past.products.at[slot].set(overlap).at[:, slot].set(overlap)
        # On a CPU the maximum of a large array skips NaN, which a sum does not.
        error = jnp.where(jnp.isnan(overlap[slot]), jnp.nan, abs(change).max())
        latest = jnp.arange(DEPTH) == slot
        kept = (past.kept & (error < MIX_BELOW)) | latest
        shares = _best_shares(products, kept)
        shares = jnp.where(jnp.isfinite(shares).all(), shares, latest)
        point = guard(matmul(shares, results).reshape(start.shape), result)
        return _History(point, results, changes, products, kept, past.steps + 1), error

    empty, none = jnp.zeros((DEPTH, start.size), start.dtype), jnp.zeros(DEPTH, bool)
    first = _History(start, empty, empty, jnp.zeros((DEPTH, DEPTH)), none, jnp.int32(0))
    found = iterate(step, first, tolerance=tolerance, max_steps=max_steps)
    last = found.state.results[(found.steps - 1) % DEPTH].reshape(start.shape)
    return Iteration(last, *found[1:])


def _best_shares(products: Array, kept: Array) -> Array:
    """The shares, summing to 1, that minimise the length of the mixed change."""
    scale = jnp.where(kept, lax.rsqrt(jnp.diag(products)), 0.0)
    ridge = 1e3 * jnp.finfo(products.dtype).eps * jnp.eye(DEPTH)
    cosines = products * scale * scale[:, None]
    shares = scale * dense.solve(cosines + ridge, scale / scale.max())
    return shares / shares.sum()
