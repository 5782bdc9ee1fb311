"""A node or the orbit, alone as a birth-death chain. Both approximations are made of these."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxq.markov.birth_death import birth_death
from jaxq.models.tandem.parameters import Measures, Parameters


class Summary(NamedTuple):
    """The chances that a station is full, is not, and is not empty; its means of customers."""

    full: Array
    room: Array
    occupied: Array
    number: Array
    busy: Array


class Station(eqx.Module):
    """An M/M/c/K queue, whose servers work at `service_when_full` while it is full."""

    length: int = eqx.field(static=True)
    capacity: Any
    servers: Array
    arrival: Array
    service: Array
    service_when_full: Array

    def summary(self) -> Summary:
        """Add one place at a time, as in Erlang's recursion.

        Every term is a probability or a mean, so nothing overflows or cancels, and a batch of
        points runs as a few vectors with no array over the states.
        """

        def add_place(smaller: Summary, n: Array) -> tuple[Summary, None]:
            up, down = self.arrival * smaller.full, self._departures(n)
            share = 1 / jnp.where(up + down > 0, up + down, 1.0)
            full, room = up * share, jnp.where(up + down > 0, down * share, 1.0)
            larger = Summary(
                full,
                room,
                smaller.occupied * room + full,
                smaller.number * room + full * n,
                smaller.busy * room + full * jnp.minimum(n, self.servers),
            )
            pairs = zip(larger, smaller, strict=True)
            return Summary(*(jnp.where(n <= self.capacity, *pair) for pair in pairs)), None

        zero = jnp.zeros(())
        start = Summary(zero + 1, zero, zero, zero, zero)
        return lax.scan(add_place, start, jnp.arange(1.0, self.length))[0]

    def law(self) -> Float[Array, " length"]:
        """The stationary law. A station that nobody enters or leaves stays empty."""
        n = jnp.arange(1.0, self.length)
        used = n <= self.capacity
        return birth_death(self.arrival * used, jnp.where(used, self._departures(n), 1.0))[0]

    def _departures(self, n: Array) -> Array:
        rate = jnp.where(n == self.capacity, self.service_when_full, self.service)
        return rate * jnp.minimum(n, self.servers)


def node(
    net: Parameters, index: int, arrival: Array, leaving: Any, leaving_when_full: Any = None
) -> Station:
    """A node fed at rate `arrival`, where the share `leaving` of services ends in a departure."""
    when_full = leaving if leaving_when_full is None else leaving_when_full
    rates = (net.service_rate[index] * share for share in (leaving, when_full))
    return Station(net.shape[index], net.capacity[index], net.servers[index], arrival, *rates)


def orbit(net: Parameters, second_busy: Array) -> Station:
    """The orbit, fed by node 2 with this mean number of busy servers: formulas (12) and (13)."""
    arrival = net.service_rate[1] * second_busy * net.to_orbit
    rate = net.retrial_rate
    return Station(net.shape[2], net.capacity[2], jnp.asarray(jnp.inf), arrival, rate, rate)


def independent_measures(
    net: Parameters, first: Summary, second: Summary, retrying: Summary
) -> Measures:
    """The metrics, with the orbit independent of node 1: formulas (20) to (29)."""
    return Measures(
        blocking=jnp.stack([first.full, second.full]),
        orbit_blocking=first.full * retrying.occupied,
        mean_number=jnp.stack([first.number, second.number]),
        mean_orbit=retrying.number,
        throughput=net.service_rate * jnp.stack([first.busy, second.busy]),
    )
