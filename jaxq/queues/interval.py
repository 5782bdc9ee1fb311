"""One interval of the M(t)/M/c(t)+M queue: the law of the number present, and an arrival's wait.

With a fraction f beyond c whole servers, the chain's rates and an arrival's outcomes are those of
c servers and of c + 1, mixed in the shares 1 - f and f.

Source: Ingolfsson, Akhmetshina, Budge, Li and Wu (2007).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxq.markov.backlog import Bounded
from jaxq.markov.birth_death import Vector, final_and_average
from jaxq.queues.metrics import at_most_one


class Interval(NamedTuple):
    """What holds during one interval. `waiting_room` may be infinite, and `abandon_rate` 0."""

    length: Array
    arrival_rate: Array
    mean_service: Array
    servers: Array
    waiting_room: Array
    abandon_rate: Array


def advance(law: Vector, interval: Interval, max_steps: int) -> tuple[Vector, Vector, Array, Array]:
    """Carry the law of the number present through an interval.

    Returns:
        The law at its end, the law averaged over its time, the mean number of arrivals lost to
        the cut at the last state, and the mean number of steps of uniformisation.
    """
    number = jnp.arange(len(law), dtype=law.dtype)
    counts, shares = _whole_servers(interval)
    admitted = (shares[:, None] * (number < counts[:, None] + interval.waiting_room)).sum(0)
    busy = _busy(number, interval)
    births = interval.length * interval.arrival_rate * admitted
    deaths = busy / interval.mean_service + (number - busy) * interval.abandon_rate
    kept = jnp.where(number < len(law) - 1, births, 0.0)
    final, average, steps = final_and_average(law, kept, interval.length * deaths, max_steps)
    return final, average, births[-1] * average[-1], steps


def averages(law: Vector, interval: Interval) -> dict[str, Any]:
    """The metrics of an interval, from its average law."""
    number = jnp.arange(len(law), dtype=law.dtype)
    busy = _busy(number, interval)
    counts, shares = _whole_servers(interval)
    found, place = shares[:, None] * law, number - counts[:, None] + 1
    joins = jnp.where((place > 0) & (place <= interval.waiting_room), found, 0.0)
    admitted = jnp.where(place <= interval.waiting_room, found, 0.0).sum()
    per_admitted = 1 / jnp.where(admitted > 0, admitted, 1.0)
    leaving = counts[:, None] / interval.mean_service + place * interval.abandon_rate
    wait = (joins * place / jnp.where(leaving > 0, leaving, 1.0)).sum()
    stuck = ((joins > 0) & (leaving == 0)).any()
    servers = jnp.where(interval.servers > 0, interval.servers, 1.0)
    return {
        "mean_number": (law * number).sum(),
        "mean_queue": (law * (number - busy)).sum(),
        "mean_wait": jnp.where(stuck, jnp.inf, wait * per_admitted),
        "wait_probability": at_most_one(joins.sum() * per_admitted),
        "abandonment": at_most_one(wait * interval.abandon_rate),
        "loss": at_most_one(jnp.where(place > interval.waiting_room, found, 0.0).sum()),
        "utilization": at_most_one((law * busy).sum() / servers),
    }


def queue_law(law: Vector, interval: Interval) -> Vector:
    """The law of the number waiting, from that of the number present."""
    counts, shares = _whole_servers(interval)
    waiting = jnp.maximum(jnp.arange(len(law)) - counts[:, None], 0).astype(int)
    return jnp.zeros_like(law).at[waiting].add(shares[:, None] * law)


def served_within(law: Vector, interval: Interval, time: Float[Array, "*times"]) -> Array:
    """The share of all arrivals whose service starts within `time`, from the average law."""

    def share(servers: Array, weight: Array) -> Array:
        free = jnp.where(jnp.arange(len(law)) < servers, law, 0.0).sum()
        started = _backlog(law, interval, servers).split(time / interval.mean_service)[0]
        return weight * (free + started)

    return at_most_one(jax.vmap(share)(*_whole_servers(interval)).sum(0))


def _backlog(law: Vector, interval: Interval, servers: Array) -> Bounded:
    """What arrivals find when all of a whole number of servers are busy, as shares of all."""
    length = jnp.arange(len(law) + 1)
    lengths = jnp.append(law, 0.0)[jnp.minimum(servers + length, len(law)).astype(int)]
    impatience = interval.abandon_rate * interval.mean_service
    joins = jnp.where(length[1:] <= interval.waiting_room, lengths[:-1], 0.0)
    leaving = servers + impatience * length[1:]
    pace = jnp.where(leaving > 0, leaving, 1.0)
    return Bounded(
        empty=lengths[0],
        refused=jnp.where(length >= interval.waiting_room, lengths, 0.0).sum(),
        admitted=joins.sum(),
        served=(joins * servers / pace).sum(),
        mean_length=(length * lengths).sum(),
        mean_wait=interval.mean_service * (joins * length[1:] / pace).sum(),
        condition=jnp.ones(()),
        servers=servers,
        impatience=impatience,
        lengths=lengths,
        served_behind=joins * servers / pace,
    )


def _whole_servers(interval: Interval) -> tuple[Array, Array]:
    """The whole numbers on either side of `servers`, and the share of each."""
    whole = jnp.floor(lax.stop_gradient(interval.servers))
    fraction = interval.servers - whole
    return jnp.stack([whole, whole + 1]), jnp.stack([1 - fraction, fraction])


def _busy(number: Vector, interval: Interval) -> Vector:
    return jnp.where(number <= interval.servers, number, interval.servers)
