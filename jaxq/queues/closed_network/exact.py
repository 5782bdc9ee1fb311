"""Exact mean value analysis (MVA) and convolution for closed product-form networks.

Both give each station's slowdown: the time that a customer spends there over its demand. By the
arrival theorem that is the mean of (j + 1) / speed(j + 1) over the number j that it finds, in the
network without it. MVA needs only the mean of j, and so only serves stations of one fixed speed.
Convolution serves any speeds. It adds only positive numbers, where load-dependent MVA subtracts.

Populations are visited by their total t. Those of one total form a level: an array over the numbers
of all classes but the first, which has the rest and should be the largest.

Source: Reiser and Lavenberg (1980); Buzen (1973); Reiser (1981), for convolution on ratios; Bruell,
Balbo and Afshari (1984), for open classes.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, Int

from jaxq.numerics.series import long_scan
from jaxq.numerics.tolerances import epsilon, is_ill_conditioned, tiny
from jaxq.numerics.wide import NOTHING, Wide
from jaxq.queues.closed_network.curves import MOST_AT_STATIONS, Population, growth_path, responses
from jaxq.runtime.devices import by_platform
from jaxq.runtime.kernels import LANES, Kernel, add_up, one_kernel, part, whole_batch, with_value

MOST_UNROLLED = 160
"""Up to this many stations times classes, a step of MVA is written out and fused."""
MOST_STORED = 1_000_000
"""Past this many numbers, reverse mode recomputes the steps of MVA in place of storing them."""
ONE_SCALE = 64
"""Up to this many servers, the law of a station's number fits the range of one float32 scale."""

Result = tuple[Float[Array, "stations classes+1"], Float[Array, "total classes"], Array]
"""Each class's slowdowns and then those of a customer who is extra, the responses at each
population of `growth_path`, and whether rounding has left them accurate."""


def _at_one_point(plain: Kernel, quicker: Kernel) -> Kernel:
    """Drop the kernels' last axis, of points. `quicker` gives the value, `plain` derivatives."""

    def alone(*arrays: Array) -> Any:
        results = plain(*(array[..., None] for array in arrays))
        return jax.tree.map(lambda result: result[..., 0], results)

    return with_value(alone, whole_batch(quicker, -1))


def mean_value_analysis(
    largest: Population,
    population: Int[Array, " classes"],
    demand: Float[Array, "stations classes"],
    think_time: Float[Array, " classes"],
) -> Result:
    """Solve stations of unit speed, at a `population` of at most `largest`."""
    total = population.sum().astype(demand.dtype)
    plain: Kernel = functools.partial(_mva_levels, largest, False)
    kernel = plain
    if demand.size <= MOST_UNROLLED and sum(largest) > 1:
        kernel = one_kernel(functools.partial(_mva_levels, largest, True))
    before, curve = _at_one_point(plain, kernel)(demand, think_time, total)
    below = _with_margin(largest, before)[..., None]
    last = _mva_step(largest, False, demand[..., None], think_time[:, None], below, total)[0]
    numbers = jnp.stack([before, last[..., 0]]).reshape(2, len(demand), *_level_shape(largest))
    totals, places = _arrival_populations(population)
    found = numbers[(totals == population.sum()).astype(int), :, *places.T]
    return 1 + found.T, curve, jnp.bool(True)


def _mva_levels(
    largest: Population, unrolled: bool, demand: Array, think_time: Array, total: Array
) -> tuple[Float[Array, "stations level points"], Float[Array, "total classes points"]]:
    """The mean numbers one customer short of `total`, and the curve. A level is flat here."""
    path, strides = growth_path(largest), _strides(largest)
    start = jnp.zeros((len(demand), math.prod(_level_shape(largest)), len(total)), demand.dtype)
    if not len(path):
        return start, jnp.zeros((0, len(largest), len(total)))
    places = jnp.asarray(path @ strides, jnp.int32)

    def step(state: tuple[Array, Array], index: Array) -> tuple[Any, Array]:
        below, numbers = state
        below = lax.dynamic_update_slice_in_dim(below, numbers, int(strides.max()), 1)
        count = (index + 1).astype(demand.dtype)
        more, stays = _mva_step(largest, unrolled, demand, think_time, below, count)
        rows = [part(stay, part(places, index, 0)[0], 0) for stay in stays]
        return (below, jnp.where(count < total, more, numbers)), jnp.concatenate(rows)

    first = _with_margin(largest, start), start
    if not unrolled and len(path) * start.size > MOST_STORED:
        (_, numbers), curve = long_scan(step, first, len(path))
    else:
        (_, numbers), curve = lax.scan(step, first, jnp.arange(len(path)))
    return numbers, curve


def _strides(largest: Population) -> np.ndarray:
    """For each class, how far back in a flat level the population with one fewer of it is."""
    shape = _level_shape(largest)
    return np.array([0, *(math.prod(shape[k + 1 :]) for k in range(len(shape)))])


def _with_margin(largest: Population, numbers: Array) -> Array:
    edges = [(0, 0), (_strides(largest).max(), 0)] + [(0, 0)] * (numbers.ndim - 2)
    return jnp.pad(numbers, edges)


def _mva_step(
    largest: Population, unrolled: bool, demand: Array, think_time: Array, below: Array, total: Any
) -> tuple[Array, list[Array]]:
    """From the mean numbers at one level, with a margin, those at the next and the responses.

    A class that has no customers reads some other population, but its throughput is 0.
    """
    strides, parts, stays = _strides(largest), [], []
    for k, count in enumerate(_counts(largest, total)):
        found = below[:, strides.max() - strides[k] : below.shape[1] - strides[k]]
        residence = demand[:, k, None] * found + demand[:, k, None]
        stays.append(add_up(residence) if unrolled else residence.sum(axis=0))
        cycle, users = think_time[k] + stays[-1], jnp.maximum(count, 0).reshape(-1, 1)
        parts.append(users / jnp.where(cycle > 0, cycle, 1.0) * residence)
    return functools.reduce(jnp.add, parts), stays


def convolution(
    largest: Population,
    population: Int[Array, " classes"],
    demand: Float[Array, "stations classes"],
    think_time: Float[Array, " classes"],
    speeds: Float[Array, "width stations"],
    *,
    one_scale: bool,
) -> Result:
    """Solve stations with these `speeds` at 1, 2, ... customers, the last of which holds beyond.

    The normalising constants G are found for the stations up to each one, and for those after it.
    Their product is the law of the number up to that station. `one_scale` is quicker, and serves
    speeds that never fall and stop rising by `ONE_SCALE` customers.
    """
    gap = _cycle_gap(population, demand, think_time, speeds)
    delays = _delays(think_time / gap).T
    base = _delay_constants(largest, delays)
    needs, speeds = (jnp.stack([x, x[..., ::-1]], axis=-2) for x in ((demand / gap).T, speeds))
    advance = _step_one_scale if one_scale else _step_wide
    constants, slowdowns = _add_stations(base, needs, speeds, advance)
    up_to = constants.map(lambda x: x[..., 0, :])
    after = jax.tree.map(
        lambda x, none: jnp.concatenate([none[..., 1:], x[..., 1, :-1]], axis=-1)[..., ::-1],
        constants,
        base,
    )
    average = functools.partial(_average, slowdowns[..., 0, :], up_to, after)
    whole, alone = up_to.map(lambda x: x[..., -1]), constants.map(lambda x: x[..., 1, -1])
    accurate = ~is_ill_conditioned(4 * abs(whole.scale[population.sum(), *population[1:]]))
    found = jax.vmap(average)(*_arrival_populations(population))
    # The logarithms of the constants grow with the population, and their rounding with them.
    curve = responses(largest, _cycles(largest, whole), delays, alone, 32 * sum(largest))
    return found.T, curve * gap[None], accurate


def _delays(think: Array) -> Array:
    """The think times of the two passes. A negligible one keeps G positive at zero demands."""
    return jnp.stack([think, jnp.zeros_like(think)]) + epsilon() ** 1.5


def _cycle_gap(
    population: Array, demand: Array, think_time: Array, speeds: Array
) -> Float[Array, " classes"]:
    """One over each class's asymptotic bound on throughput. In this unit of time log G is small."""
    alone = think_time + (demand / speeds[0][:, None]).sum(axis=0)
    gap = jnp.maximum(alone / jnp.maximum(population, 1), (demand / speeds.max(0)[:, None]).max(0))
    return lax.stop_gradient(jnp.where(gap > 0, gap, 1.0))


def _delay_constants(largest: Population, delays: Float[Array, "classes 2"]) -> Wide:
    """G of the think time alone: the product over the classes of `delay ** n / n!`."""
    totals = jnp.arange(sum(largest) + 1.0).reshape(-1, *[1] * len(largest))
    counts, fixed = _counts(largest, totals), lax.stop_gradient(delays)
    constants = Wide(jnp.ones(()), jnp.zeros(()))
    for k, count in enumerate(counts):
        n = jnp.maximum(count, 0)
        mantissa = (delays[k] / fixed[k]) ** n
        constants = constants.times(Wide(mantissa, n * jnp.log(fixed[k]) - gammaln(n + 1)))
    return constants.where(counts[0] >= 0)


def _add_stations(
    base: Wide, demand: Array, speeds: Array, advance: Callable[..., Any]
) -> tuple[Wide, Array]:
    """G after each station joins, and that station's slowdown there, at every population.

    A station carries the weights of holding 0 to `width - 1` customers, of more, and of the excess
    of those. Each works one level behind the station before it, so all advance in one scan.
    """
    levels, stations = len(base.scale), demand.shape[-1]
    speeds = jnp.expand_dims(speeds, tuple(range(1, base.scale.ndim - 1)))
    divisors = jnp.concatenate([speeds, speeds[-1:]])
    counts = jnp.append(jnp.arange(1.0, len(divisors) + 1), 1.0)
    counts = counts.reshape(-1, *[1] * (speeds.ndim - 1))
    slowdowns = counts / jnp.concatenate([divisors, speeds[-1:]])

    def step(state: tuple[Wide, Wide], index: Array) -> tuple[Any, Any]:
        first = base.map(lambda x: x[jnp.minimum(index, levels - 1), ..., None])
        entering = jax.tree.map(lambda x, y: jnp.concatenate([x, y[..., :-1]], -1), first, state[1])
        weights, constants, slowdown = advance(state[0], entering, demand, divisors, slowdowns)
        return (weights, constants), (constants, slowdown)

    shape = (*base.scale.shape[1:], stations)
    scales = 1 if advance is _step_one_scale else len(slowdowns)
    empty = Wide(jnp.zeros((len(slowdowns), *shape)), jnp.full((scales, *shape), NOTHING, float))
    found = long_scan(step, (empty, empty.map(lambda x: x[0])), levels + stations - 1)[1]
    lag = np.arange(levels).reshape(-1, *[1] * len(shape)) + np.arange(stations)
    return jax.tree.map(lambda x: jnp.take_along_axis(x, lag, axis=0), found)


def _step_one_scale(
    weights: Wide, entering: Wide, demand: Array, divisors: Array, slowdowns: Array
) -> tuple[Wide, Wide, Array]:
    """One level further, with one scale for all of a station's weights."""
    scales = [_one_fewer(weights.scale, k, NOTHING) for k in range(len(demand))]
    scaled_needs = zip(scales, demand, strict=True)
    sizes = (scale + jnp.log(lax.stop_gradient(need)) for scale, need in scaled_needs)
    top = functools.reduce(jnp.maximum, sizes, entering.scale)
    joined: Any = sum(
        demand[k]
        * jnp.exp(jnp.minimum(scale - top, -np.log(tiny()) / 2))
        * _one_fewer(weights.mantissa, k, 0.0)
        for k, scale in enumerate(scales)
    )
    moved = jnp.concatenate([joined[:-3], joined[-3:-1] + joined[-2:]]) / divisors
    new = jnp.concatenate([entering.mantissa * jnp.exp(entering.scale - top), moved])
    total = new[:-1].sum(axis=0)
    size = lax.stop_gradient(jnp.where(total > 0, total, 1.0))
    scale, slowdown = top + jnp.log(size), (new * slowdowns).sum(axis=0)
    slowdown /= jnp.where(total > 0, total, 1.0)
    return Wide(new / size, scale), Wide(total / size, scale[0]), slowdown


def _step_wide(
    weights: Wide, entering: Wide, demand: Array, divisors: Array, slowdowns: Array
) -> tuple[Wide, Wide, Array]:
    """One level further, with a scale for each weight."""
    terms = []
    for k, need in enumerate(demand):
        fewer = Wide(_one_fewer(weights.mantissa, k, 0.0), _one_fewer(weights.scale, k, NOTHING))
        terms.append(fewer.times(Wide.of(need)))
    joined = functools.reduce(Wide.plus, terms)
    tail = joined.map(lambda x: x[-3:-1]).plus(joined.map(lambda x: x[-2:]))
    moved = jax.tree.map(lambda x, y: jnp.concatenate([x[:-3], y]), joined, tail)
    moved = moved.times(Wide.of(1 / divisors))
    new = jax.tree.map(lambda x, y: jnp.concatenate([x[None], y]), entering, moved)
    total = new.map(lambda x: x[:-1]).sum()
    divisor = Wide(jnp.where(total.mantissa > 0, total.mantissa, 1.0), total.scale)
    return new, total, (new.over(divisor) * slowdowns).sum(axis=0)


def _average(slowdowns: Array, up_to: Wide, after: Wide, total: Array, place: Array) -> Array:
    """Each station's slowdown at one population, over the law of the number up to it."""
    for axis, count in enumerate([total, *place]):
        rest = count - jnp.arange(after.scale.shape[axis])
        after = after.map(functools.partial(jnp.take, indices=jnp.maximum(rest, 0), axis=axis))
        after = after.where((rest >= 0).reshape(-1, *[1] * (after.scale.ndim - axis - 1)))
    weights = up_to.times(after).map(lambda x: x.reshape(-1, x.shape[-1]))
    shares = weights.mantissa * jnp.exp(weights.scale - weights.scale.max(axis=0))
    return (shares * slowdowns.reshape(shares.shape)).sum(axis=0) / shares.sum(axis=0)


def _cycles(largest: Population, constants: Wide) -> Float[Array, "total classes"]:
    """The cycle of class k at population n lasts n[k] G(n) / G(n less one of k)."""

    def at(counts: np.ndarray) -> Wide:
        return constants.map(lambda x: x[counts.sum(axis=-1), *np.moveaxis(counts, -1, 0)[1:]])

    path = growth_path(largest)[:, None]
    fewer = np.maximum(path - np.eye(len(largest), dtype=np.int32), 0)
    return path[:, 0].astype(float) * at(path).over(at(fewer))


def speeds_left(speeds: Float[Array, "width stations"], load: Float[Array, " stations"]) -> Array:
    """The speeds that closed customers see, where open ones bring a `load` below the last speed.

    Their weights are the Taylor coefficients, at `load`, of the series of the station's own
    weights. Horner's rule finds those, here on the ratios of neighbours so that nothing overflows.
    """

    def nest(state: tuple[Array, Array], speed: Array) -> tuple[tuple[Array, Array], None]:
        ratios, inverse = state
        grown, first = load * ratios + 1, speed * inverse + load
        before = jnp.concatenate([1 / first[None], ratios[:-1] / grown[:-1]])
        return (before * grown, speed * inverse / first), None

    spare = speeds[-1] - load
    start = jnp.broadcast_to(1 / spare, speeds.shape), spare / speeds[-1]
    return 1 / lax.scan(nest, start, speeds[:-1], reverse=True)[0][0]


def _arrival_populations(population: Array) -> tuple[Array, Array]:
    """The total and the place in its level that each class's arrivals see, and then extra ones."""
    fewer = jnp.maximum(population - jnp.eye(len(population) + 1, len(population), dtype=int), 0)
    return fewer.sum(axis=1), fewer[:, 1:]


def _level_shape(largest: Population) -> tuple[int, ...]:
    return tuple(size + 1 for size in largest[1:])


def _counts(largest: Population, total: Any) -> list[Any]:
    """Each class's number over a level, with a last axis to spare. The first may be negative."""
    shape = (*_level_shape(largest), 1)
    others = [lax.broadcasted_iota(total.dtype, shape, k) for k in range(len(largest) - 1)]
    return [total - sum(others, jnp.zeros(shape, total.dtype)), *others]


def _one_fewer(values: Array, k: int, fill: float) -> Array:
    """From the level below, whose axes follow the first: the values with one fewer of class k."""
    edges = [(1, -1, 0) if axis == k else (0, 0, 0) for axis in range(values.ndim)]
    return lax.pad(values, jnp.asarray(fill, values.dtype), edges) if k else values


def convolve_ratios(
    largest: int,
    population: Float[Array, ""],
    demand: Float[Array, " stations"],
    think_time: Float[Array, ""],
    speeds: Float[Array, "width stations"],
) -> tuple[Float[Array, "stations 2"], Float[Array, "largest 1"], Array]:
    """As `convolution`, for one class and speeds that never fall, on ratios of the constants G.

    For the subnetwork up to a station, t(n) = G(n) / G(n - 1) is the mean gap between its cycles.
    The law of that station's number at n customers follows from the law at n - 1, as in
    load-dependent MVA, but its chance of being empty comes from t(n) of the subnetwork before, not
    from a subtraction. Ratios stay in range without logarithms, so a step is one fused kernel.
    """
    (gap,) = _cycle_gap(population, demand[:, None], think_time, speeds)
    side_by_side = functools.partial(_both_passes, largest, False)
    in_groups = functools.partial(_in_groups, largest)
    kernel = functools.partial(by_platform, cpu=in_groups, default=side_by_side)
    solve = _at_one_point(side_by_side, kernel)
    slowdowns, gaps, unthinking = solve(population, demand / gap, think_time / gap, 1 / speeds)
    cycles = (jnp.arange(1.0, largest + 1) * gaps)[:, None]
    logs = jnp.pad(jnp.cumsum(jnp.log(unthinking[:MOST_AT_STATIONS])), (1, 0))
    curve = responses(
        (largest,), cycles, _delays(think_time[None] / gap).T, Wide(jnp.ones_like(logs), logs), 32
    )
    return slowdowns.T, curve * gap, ~is_ill_conditioned(population)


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
) -> tuple[Float[Array, "2 stations points"], Array, Array]:
    """The slowdowns at one customer fewer and at the population; t(n) with and without thinking.

    A lane is a direction, a station and a point. Each station works one step behind the one before
    it. The backward subnetworks start so late that they all reach their populations together.
    """
    stations, points = demand.shape
    place = jnp.broadcast_to(jnp.arange(stations, dtype=demand.dtype)[:, None], demand.shape)

    def lanes(forward: Array, backward: Array) -> Array:
        both = jnp.concatenate([forward, backward], axis=-2)
        return both.reshape(*both.shape[:-2], -1)

    gaps, slowdowns, after, alone = _subnetworks(
        largest + stations,
        unrolled,
        _delays(think),
        lanes(place, place + (largest - population)),
        lanes(demand, demand[::-1]),
        lanes(service, service[:, ::-1]),
    )
    after = after.reshape(-1, stations, points)[::-1, ::-1].reshape(gaps.shape)
    most = jnp.tile(population, stations)
    averages = [
        _running_mean(gaps, slowdowns, jnp.roll(after, -1 - fewer, 0), place.ravel(), most - fewer)
        for fewer in (1, 0)
    ]
    whole, alone = (each[stations - 1 : -1, -points:] for each in (gaps, alone))
    return jnp.stack(averages).reshape(2, *demand.shape), whole, alone


def _subnetworks(
    steps: int, unrolled: bool, delays: Array, lag: Array, demand: Array, service: Array
) -> tuple[Array, Array, Array, Array]:
    """By step: forward, t(n) and the slowdown at n - 1; backward, t(n) before a station, and last.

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
        found = gap[:half], slowdown[:half], before[half:], gap[-points:]
        return (law, empty, held, tail, scale, gap), found

    one = jnp.ones_like(demand)
    start = 0 * service, one, 0 * service[1:], jnp.zeros((2, len(one))), 0 * one, one
    if unrolled:
        return lax.scan(step, start, jnp.arange(steps))[1]
    return long_scan(step, start, steps)[1]


def _running_mean(
    gaps: Array, slowdowns: Array, after: Array, lag: Array, population: Array
) -> Array:
    """The mean of the slowdowns over m, the number up to the station.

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
