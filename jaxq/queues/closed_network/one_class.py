"""Convolution for one class at stations of several servers, on ratios of normalising constants.

For the subnetwork up to a station, let t(n) = G(n) / G(n - 1), the mean gap between its cycles. The
law of that station's number at n customers follows from the law at n - 1, as in load-dependent mean
value analysis, but its chance of being empty comes from t(n) of the subnetwork before, not from a
subtraction. Ratios stay in range, so no logarithm is needed, and a step is one fused kernel.

The subnetworks after each station are solved alongside. The two give the law of the number up to a
station, over which its slowdown is averaged. That needs speeds that never fall.

Source: Reiser (1981).
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxq.numerics.series import long_scan
from jaxq.numerics.tolerances import epsilon, is_ill_conditioned
from jaxq.queues.closed_network.exact import cycle_gap
from jaxq.runtime.devices import by_platform
from jaxq.runtime.kernels import LANES, add_up, one_kernel, whole_batch, with_value


def convolve_ratios(
    largest: int,
    population: Float[Array, ""],
    demand: Float[Array, " stations"],
    think_time: Float[Array, ""],
    speeds: Float[Array, "width stations"],
) -> tuple[Float[Array, "stations 2"], Float[Array, "largest 1"], Array]:
    """As `exact.convolution`, for a `population` of at most `largest`."""
    (gap,) = cycle_gap(population, demand[:, None], think_time, speeds)

    def plain(*arrays: Array) -> Any:
        results = side_by_side(*(array[..., None] for array in arrays))
        return jax.tree.map(lambda result: result[..., 0], results)

    side_by_side = functools.partial(_both_passes, largest, False)
    in_groups = functools.partial(_in_groups, largest)
    kernel = functools.partial(by_platform, cpu=in_groups, default=side_by_side)
    solve = with_value(plain, whole_batch(kernel, -1))
    slowdowns, gaps = solve(population, demand / gap, think_time / gap, 1 / speeds)
    return slowdowns.T, 1 / (gaps[:, None] * gap), ~is_ill_conditioned(population)


def _in_groups(largest: int, *arrays: Array) -> Any:
    """As few points at a time as fill the lanes, so that what the first pass keeps stays cached."""
    stations, points = arrays[1].shape
    size = min(-(-LANES // (2 * stations)), points)

    def split(array: Array) -> Array:
        array = jnp.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, -points % size)], "edge")
        return jnp.moveaxis(array.reshape(*array.shape[:-1], -1, size), -2, 0)

    def each(*groups: Array) -> Any:
        return lax.map(lambda group: _both_passes(largest, True, *group), groups)

    found = one_kernel(each)(*map(split, arrays))
    return tuple(jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], -1)[..., :points] for x in found)


def _both_passes(
    largest: int, unrolled: bool, population: Array, demand: Array, think: Array, service: Array
) -> tuple[Float[Array, "2 stations points"], Float[Array, "largest points"]]:
    """The slowdowns at one customer fewer and at the population, and t(n) of the whole network.

    A lane is a direction, a station and a point. Each station works one step behind the one before
    it. The backward subnetworks start so late that they all reach their populations together.
    """
    stations, points = demand.shape
    place = jnp.broadcast_to(jnp.arange(stations, dtype=demand.dtype)[:, None], demand.shape)

    def lanes(forward: Array, backward: Array) -> Array:
        both = jnp.concatenate([forward, backward], axis=-2)
        return both.reshape(*both.shape[:-2], -1)

    # A negligible think time makes every G positive, whatever demands are zero.
    delays = jnp.stack([think, jnp.zeros_like(think)]) + epsilon() ** 1.5
    gaps, slowdowns, after = _subnetworks(
        largest + stations,
        unrolled,
        delays,
        lanes(place, place + (largest - population)),
        lanes(demand, demand[::-1]),
        lanes(service, service[:, ::-1]),
    )
    after = after.reshape(-1, stations, points)[::-1, ::-1].reshape(gaps.shape)
    most = jnp.tile(population, stations)
    averages = [
        _average(gaps, slowdowns, jnp.roll(after, -1 - fewer, 0), place.ravel(), most - fewer)
        for fewer in (1, 0)
    ]
    return jnp.stack(averages).reshape(2, *demand.shape), gaps[stations - 1 : -1, -points:]


def _subnetworks(
    steps: int, unrolled: bool, delays: Array, lag: Array, demand: Array, service: Array
) -> tuple[Array, Array, Array]:
    """By step: forward, t(n) and the slowdown at n - 1; backward, t(n) before the station joins.

    Times `scale`, `held[j]` is the chance of j + 1 customers, and `tail` that of the width or more
    and the mean excess over it. `service[j]` is one over the speed with j + 1.
    """
    half, points, width = len(lag) // 2, delays.shape[1], len(service)
    total = add_up if unrolled else functools.partial(jnp.sum, axis=0)

    def weighted(held: Array) -> Array:
        if unrolled:
            return add_up([count * row for count, row in enumerate(held, 1)])
        return (jnp.arange(1.0, width)[:, None] * held).sum(axis=0)

    def step(state: tuple[Array, ...], index: Array) -> tuple[Any, Any]:
        law, empty, held, tail, scale, gap = state
        count = index + 1 - lag
        first = delays / jnp.maximum(count.reshape(2, -1)[:, :points], 1)
        before = jnp.concatenate([first, gap.reshape(2, -1)[:, :-points]], axis=1).ravel()
        before = lax.optimization_barrier(before)
        law = lax.dynamic_update_slice_in_dim(law, empty[None], 0, 0)
        law = lax.dynamic_update_slice_in_dim(law, scale * held, 1, 0)
        tail = (jnp.stack([law[-1], scale * tail[1]]) + scale * tail[0]) * service[-1]
        held = lax.optimization_barrier(law[:-1] * service[:-1])
        gap = empty * before + demand * (total(held) + tail[0])
        slowdown = weighted(held) + width * tail[0] + tail[1]
        gap = jnp.where(count > 0, gap, 1.0)
        empty, scale = jnp.where(count > 0, empty * before / gap, 1.0), (count > 0) * demand / gap
        return (law, empty, held, tail, scale, gap), (gap[:half], slowdown[:half], before[half:])

    one = jnp.ones_like(demand)
    start = 0 * service, one, 0 * service[1:], jnp.zeros((2, len(one))), 0 * one, one
    if unrolled:
        return lax.scan(step, start, jnp.arange(steps))[1]
    return long_scan(step, start, steps)[1]


def _average(gaps: Array, slowdowns: Array, after: Array, lag: Array, population: Array) -> Array:
    """The mean of the slowdowns over m, the number up to the station, as a running mean.

    From m - 1 to m its weight grows by t(m) over the t(population - m + 1) of the stations after.
    """

    def step(state: Any, row: Any) -> tuple[Any, None]:
        (mean, share, rest), (index, gap, slowdown, later) = state, row
        count = index + 1 - lag
        ended = (count > population) & (count > 0)
        weight, later = jnp.where(ended, 0.0, share * gap), jnp.where(ended, 1.0, later)
        inverse = 1 / (weight + later)
        shares = jnp.where(count > 0, weight * inverse, 1.0), (count > 0) * later * inverse
        return (rest * mean + share * slowdown, *shares), None

    start = jnp.zeros_like(lag), jnp.ones_like(lag), jnp.zeros_like(lag)
    return lax.scan(step, start, (jnp.arange(len(gaps)), gaps, slowdowns, after))[0][0]
