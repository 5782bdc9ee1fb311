"""Erlang A: an unbounded queue whose customers leave after an exponential patience.

Let x be the services and y the arrivals in one mean patience while all servers are busy. Then a
queue of j has weight y^j / ((x + 1) ... (x + j)), the ratio of the Poisson terms at x + j and x,
so every sum is an incomplete gamma function and nothing is truncated.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxq.models.multi_server.backlog import Backlog
from jaxq.numerics.poisson import gamma_tails, poisson_term, smaller_tail


class Impatient(Backlog):
    """An unbounded queue with abandonment. `services` is x and `arrivals` y."""

    services: Float[Array, ""]
    arrivals: Float[Array, ""]
    impatience: Float[Array, ""]
    """Mean service time over mean patience."""

    def pmf(self, length: Array) -> Array:
        x, y = self.services, self.arrivals
        tail = smaller_tail(x, y)
        count = x + jnp.maximum(length, 0)
        # Where the weights only fall, multiply out from 0. Otherwise that weight may underflow.
        ratios = jnp.where((length > 0) & ~tail.lower, y / jnp.maximum(count, 1), 1.0)
        total = jnp.where(tail.lower, gamma_tails(x, y, tail)[0], 1.0)
        return jnp.where(
            tail.lower, poisson_term(count, y) / total, self.empty * jnp.cumprod(ratios)
        )

    def split(self, time: Array) -> tuple[Array, Array]:
        """Among the served, y exp(-wait / patience) is a gamma variable of shape x + 1, below y."""
        shape, y = self.services + 1, self.arrivals
        elapsed = self.impatience * time
        z = y * jnp.exp(-elapsed)
        at_y, at_z = smaller_tail(shape, y), smaller_tail(shape, z)
        (below_y, above_y), (below_z, above_z) = (
            gamma_tails(shape, y, at_y),
            gamma_tails(shape, z, at_z),
        )
        # Under light load both gamma tails may underflow, so cancel their Poisson terms by hand.
        heavy = at_y.lower
        exponent = jnp.where(heavy, 0.0, -shape * elapsed - y * jnp.expm1(-elapsed))
        light = jnp.exp(exponent) * (1 + z * at_z.mass) / (1 + y * at_y.mass)
        total = jnp.where(heavy, below_y, 1.0)
        after = jnp.where(heavy, below_z / total, light)
        within = jnp.where(heavy, (above_z - above_y) / total, 1 - light)
        return self.served * within, self.served * after


def impatient_backlog(
    servers: Array, arrival_rate: Array, mean_service: Array, mean_patience: Array
) -> Impatient:
    """The backlog at any load."""
    y = arrival_rate * mean_patience
    # Instant service makes x infinite; any x that dwarfs y gives the same limit.
    instant = lax.stop_gradient(jnp.finfo(y.dtype).eps / (1 + y))
    impatience = jnp.where(mean_service > 0, mean_service / mean_patience, instant)
    x = servers / impatience
    tail = smaller_tail(x, y)
    heavy = tail.lower
    total = jnp.where(heavy, gamma_tails(x, y, tail)[0], 1 + y * tail.mass)
    empty = jnp.where(heavy, poisson_term(x, y), 1.0) / total
    # Under heavy load use the balance of flows, y = x (1 - empty) + mean length.
    heavy_y = jnp.where(heavy, y, 1.0)
    abandoned = jnp.where(heavy, (y - x + x * empty) / heavy_y, tail.moment / total)
    return Impatient(
        empty=empty,
        refused=jnp.zeros_like(y),
        admitted=jnp.ones_like(y),
        served=x * jnp.where(heavy, (1 - empty) / heavy_y, tail.mass / total),
        mean_length=y * abandoned,
        mean_wait=mean_patience * abandoned,
        condition=lax.stop_gradient(x / (abs(x - y) + jnp.sqrt(x + 1))),
        services=x,
        arrivals=y,
        impatience=impatience,
    )
