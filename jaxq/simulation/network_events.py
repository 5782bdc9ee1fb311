"""Discrete-event simulation of an open network: one replication, as a sequence of events.

An event is an arrival from outside or the end of a service. Its source is node j for a service
there, and N + j for an arrival there. The list of future events holds one entry for each stream
from outside and each busy server. Only the number at each node is kept, not who they are.

Source: Law (2015), chapter 1.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxq.core.arrays import constant
from jaxq.numerics.draws import draw_uniform, normal_quantile
from jaxq.numerics.tolerances import tiny
from jaxq.runtime.kernels import in_one_kernel, put, take
from jaxq.simulation.derivatives import moving_like, sum_over_ancestors

MAX_BUSY = 16_384
"""The most servers that may be busy at once."""
_SCORES = np.linspace(-6, 6, 2049)
"""The normal scores at which a law's quantiles are tabulated."""


class Plan(NamedTuple):
    """A network as the event loop reads it."""

    quantiles: Float[Array, "sources scores"]
    """Of the time from one event of a source to its next."""
    edges: Float[Array, "nodes nodes"]
    """The running sums of the routing."""
    servers: Int[Array, " nodes"]
    first_gaps: Float[Array, " nodes"]
    """Until the first arrival from outside, at most; infinite if there are none."""


class Path(NamedTuple):
    """Each event's time, and the node whose queue it lengthens and shortens, or N for none."""

    times: Float[Array, " events"]
    joined: Int[Array, " events"]
    left: Int[Array, " events"]
    overflowed: Array


def gamma_quantiles(scv: Float[Array, ""]) -> Float[Array, " scores"]:
    """The table of a gamma law of mean 1, by summing the density of its logarithm.

    One law for each node is needed, which `Gamma.quantile` would take seconds to tabulate.
    """
    fixed, scv = scv < 1e-10, jnp.maximum(scv, 1e-10)
    reach, width = 9 * jnp.sqrt(scv) + 40 * scv, jnp.minimum(jnp.sqrt(scv), 1.0)
    ends = jnp.arcsinh(jnp.stack([-reach, jnp.log1p(reach)]) / width)
    logs = width * jnp.sinh(jnp.linspace(ends[0], ends[1], 4097))
    middles = (logs[1:] + logs[:-1]) / 2
    masses = jnp.exp((middles - jnp.expm1(middles)) / scv) * jnp.diff(logs)
    masses /= masses.sum()
    below, above = lax.cumsum(masses)[:-1], lax.cumsum(masses, reverse=True)[1:]
    scores = normal_quantile(jnp.maximum(jnp.minimum(below, above), tiny() ** 0.5))
    scores = jnp.where(below < above, scores, -scores)
    table = jnp.exp(jnp.interp(constant(_SCORES), scores, logs[1:-1]))
    weights = np.exp(-(_SCORES**2) / 2)
    return jnp.where(fixed, 1.0, table / (table * weights / weights.sum()).sum())


def sample_path(plan: Plan, key: Array, events: int) -> Path:
    """Run the network from empty. The times have the pathwise derivative in `plan`'s times."""
    keys, nodes = jax.random.split(key, 3), len(plan.servers)
    # Each event may schedule two others. Draw 2e is for the next of its source, 2e + 1 for a
    # service where the customer goes.
    scores = jax.random.normal(keys[0], (2 * events,), jnp.float32).astype(float)
    places = (scores - _SCORES[0]) / (_SCORES[1] - _SCORES[0])
    streaming = plan.first_gaps < jnp.inf
    first = draw_uniform(keys[1], (nodes,)) * jnp.where(streaming, plan.first_gaps, 0.0)
    inputs = places, plan._replace(first_gaps=jnp.where(streaming, first, jnp.inf))
    routes = draw_uniform(keys[2], (events,))
    (times, sources, draws), joined, left, most = in_one_kernel(
        _event_loop, routes, *lax.stop_gradient(inputs)
    )
    table, index = plan.quantiles.ravel(), places[draws].astype(jnp.int32)
    entry = sources * len(_SCORES) + index
    durations = table[entry] + (places[draws] - index) * (table[entry + 1] - table[entry])
    along = sum_over_ancestors(draws // 2, jnp.where(draws < 0, first[sources - nodes], durations))
    return Path(moving_like(times, along), joined, left, most > nodes + MAX_BUSY)


def _event_loop(routes: Array, places: Array, plan: Plan) -> Any:
    """Each event's entry in the list, the queues that it changes, and the list's greatest length.

    A step first makes the writes of the last, and only then reads, so that XLA updates in place.
    """
    nodes, first, table = len(plan.servers), plan.first_gaps, plan.quantiles.ravel()

    def scheduled(time: Array, source: Array, draw: Array) -> tuple[Array, Array, Array]:
        place = take(places, draw)
        index = place.astype(jnp.int32)
        low, high = (take(table, source * len(_SCORES) + index + k) for k in (0, 1))
        return time + low + (place - index) * (high - low), source, draw

    def step(state: Any, number: Array) -> tuple[Any, Any]:
        future, present, size, most, entries, counts = state
        for slot, entry in entries:
            future = tuple(put(column, slot, x) for column, x in zip(future, entry, strict=True))
        for node, count in counts:
            present = put(present, node, count)
        slot = _earliest(future[0], size)
        time, source, _ = event = tuple(take(column, slot) for column in future)
        served, origin = source < nodes, jnp.minimum(source, nodes)
        target = jnp.where(served, _route(plan.edges, source, take(routes, number)), source - nodes)
        remaining = take(present, origin) - 1
        found = jnp.where(target == origin, remaining, take(present, target))
        again = ~served | (remaining >= take(plan.servers, origin))
        starts = (target < nodes) & (found < take(plan.servers, target))
        kept = size - (~again).astype(jnp.int32)
        refill = tuple(
            jnp.where(again, new, take(column, kept))
            for new, column in zip(scheduled(time, source, 2 * number), future, strict=True)
        )
        entries = (slot, refill), (kept, scheduled(time, target, 2 * number + 1))
        size = jnp.minimum(kept + starts, len(future[0]))
        counts = (origin, remaining), (target, found + 1)
        changes = jnp.where(starts, nodes, target), jnp.where(again, origin, nodes)
        return (future, present, size, jnp.maximum(most, size), entries, counts), (event, *changes)

    size, zero = jnp.int32(nodes), jnp.int32(0)
    columns = first, size + jnp.arange(nodes, dtype=jnp.int32), jnp.full(nodes, -1, jnp.int32)
    future = tuple(jnp.pad(column, (0, MAX_BUSY + 1)) for column in columns)
    no_writes = ((size, (jnp.zeros(()), zero, zero)),) * 2, ((size, zero),) * 2
    start = future, jnp.zeros(nodes + 1, jnp.int32), size, size, *no_writes
    last, path = lax.scan(step, start, jnp.arange(len(routes), dtype=jnp.int32))
    return *path, last[3]


def _earliest(times: Array, size: Array) -> Array:
    def look(slot: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        time = take(times, slot)
        return jnp.where(time < best[0], time, best[0]), jnp.where(time < best[0], slot, best[1])

    return lax.fori_loop(jnp.int32(1), size, look, (times[0], jnp.int32(0)))[1]


def _route(edges: Array, node: Array, uniform: Array) -> Array:
    """The next node, or N for leaving: how many of the node's edges are at most `uniform`."""
    nodes, found = len(edges), jnp.int32(0)
    for power in reversed(range(nodes.bit_length())):
        trial = found + 2**power
        passed = (trial <= nodes) & (take(edges.ravel(), node * nodes + trial - 1) <= uniform)
        found = jnp.where(passed, trial, found)
    return found
