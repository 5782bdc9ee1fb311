"""Limited processor sharing at several servers, event by event.

A server holds several customers, who all slow down as it fills. A customer joins the emptiest
server, or waits in one first-come-first-served queue for a place. Each step is either a departure
or the decision on the next customer, so n customers take at most 2n steps. As in `replay`, times
are counted from that customer's arrival.

Source: Zhang, Dai and Zwart (2009), for one server.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxq.runtime.kernels import in_one_kernel, put, take
from jaxq.simulation.replay import REFUSED, Customers, Log, decide, larger


class _Server(NamedTuple):
    """A server as of its last change, or along a first axis all of them."""

    held: Int[Array, "*servers"]
    changed: Float[Array, "*servers"]
    next_end: Float[Array, "*servers"]
    work: Float[Array, "*servers places"]
    """What is left of each customer's duration, least first."""
    spent: Float[Array, "*servers places"]
    customers: Int[Array, "*servers places"]


def shared_service(
    log: Log, slowdown: Array, servers: Any, length: int, room: Array | None, tie: Array
) -> tuple[Customers, Customers]:
    """Each customer's offered wait for a place, or `REFUSED`, and time in service.

    There are `servers` servers, in arrays of this `length`.
    """
    count, places = len(log.gaps), jnp.zeros((length, len(slowdown)))
    zeros = jnp.zeros(length)
    idle = _Server(
        zeros.astype(jnp.int32), zeros, zeros + jnp.inf, places, places, places.astype(jnp.int32)
    )
    servers = jnp.minimum(servers, length).astype(jnp.int32)
    where, times = in_one_kernel(_events, log, slowdown, idle, servers, room, tie)
    found = jnp.zeros(2 * count).at[where].add(times, mode="drop")
    return found[:count], found[count:]


def _events(
    log: Log, slowdown: Array, idle: _Server, servers: Array, room: Array | None, tie: Array
) -> tuple[Array, Array]:
    """For each event, a wait or a time in service, and its place among all of those."""
    count = len(log.gaps)

    def step(state: tuple[Any, ...], _: None) -> tuple[Any, Any]:
        pool, room, number, latest, (chosen, new, gap) = state
        # The last step's changes come before any reading, so that XLA makes them in place.
        pool = jax.tree.map(lambda field, entry: put(field, chosen, entry), pool, new)
        pool = pool._replace(changed=pool.changed - gap, next_end=pool.next_end - gap)
        customer = jax.tree.map(lambda column: take(column, number), log)
        soonest, emptiest = _survey(pool, servers)
        end, now, more = take(pool.next_end, soonest), larger(latest, 0.0), number < count
        full = take(pool.held, emptiest) == len(slowdown)
        wait = jnp.where(full, larger(end, now), now)
        admitted, served, next_room = decide(wait, customer.patience, room, tie)
        leaves = (end < jnp.inf) & (~more | (end <= now + tie) | (full & served))
        decided = more & ~leaves
        time, changes = jnp.where(leaves, end, now), leaves | (decided & served)

        chosen = jnp.where(leaves, soonest, emptiest)
        old = jax.tree.map(lambda field: take(field, chosen), pool)
        aged = _aged(old, time, slowdown)
        new = _choose(leaves, _without_first(aged), _joined(aged, customer.durations, number))
        new = _choose(changes, _scheduled(new, slowdown), old)

        gap = jnp.where(decided, take(log.gaps, number + 1), 0.0)
        room = jax.tree.map(lambda times: times - gap, _choose(decided, next_room, room))
        where = jnp.where(leaves, count + old.customers[0], jnp.where(more, number, 2 * count))
        found = jnp.where(leaves, aged.spent[0], jnp.where(admitted, wait, REFUSED))
        latest = jnp.where(changes, time, now) - gap
        return (pool, room, number + decided, latest, (chosen, new, gap)), (where, found)

    first, zero = jnp.int32(0), jnp.zeros(())
    unchanged = first, jax.tree.map(lambda field: field[0], idle), zero
    return lax.scan(step, (idle, room, first, zero, unchanged), length=2 * count)[1]


def _survey(pool: _Server, servers: Array) -> tuple[Array, Array]:
    """The server with the next departure, and the emptiest. Ties go to the lowest index."""
    ends = lax.stop_gradient(pool.next_end)

    def look(index: Array, best: tuple[Any, Any]) -> tuple[Any, Any]:
        end, held = take(ends, index), take(pool.held, index)
        return (
            _choose(end < best[0][0], (end, index), best[0]),
            _choose(held < best[1][0], (held, index), best[1]),
        )

    first = jnp.int32(0)
    best = lax.fori_loop(first + 1, servers, look, ((ends[0], first), (pool.held[0], first)))
    return best[0][1], best[1][1]


def _choose(flag: Array, yes: Any, no: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(flag, a, b), yes, no)


def _aged(server: _Server, time: Array, slowdown: Array) -> _Server:
    """The server at a later time, if nobody has come or gone."""
    elapsed = jnp.where(jnp.arange(len(slowdown)) < server.held, time - server.changed, 0.0)
    work = server.work - elapsed / take(slowdown, server.held - 1)
    return server._replace(changed=time, work=work, spent=server.spent + elapsed)


def _without_first(server: _Server) -> _Server:
    work, spent, customers = (jnp.append(row[1:], row[-1:]) for row in server[3:])
    return server._replace(held=server.held - 1, work=work, spent=spent, customers=customers)


def _joined(server: _Server, duration: Array, number: Array) -> _Server:
    ahead = (jnp.arange(len(server.work)) < server.held) & (server.work <= duration)
    first_behind = jnp.append(True, ahead[:-1])

    def merged(row: Array, value: Any) -> Array:
        return jnp.where(ahead, row, jnp.where(first_behind, value, jnp.append(row[:1], row[:-1])))

    work, spent, customers = map(merged, server[3:], (duration, 0.0, number))
    return server._replace(held=server.held + 1, work=work, spent=spent, customers=customers)


def _scheduled(server: _Server, slowdown: Array) -> _Server:
    left = jnp.where(server.work[0] < 0, 0.0, server.work[0]) * take(slowdown, server.held - 1)
    return server._replace(next_end=jnp.where(server.held > 0, server.changed + left, jnp.inf))
