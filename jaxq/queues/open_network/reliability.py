"""Where the two-moment decomposition can be trusted: an indicator of its error at each node.

The indicator adds up the effects on a node's wait that two moments cannot settle, as a share of its
response time. It is 0 wherever the method is exact. Its weights were fitted so that it stays above
the errors found by simulation; `bench/accuracy/network.py` checks that on other networks.

Source: Fredericks (1980), for Hayward's approximation of bursts at many servers.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jaxq.numerics.erlang import delay_probability
from jaxq.numerics.small import matmul
from jaxq.queues.open_network.decomposition import Nodes, Streams
from jaxq.runtime.kernels import any_in_batch

LARGEST_ERROR = 0.25
MILD_SCV = 2.0
"""A network whose every scv is within this factor of 1 needs no indicator."""
UPSTREAM = 8
"""How many links back a node's sources are traced. Beyond, the network's worst is assumed."""


def unreliable_nodes(
    inflow: Streams,
    arrival_scv: Nodes,
    service_scv: Nodes,
    load: Nodes,
    servers: Nodes,
    delay: Nodes,
) -> Bool[Array, " nodes"]:
    """Whether each node's mean response may be off by over `LARGEST_ERROR`.

    `delay` is the decomposition's wait in mean service times, and `load` is below `servers`.
    """
    arrival_scv = jnp.where(inflow.outside_share > 0, arrival_scv, 1.0)
    scv = jnp.concatenate([arrival_scv, service_scv])
    wild = ((scv > MILD_SCV) | (scv < 1 / MILD_SCV)).any()
    inputs = lax.stop_gradient((inflow, arrival_scv - 1, load, servers, delay))
    errors = lax.cond(any_in_batch(wild), _indicator, lambda *_: jnp.zeros_like(load), *inputs)
    return wild & (errors > LARGEST_ERROR)


def _indicator(inflow: Streams, arrival: Nodes, load: Nodes, servers: Nodes, delay: Nodes) -> Nodes:
    utilization, service, outside = load / servers, inflow.service_excess, inflow.outside_share
    sent, none = utilization**2 * service / jnp.sqrt(servers), jnp.zeros_like(load)
    bursts, smooth, uneven_services, even_services = _undamped(
        inflow, jnp.stack([arrival, -arrival, none, none]), jnp.stack([none, none, sent, -sent])
    )
    # The wait if customers came in batches of this mean size, and so filled many servers at once.
    batch = 1 + jnp.stack([none, bursts, uneven_services])
    scaled = delay_probability(servers[None] / batch, load[None] / batch) / (servers - load)[None]
    markovian, waits = scaled[0], scaled * (batch + service[None] / 2)
    idle, several = 1 - utilization, jnp.clip(jnp.log(servers), 0, 2.5)
    # In turn: bursts from outside (exact in heavy traffic) and from uneven services upstream; the
    # regularity of both, which the decomposition damps; the service law's shape at several servers;
    # and the correction for regular arrivals.
    effects = (
        0.75 * (waits[1] - waits[0]) * (1 - outside * utilization ** (1 + bursts / 8)),
        3.0 * (waits[2] - waits[0]),
        0.15 * markovian * smooth * (1 - outside),
        0.25 * markovian * even_services,
        0.65 * markovian * abs(service) * idle * several,
        0.75 * delay * smooth * idle,
    )
    return sum(effects) / (1 + delay)


def _undamped(inflow: Streams, outside: Array, sent: Array) -> Array:
    """The excess scv that reaches each node if no queue damps it, for each row of sources.

    `outside` enters with the arrivals and `sent` with the departures. Only positive parts count.
    """
    outside, sent, rate = jnp.maximum(outside, 0), jnp.maximum(sent, 0), inflow.rate[None]

    def pass_on(_: Array, excess: Array) -> Array:
        passed = matmul(rate * jnp.maximum(excess, sent), inflow.passing)
        return inflow.outside_share[None] * outside + passed / jnp.where(rate > 0, rate, 1.0)

    worst = jnp.maximum(outside, sent).max(axis=1, keepdims=True)
    return lax.fori_loop(0, UPSTREAM, pass_on, jnp.broadcast_to(worst, sent.shape))
