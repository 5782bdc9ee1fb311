"""Simulation of a loss network, by the jump chain of its requests in progress.

The law does not depend on that of the holding times, so they are exponential, with a mean of 1. A
refused request stays in the list for its holding time, and holds nothing. So the requests are the
same at any capacities, which are then compared on common random numbers.

Blocking is the share of time in which a request would not fit (PASTA). It is read for every route
and service from snapshots of the links, so a service with little or no load is measured too.

Source: Kelly (1991); Ross (1995), chapter 6; Hordijk, Iglehart and Schassberger (1976), for
weighting a state by its mean holding time.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxq.markov.loss.link import Offer
from jaxq.markov.loss.network import Routes, incidence
from jaxq.numerics.dense import matmul
from jaxq.numerics.draws import draw_uniform
from jaxq.processes.distribution import nonzero
from jaxq.runtime.kernels import in_one_kernel, put, take
from jaxq.simulation import estimates
from jaxq.simulation.derivatives import nan_tangent, without_derivative

MAX_ENTRIES = 1_000_000
"""The most numbers in a snapshot: services times links, or times routes and their hops."""
HOLDING_TIMES = 50
"""The least length of a replication. Its warm-up then leaves exp(-10) of the empty start."""
PIECE = 2**15
"""About the events whose draws and snapshots are in memory at once."""
ENTRIES_PER_EVENT = 8
"""Reading so many numbers of a snapshot takes about as long as an event."""
REFUSED = -1


class Layout(NamedTuple):
    """The network as the event loop reads it. A stream is a route's requests for one service."""

    hops: Int[Array, "routes hops"]
    """Short routes are filled up with one more link, which is never full."""
    demand: Int[Array, " services"]
    shared: Bool[Array, " services"]
    total: Float[Array, ""]
    """The load of all streams."""


class State(NamedTuple):
    """The stream of each request in progress, their number, and what they hold of each link."""

    requests: Int[Array, " room"]
    size: Int[Array, ""]
    free: Int[Array, " links"]
    held: Int[Array, " links*services"]


def _events(layout: Layout, start: State, draws: tuple[Array, Array]) -> tuple[State, Any]:
    """The last state; and each event's stream, change in its calls, and count after it."""
    services, length, hops = len(layout.demand), layout.hops.shape[1], layout.hops.ravel()

    def step(now: State, draw: tuple[Array, Array]) -> tuple[State, Any]:
        place = draw[0] * (layout.total + now.size.astype(float)) - layout.total
        arrives = (place < 0) | (now.size == 0)
        slot = jnp.where(arrives, now.size, jnp.minimum(place.astype(jnp.int32), now.size - 1))
        stream = jnp.where(arrives, draw[1], take(now.requests, slot))
        route, service = (
            f(jnp.maximum(stream, 0), jnp.int32(services)) for f in (lax.div, lax.rem)
        )
        demand, shared = take(layout.demand, service), take(layout.shared, service)

        def units(held: Array, hop: Array) -> tuple[Array, Array, Array]:
            """A link, its calls of this service, and the units that one more or fewer moves."""
            link = take(hops, route * length + hop)
            calls = take(held, link * services + service)
            return link, calls, jnp.where(shared & (calls > jnp.where(arrives, 0, 1)), 0, demand)

        def fits(hop: Array, so_far: Array) -> Array:
            link, _, needed = units(now.held, hop)
            return so_far & (~arrives | (take(now.free, link) >= needed))

        def apply(hop: Array, links: tuple[Array, Array]) -> tuple[Array, Array]:
            (link, calls, moved), free = units(links[1], hop), links[0]
            free = put(free, link, take(free, link) - change * moved)
            return free, put(links[1], link * services + service, calls + change)

        ends = jnp.int32(0), jnp.int32(length)
        counts, sign = lax.fori_loop(*ends, fits, stream != REFUSED), jnp.where(arrives, 1, -1)
        change = jnp.where(counts, sign, 0).astype(jnp.int32)
        links = lax.fori_loop(*ends, apply, (now.free, now.held))
        last = take(now.requests, now.size - 1)
        entry = jnp.where(arrives, jnp.where(counts, stream, REFUSED), last)
        count = now.size + sign.astype(jnp.int32)
        return State(put(now.requests, slot, entry), count, *links), (stream, change, count)

    return lax.scan(step, start, draws)


def _piece(
    layout: Layout, capacity: Array, edges: Array, shape: tuple[int, int], start: State, key: Array
) -> tuple[State, Any]:
    """Run `shape[0]` snapshots, `shape[1]` events apart, and add up what they show over time."""
    snapshots, services = shape[0], len(layout.demand)
    moves, picks = draw_uniform(key, (2, shape[0] * shape[1]))
    streams = jnp.searchsorted(edges[:-1], picks * edges[-1], "right").astype(jnp.int32)
    draws = moves, jnp.where(edges[-1] > 0, streams, REFUSED)
    end, path = in_one_kernel(_events, layout, start, draws)
    stream, change, count = (column.reshape(*shape, 1) for column in path)
    where = jnp.arange(snapshots)[:, None, None], layout.hops[stream[..., 0] // services]
    moved = jnp.zeros((snapshots, len(capacity), services), jnp.int32)
    moved = moved.at[*where, stream % services].add(change)
    held = lax.scan(lambda a, b: (a + b,) * 2, start.held.reshape(-1, services), moved)[1]
    shared, demand = layout.shared[None, None], layout.demand[None, None]
    busy = (jnp.where(shared, jnp.minimum(held, 1), held) * demand).sum(axis=2, dtype=jnp.int32)
    full = ((capacity[None] - busy)[..., None] < demand) & ~(shared & (held > 0))
    time = 1 / (layout.total + count[:, -1, 0].astype(float))
    shown = jnp.ones(snapshots), busy, full, full[:, layout.hops].any(axis=2)
    return end, [jnp.tensordot(time, each.astype(float), 1) for each in shown]


def snapshot_size(routes: Routes, links: int, services: int) -> int:
    """The numbers that are read at each snapshot."""
    return services * max(links + 1, len(routes) * max(map(len, routes)))


def simulate(
    capacity: Int[Array, " links"],
    routes: Routes,
    unicast: Offer,
    multicast: Offer,
    *,
    seed: Array,
    customers: int,
    replications: int,
) -> tuple[dict[str, Any], dict[str, Any], Array]:
    """The blocking and the mean busy units, their errors, and the `customers` that a run needs."""
    change, links = nan_tangent((unicast.load, multicast.load)), len(capacity)
    load = lax.stop_gradient(jnp.concatenate([unicast.load, multicast.load], axis=1))
    demand, classes = np.array(unicast.demand + multicast.demand, np.int32), len(unicast.demand)
    hops = np.full((len(routes), max(map(len, routes))), links, np.int32)
    for row, route in zip(hops, routes, strict=True):
        row[: len(route)] = route
    tables = hops, demand, np.arange(len(demand)) >= classes, nonzero(load.sum())
    layout, room = Layout(*map(jnp.asarray, tables)), jnp.append(capacity, jnp.int32(2**30))

    # The count alternates between odd and even, so snapshots are an odd number of events apart.
    apart = max(snapshot_size(routes, links, len(demand)) // ENTRIES_PER_EVENT, 3) | 1
    sections, parts = estimates.layout(customers, replications)[1], round(1 / estimates.WARM_UP)
    pieces = parts * sections * -(-2 * customers // (parts * sections * PIECE))
    shape = -(-2 * customers // (pieces * apart)), apart
    piece = functools.partial(_piece, layout, room, jnp.cumsum(load.ravel()), shape)

    def replicate(key: Array) -> Any:
        # A run that is long enough has a load of at most customers / HOLDING_TIMES.
        requests = jnp.zeros(2 * customers // HOLDING_TIMES + 64, jnp.int32)
        empty = State(requests, jnp.int32(0), room, jnp.zeros(room.size * demand.size, jnp.int32))
        totals = lax.scan(piece, empty, jax.random.split(key, pieces))[1]
        kept = (total[pieces // parts :] for total in totals)
        return [jnp.stack(jnp.split(total, sections)).sum(axis=1) for total in kept]

    totals = lax.map(replicate, jax.random.split(estimates.key_of(seed), replications))
    time, *totals = (jnp.concatenate(total) for total in totals)
    busy, full, blocked = (total.sum(axis=0) / time.sum() for total in totals)

    def metrics_of(means: Any) -> dict[str, Array]:
        kinds = jnp.split(means[1], [classes], axis=1)
        return {"unicast": kinds[0], "multicast": kinds[1], "mean_busy": means[0][:-1]}

    overall = without_derivative(busy, change), without_derivative(blocked, change)
    by_group = totals[0] / time[:, None], totals[2] / time[:, None, None]
    floor = 1 / (replications * (pieces - pieces // parts) * shape[0])
    floors = dict.fromkeys(("unicast", "multicast"), floor)
    metrics, errors = estimates.estimate(metrics_of, overall, by_group, floors, change)

    # A service stays on for (exp(a) - 1) / a. That is slow only for those that it keeps out.
    watched = jnp.clip(matmul(1.0 * incidence(routes, links).T, load), 1e-3, 50.0)
    contends = (full[:-1] > estimates.NEGLIGIBLE) & (layout.demand[None] <= capacity[:, None])
    stay = jnp.where(contends & layout.shared[None], jnp.expm1(watched) / watched, 1.0).max()
    length = jnp.maximum(stay * estimates.relaxations_needed(replications), HOLDING_TIMES)
    return metrics, errors, length * load.sum()
