"""Erlang C: with no bound and no impatience the queue is geometric and the wait exponential."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxq.models.multi_server.backlog import Backlog


class Geometric(Backlog):
    """An unbounded queue of customers who wait as long as it takes."""

    servers: Float[Array, ""]
    load: Float[Array, ""]

    def pmf(self, length: Array) -> Array:
        return self.empty * jnp.cumprod(jnp.where(length > 0, self.load / self.servers, 1.0))

    def split(self, time: Array) -> tuple[Array, Array]:
        exponent = (self.load - self.servers) * time
        return -jnp.expm1(exponent), jnp.exp(exponent)


def geometric_backlog(servers: Array, load: Array, mean_service: Array) -> Geometric:
    """The backlog at a `load` below `servers`."""
    spare = servers - load
    return Geometric(
        empty=spare / servers,
        refused=jnp.zeros_like(spare),
        admitted=jnp.ones_like(spare),
        served=jnp.ones_like(spare),
        mean_length=load / spare,
        mean_wait=mean_service / spare,
        condition=servers / spare,
        servers=servers,
        load=load,
    )
