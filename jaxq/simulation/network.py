"""Steady-state estimates for a network, from replications of its events.

The flows are known exactly, so only the mean queues are measured; Little's law gives the waits.

Source: Glynn and Whitt (1989); Whitt (1989), for run lengths.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxq.numerics.tolerances import is_ill_conditioned
from jaxq.processes.distribution import nonzero
from jaxq.queues.open_network.nodes import Loading
from jaxq.simulation.checks import is_drifting, relaxations_needed
from jaxq.simulation.derivatives import nan_tangent, without_curvature, without_derivative
from jaxq.simulation.estimates import key_of, layout
from jaxq.simulation.network_events import Path, Plan, gamma_quantiles, sample_path

MAX_SIMULATED_NODES = 1_000
EVENTS_PER_CUSTOMER = 2
"""As at a single node: an arrival and the end of a service."""


class Simulated(NamedTuple):
    """The mean waits, and what a solution needs to judge them."""

    wait: Float[Array, " nodes"]
    by_group: Float[Array, "groups nodes"]
    least_error: Float[Array, " nodes"]
    """A wait that was never seen may still have a chance of about one in the run."""
    too_short: Bool[Array, " nodes"]
    overflowed: Bool[Array, ""]


def simulate(
    network: Any, loading: Loading, seed: Array, customers: int, replications: int
) -> Simulated:
    """Simulate a `Network`. An overloaded node passes its flow on at once."""
    service, rate = jnp.where(loading.overloaded, 0.0, network.mean_service), loading.flows.rate
    plan, events = _plan(network, service, loading), EVENTS_PER_CUSTOMER * customers
    dropped, sections = layout(events - 1, replications)
    marks = np.linspace(dropped, events - 1, 2 * sections + 1).round().astype(int)

    def replicate(key: Array) -> tuple[Array, Array, Array]:
        path = sample_path(plan, key, events)
        return _areas(path, marks, len(rate)), jnp.diff(path.times[marks]), path.overflowed

    areas, spans, overflowed = lax.map(replicate, jax.random.split(key_of(seed), replications))
    areas, visits = areas.reshape(-1, 2, len(rate)), spans.reshape(-1, 2, 1) * nonzero(rate)
    areas = jnp.where((rate > 0) & (service > 0), areas, 0.0)
    halves, by_group = areas / visits, areas.sum(axis=1) / visits.sum(axis=1)
    wait = areas.sum(axis=(0, 1)) / visits.sum(axis=(0, 1))

    length = spans.sum() / replications * events / (events - dropped)
    too_short = length < _relaxation(network, loading, service, wait) * relaxations_needed(
        replications
    )
    too_short |= is_drifting(halves[:, 0], halves[:, 1], service)
    too_short |= (service > 0) & is_ill_conditioned(length / nonzero(service))
    least_error = jnp.where(rate > 0, service / (1 + visits.sum(axis=(0, 1))), 0.0)
    wait = without_curvature(wait, nan_tangent(network))
    wait += without_derivative(jnp.zeros_like(wait), nan_tangent(_not_pathwise(network)))
    return Simulated(wait, by_group, least_error, too_short & (rate > 0), overflowed.any())


def _not_pathwise(network: Any) -> tuple[Array, ...]:
    """The parameters in which the path's derivative says nothing of the mean's; 0 for the others.

    The routing and the servers make it jump, and so does a rate or an scv that leaves 0. One of
    several streams slides ever further past the others, so its derivative never settles.
    """
    rate, streams = network.arrival_rate, (network.arrival_rate > 0).sum()
    return (
        network.routing,
        network.servers,
        jnp.where((rate == 0) | (streams > 1), rate, 0.0),
        jnp.where((network.arrival_scv == 0) | (streams > 1), network.arrival_scv, 0.0),
        jnp.where(network.service_scv == 0, network.service_scv, 0.0),
    )


def _plan(network: Any, service: Array, loading: Loading) -> Plan:
    # With no traffic at all any will do, since no node's queue is read.
    rate = jnp.where((network.arrival_rate > 0).any(), network.arrival_rate, 1.0)
    gaps, scv = 1 / nonzero(rate), jnp.concatenate([network.service_scv, network.arrival_scv])
    return Plan(
        quantiles=jnp.concatenate([service, gaps])[:, None] * jax.vmap(gamma_quantiles)(scv),
        edges=jnp.cumsum(loading.flows.routing, axis=1),
        servers=jnp.minimum(network.servers, 2**30).astype(jnp.int32),
        first_gaps=jnp.where(rate > 0, gaps, jnp.inf),
    )


def _areas(path: Path, marks: np.ndarray, nodes: int) -> Float[Array, "periods nodes"]:
    """The integral of each queue's length between each two of the events at `marks`."""
    period = (jnp.arange(len(path.times)) - marks[0] - 1) // int(marks[1] - marks[0]) + 1
    period, ends = jnp.maximum(period, 0), path.times[marks]
    moves = jnp.stack([jnp.ones_like(path.times), ends[period] - path.times], axis=1)
    where = jnp.stack([path.joined, path.left], axis=1) + (nodes + 1) * period[:, None]
    # In the order of the events, so that the running sums stay as small as the queues.
    totals = jnp.zeros((len(marks) * (nodes + 1), 2))
    totals = totals.at[where].add(jnp.stack([moves, -moves], axis=1))
    growth, added = totals.reshape(len(marks), nodes + 1, 2)[:, :-1].T
    return jnp.maximum(jnp.cumsum(growth, axis=1)[:, :-1] * jnp.diff(ends) + added[:, 1:], 0.0).T


def _relaxation(network: Any, loading: Loading, service: Array, wait: Array) -> Array:
    """About how long each node remembers its start.

    Its queue, as a reflected Brownian motion, does for twice its mean wait over its idle share.
    The flow into it settles once the first customers have been through the whole network.
    """
    idle, rate = 1 - loading.stable_load / network.servers, loading.flows.rate
    sojourn = (rate * (wait + service)).sum() / nonzero(network.arrival_rate.sum())
    bursts = jnp.where(network.arrival_rate > 0, network.arrival_scv / nonzero(rate), 0.0)
    own = 2 * wait / idle + 1.5 * service * (1 + network.service_scv) + bursts
    # A node that is all but unused has no queue to forget, however rare its customers.
    return jnp.where(idle < 0.999, own, 0.0) + 2 * sojourn
