"""The law of a chain at given times, by uniformisation (Jensen's method).

The law at time t is a Poisson mixture of the laws after 0, 1, 2, ... steps of a discrete chain.
Taking the steps costs time in proportion to their number. Scaling and squaring the dense transition
matrix costs their logarithm, which makes a stiff chain quick, but also the cube of the states.

Source: Jensen (1953); Moler and Van Loan (2003).
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxq.markov.uniformization import POWERS, uniformization_rate
from jaxq.numerics.loops import repeat_while
from jaxq.numerics.poisson import poisson_term
from jaxq.numerics.small import matmul, normalized

SQUARINGS = (10, 10)
"""At most their product, nested so that reverse mode stores only their sum."""
BLOCK = 16
"""Steps taken between tests for the end."""
MARGIN = 1.01
"""A uniformisation rate this much too fast leaves no chance of staying that rounds below zero."""

Vector = Float[Array, " states"]
Step = Callable[[Vector], Vector]


def law_at_times(
    inflow: Step, leaving: Vector, law: Vector, times: Float[Array, " times"], max_steps: int | None
) -> Float[Array, "times states"]:
    """The law at each time, by squaring, or else in `max_steps` steps and NaN past them.

    `inflow(mass)` is the flow into each state, and `leaving` the rate out of each.
    """
    # At least one step in the longest time, so that slopes in rates of all but zero stay in range.
    longest = jnp.max(times, initial=0.0)
    rate = MARGIN * uniformization_rate(jnp.append(leaving, 1 / jnp.where(longest > 0, longest, 1)))
    stay = 1 - leaving / rate

    def step(mass: Vector) -> Vector:
        return mass * stay + inflow(mass) / rate

    if max_steps is None:
        return normalized(_by_squaring(step, law, times * rate))
    return normalized(_by_stepping(step, law, times * rate, MARGIN**2 * max_steps))


def _by_squaring(step: Step, law: Vector, means: Array) -> Float[Array, "times states"]:
    """Carry the law over the fraction of each mean number of steps, then over its binary digits."""
    whole = jnp.floor(lax.stop_gradient(means))

    def carried(rows: Array, fraction: Array) -> Array:
        def horner(total: Array, n: Array) -> tuple[Array, None]:
            return rows + jax.vmap(step)(total) * (fraction / n), None

        return normalized(lax.scan(jax.checkpoint(horner), rows, jnp.arange(POWERS, 0.0, -1))[0])

    def double(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        laws, matrix, left = state
        half = jnp.floor(left / 2)
        laws = jnp.where((left > 2 * half)[:, None], matmul(laws, matrix), laws)
        # Each squaring would double an error in the row sums.
        return laws, normalized(matmul(matrix, matrix)), half

    laws = carried(jnp.tile(law, (len(means), 1)), (means - whole)[:, None])
    start = laws, carried(jnp.eye(len(law)), jnp.ones(())), whole
    laws, _, left = repeat_while(lambda state: (state[2] > 0).any(), double, start, SQUARINGS)
    return jnp.where(left[:, None] > 0, jnp.nan, laws)


def _by_stepping(step: Step, law: Vector, means: Array, most: float) -> Array:
    """Add up the law after each number of steps, times the Poisson probability of that number."""
    reachable = means <= most
    means = jnp.where(reachable, means, 0.0)
    last = lax.stop_gradient(enough_steps(jnp.max(means, initial=0.0)))

    def block(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        laws, mass, done = state
        mass, passed = lax.scan(lambda mass, _: (step(mass), mass), mass, length=BLOCK)
        chances = poisson_term(done + jnp.arange(float(BLOCK))[None], means[:, None])
        return laws + matmul(chances, passed), mass, done + BLOCK

    side = math.ceil((enough_steps(most) / BLOCK + 1) ** (1 / 3))
    start = jnp.zeros((len(means), len(law))), law, jnp.int32(0)
    laws = repeat_while(lambda state: state[2] <= last, block, start, (side,) * 3)[0]
    return jnp.where(reachable[:, None], laws, jnp.nan)


def enough_steps(mean: Array | float) -> Array | float:
    """A count past which the mass of a Poisson law with this mean is below 1e-30."""
    return mean + 12 * mean**0.5 + 40
