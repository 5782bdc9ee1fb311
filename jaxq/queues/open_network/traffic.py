"""The traffic equations of an open network, the load at each node, and its means given its wait.

In the loads and means, any leading axes hold alternative servers and speeds.

Source: Jackson (1957).
"""

from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxq.core.arrays import is_traced
from jaxq.core.checks import rounding_slack
from jaxq.markov.gth import fundamental_matrix
from jaxq.numerics.erlang import is_overloaded
from jaxq.numerics.small import matmul
from jaxq.numerics.tolerances import is_ill_conditioned
from jaxq.queues.metrics import MEANS, littles_law

Nodes = Float[Array, " nodes"]
OpenNetwork: TypeAlias = Any
"""A `jaxq.Network`, whose fields the solvers read."""


class Flows(NamedTuple):
    """The solution of the traffic equations."""

    routing: Float[Array, "nodes nodes"]
    """The routing, with rows that rounding left above 1 scaled back."""
    rate: Nodes
    visits: Nodes
    """Visits to each node by a customer who enters at a node picked at random."""


def solve_flows(arrival_rate: Nodes, routing: Float[Array, "nodes nodes"]) -> Flows:
    """Solve `rate = arrival_rate + rate @ routing`. A batch of arrival rates shares the work."""
    routing = routing / lax.stop_gradient(jnp.maximum(routing.sum(axis=1, keepdims=True), 1))
    visits = visit_counts(lax.stop_gradient(routing))

    def spread(entering: Array) -> Array:
        return lax.custom_linear_solve(
            lambda rate: rate - matmul(rate, routing),
            entering,
            lambda _, source: matmul(source, visits),
            lambda _, source: matmul(visits, source),
        )

    anywhere = jnp.full(len(routing), 1 / len(routing), routing.dtype)
    return Flows(routing, spread(arrival_rate), spread(anywhere))


def visit_counts(routing: Float[Array, "nodes nodes"]) -> Float[Array, "nodes nodes"]:
    """I + P + P^2 + ..., with no subtraction: small flows keep their digits, absent ones are 0."""
    return fundamental_matrix(routing, jnp.maximum(1 - routing.sum(axis=1), 0))


def can_leave(routing: Any) -> Any:
    """For each node, whether some route leads from it out of the network."""
    exits, links = routing.sum(axis=1) < 1 - rounding_slack(), routing > 0
    if not is_traced(routing):
        found = frontier = exits
        while frontier.any():
            frontier = links[:, frontier].any(axis=1) & ~found
            found = found | frontier
        return np.asarray(found)

    def spread(state: tuple[Array, Array]) -> tuple[Array, Array]:
        found = state[0] | (links & state[0]).any(axis=1)
        return found, (found != state[0]).any() & ~found.all()

    return lax.while_loop(lambda state: state[1], spread, (exits, ~exits.all()))[0]


class Loading(NamedTuple):
    """The flows, and the load that they offer to each node, in busy servers."""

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


def loading_of(network: OpenNetwork) -> Loading:
    """Solve the traffic equations, and offer the flows to the network's own servers."""
    flows = solve_flows(network.arrival_rate, network.routing)
    return offer(flows, network.mean_service, network.servers)


def node_metrics(
    loading: Loading, mean_service: Array, servers: Array, wait: Array, **more: Array | None
) -> dict[str, Array]:
    """Each node's metrics by Little's law. Means, and any `more`, are infinite where overloaded."""
    rate = jnp.broadcast_to(loading.flows.rate, wait.shape)
    metrics = littles_law(rate, servers, wait, mean_service)
    metrics |= {name: value for name, value in more.items() if value is not None}
    means = (name for name in metrics if name in MEANS or name in more)
    return metrics | {name: jnp.where(loading.overloaded, jnp.inf, metrics[name]) for name in means}


def network_metrics(
    network: OpenNetwork, loading: Loading, wait: Array, **more: Array | None
) -> dict[str, Any]:
    """Each node's metrics given its mean `wait`, and the mean time through the network."""
    flows, service, entering = loading.flows, network.mean_service, network.arrival_rate.sum()
    visits = flows.rate / jnp.where(entering > 0, entering, 1.0)
    sojourn = (jnp.where(entering > 0, visits, flows.visits) * (wait + service)).sum()
    metrics = node_metrics(loading, service, network.servers, wait, **more)
    return metrics | {"mean_sojourn": jnp.where(loading.overloaded.any(), jnp.inf, sojourn)}
