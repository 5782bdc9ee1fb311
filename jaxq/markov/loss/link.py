"""One link with multicast and unicast traffic: convolution, kept in range by an exponential tilt.

Multiplying the weight of every state by exp(tilt * busy units) is exact for any tilt, so the tilt
needs no derivative and little accuracy. It is chosen to put the mass near the capacity. For the
huge loads that defeat every tilt, the same recursions run again with a scale for each entry.

Source: Ross (1995), chapter 2, for the product form.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, nn
from jaxtyping import Array, Bool, Float

from jaxq.core.arrays import float_dtype
from jaxq.markov.loss.convolution import convolve
from jaxq.markov.loss.kaufman_roberts import unicast_occupancy
from jaxq.numerics.dense import matmul
from jaxq.numerics.roots import find_root
from jaxq.numerics.tolerances import THREE_DIGITS, epsilon
from jaxq.numerics.wide import Wide
from jaxq.runtime.kernels import any_in_batch

SMALLEST_JUDGED = 1e-3
"""An approximation's error is judged in the blocking probabilities above this."""


class Offer(NamedTuple):
    """The demands and loads of one kind of traffic, which may be empty."""

    demand: tuple[int, ...]
    load: Float[Array, " services"]

    @property
    def units(self) -> np.ndarray:
        return np.array(self.demand, float_dtype())


class Answer(NamedTuple):
    """The metrics of a link, and whether they are `accurate` despite rounding."""

    multicast_blocking: Float[Array, " multicast"]
    occupancy: Float[Array, " units"]
    mean_busy: Float[Array, ""]
    accurate: Bool[Array, ""]

    @staticmethod
    def of(blocking: Array, occupancy: Array, accurate: Array) -> "Answer":
        mean = matmul(occupancy, jnp.arange(len(occupancy), dtype=occupancy.dtype))
        return Answer(blocking, occupancy, mean, accurate)


def worst_rounding() -> float:
    """The largest relative error that rounding in an exponent may cause in an `OK` answer."""
    return THREE_DIGITS if float_dtype() == np.float32 else 1e-7


def offer(demand: tuple[int, ...], load: Array, grain: int, size: int, capacity: Array) -> Offer:
    """Traffic in units of `grain`. A demand that can never fit is cut to just too large."""
    demand = tuple(min(units // grain, size + 1) for units in demand)
    return Offer(demand, jnp.where(np.array(demand, np.int32) <= capacity, load, 0.0))


def solve_link(
    size: int, capacity: Array, multicast: Offer, unicast: Offer
) -> tuple[Answer, Array]:
    """The answer and the unicast blocking, at a `capacity` of at most `size` units."""

    def finished(answer: Answer) -> tuple[Answer, Array]:
        # Inside the branches, so that a sweep which wants no occupancy never forms it.
        return answer, _too_full(answer.occupancy, capacity, unicast.demand)

    @jax.checkpoint  # Or reverse mode would set memory aside for it even when it is not taken.
    def rescue(quick: tuple[Answer, Array], *loads: Array) -> tuple[Answer, Array]:
        offers = multicast._replace(load=loads[0]), unicast._replace(load=loads[1])
        wide = finished(_solve_wide(size, capacity, *offers))
        return jax.tree.map(lambda *both: jnp.where(quick[0].accurate, *both), quick, wide)

    quick = finished(_solve_tilted(size, capacity, multicast, unicast))
    loads = multicast.load, unicast.load
    valid = jnp.all((jnp.concatenate(loads) >= 0) & jnp.isfinite(jnp.concatenate(loads)))
    needed = ~quick[0].accurate & valid
    return lax.cond(any_in_batch(needed), rescue, lambda same, *_: same, quick, *loads)


def _too_full(occupancy: Array, capacity: Array, demand: tuple[int, ...]) -> Array:
    """For each demand, the probability that fewer units than that are free."""
    if not demand:
        return jnp.zeros(0)
    busy = capacity - jnp.arange(max(demand))
    nearly_full = jnp.where(busy >= 0, occupancy[jnp.maximum(busy, 0)], 0.0)
    return jnp.cumsum(nearly_full)[np.array(demand) - 1]


def _solve_tilted(size: int, capacity: Array, multicast: Offer, unicast: Offer) -> Answer:
    """Not `accurate` if no tilt brings the mass into range: huge loads that leave a gap."""
    if not multicast.demand:
        occupancy, mean = unicast_occupancy(size, *unicast, capacity)
        return Answer(multicast.load, occupancy, mean, jnp.isfinite(mean))
    tilt = find_tilt(capacity, multicast, unicast)
    start = jnp.zeros(size + 1).at[0].set(1.0)
    if unicast.demand:
        start, _ = unicast_occupancy(size, unicast.demand, _tilted(unicast, tilt), capacity)
    channel_odds = on_and_off(multicast, tilt)
    weights, blocked = convolve(start, capacity, multicast.demand, *channel_odds, tilt)
    accurate = is_in_range(weights.sum(), tilt, multicast, unicast)
    total = jnp.where(accurate, weights.sum(), 1.0)
    return Answer.of(blocked / total, weights / total, accurate)


def is_in_range(total: Array, tilt: Array, multicast: Offer, unicast: Offer) -> Bool[Array, ""]:
    """Whether the tilt brought enough mass under the capacity, without rounding the answer."""
    widest = max(multicast.demand + unicast.demand)
    return (total > epsilon()) & (-tilt * widest * epsilon() < worst_rounding())


def _tilted(unicast: Offer, tilt: Array) -> Array:
    return unicast.load * jnp.exp(tilt * unicast.units)


def on_and_off(multicast: Offer, tilt: Array) -> tuple[Array, Array]:
    """Tilted weights of being on and off, in the ratio of exp(load) - 1 to 1, with no overflow."""
    load, gain = multicast.load, tilt * multicast.units
    top = lax.stop_gradient(jnp.maximum(gain, -load))
    on, off = -jnp.expm1(-load) * jnp.exp(gain - top), jnp.exp(-load - top)
    both = lax.stop_gradient(on + off)
    return on / both, off / both


def find_tilt(
    capacity: Array, multicast: Offer, unicast: Offer, sources: Array | None = None
) -> Float[Array, ""]:
    """A tilt <= 0 at which the mean of the busy units is near the capacity, or 0 if it is below."""
    multicast, unicast = (o._replace(load=lax.stop_gradient(o.load)) for o in (multicast, unicast))
    endless = jnp.full_like(unicast.load, jnp.inf)
    sources = endless if sources is None else lax.stop_gradient(sources)
    finite, each = jnp.isfinite(sources), jnp.where(jnp.isfinite(sources), sources, 1.0)
    log_odds = multicast.load + jnp.log(-jnp.expm1(-multicast.load))

    def probe(tilt: Array) -> tuple[Array, Array, Array]:
        """The logarithm of the mean over the capacity, and their squared distance in deviations."""
        on, calls = nn.sigmoid(log_odds + tilt * multicast.units), _tilted(unicast, tilt)
        idle = jnp.where(finite, 1 / (1 + calls), 1.0)
        calls *= each * idle
        mean = (on * multicast.units).sum() + (calls * unicast.units).sum()
        of_channels = (on * (1 - on) * multicast.units**2).sum()
        variance = of_channels + (calls * idle * unicast.units**2).sum()
        distance = (mean - capacity) ** 2 / (variance + 1)
        distance = jnp.where((tilt == 0) & (mean <= capacity), 0.0, distance)
        excess = jnp.log((mean + 0.5) / (capacity + 0.5))
        return excess, variance / mean, jnp.nan_to_num(distance, nan=np.inf)

    # Here even the busiest service is on so seldom that together they hold less than one unit.
    of_calls = jnp.log(each * unicast.load) / unicast.units
    busiest = jnp.concatenate([log_odds / multicast.units, of_calls])
    low = -jnp.maximum(busiest.max(), 0) - np.log(2 * (sum(multicast.demand + unicast.demand)))
    return find_root(probe, low, 0.0, 0.0, tolerance=4.0, max_steps=50).point


def _solve_wide(size: int, capacity: Array, multicast: Offer, unicast: Offer) -> Answer:
    """Slow, but `accurate` unless the scales grow so large that they round the answer."""
    units = jnp.arange(size + 1)
    demand = jnp.array(multicast.demand, int)
    odds = Wide.exp(multicast.load).times(Wide.of(-jnp.expm1(-multicast.load)))

    def shifted(weights: Wide, by: Array) -> Wide:
        return weights.map(lambda x: jnp.roll(x, by)).where(units >= by)

    def forward(weights: Wide, service: tuple[Array, Wide]) -> tuple[Wide, Wide]:
        return weights.plus(shifted(weights, service[0]).times(service[1])), weights

    start = _kaufman_roberts(size, *unicast)
    weights, before = lax.scan(forward, start, (demand, odds))
    weights = weights.where(units <= capacity)
    total = weights.sum()
    steps = len(multicast.demand) + (size if unicast.demand else 0)
    accurate = jnp.finfo(total.scale.dtype).eps * total.scale * steps**0.5 < worst_rounding()

    def backward(after: Wide, service: tuple[Array, Wide, Wide]) -> tuple[Wide, Array]:
        by, on, others = service
        free = capacity - units
        window = jnp.arange(min(max(multicast.demand), size + 1))[:, None]
        near_full = after.map(lambda x: x[free - window]).where((window < by) & (window <= free))
        return forward(after, (by, on))[0], near_full.sum().times(others).sum().over(total)

    if not multicast.demand:
        return Answer.of(multicast.load, weights.over(total), accurate)
    empty = Wide.of(jnp.ones(size + 1)).where(units == 0)
    _, blocking = lax.scan(backward, empty, (demand, odds, before), reverse=True)
    return Answer.of(blocking, weights.over(total), accurate)


def _kaufman_roberts(size: int, demand: tuple[int, ...], load: Array) -> Wide:
    empty = Wide.of(jnp.ones(size + 1)).where(jnp.arange(size + 1) == 0)
    if not demand or not size:
        return empty
    units = jnp.array(demand, int)

    def step(weights: Wide, busy: Array) -> tuple[Wide, None]:
        earlier = weights.map(lambda x: x[busy - units]).where(units <= busy)
        new = earlier.times(Wide.of(load * units / busy)).sum()
        return jax.tree.map(lambda x, entry: x.at[busy].set(entry), weights, new), None

    return lax.scan(step, empty, jnp.arange(1, size + 1))[0]
