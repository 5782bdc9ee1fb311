"""Uniformisation (Jensen's method): a chain's law at given times, and at a random time.

The law at time t is a Poisson mixture of the laws after 0, 1, 2, ... steps of a discrete chain.
Taking the steps costs time in proportion to their number. Scaling and squaring the dense transition
matrix costs their logarithm, which makes a stiff chain quick, but also the cube of the states.

Time is counted in uniformisation steps, at a rate at least as fast as any state is left. Up to
`HEAD` steps, the exponential is a short Poisson mixture of powers of the uniformised chain. Each
later octave `[T, 2 T]` has Chebyshev nodes at the same relative places, so one squaring of each
node gives the next octave, and the law of the time enters only through its weights on the nodes. So
neither stiff rates nor a heavy tail cost more than a logarithm.

Source: Jensen (1953); Moler and Van Loan (2003).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxq.numerics.dense import as_generator, matmul, normalized
from jaxq.numerics.erlang import poisson_term
from jaxq.numerics.quadrature import PLACES, node_weights
from jaxq.numerics.series import repeat_while
from jaxq.numerics.tolerances import epsilon

HEAD = 2.0
POWERS = 34
"""Enough for `2 * HEAD` steps: the Poisson mass beyond is below 1e-19."""
OCTAVES = 48
LOST_MASS = 1e-14
"""More mass than this beyond the last octave would show in a result, which is then NaN."""


class TimeRule(NamedTuple):
    """A random time, as weights on powers of the chain and on the nodes of each octave."""

    head: Float[Array, " powers"]
    nodes: Float[Array, "nodes powers"]
    weights: Float[Array, "octaves 2 nodes"]
    octaves: Int[Array, ""]


def octave_edges() -> np.ndarray:
    """The steps at which one octave ends and the next starts."""
    return HEAD * 2.0 ** np.arange(OCTAVES)


def fixed_time(steps: Float[Array, ""]) -> TimeRule:
    """The rule for one time, which is scaling and squaring."""
    halvings = (steps > 2 * octave_edges()).sum()
    short_time = jnp.minimum(steps / 2.0**halvings, 2 * HEAD)
    node = poisson_term(jnp.arange(POWERS, dtype=float), short_time)
    last = jnp.minimum(halvings, OCTAVES - 1)
    weights = jnp.where(jnp.arange(OCTAVES) == last, jnp.where(halvings > last, jnp.nan, 1.0), 0.0)
    return TimeRule(jnp.zeros(POWERS), node[None], weights[:, None, None] * np.c_[[1, 0]], last + 1)


def random_time(steps: Float[Array, " atoms"], probs: Float[Array, " atoms"]) -> TimeRule:
    """The rule for a discrete law, by Chebyshev interpolation."""
    octave = (steps[:, None] > octave_edges()).sum(axis=1) - 1
    early, counts = octave < 0, jnp.arange(POWERS, dtype=float)
    head = matmul(probs * early, poisson_term(counts, jnp.where(early, steps, 0.0)[:, None]))
    place = jnp.where(early, 0.0, 2 * steps / (HEAD * 2.0**octave) - 3)
    beyond, place = place > 1.5, jnp.where(place > 1.5, 1.0, place)
    weights = node_weights(place, jnp.where(early, 0.0, probs), jnp.maximum(octave, 0), OCTAVES)
    nodes = poisson_term(counts, jnp.asarray(HEAD * (3 + PLACES[:, None]) / 2))
    matters = probs * steps > epsilon() / 1000 * matmul(probs, steps) / len(probs)
    octaves = jnp.where(matters, octave + 1, 0).max()
    head = jnp.where(jnp.where(beyond, probs, 0.0).sum() > LOST_MASS, jnp.nan, head)
    return TimeRule(head, nodes, weights, octaves)


def mean_exponential(per_step: Float[Array, "n n"], rule: TimeRule) -> tuple[Array, Array]:
    """The mean of `exp(per_step * steps)`, and its error. The diagonal is not read."""
    size = len(per_step)
    chain = jnp.eye(size) + as_generator(per_step)
    powers = lax.scan(lambda p, _: (matmul(p, chain), p), jnp.eye(size), length=POWERS)[1]
    powers = powers.reshape(POWERS, -1)

    def octave(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        index, total, at_nodes = state
        total += matmul(rule.weights[index], at_nodes.reshape(len(at_nodes), -1))
        # Each squaring would double an error in the row sums.
        return index + 1, total, normalized(matmul(at_nodes, at_nodes))

    head = jnp.pad(matmul(rule.head, powers)[None], ((0, 1), (0, 0)))
    start = jnp.int32(0), head, matmul(rule.nodes, powers).reshape(-1, size, size)
    total = repeat_while(lambda state: state[0] < rule.octaves, octave, start, (OCTAVES,))[1]
    mean, error = total.reshape(2, size, size)
    return mean, abs(error)


def uniformization_rate(leaving: Float[Array, " n"]) -> Float[Array, ""]:
    """The greatest rate of leaving a state, or 1. It has no derivative, as no result needs one."""
    fastest = lax.stop_gradient(leaving.max())
    return jnp.where(fastest > 0, fastest, 1.0)


def transition_matrix(rates: Float[Array, "n n"], time: Float[Array, ""]) -> Float[Array, "n n"]:
    """`exp(Q time)` for the generator with these rates off its diagonal."""
    rate = uniformization_rate(-jnp.diag(as_generator(rates)))
    return mean_exponential(rates / rate, fixed_time(rate * time))[0]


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
