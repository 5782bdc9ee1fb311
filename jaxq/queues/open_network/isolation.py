"""Each node of a network in isolation, with the rest frozen: what a search over servers prices.

With the flows and the variability of its arrivals fixed, a node's metrics depend on its own servers
and speed alone. What its departures do to the other nodes is priced to first order.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxq.core.model import Recipe
from jaxq.queues.open_network import decomposition
from jaxq.queues.open_network.decomposition import Nodes, decompose
from jaxq.queues.open_network.recursion import recur
from jaxq.queues.open_network.traffic import (
    Flows,
    OpenNetwork,
    loading_of,
    node_metrics,
    offer,
    solve_flows,
)
from jaxq.runtime.compiling import Compiled


class Surroundings(NamedTuple):
    """All that a node needs to know of the rest of the network."""

    flows: Flows
    merged: Nodes
    """The excess scv of the streams into it, and `streams` their effective number."""
    streams: Nodes
    service_excess: Nodes
    price: Nodes
    """The holding cost that a unit of excess scv in its departures causes downstream."""


def equipped(network: OpenNetwork, servers: Array, speed: Array) -> OpenNetwork:
    """The network with these servers, and with each mean service time divided by a speed."""
    changes = {"servers": servers, "mean_service": network.mean_service / speed}
    return network._changed(changes, check=False)


def is_coupled(network: OpenNetwork, recipe: Recipe) -> bool:
    """Whether one node's servers change another's wait, through the scv of its departures."""
    scv = np.array([network.service_scv, network.arrival_scv])
    return recipe.method == "decomposition" and bool((scv != 1).any())


_flows = Compiled(solve_flows)


def poisson_surroundings(network: OpenNetwork) -> Surroundings:
    """The surroundings as if every stream were Poisson, which need no choice of servers."""
    flows = _flows(network.arrival_rate, network.routing)
    none = np.zeros_like(flows.rate)
    return Surroundings(flows, none, none + 1, np.asarray(network.service_scv) - 1, none)


@Compiled
def surroundings(
    network: OpenNetwork, holding: Nodes, servers: Nodes, speed: Nodes
) -> Surroundings:
    """The surroundings at these servers and speeds, for a holding cost at each node."""
    network = equipped(network, servers, speed)
    loading = loading_of(network)

    def queueing_cost(nudge: Array) -> tuple[Array, tuple[decomposition.Streams, Array]]:
        wait, inflow, merged = decompose(network, loading, nudge)
        return (holding * loading.flows.rate * wait).sum(), (inflow, merged)

    price, (inflow, merged) = jax.grad(queueing_cost, has_aux=True)(jnp.zeros_like(speed))
    return Surroundings(loading.flows, merged, inflow.number, inflow.service_excess, price)


def isolated_metrics(
    network: OpenNetwork,
    recipe: Recipe,
    arrays: Mapping[str, Array],
    around: Surroundings,
    servers: Nodes,
    speed: Nodes,
) -> dict[str, Array]:
    """Each node's metrics, whether they are `usable`, and the cost that it causes `downstream`."""
    if recipe.method == "simulation":
        raise ValueError(
            "allocate_servers prices each node on its own, which a simulation cannot. Allocate "
            'with method="decomposition", and check the result with .model.solve("simulation").'
        )
    service = network.mean_service / speed
    loading = offer(around.flows, service, servers)
    load, average, downstream = loading.stable_load, None, jnp.zeros_like(service)
    if recipe.method == "recursion":
        options = {**dict(recipe.options), "keep": False}
        delay, average, _ = recur(load, servers, network.service_scv, arrays["initial"], **options)
    else:
        utilization, excess = load / servers, around.service_excess
        arrival = decomposition.arrival_excess(around.merged, around.streams, utilization)
        delay = decomposition.mean_delay(load, servers, arrival, excess)
        departure = decomposition.departure_excess(arrival, excess, utilization, servers)
        downstream = around.price * departure
    metrics = node_metrics(loading, service, servers, service * delay, average_number=average)
    return metrics | {
        "downstream": downstream,
        "usable": ~(loading.overloaded | loading.ill_conditioned),
    }
