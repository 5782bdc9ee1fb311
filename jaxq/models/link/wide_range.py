"""The link's recursions with a scale for every entry, which no load can overflow."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxq.numerics.wide import Wide


def solve_wide(
    size: int,
    capacity: int | Array,
    multicast_demand: tuple[int, ...],
    multicast_load: Float[Array, " multicast"],
    unicast_demand: tuple[int, ...],
    unicast_load: Float[Array, " unicast"],
) -> tuple[Float[Array, " multicast"], Float[Array, " units"]]:
    """Multicast blocking and occupancy of a link of `capacity <= size` units."""
    units = jnp.arange(size + 1)
    demand = jnp.array(multicast_demand, int)
    odds = Wide.exp(multicast_load).times(Wide.of(-jnp.expm1(-multicast_load)))

    def shifted(weights: Wide, by: Array) -> Wide:
        return weights.map(lambda x: jnp.roll(x, by)).where(units >= by)

    def forward(weights: Wide, service: tuple[Array, Wide]) -> tuple[Wide, Wide]:
        return weights.plus(shifted(weights, service[0]).times(service[1])), weights

    start = _kaufman_roberts(size, unicast_demand, unicast_load)
    weights, before = lax.scan(forward, start, (demand, odds))
    weights = weights.where(units <= capacity)
    total = weights.sum()

    def backward(after: Wide, service: tuple[Array, Wide, Wide]) -> tuple[Wide, Array]:
        by, on, others = service
        free = capacity - units
        window = jnp.arange(min(max(multicast_demand), size + 1))[:, None]
        near_full = after.map(lambda x: x[free - window]).where((window < by) & (window <= free))
        return forward(after, (by, on))[0], near_full.sum().times(others).sum().over(total)

    if not multicast_demand:
        return multicast_load, weights.over(total)
    empty = Wide.of(jnp.ones(size + 1)).where(units == 0)
    _, blocking = lax.scan(backward, empty, (demand, odds, before), reverse=True)
    return blocking, weights.over(total)


def _kaufman_roberts(size: int, demand: tuple[int, ...], load: Array) -> Wide:
    empty = Wide.of(jnp.ones(size + 1)).where(jnp.arange(size + 1) == 0)
    if not demand or not size:
        return empty
    units = jnp.array(demand, int)

    def step(weights: Wide, busy: Array) -> tuple[Wide, None]:
        earlier = weights.map(lambda x: x[busy - units]).where(units <= busy)
        new = earlier.times(Wide.of(load * units / busy)).sum()
        return jax.tree.map(lambda x, entry: x.at[busy].set(entry), weights, new), None

    return lax.scan(step, empty, jnp.arange(1, size + 1))[0]
