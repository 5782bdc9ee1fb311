"""A phase-type law of two stages that matches another's Laplace transform at two rates.

For a law of mean 1 with transform `L`, let `d(s) = 1 / (1 - L(s)) - 1 / s - 1`. It is 0 for an
exponential law, and `(scv - 1) / 2` at `s = 0`. With two stages it is `excess / (1 + memory s)`.
As both rates tend to 0 this is the fit of three moments. Positive rates fit the time scale that a
queue feels, and need no moment but the mean.

Sources: Whitt (1982), for the moments; Feldmann and Whitt (1998), for fitting by time scale.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxq.markov.counting import Stages
from jaxq.numerics.dense import matmul
from jaxq.numerics.quadrature import Atoms
from jaxq.numerics.tolerances import epsilon, half_digits
from jaxq.processes.distribution import Distribution, nonzero

LEAST_EXCESS = -0.249
"""Two stages reach an scv of 1/2. At exactly that they are equal, and the fit has no derivative."""
ERLANG_MEMORY = 0.25
"""The one memory that is possible at every scv from 1/2 to 1."""
LEAST_MEMORY = 0.01
"""Below this the fast stage is so short that it only makes the chain stiff."""
NEARLY_EXPONENTIAL = 0.03
"""Below this excess the memory is ill-conditioned and matters little, so it tends to the above."""


class TwoStages(NamedTuple):
    """A fit of mean 1. `shortfall` is by how much the law's own excess is below the least."""

    excess: Float[Array, ""]
    memory: Float[Array, ""]
    shortfall: Float[Array, ""]

    @property
    def beyond(self) -> Array:
        """The shortfall, over the distance from an exponential law to the least excess."""
        return self.shortfall / -LEAST_EXCESS

    def stages(self, mean: Array) -> Stages:
        """A fast stage, which some reach through a slow one (Cumani 1982)."""
        total = 1 + self.excess + self.memory
        slow = (total + jnp.sqrt(total**2 - 4 * self.memory)) / 2
        fast = self.memory / slow
        long = jnp.clip((1 - fast) / slow, 0.0, 1.0)
        holding = mean * jnp.stack([fast, slow])
        return Stages(jnp.stack([1 - long, long]), jnp.eye(2, k=-1), jnp.eye(2)[0], holding)


def unit_atoms(law: Distribution) -> Atoms:
    """A discrete law that stands in for this one, stretched to a mean of 1."""
    times, probs = law.quadrature(jnp.zeros(0))
    return jnp.where(law.mean > 0, times / nonzero(law.mean), 1.0), probs


def excess_at(atoms: Atoms, rates: Float[Array, " rates"]) -> Float[Array, " rates"]:
    """`d(s)` at each rate, without cancellation at small ones."""
    x = rates[:, None] * atoms[0][None]
    brief = x < epsilon() ** 0.2
    small = jnp.where(brief, x, 0.0)
    series = small**2 / 2 * (1 - small / 3 * (1 - small / 4 * (1 - small / 5)))
    rest = matmul(jnp.where(brief, series, x + jnp.expm1(-x)), atoms[1])
    return rest / (rates * matmul(-jnp.expm1(-x), atoms[1])) - 1


def fit_two_stages(atoms: Atoms, low: Array, high: Array) -> TwoStages:
    """Match a law of mean 1 at the rate `low`, and as far as two stages can at the rate `high`."""
    # At smaller rates the difference between the two would be lost in rounding.
    low, high = low + half_digits(), high + 8 * half_digits()
    first, second = excess_at(atoms, jnp.stack([low, high]))
    above = jnp.maximum(first, 0.0)
    # No two stages make `d` rise, or fall as fast as 1 / s.
    ratio = jnp.clip(second / jnp.where(first > 0, first, 1.0), (low / high) ** 0.8, 1.0)
    weight = above**2 / (above**2 + NEARLY_EXPONENTIAL**2)
    memory = jnp.maximum((1 - ratio) / (ratio * high - low), LEAST_MEMORY)
    memory = memory**weight * ERLANG_MEMORY ** (1 - weight)
    excess = first * (1 + memory * low)
    fitted = jnp.maximum(excess, LEAST_EXCESS)
    return TwoStages(fitted, memory, fitted - jnp.maximum(excess, -0.5))
