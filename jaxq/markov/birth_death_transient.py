"""A birth-death chain over one interval, by uniformisation: its final law and its average law.

Let p(k) be the law after k steps of the uniformised chain, and w(k) the Poisson probability of k
steps in the interval. The final law is the sum of w(k) p(k). The average over time is the sum of
w(k) (p(0) + ... + p(k)) / (k + 1), as k steps cut the interval into k + 1 spells of equal mean
length. Every term is positive.

Source: Jensen (1953); Grassmann (1977); Fox and Glynn (1988), for the weights.
"""

import functools
import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxq.core.compiling import by_platform
from jaxq.markov.transient_law import MARGIN
from jaxq.numerics.loops import repeat_while
from jaxq.numerics.poisson import poisson_term
from jaxq.numerics.small import matmul, normalized
from jaxq.numerics.xla import one_kernel, whole_batch, with_value

DEVIATIONS = 9
"""Beyond so many standard deviations, and `EXTRA_STEPS`, a Poisson law has under 1e-17."""
EXTRA_STEPS = 30
BLOCK = 64
"""The steps that a derivative takes between tests for the end."""

Vector = Float[Array, " states"]


def final_and_average(
    law: Vector, births: Vector, deaths: Vector, max_steps: int
) -> tuple[Vector, Vector, Float[Array, ""]]:
    """The law after one unit of time, its average over that time, and the mean number of steps.

    The last birth rate and the first death rate must be 0. If the steps exceed `max_steps`, the
    laws mean nothing.
    """
    steps = MARGIN * jnp.maximum(lax.stop_gradient(births + deaths).max(), 1.0)
    up, down = births / steps, deaths / steps
    moves = jnp.stack([jnp.roll(up, 1), 1 - up - down, jnp.roll(down, -1)])
    mix = with_value(functools.partial(_in_blocks, max_steps), whole_batch(_each_point, 0))
    final, average = normalized(mix(law, moves, jnp.where(steps <= max_steps, steps, 1.0)))
    return final, average, steps


def _step(padded: Array, moves: Array) -> Vector:
    """One step of a law with a zero at each end. `moves` leads from below, itself and above."""
    return moves[0] * padded[:-2] + moves[1] * padded[1:-1] + moves[2] * padded[2:]


def _last_step(mean: Array | float) -> Array | float:
    return mean + DEVIATIONS * mean**0.5 + EXTRA_STEPS


def _in_blocks(max_steps: int, law: Vector, moves: Array, mean: Array) -> Array:
    """Both sums, in a loop that has derivatives of every kind."""
    mean = lax.stop_gradient(mean)

    def step(mass: Vector, _: None) -> tuple[Vector, Vector]:
        return _step(jnp.pad(mass, 1), moves), mass

    def block(state: tuple[Array, ...]) -> tuple[Array, ...]:
        sums, mass, visits, done = state
        mass, passed = lax.scan(step, mass, length=BLOCK)
        count = done + jnp.arange(float(BLOCK))
        weights = poisson_term(count, mean)
        later = lax.cumsum(weights / (count + 1), reverse=True)
        added = matmul(jnp.stack([weights, later, jnp.ones(BLOCK)]), passed)
        sums += jnp.stack([added[0], added[1] + later[0] * visits])
        return sums, mass, visits + added[2], done + BLOCK

    side = math.ceil((_last_step(max_steps) / BLOCK + 1) ** 0.5)
    start: tuple[Array, ...] = jnp.zeros((2, len(law))), law, jnp.zeros_like(law), jnp.int32(0)
    return repeat_while(lambda state: state[3] <= _last_step(mean), block, start, (side, side))[0]


def _in_place(law: Vector, moves: Array, mean: Array) -> Array:
    """Multiples of both sums, two steps at a time, so that two buffers take turns uncopied."""
    first = 2 * jnp.floor(jnp.maximum(mean - DEVIATIONS * jnp.sqrt(mean), 0) / 2)
    pairs = ((_last_step(mean) - first) / 2).astype(jnp.int32) + 1

    def into(buffer: Array, source: Array) -> Array:
        return lax.dynamic_update_slice(buffer, _step(source, moves), (1,))

    def unweighted(_: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        even, odd, visits = state
        odd = into(odd, even)
        even = into(even, odd)
        return even, odd, visits + odd[1:-1] + even[1:-1]

    def weighted(pair: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        *chain, final, average, weight = state
        even, odd, visits = unweighted(pair, tuple(chain))
        count = first + 2 * pair + 1
        at_odd = weight * mean / count
        at_even = at_odd * mean / (count + 1)
        final += at_odd * odd[1:-1] + at_even * even[1:-1]
        average += at_odd / (count + 1) * (visits - even[1:-1]) + at_even / (count + 2) * visits
        return even, odd, visits, final, average, at_even

    start = jnp.pad(law, 1), jnp.zeros(len(law) + 2), law
    even, odd, visits = lax.fori_loop(0, (first / 2).astype(jnp.int32), unweighted, start)
    # The weights rise by at most exp(DEVIATIONS ** 2), so from here 32 bits hold them.
    weight = jnp.exp(-jnp.minimum(mean, DEVIATIONS**2 / 2))
    state = even, odd, visits, weight * even[1:-1], weight / (first + 1) * visits, weight
    *_, final, average, _ = lax.fori_loop(0, pairs, weighted, state)
    return jnp.stack([final, average])


def _each_point(*batch: Array) -> Array:
    looped = one_kernel(lambda *arrays: lax.map(lambda point: _in_place(*point), arrays))
    return by_platform(*batch, cpu=looped, default=jax.vmap(_in_place))
