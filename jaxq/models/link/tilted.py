"""The link in ordinary floating point, kept in range by an exponential tilt.

Multiplying the weight of every state by exp(tilt * busy units) is exact for any tilt, so the tilt
needs no derivative and little accuracy. It is chosen to put the mass near the capacity.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax, nn
from jaxtyping import Array, Bool, Float

from jaxq.models.link.convolution import convolve
from jaxq.models.link.kaufman_roberts import unicast_occupancy
from jaxq.models.link.offer import Answer, Offer, worst_rounding
from jaxq.numerics.fixed_point import iterate


def solve_tilted(size: int, capacity: Array, multicast: Offer, unicast: Offer) -> Answer:
    """Not `accurate` if no tilt brings the mass into range: huge loads that leave a gap."""
    if not multicast.demand:
        occupancy, mean = unicast_occupancy(size, *unicast, capacity)
        return Answer(multicast.load, occupancy, mean, jnp.isfinite(mean))
    tilt = _find_tilt(
        capacity, *(o._replace(load=lax.stop_gradient(o.load)) for o in (multicast, unicast))
    )
    start = jnp.zeros(size + 1).at[0].set(1.0)
    if unicast.demand:
        start, _ = unicast_occupancy(size, unicast.demand, _tilted(unicast, tilt), capacity)
    weights, blocked = convolve(start, capacity, multicast.demand, *_on_off(multicast, tilt), tilt)
    total, limits = weights.sum(), np.finfo(start.dtype)
    accurate: Bool[Array, ""] = total > limits.eps
    accurate &= -tilt * max(multicast.demand + unicast.demand) * limits.eps < worst_rounding()
    total = jnp.where(accurate, total, 1.0)
    return Answer.of(blocked / total, weights / total, accurate)


def _tilted(unicast: Offer, tilt: Array) -> Array:
    return unicast.load * jnp.exp(tilt * unicast.units)


def _on_off(multicast: Offer, tilt: Array) -> tuple[Array, Array]:
    """Tilted weights of being on and off, in the ratio of exp(load) - 1 to 1, with no overflow."""
    load, gain = multicast.load, tilt * multicast.units
    top = lax.stop_gradient(jnp.maximum(gain, -load))
    on, off = -jnp.expm1(-load) * jnp.exp(gain - top), jnp.exp(-load - top)
    both = lax.stop_gradient(on + off)
    return on / both, off / both


def _find_tilt(capacity: Array, multicast: Offer, unicast: Offer) -> Float[Array, ""]:
    """A tilt <= 0 at which the mean of the busy units is near the capacity, or 0 if it is below."""
    log_odds = multicast.load + jnp.log(-jnp.expm1(-multicast.load))

    def step(state: tuple[Array, ...]) -> tuple[tuple[Array, Array, Array, Array], Array]:
        _, tilt, low, high = state
        on, calls = nn.sigmoid(log_odds + tilt * multicast.units), _tilted(unicast, tilt)
        mean = on @ multicast.units + calls @ unicast.units
        variance = (on * (1 - on)) @ multicast.units**2 + calls @ unicast.units**2
        excess = mean - capacity
        low, high = jnp.where(excess > 0, low, tilt), jnp.where(excess > 0, tilt, high)
        newton = tilt - jnp.log((mean + 0.5) / (capacity + 0.5)) * mean / variance
        guess = jnp.where((newton > low) & (newton < high), newton, (low + high) / 2)
        error = jnp.where(low == 0, 0.0, excess**2 / (variance + 1))
        return (tilt, guess, low, high), jnp.nan_to_num(error, nan=np.inf)

    # Here even the busiest service is on so seldom that together they hold less than one unit.
    busiest = jnp.concatenate([log_odds / multicast.units, jnp.log(unicast.load) / unicast.units])
    low = -jnp.maximum(busiest.max(), 0) - np.log(2 * (sum(multicast.demand + unicast.demand)))
    zero = jnp.zeros_like(low)
    return iterate(step, (zero, zero, low, zero), tolerance=4.0, max_steps=50).state[0]
