"""Inverting the generator of a transient chain without subtracting, at the speed of `matmul`."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

PANELS = (80, 12, 1)
"""Rows eliminated at once, at each depth: wide enough for `matmul`, then narrow, then singly."""


def occupation_times(
    rates: Float[Array, "states states"], exits: Float[Array, " states"]
) -> Float[Array, "states states"]:
    """The mean time spent in state j before the chain exits, starting from state i.

    This is the inverse of `diag(exits + rates.sum(1)) - rates`, by blocked Gauss-Jordan
    elimination. Each pivot is the sum of the rates that still leave its state (Grassmann, Taksar
    and Heyman), so every entry keeps its digits however small the exits are. The diagonal of
    `rates` is ignored.

    >>> print(occupation_times(jnp.array([[0.0, 1.0], [1.0, 0.0]]), jnp.array([0.0, 1e-30])))
    [[1.e+30 1.e+30]
     [1.e+30 1.e+30]]
    """
    size = len(exits)
    if size == 1:
        return 1 / exits[:, None]
    widest = next(width for width in PANELS if 3 * width <= 2 * size)
    panels = -(-size // widest)
    width = -(-size // panels)
    spare = panels * width - size
    start = jnp.pad(rates, (0, spare)), jnp.pad(exits, (0, spare), constant_values=1.0)
    times, _ = lax.fori_loop(0, panels, lambda k, at: _pivot(at[0], at[1], k * width, width), start)
    return times[:size, :size]


def _pivot(table: Array, exits: Array, first: Array, width: int) -> tuple[Array, Array]:
    """Eliminate `width` states. `table` holds times among those eliminated, and else rates."""
    index = jnp.arange(len(exits))
    chosen = (index >= first) & (index < first + width)
    rows = lax.dynamic_slice_in_dim(table, first, width, 0)
    columns = lax.dynamic_slice_in_dim(table, first, width, 1)
    own_exits = lax.dynamic_slice_in_dim(exits, first, width)
    onward = jnp.where(index >= first + width, rows, 0.0).sum(1)
    times = occupation_times(lax.dynamic_slice_in_dim(rows, first, width, 1), own_exits + onward)
    identity = (index == first + jnp.arange(width)[:, None]).astype(table.dtype)
    visits = _product(jnp.where(chosen[:, None], identity.T, columns), times)
    rest = jnp.where(chosen[:, None] | chosen, 0.0, table)
    through = _product(visits, jnp.where(chosen, identity, rows))
    return rest + through, exits + (visits * own_exits).sum(1)


def _product(left: Array, right: Array) -> Array:
    return left * right if len(right) == 1 else jnp.matmul(left, right, precision="highest")
