"""Uniformisation (Jensen's method): a chain's law at given times, and at a random time.

Time is counted in uniformisation steps, at a rate at least as fast as any state is left. The law at
time t is a Poisson mixture of the laws after 0, 1, 2, ... steps. Taking the steps costs time in
proportion to their number. Scaling and squaring costs their logarithm, which makes a stiff chain
quick, but also the cube of the states: `short_time` takes up to `2 * HEAD` steps, and
`square_while` doubles that time. Every scaling and squaring in jaxq is made of those two.

For a random time, each octave `[T, 2 T]` has Chebyshev nodes at the same relative places. So one
squaring of each node gives the next octave, and the law of the time enters only through its weights
on the nodes.

Source: Jensen (1953); Moler and Van Loan (2003).
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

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
SQUARINGS = (10, 10)
"""At most their product, nested so that reverse mode stores only their sum."""
BLOCK = 16
"""Steps taken between tests for the end."""
MARGIN = 1.01
"""A uniformisation rate this much too fast leaves no chance of staying that rounds below zero."""

Vector = Float[Array, " states"]
Step = Callable[[Array], Array]
T = TypeVar("T")


def step_weights(steps: Float[Array, "*times"]) -> Float[Array, "*times powers"]:
    """The Poisson probabilities of 0, 1, ... steps, for means of at most `2 * HEAD`."""
    return poisson_term(jnp.arange(POWERS, dtype=float)[*[None] * steps.ndim], steps[..., None])


def short_time(step: Step, start: Array, weights: Float[Array, "rows powers"]) -> Array:
    """For each row of `weights`, the sum over k of its entry k times `start` after k steps."""
    if len(weights) > 2:  # One product of matrices is quicker, but stores every power.
        powers = lax.scan(lambda power, _: (step(power), power.ravel()), start, length=POWERS)[1]
        return matmul(weights, powers).reshape(-1, *start.shape)

    def add(state: tuple[Array, Array], weight: Array) -> tuple[tuple[Array, Array], None]:
        return (step(state[0]), state[1] + jnp.tensordot(weight, state[0], 0)), None

    none = jnp.zeros((len(weights), *start.shape))
    return lax.scan(jax.checkpoint(add), (start, none), weights.T)[0][1]


def _squared(matrices: Array) -> Array:
    """Renormalised, since each squaring would double an error in the row sums."""
    return normalized(matmul(matrices, matrices))


def square_while(
    needed: Callable[[T], Array],
    use: Callable[[T, Array], T],
    state: T,
    matrices: Array,
    most: tuple[int, ...],
    square: Step = _squared,
) -> T:
    """Let `use` update the state with the transition `matrices` of a time, of twice that, ...

    It goes on while `needed`, as `repeat_while` does: a use too many must do no harm.
    """

    def double(pair: tuple[T, Array]) -> tuple[T, Array]:
        return use(*pair), square(pair[1])

    return repeat_while(lambda pair: needed(pair[0]), double, (state, matrices), most)[0]


class TimeRule(NamedTuple):
    """A quadrature rule for a random time: weights on the powers, and on each octave's nodes."""

    head: Float[Array, " powers"]
    nodes: Float[Array, "nodes powers"]
    weights: Float[Array, "octaves 2 nodes"]
    octaves: Int[Array, ""]


def octave_edges() -> np.ndarray:
    """The steps at which one octave ends and the next starts."""
    return HEAD * 2.0 ** np.arange(OCTAVES)


def fixed_time(steps: Float[Array, ""]) -> TimeRule:
    """The rule for one fixed time, which is plain scaling and squaring."""
    halvings = (steps > 2 * octave_edges()).sum()
    node = step_weights(jnp.minimum(steps / 2.0**halvings, 2 * HEAD))
    last = jnp.minimum(halvings, OCTAVES - 1)
    weights = jnp.where(jnp.arange(OCTAVES) == last, jnp.where(halvings > last, jnp.nan, 1.0), 0.0)
    return TimeRule(jnp.zeros(POWERS), node[None], weights[:, None, None] * np.c_[[1, 0]], last + 1)


def random_time(steps: Float[Array, " atoms"], probs: Float[Array, " atoms"]) -> TimeRule:
    """The rule for a discrete law, by Chebyshev interpolation."""
    octave = (steps[:, None] > octave_edges()).sum(axis=1) - 1
    early = octave < 0
    head = matmul(probs * early, step_weights(jnp.where(early, steps, 0.0)))
    place = jnp.where(early, 0.0, 2 * steps / (HEAD * 2.0**octave) - 3)
    beyond, place = place > 1.5, jnp.where(place > 1.5, 1.0, place)
    weights = node_weights(place, jnp.where(early, 0.0, probs), jnp.maximum(octave, 0), OCTAVES)
    nodes = step_weights(jnp.asarray(HEAD * (3 + PLACES) / 2))
    matters = probs * steps > epsilon() / 1000 * matmul(probs, steps) / len(probs)
    octaves = jnp.where(matters, octave + 1, 0).max()
    head = jnp.where(jnp.where(beyond, probs, 0.0).sum() > LOST_MASS, jnp.nan, head)
    return TimeRule(head, nodes, weights, octaves)


def mean_exponential(per_step: Float[Array, "n n"], rule: TimeRule) -> tuple[Array, Array]:
    """The mean of `exp(per_step * steps)`, and its error. The diagonal is not read."""
    size = len(per_step)
    chain = jnp.eye(size) + as_generator(per_step)
    weights = jnp.concatenate([rule.head[None], rule.nodes])
    short = short_time(lambda power: matmul(power, chain), jnp.eye(size), weights)

    def octave(state: tuple[Array, Array], at_nodes: Array) -> tuple[Array, Array]:
        index, total = state
        return index + 1, total + matmul(rule.weights[index], at_nodes.reshape(len(at_nodes), -1))

    start = jnp.int32(0), jnp.pad(short[0].reshape(1, -1), ((0, 1), (0, 0)))
    total = square_while(lambda at: at[0] < rule.octaves, octave, start, short[1:], (OCTAVES,))[1]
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

    def digit(state: tuple[Array, Array], matrix: Array) -> tuple[Array, Array]:
        laws, left = state
        half = jnp.floor(left / 2)
        return jnp.where((left > 2 * half)[:, None], matmul(laws, matrix), laws), half

    laws = short_time(step, law, step_weights(means - whole))
    matrix = normalized(short_time(jax.vmap(step), jnp.eye(len(law)), step_weights(jnp.ones(1)))[0])
    laws, left = square_while(lambda at: (at[1] > 0).any(), digit, (laws, whole), matrix, SQUARINGS)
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
