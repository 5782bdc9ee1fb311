"""The laws of the queue length, from the flows."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxq.models.single_server.bounded import saturated
from jaxq.models.single_server.counting import count_arrivals
from jaxq.models.single_server.system import Flows, System
from jaxq.models.single_server.unbounded import unbounded_flows
from jaxq.numerics.series import convolve, shifted, tail_sums
from jaxq.numerics.small import matmul


class Levels(NamedTuple):
    """By number waiting: the time while serving and while not, and the rate of departures."""

    busy: Float[Array, " counts"]
    idle: Float[Array, " counts"]
    departures: Float[Array, " counts"]


def queue_levels(system: System, flows: Flows, passage: Array | None, size: int) -> Levels:
    """The first `size` levels. They are NaN if a series of counts was cut short."""
    top = max(size, 1) if system.places is None else system.places + 1
    fold = passage if system.phases > 1 else None
    busy, spell = (
        count_arrivals(system.service, system.matrices, top, fold),
        system.idle_counts(top, fold),
    )
    if passage is not None:
        flows = unbounded_flows(flows, passage, busy, spell)
    idle = matmul(spell.time.sum(axis=2), flows.idle)
    levels = Levels(
        _after(flows.starts, busy.time, system.room),
        idle if system.room is None else saturated(idle, system.room),
        _after(flows.starts, busy.ends, system.room),
    )
    complete = busy.complete & spell.complete
    padded = (jnp.pad(each, (0, max(size - len(each), 0)))[:size] for each in levels)
    return Levels(*(jnp.where(complete, each, jnp.nan) for each in padded))


def _after(starts: Array, blocks: Array, room: Array | None) -> Float[Array, " counts"]:
    """Add the arrivals of a service to the number waiting at its start, as far as they fit."""
    counts = blocks.sum(axis=2)
    total = convolve(starts, counts[..., None])[:, 0]
    if room is None:
        return total
    index = jnp.arange(len(starts))
    full = (starts * tail_sums(counts)[jnp.maximum(room - index, 0)]).sum()
    return jnp.where(index < room, total, jnp.where(index == room, full, 0.0))


def in_system(levels: Levels) -> Float[Array, " counts"]:
    """The law of the number in the system."""
    return levels.idle + shifted(levels.busy, 1) if len(levels.idle) else levels.idle
