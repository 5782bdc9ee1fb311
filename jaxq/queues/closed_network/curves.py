"""The populations of a curve, and the response at each from the normalising constants.

Convolution gives the length of a cycle, and the response is that less the think time. Where this
difference would lose its digits, the response comes by Little's law from the mean number at the
stations, which sums only positive terms.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxq.numerics.tolerances import is_ill_conditioned
from jaxq.numerics.wide import Wide
from jaxq.runtime.kernels import any_in_batch

MOST_AT_STATIONS = 4096
"""Where the difference loses its digits, far fewer users than this are at the stations."""

Population = tuple[int, ...]
Curve = Float[Array, "total classes"]


def growth_path(population: Population) -> np.ndarray:
    """The population at each total from 1 up, with the classes as near in proportion as can be."""
    classes = np.repeat(np.arange(len(population)), population)
    turns = np.concatenate([(np.arange(size) + 0.5) / max(size, 1) for size in population])
    joins = classes[np.argsort(turns, kind="stable")]
    return np.cumsum(joins[:, None] == np.arange(len(population)), axis=0, dtype=np.int32)


def responses(
    largest: Population, cycles: Curve, delays: Float[Array, "classes 2"], alone: Wide, error: float
) -> Curve:
    """The response at each population of `growth_path`.

    Args:
        largest: The last population.
        cycles: The length of each class's cycle.
        delays: The think time in those cycles, and the negligible one in `alone`.
        alone: G of the stations alone, by the total and the numbers of all classes but the first.
        error: The roundings by which the cycles may be off.
    """
    users, (think, negligible) = jnp.asarray(growth_path(largest), float), delays.T[:, None]
    lost = (users > 0) & is_ill_conditioned(error * think / abs(cycles - think))

    def by_littles_law() -> Curve:
        near = alone.map(lambda x: x[:MOST_AT_STATIONS])
        numbers = lax.map(jax.checkpoint(functools.partial(_at_stations, near, think[0])), users)
        return think * numbers / jnp.where(lost, users - numbers, 1.0)

    found = lax.cond(any_in_batch(lost.any()), jax.checkpoint(by_littles_law), lambda: cycles)
    found = jnp.where(lost, found, cycles - think + negligible) - negligible
    return found - lax.stop_gradient(jnp.minimum(found, 0.0))


def _at_stations(alone: Wide, think: Array, users: Array) -> Float[Array, " classes"]:
    """The mean numbers m, whose weight is G(m) times `n! / (n - m)! / think ** m` of each class."""
    shape = alone.scale.shape
    total, *others = (lax.broadcasted_iota(jnp.int32, shape, axis) for axis in range(len(shape)))
    counts, logs = [total - sum(others), *others], alone.scale
    for k, count in enumerate(counts):
        thinking = jnp.maximum(users[k] - jnp.arange(shape[k] - 1.0), 1)
        steps = jnp.pad(jnp.cumsum(jnp.log(thinking / think[k])), (1, 0))
        possible = (count >= 0) & (count.astype(float) <= users[k])
        logs = jnp.where(possible, logs + steps[jnp.maximum(count, 0)], -jnp.inf)
    weights = alone.mantissa * jnp.exp(logs - lax.stop_gradient(logs.max()))
    return jnp.stack([(count.astype(float) * weights).sum() for count in counts]) / weights.sum()
