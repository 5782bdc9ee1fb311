"""The derivative of an optimum, by the implicit function theorem on its KKT conditions.

At a regular optimum the Lagrangian is stationary in the free coordinates, and the active bounds
are just met. Both stay so as the problem's numbers move (Fiacco 1976). Counts stay as they are.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxq.core.checks import within_limit
from jaxq.numerics.fixed_point import implicit
from jaxq.numerics.small import matmul
from jaxq.runtime.compiling import jit
from jaxq.runtime.tracing import Traced
from jaxq.studies.optimization.landscape import Landscape, Outcome, all_margins

MAX_CONDITIONS = 5_000


def moving_optimum(landscape: Landscape, best: Outcome) -> tuple[Array, Array, Array]:
    """The cost, entries and multipliers at `best`, as functions of whatever JAX is tracing."""
    key, member = landscape.member(best.start.pinned)  # type: ignore[misc]
    position, free = landscape.space.free_coordinates(best.position)
    multipliers = best.multipliers + np.zeros(len(best.margins))
    size = len(position) + len(multipliers)
    within_limit("the number of optimality conditions", size, MAX_CONDITIONS, "Vary fewer entries.")
    fixed = best.start.pinned, member.sizes, landscape.units, best.start.spread
    limits = [bound.limit for bound in landscape.bounds]
    measure = landscape.measure(key, member)
    return _solve(
        landscape.signs, bool(free.any()), measure, limits, position, multipliers, free, fixed
    )


@functools.partial(jit, static_argnums=(0, 1))
def _solve(
    signs: tuple[int, ...],
    moves: bool,
    measure: Traced,
    limits: list[Array],
    position: Array,
    multipliers: Array,
    free: Array,
    fixed: Any,
) -> tuple[Array, Array, Array]:
    pinned, sizes, units, scale = fixed
    active, count = multipliers > 0, len(position)

    def lagrangian(unknowns: Array) -> Array:
        cost, reached, *_ = measure(unknowns[:count], pinned, sizes)
        excess = jnp.where(active, all_margins(reached, limits, signs, units), 0.0)
        return cost / scale + (unknowns[count:] * excess).sum()

    def conditions(unknowns: Array) -> Array:
        return jnp.where(jnp.concatenate([free, active]), jax.grad(lagrangian)(unknowns), unknowns)

    def least_norm(linear: Any, target: Array) -> Array:
        # A direction along which nothing changes leaves the matrix singular: it stays put.
        return matmul(jnp.linalg.pinv(jax.jacfwd(linear)(jnp.zeros(target.shape))), target)

    unknowns = jnp.concatenate([position, multipliers / scale])
    unknowns = implicit(conditions, unknowns, least_norm) if moves else unknowns
    cost, *_, entries = measure(unknowns[:count], pinned, sizes)
    return cost, entries, unknowns[count:] * scale
