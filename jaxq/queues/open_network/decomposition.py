"""Whitt's two-moment decomposition (the Queueing Network Analyzer) on the exact Erlang C.

Each node is a GI/G/m queue described by rates and squared coefficients of variation (scv). The
code carries each scv as its excess over 1, so a Jackson network is all zeros and comes out exact.
A node's feedback to itself is folded into its service first, which makes M/G/1 with feedback exact.

Source: Whitt (1983); Kraemer and Langenbach-Belz (1976); Fredericks (1980), for Hayward's
approximation of bursts at many servers.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxq.core.model import Recipe
from jaxq.numerics.erlang import delay_probability
from jaxq.numerics.fixed_point import iterate
from jaxq.numerics.small import matmul
from jaxq.numerics.tolerances import epsilon, tiny
from jaxq.queues.open_network import traffic
from jaxq.queues.open_network.recursion import recur
from jaxq.queues.open_network.traffic import Flows, Loading, Nodes, OpenNetwork
from jaxq.runtime.compiling import Compiled
from jaxq.runtime.kernels import any_in_batch

MAX_SWEEPS = 60
"""Sweeps of the scv equations before a factorisation is the cheaper way."""
FEW_NODES = 8
"""Up to this many, it always is."""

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
    outside_share: Nodes
    """The share of `rate` that comes from outside."""
    number: Nodes
    """The effective number of streams."""
    service_excess: Nodes


def decompose(
    network: OpenNetwork, loading: Loading, nudge: Nodes | float = 0.0
) -> tuple[Nodes, Streams, Nodes]:
    """Each node's mean wait, the streams into it, and the excess scv of their superposition."""
    inflow = streams(loading.flows, network.arrival_rate, network.arrival_scv, network.service_scv)
    utilization = jnp.where(loading.overloaded, 1.0, loading.load / network.servers)
    merged = merged_excess(inflow, utilization, network.servers, nudge)
    arrival = arrival_excess(merged, inflow.number, utilization)
    delay = mean_delay(loading.stable_load, network.servers, arrival, inflow.service_excess)
    return network.mean_service * delay, inflow, merged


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
    clear = relative**2 > tiny() ** 0.4
    squares = share**2 + matmul(relative**2, passing) / jnp.where(clear, relative**2, 1.0)
    count = 1 / jnp.where(clear, squares, 1.0)
    outside, service = share * (arrival_scv - 1), onward * (service_scv - 1)
    return Streams(rate, passing, outside, share, count, service)


def arrival_excess(merged: Array, count: Array, utilization: Array) -> Array:
    """The excess that a node feels. Many streams look like Poisson, unless it is nearly full."""
    return merged / (1 + 4 * (1 - utilization) ** 2 * (count - 1))


def departure_excess(arrival: Array, service: Array, utilization: Array, servers: Array) -> Array:
    """Departures resemble the arrivals at an idle node, and the services at a full one."""
    service = jnp.where(service < SMOOTHEST_SERVICE - 1, SMOOTHEST_SERVICE - 1, service)
    return (1 - utilization**2) * arrival + utilization**2 * service / jnp.sqrt(servers)


def merged_excess(
    inflow: Streams, utilization: Nodes, servers: Nodes, nudge: Nodes | float = 0.0
) -> Nodes:
    """Solve the linear equations that tie every node's arrivals to the others' departures.

    `nudge` is added to each node's departure excess, to price its effect on the others.
    """

    def departures(merged: Array, service: Array) -> Array:
        arrival = arrival_excess(merged, inflow.number, utilization)
        return departure_excess(arrival, service, utilization, servers)

    none = jnp.zeros_like(utilization)
    sent = inflow.rate * (departures(none, inflow.service_excess) + nudge)
    per_rate = 1 / jnp.where(inflow.rate > 0, inflow.rate, 1.0)
    # The equations are x = source + (rate * x * kept) @ passing / rate.
    kept, passing = departures(none + 1, none), inflow.passing
    return lax.custom_linear_solve(
        lambda merged: merged - matmul(inflow.rate * merged * kept, passing) * per_rate,
        inflow.outside + matmul(sent, passing) * per_rate,
        lambda _, source: _solve(source, inflow.rate, kept, passing, per_rate, transposed=False),
        lambda _, source: _solve(source, per_rate, kept, passing, inflow.rate, transposed=True),
    )


def mean_delay(load: Array, servers: Array, arrival: Array, service: Array) -> Array:
    """The wait in mean service times: M/M/m's, scaled for the excess of arrivals and service.

    Smooth arrivals get the correction of Kraemer and Langenbach-Belz. `load` is below `servers`.
    """
    variability = 1 + (arrival + service) / 2
    variability = jnp.where(variability >= 0, variability, 0.0)
    smooth = arrival < 0
    spread = 3 * load * variability
    felt = smooth & (spread > servers * epsilon())
    exponent = (servers - load) * arrival**2 / jnp.where(felt, spread, 1.0)
    correction = jnp.where(felt, jnp.exp(-exponent), ~smooth)
    markovian = delay_probability(servers, load) / (servers - load)
    return markovian * variability * correction


def _solve(
    source: Nodes, before: Nodes, kept: Nodes, passing: Array, after: Nodes, *, transposed: bool
) -> Nodes:
    """Solve `x = source + (before * x) @ C * after`: by sweeps if they settle, else directly.

    C is `kept[:, None] * passing` or its transpose, and `before` is the reciprocal of `after`.
    Sweeps share one matrix across a batch, where an elimination is needed for every point.
    """
    tolerance = 4 * epsilon()

    def sweep(guess: Array) -> tuple[Array, Array]:
        sent = before * guess
        passed = kept * matmul(passing, sent) if transposed else matmul(kept * sent, passing)
        better = source + passed * after
        size = abs(better).max()
        return better, abs(better - guess).max() / jnp.where(size > 0, size, 1.0)

    def passed(sent: Array, kept: Array, passing: Array) -> Array:
        coupling = kept[:, None] * passing
        total = matmul(coupling, traffic.visit_counts(coupling))
        return matmul(total, sent) if transposed else matmul(sent, total)

    # A batch comes here point by point, so only those that need it pay for a matrix.
    @jax.custom_batching.sequential_vmap
    def eliminate(needed: Array, sent: Array, *matrix: Array) -> Array:
        return lax.cond(needed, passed, lambda *_: sent, sent, *matrix)

    if len(source) <= FEW_NODES:
        return source + passed(before * source, kept, passing) * after
    swept = iterate(sweep, source, tolerance=tolerance, max_steps=MAX_SWEEPS)
    needed = swept.error > tolerance
    direct = source + eliminate(needed, before * source, kept, passing) * after
    return jnp.where(needed, direct, swept.state)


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

    An indicator adds up the effects on a node's wait that two moments cannot settle, as a share of
    its response time. It is 0 wherever the method is exact. Its weights were fitted so that it
    stays above the errors found by simulation; `bench/accuracy/network.py` checks that on other
    networks.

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


class Surroundings(NamedTuple):
    """The rest of the network, frozen, so that a search over servers can price each node alone.

    With the flows and the variability of its arrivals fixed, a node's metrics depend only on its
    own servers and speed. What its departures do to the other nodes is priced to first order.
    """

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


_flows = Compiled(traffic.solve_flows)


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
    loading = traffic.loading_of(network)

    def queueing_cost(nudge: Array) -> tuple[Array, tuple[Streams, Array]]:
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
    loading = traffic.offer(around.flows, service, servers)
    load, average, downstream = loading.stable_load, None, jnp.zeros_like(service)
    if recipe.method == "recursion":
        options = {**dict(recipe.options), "keep": False}
        delay, average, _ = recur(load, servers, network.service_scv, arrays["initial"], **options)
    else:
        utilization, excess = load / servers, around.service_excess
        arrival = arrival_excess(around.merged, around.streams, utilization)
        delay = mean_delay(load, servers, arrival, excess)
        departure = departure_excess(arrival, excess, utilization, servers)
        downstream = around.price * departure
    wait, usable = service * delay, ~(loading.overloaded | loading.ill_conditioned)
    metrics = traffic.node_metrics(loading, service, servers, wait, average_number=average)
    return metrics | {"downstream": downstream, "usable": usable}
