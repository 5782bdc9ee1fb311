"""Pricing many alternatives at once: each node alone, or the whole network."""

import functools
import os
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxq.core.model import Recipe, run
from jaxq.core.programs import jit
from jaxq.core.solution import metric_fields
from jaxq.models.network import decomposition
from jaxq.models.network.model import Network, decompose, loading_of
from jaxq.models.network.nodes import node_metrics, offer
from jaxq.models.network.recursion import recur
from jaxq.models.network.traffic import Flows, solve_flows
from jaxq.studies.allocation.problem import Problem

Nodes = Float[Array, " nodes"]
Metrics = dict[str, np.ndarray]

CHUNK_ENTRIES = 4096
"""Nodes times alternatives in one compiled call. One shape serves a whole search."""

LONG_RECURSION = 2_000
"""Past this many steps, padding costs more than compiling, and the rows are shared by threads."""

THREADS = min(os.cpu_count() or 1, 8)


class Surroundings(NamedTuple):
    """All that a node needs to know of the rest of the network, frozen at one allocation."""

    flows: Flows
    merged: Nodes
    """The excess scv of the streams into it, and `streams` their effective number."""
    streams: Nodes
    service_excess: Nodes
    harm: Nodes
    """The holding cost that a unit of excess scv in its departures causes downstream."""


def surroundings(problem: Problem, servers: Any = None, speed: Any = None) -> Surroundings:
    """The surroundings at this allocation; without one, as if every stream were Poisson."""
    network = problem.network
    if servers is not None:
        return _surroundings(network, problem.holding_cost, servers, speed)
    flows = _flows(network.arrival_rate, network.routing)
    none = np.zeros_like(flows.rate)
    return Surroundings(flows, none, none + 1, np.asarray(network.service_scv) - 1, none)


def each_node(problem: Problem, around: Surroundings, servers: Any, speed: Any) -> Metrics:
    """Each node's metrics in fixed surroundings, and its `holding` cost with the harm it does."""
    shared = problem.arrays, problem.network, around
    metrics = _in_chunks(_each_node, problem.recipe, shared, servers, speed)
    number = np.where(metrics["usable"], metrics[problem.held], 0)
    holding = problem.holding_cost * number + metrics["harm"]
    return metrics | {"holding": np.where(metrics["usable"], holding, np.inf)}


def whole_network(problem: Problem, servers: Any, speed: Any) -> Metrics:
    """The true metrics of each allocation, and its `holding` cost at each node."""
    shared = problem.arrays, problem.network
    metrics = _in_chunks(_whole_network, problem.recipe, shared, servers, speed)
    usable = metrics["usable"][..., None]
    holding = problem.holding_cost * np.where(usable, metrics[problem.held], 0)
    return metrics | {"holding": np.where(usable, holding, np.inf)}


def _in_chunks(kernel: Any, recipe: Recipe, shared: tuple, servers: Any, speed: Any) -> Metrics:
    """Run a jitted kernel over rows of servers and speeds, a chunk at a time."""
    servers, speed = np.broadcast_arrays(np.asarray(servers, float), speed)
    *leading, nodes = servers.shape
    rows = np.stack([servers, speed]).reshape(2, -1, nodes)
    count, size = rows.shape[1], max(CHUNK_ENTRIES // nodes, 16)
    if long := dict(recipe.options).get("steps", 0) > LONG_RECURSION:
        size = min(size, -(-count // THREADS))
    rows = np.pad(rows, ((0, 0), (0, -count % size), (0, 0)), mode="edge")
    chunks = [(*shared, *chunk) for chunk in np.split(rows, rows.shape[1] // size, axis=1)]
    if long:
        # JAX's precision belongs to a thread, so convert and compile in the caller's.
        chunks = jax.device_put(chunks)
        compiled = kernel.lower(recipe, *chunks[0]).compile()
        with ThreadPoolExecutor(THREADS) as pool:
            parts = list(pool.map(lambda chunk: jax.device_get(compiled(*chunk)), chunks))
    else:
        parts = jax.device_get([kernel(recipe, *chunk) for chunk in chunks])
    joined = {name: np.concatenate([part[name] for part in parts])[:count] for name in parts[0]}
    return {name: value.reshape(*leading, *value.shape[1:]) for name, value in joined.items()}


_flows = jit(solve_flows)


def _equipped(network: Network, servers: Array, speed: Array) -> Network:
    changes = {"servers": servers, "mean_service": network.mean_service / speed}
    return network._changed(changes, check=False)


@jit
def _surroundings(network: Network, holding: Nodes, servers: Nodes, speed: Nodes) -> Surroundings:
    network = _equipped(network, servers, speed)
    loading = loading_of(network)

    def queueing_cost(nudge: Array) -> tuple[Array, Any]:
        wait, *rest = decompose(network, loading, nudge)
        return (holding * loading.flows.rate * wait).sum(), rest

    harm, (inflow, merged) = jax.grad(queueing_cost, has_aux=True)(jnp.zeros_like(speed))
    return Surroundings(loading.flows, merged, inflow.number, inflow.service_excess, harm)


@functools.partial(jit, static_argnums=0)
def _each_node(
    recipe: Recipe,
    arrays: Mapping[str, Array],
    network: Network,
    around: Surroundings,
    servers: Array,
    speed: Array,
) -> dict[str, Array]:
    service = network.mean_service / speed
    loading = offer(around.flows, service, servers)
    load, average, harm = loading.stable_load, None, jnp.zeros_like(service)
    if recipe.method == "recursion":
        options = {**dict(recipe.options), "keep": False}
        delay, average, _ = recur(load, servers, network.service_scv, arrays["initial"], **options)
    else:
        utilization, excess = load / servers, around.service_excess
        arrival = decomposition.arrival_excess(around.merged, around.streams, utilization)
        delay = decomposition.mean_delay(load, servers, arrival, excess)
        harm = around.harm * decomposition.departure_excess(arrival, excess, utilization, servers)
    metrics = node_metrics(loading, service, servers, service * delay, average_number=average)
    return metrics | {"harm": harm, "usable": ~(loading.overloaded | loading.swamped)}


@functools.partial(jit, static_argnums=0)
def _whole_network(
    recipe: Recipe, arrays: Mapping[str, Array], network: Network, servers: Array, speed: Array
) -> dict[str, Array]:
    def point(servers: Array, speed: Array) -> dict[str, Array]:
        solution = run(_equipped(network, servers, speed), recipe, arrays, isolate=False)
        return metric_fields(solution, sized=False) | {"usable": solution.ok}

    return jax.vmap(point)(servers, speed)
