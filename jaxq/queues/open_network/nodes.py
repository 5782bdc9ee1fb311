"""What each node is offered, and its means given its wait. Any leading axes hold alternatives."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxq.numerics.erlang import is_overloaded
from jaxq.numerics.tolerances import is_ill_conditioned
from jaxq.queues.open_network.traffic import Flows


class Loading(NamedTuple):
    """The flows, and how they weigh on each node."""

    flows: Flows
    load: Float[Array, "*options nodes"]
    overloaded: Bool[Array, "*options nodes"]
    ill_conditioned: Bool[Array, "*options nodes"]
    """Whether rounding leaves too little of a node's spare capacity to trust its wait."""

    @property
    def stable_load(self) -> Array:
        """The load with overloaded nodes emptied, on which every formula stays finite."""
        return jnp.where(self.overloaded, 0.0, self.load)


def offer(flows: Flows, mean_service: Array, servers: Array) -> Loading:
    """Offer the flows to these servers."""
    load = flows.rate * mean_service
    # Each return to a node passes the routing's rounding on to the flows; this bounds the returns.
    roundings = lax.stop_gradient(1 + len(flows.rate) * flows.visits.max())
    condition = lax.stop_gradient(roundings * servers / (servers - load))
    overloaded = is_overloaded(servers, load, jnp.minimum(roundings, 64))
    return Loading(flows, load, overloaded, is_ill_conditioned(condition))


def node_metrics(
    loading: Loading, mean_service: Array, servers: Array, wait: Array, **more: Array | None
) -> dict[str, Array]:
    """Each node's metrics by Little's law. Means, and any `more`, are infinite where overloaded."""
    rate, response = loading.flows.rate, wait + mean_service
    means = {
        "mean_number": rate * response,
        "mean_queue": rate * wait,
        "mean_wait": wait,
        "mean_response": response,
        **{name: value for name, value in more.items() if value is not None},
    }
    return {
        **{name: jnp.where(loading.overloaded, jnp.inf, value) for name, value in means.items()},
        "utilization": loading.load / servers,
        "throughput": jnp.broadcast_to(rate, wait.shape),
    }
