"""The link's recursions with a scale for every entry, for the loads that defeat a tilt."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxq.models.link.offer import Answer, Offer, worst_rounding
from jaxq.numerics.wide import Wide


def solve_wide(size: int, capacity: Array, multicast: Offer, unicast: Offer) -> Answer:
    """Slow, but `accurate` unless the scales grow so large that they round the answer."""
    units = jnp.arange(size + 1)
    demand = jnp.array(multicast.demand, int)
    odds = Wide.exp(multicast.load).times(Wide.of(-jnp.expm1(-multicast.load)))

    def shifted(weights: Wide, by: Array) -> Wide:
        return weights.map(lambda x: jnp.roll(x, by)).where(units >= by)

    def forward(weights: Wide, service: tuple[Array, Wide]) -> tuple[Wide, Wide]:
        return weights.plus(shifted(weights, service[0]).times(service[1])), weights

    start = _kaufman_roberts(size, *unicast)
    weights, before = lax.scan(forward, start, (demand, odds))
    weights = weights.where(units <= capacity)
    total = weights.sum()
    steps = len(multicast.demand) + (size if unicast.demand else 0)
    accurate = jnp.finfo(total.scale.dtype).eps * total.scale * steps**0.5 < worst_rounding()

    def backward(after: Wide, service: tuple[Array, Wide, Wide]) -> tuple[Wide, Array]:
        by, on, others = service
        free = capacity - units
        window = jnp.arange(min(max(multicast.demand), size + 1))[:, None]
        near_full = after.map(lambda x: x[free - window]).where((window < by) & (window <= free))
        return forward(after, (by, on))[0], near_full.sum().times(others).sum().over(total)

    if not multicast.demand:
        return Answer.of(multicast.load, weights.over(total), accurate)
    empty = Wide.of(jnp.ones(size + 1)).where(units == 0)
    _, blocking = lax.scan(backward, empty, (demand, odds, before), reverse=True)
    return Answer.of(blocking, weights.over(total), accurate)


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
