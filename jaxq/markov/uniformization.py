"""Uniformisation with scaling and squaring: `exp(Q t)`, and its mean over a random time.

Time is counted in uniformisation steps, at a rate at least as fast as any state is left. Up to
`HEAD` steps, the exponential is a short Poisson mixture of powers of the uniformised chain. Each
later octave `[T, 2 T]` has Chebyshev nodes at the same relative places, so one squaring of each
node gives the next octave, and the law of the time enters only through its weights on the nodes. So
neither stiff rates nor a heavy tail cost more than a logarithm.

Source: Jensen (1953); Moler and Van Loan (2003).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxq.numerics.chebyshev import PLACES, node_weights
from jaxq.numerics.loops import repeat_while
from jaxq.numerics.poisson import poisson_term
from jaxq.numerics.small import as_generator, matmul, normalized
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
    node = poisson_term(
        jnp.arange(POWERS, dtype=float), jnp.minimum(steps / 2.0**halvings, 2 * HEAD)
    )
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
