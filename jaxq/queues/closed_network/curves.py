"""The response at every population, where it is too small a part of the cycle to subtract.

Convolution gives the length of a cycle, and the response is that less the think time. If this loses
its digits, the response comes by Little's law from the mean number at the stations. For class k
that is the derivative of log G in the logarithm of a factor on its demands, and G is the product of
the gaps between cycles along the way to the population.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxq.numerics.tolerances import is_ill_conditioned
from jaxq.queues.closed_network.exact import Population, Result, growth_path
from jaxq.runtime.kernels import any_in_batch


def with_accurate_responses(
    largest: Population,
    convolve: Callable[[Array], Result],
    demand: Float[Array, "stations classes"],
    think_time: Float[Array, " classes"],
    roundings: float,
) -> Result:
    """`convolve(demand)`, whose cycles have an error of about so many `roundings`."""
    slowdowns, responses, accurate = convolve(demand)
    path, think = growth_path(largest), think_time[None]
    joins, present = np.diff(path, axis=0, prepend=0) > 0, path > 0

    def log_constants(factors: Array) -> tuple[Array, Array]:
        cycles = think + convolve(demand * factors[None])[1]
        return jnp.cumsum(jnp.log(jnp.where(joins, cycles, 1.0)).sum(axis=1)), cycles

    def by_littles_law() -> Array:
        numbers, cycles = jax.jacfwd(log_constants, has_aux=True)(jnp.ones_like(think_time))
        return numbers * cycles / np.maximum(path, 1.0)

    lost = present & is_ill_conditioned(roundings * think / abs(responses))
    better = lax.cond(any_in_batch(lost.any()), jax.checkpoint(by_littles_law), lambda: responses)
    return slowdowns, jnp.where(lost, better, responses), accurate
