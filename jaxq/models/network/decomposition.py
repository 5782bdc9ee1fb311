"""Whitt's two-moment decomposition (the Queueing Network Analyzer) on the exact Erlang C.

Each node is a GI/G/m queue described by rates and squared coefficients of variation (scv). The
code carries each scv as its excess over 1, so a Jackson network is all zeros and comes out exact.
A node's feedback to itself is folded into its service first, which makes M/G/1 with feedback exact.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxq.models.network.traffic import Flows
from jaxq.numerics.erlang import delay_probability
from jaxq.numerics.fixed_point import iterate

Nodes = Float[Array, " nodes"]

MAX_SWEEPS = 60
"""Sweeps of the scv equations before a factorisation is the cheaper way."""

SMOOTHEST_SERVICE = 0.2
"""Whitt's floor on the service scv that departures inherit."""


class Streams(NamedTuple):
    """What the flows alone say of the streams that merge at each node, without self-feedback."""

    rate: Nodes
    """The flow from elsewhere."""
    passing: Float[Array, "nodes nodes"]
    """Squared routing probabilities: how much of a departure stream's excess follows a link."""
    outside: Nodes
    """The part of the merged excess that arrivals from outside bring."""
    count: Nodes
    """The effective number of streams."""
    service_excess: Nodes

    def merge(self, departure_excess: Nodes) -> Nodes:
        """The part of the merged excess that other nodes bring."""
        return (
            (self.rate * departure_excess) @ self.passing / jnp.where(self.rate > 0, self.rate, 1)
        )


def streams(flows: Flows, arrival_rate: Nodes, arrival_scv: Nodes, service_scv: Nodes) -> Streams:
    """Fold away each node's feedback to itself, and weigh the streams that remain."""
    onward = 1 - jnp.diagonal(flows.routing)
    elsewhere = ~jnp.eye(len(onward), dtype=bool)
    passing = jnp.where(elsewhere, flows.routing / onward[:, None], 0.0) ** 2
    rate = flows.rate * onward
    fed = rate > 0
    # A node with no flow answers for the first customers who would come from outside.
    share = jnp.where(fed, arrival_rate / jnp.where(fed, rate, 1.0), 1.0)
    # Rates are squared here, so scale them; a flow too faint even then counts as a single stream.
    relative = rate / lax.stop_gradient(jnp.where(fed.any(), rate.max(), 1.0))
    clear = relative**2 > jnp.finfo(rate.dtype).tiny ** 0.4
    squares = share**2 + relative**2 @ passing / jnp.where(clear, relative**2, 1.0)
    count = 1 / jnp.where(clear, squares, 1.0)
    return Streams(rate, passing, share * (arrival_scv - 1), count, onward * (service_scv - 1))


def arrival_excess(merged: Array, count: Array, utilization: Array) -> Array:
    """The excess that a node feels. Many streams look like Poisson, unless it is nearly full."""
    return merged / (1 + 4 * (1 - utilization) ** 2 * (count - 1))


def departure_excess(arrival: Array, service: Array, utilization: Array, servers: Array) -> Array:
    """Departures resemble the arrivals at an idle node, and the services at a full one."""
    service = jnp.where(service < SMOOTHEST_SERVICE - 1, SMOOTHEST_SERVICE - 1, service)
    return (1 - utilization**2) * arrival + utilization**2 * service / jnp.sqrt(servers)


def merged_excess(inflow: Streams, utilization: Nodes, servers: Nodes) -> Nodes:
    """Solve the linear equations that tie every node's arrivals to the others' departures."""

    def departures(merged: Array, service: Array) -> Array:
        arrival = arrival_excess(merged, inflow.count, utilization)
        return departure_excess(arrival, service, utilization, servers)

    none = jnp.zeros_like(utilization)
    source = inflow.outside + inflow.merge(departures(none, inflow.service_excess))
    carried = departures(none + 1, none)
    return lax.custom_linear_solve(
        lambda merged: merged - inflow.merge(carried * merged), source, _solve, _solve
    )


def mean_wait(
    load: Array, mean_service: Array, servers: Array, arrival: Array, service: Array
) -> Array:
    """The M/M/m wait, scaled for the excess of arrivals and service. `load` is below `servers`.

    Smooth arrivals get the correction of Kraemer and Langenbach-Belz.
    """
    variability = 1 + (arrival + service) / 2
    variability = jnp.where(variability >= 0, variability, 0.0)
    smooth = arrival < 0
    spread = 3 * load * variability
    felt = smooth & (spread > servers * jnp.finfo(load.dtype).eps)
    exponent = (servers - load) * arrival**2 / jnp.where(felt, spread, 1.0)
    correction = jnp.where(felt, jnp.exp(-exponent), ~smooth)
    markovian = delay_probability(servers, load) * mean_service / (servers - load)
    return markovian * variability * correction


def _solve(linear: Callable[[Array], Array], target: Array) -> Array:
    """Invert an operator near the identity: by sweeps if they settle, else by factorising it.

    Sweeps share one matrix across a batch, where a factorisation is needed for every point.
    """
    eps = jnp.finfo(target.dtype).eps

    def sweep(guess: Array) -> tuple[Array, Array]:
        step = target - linear(guess)
        size = abs(guess).max()
        return guess + step, abs(step).max() / jnp.where(size > 0, size, 1.0)

    def factorise(state: tuple[Array, Array]) -> tuple[Array, Array]:
        # `0 * guess` ties the matrix to the loop, so that it is not built ahead, needed or not.
        columns = jax.vmap(linear, 1, 1)(jnp.diag(1 + 0 * state[0]))
        return jnp.linalg.solve(columns, target), jnp.asarray(False)

    swept = iterate(sweep, target, tolerance=4 * eps, max_steps=MAX_SWEEPS)
    # A loop that runs at most once: unlike `cond` under `vmap`, it is skipped if no point needs it.
    return lax.while_loop(lambda state: state[1], factorise, (swept.state, swept.error > 4 * eps))[
        0
    ]
