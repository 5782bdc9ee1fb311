"""A finite waiting room, at any load.

The chain is watched when the server is free to choose: level `n >= 1` starts a service with `n`
customers present, and level 0 starts an idle spell. It falls by one level at most, which both
algorithms use. Lost customers are summed directly, so a tiny loss keeps its digits.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxq.markov.gth import fundamental_matrix, stationary_vector
from jaxq.models.single_server.counting import count_arrivals
from jaxq.models.single_server.system import Flows, Summary, System
from jaxq.models.single_server.tally import Blocks
from jaxq.numerics.fixed_point import iterate
from jaxq.numerics.series import convolve, long_scan, renewal, shifted, tail_sums
from jaxq.numerics.small import matmul

Levels = Float[Array, "levels phases"]


def solve_bounded(system: System) -> tuple[Summary, Flows]:
    """The means and the flows."""
    assert system.places is not None and system.room is not None
    top, room = system.places + 1, system.room
    busy, idle = count_arrivals(system.service, system.matrices, top), system.idle_counts(top)
    # A batch that fills the room and the server is one service away from a full room.
    entries = saturated(idle.ends, system.idle_room)
    overfull = entries[room + 1]
    entries = entries.at[room + 1].set(0.0).at[room].add(matmul(overfull, busy.ends.sum(axis=0)))
    algorithm = cross_levels if system.phases == 1 else eliminate_levels
    levels = algorithm(entries, busy.ends, room)
    starts = levels[1:].at[room].set(matmul(levels[0], overfull))

    free = jnp.maximum(room - jnp.arange(top), 0)
    area, lost = ((starts * each[free]).sum() for each in _rewards(system, busy.time))
    idle_area, idle_lost = (
        matmul(levels[0], each[system.idle_room]) for each in _rewards(system, idle.time)
    )
    mean, served, lost = system.service.mean, starts.sum(), lost + idle_lost
    area += idle_area + mean * (jnp.arange(top)[:, None] * starts).sum()
    time = levels[0].sum() + mean * served
    complete = busy.complete & idle.complete
    summary = Summary(
        area / served, served / time, lost / (lost + served), jnp.bool(True), complete
    )
    return summary, Flows(levels[0] / time, starts / time, served / time)


def saturated(series: Array, limit: Array) -> Array:
    """The series with every term past `limit` moved onto it."""
    index = jnp.arange(len(series)).reshape(-1, *[1] * (series.ndim - 1))
    rest = jnp.where(index >= limit, series, 0.0).sum(axis=0)
    return jnp.where(index < limit, series, jnp.where(index == limit, rest, 0.0))


def _rewards(system: System, time: Blocks) -> tuple[Levels, Levels]:
    """By free places at the start of a duration: the waiting of newcomers, and the number lost."""
    at_least = tail_sums(time)
    area = lax.cumsum(at_least.sum(axis=2).at[0].set(0.0))
    refused = tail_sums(system.larger_batches())
    lost = matmul(at_least, refused[0])
    if len(refused) > 1:
        lost += convolve(time, refused.at[0].set(0.0)[..., None])[..., 0]
    return area, lost


def cross_levels(entries: Blocks, ends: Blocks, room: Array) -> Levels:
    """One phase: the flows up and down between neighbouring levels balance.

    This is Samouylov and Sopin's (1), summed so that nothing is subtracted. In overload the levels
    grow geometrically, so they are solved for with that growth divided out.
    """
    index = jnp.arange(len(ends), dtype=float)
    down = jnp.maximum(ends[0, 0, 0], jnp.finfo(ends.dtype).tiny ** 0.4)
    up = jnp.append(tail_sums(ends[:, 0, 0])[1:], 0.0).at[0].set(0.0)
    growth = _growth(lax.stop_gradient(up / down))
    damping = jnp.exp(-growth * index) / down
    source = tail_sums(entries[:, 0, 0]).at[0].set(0.0)
    scale = lax.stop_gradient(jnp.where(source[1] > 0, source[1], 1.0))
    levels = renewal((source / scale * damping)[:, None], (up * damping)[:, None, None])
    levels = (levels * scale).at[0].set(1.0)
    return (
        jnp.where(index <= room, jnp.exp(growth * jnp.minimum(index - room, 0)), 0.0)[:, None]
        * levels
    )


def _growth(kernel: Float[Array, " lags"]) -> Float[Array, ""]:
    """Roughly, the least `s >= 0` at which `kernel[k] * exp(-s k)` sums to at most 1."""
    lags = jnp.arange(len(kernel), dtype=float)

    def newton(rate: Array) -> tuple[Array, Array]:
        terms = kernel * jnp.exp(-rate * lags)
        excess = jnp.log(jnp.maximum(terms.sum(), 1.0))
        slope = jnp.where(excess > 0, (lags * terms).sum() / terms.sum(), 1.0)
        return rate + excess / slope, excess * len(kernel)

    return iterate(newton, jnp.zeros(()), tolerance=1.0, max_steps=100).state


def eliminate_levels(entries: Blocks, ends: Blocks, room: Array) -> Levels:
    """Any number of phases: censor the levels out from the bottom, then put them back.

    Only one row of blocks is kept, that of the lowest level left, so memory is linear in the room.
    """
    size, phases = len(ends), ends.shape[1]
    # Every level must have a way up, even if services take no time.
    ends = ends.at[min(2, size - 1)].add(jnp.finfo(ends.dtype).tiny ** 0.3 * jnp.eye(phases))
    tails, index = tail_sums(ends), jnp.arange(size)[:, None, None]

    def censor(row: Blocks, below: Array) -> tuple[Blocks, Array]:
        active = below < room
        leaving = jnp.where(index > below, row, 0.0).sum(axis=(0, 2))
        back = matmul(ends[0], fundamental_matrix(row[below], jnp.where(active, leaving, 1.0)))
        own = jnp.where(index == room, tails[room - below], shifted(ends, below))
        merged = jnp.where((index > below) & (index <= room), own + matmul(back, row), 0.0)
        return jnp.where(active, merged, row), jnp.where(active, back, 0.0)

    row, backs = long_scan(censor, entries, size)
    full = stationary_vector(row[room])

    def restore(above: Array, step: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        here = jnp.where(step[0] == room, full, matmul(above, step[1]))
        total = lax.stop_gradient(jnp.where(here.sum() > 0, here.sum(), 1.0))
        return here / total, (here / total, jnp.log(total))

    shapes, gains = lax.scan(restore, jnp.zeros(phases), (jnp.arange(size), backs), reverse=True)[1]
    return shapes * _from_ratios(gains, shapes.sum(axis=1) > 0)[:, None]


def _from_ratios(gains: Float[Array, " levels"], present: Array) -> Float[Array, " levels"]:
    """Weights whose logarithms fall by `gains` from each level to the next.

    They are summed outward from the largest, so that rounding is least where the mass is.
    """
    index = jnp.arange(len(gains))
    peak = jnp.argmax(jnp.where(present, tail_sums(gains), -jnp.inf))
    lower = tail_sums(jnp.where(index < peak, gains, 0.0))
    upper = lax.cumsum(shifted(jnp.where(index >= peak, gains, 0.0), 1))
    return jnp.exp(jnp.where(present, lower - upper, -jnp.inf))
