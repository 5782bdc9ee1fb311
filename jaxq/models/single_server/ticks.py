"""Counting arrivals by uniformisation, Denisova's (6)-(8): one tick of a Poisson clock at a time.

The loop ends when what is left cannot change even the smallest tail.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxq.markov.uniformization import uniformization_rate
from jaxq.models.single_server.tally import Blocks, Chain, Matrices, Tally, followed, in_doubt
from jaxq.numerics.loops import repeat_while
from jaxq.numerics.poisson import gamma_tails, poisson_term, smaller_tail
from jaxq.numerics.quadrature import Atoms
from jaxq.numerics.small import matmul
from jaxq.processes import Distribution

BLOCK = 64
MAX_TICKS = BLOCK**3


def uniformized(matrices: Matrices) -> tuple[Array, Matrices]:
    """A clock rate, and the probabilities of each move at one of its ticks."""
    # Some idle ticks in every phase keep the chain aperiodic, and its derivatives converging.
    clock = 1.0625 * uniformization_rate(-jnp.diag(matrices[0]))
    return clock, (matrices / clock).at[0].add(jnp.eye(len(matrices[0])))


def _tick_atoms(law: Distribution, clock: Array, first: Array | int) -> Atoms:
    """The law in ticks, resolved for a block of counts. A count's spread is 1/2 in its root."""
    low, high = jnp.maximum(jnp.sqrt(first) - 7, 1.0), jnp.sqrt(first + BLOCK) + 7
    cuts = jnp.concatenate([4.0 ** np.arange(-8, 0), jnp.linspace(low, high, 12) ** 2])
    times, probs = law._atoms(cuts / clock)
    return jnp.minimum(times * clock, 1e30), probs


def tick_probs(law: Distribution, clock: Array, first: Array | int) -> Float[Array, " block"]:
    """The probabilities of a block of numbers of ticks, from `first`, during the duration."""
    ticks, probs = _tick_atoms(law, clock, first)
    return matmul(probs, poisson_term(first + jnp.arange(BLOCK, dtype=float), ticks[:, None]))


def tick_series(law: Distribution, clock: Array, length: int) -> Float[Array, " ticks"]:
    """The probabilities of 0, 1, ... ticks: whole blocks that cover `length`."""
    block = jax.checkpoint(lambda first: tick_probs(law, clock, first), prevent_cse=False)
    return lax.map(block, jnp.arange(0, length, BLOCK, dtype=float)).ravel()


def tick_tail(law: Distribution, clock: Array, count: Array | int) -> tuple[Array, Array]:
    """The probability of `count` ticks or more, and the mean number beyond `count`."""
    ticks, probs = _tick_atoms(law, clock, jnp.maximum(count - BLOCK // 2, 0))
    count = jnp.asarray(count, float)
    tail, term = smaller_tail(count, ticks), poisson_term(count, ticks)
    reached = gamma_tails(count, ticks, tail)[0]
    above, below = (ticks - count) * reached + count * term, term * ticks * tail.moment
    return matmul(probs, reached), matmul(probs, jnp.where(tail.lower, above, below))


def by_ticks(
    law: Distribution, chain: Chain, top: int, most: int
) -> tuple[Blocks, Blocks, Float[Array, ""]]:
    """The law at the end, the ticks spent and their relative error, in about `most` ticks."""
    clock = chain.clock

    def tick(at: Tally, prob: Array) -> tuple[Tally, None]:
        now = followed(at.now, chain.moves, chain.tails)
        ends, time = at.ends + prob * at.now, at.time + prob * at.so_far
        return Tally(now, at.so_far + at.now, ends, time), None

    def block(state: tuple[Array, Tally, Array]) -> tuple[Array, Tally, Array]:
        at = lax.scan(tick, state[1], tick_probs(law, clock, state[0]))[0]
        fixed_law, fixed, ticks = lax.stop_gradient((law, at, state[0] + BLOCK))
        left = tick_tail(fixed_law, clock, ticks)
        return ticks, at, fixed.doubt(*left, clock * fixed_law.mean, chain.settled)

    start = jnp.zeros(()), Tally.start(top, len(chain.settled)), jnp.array(np.inf, float)
    side = math.ceil(math.sqrt(most / BLOCK))
    ticks, at, doubt = repeat_while(lambda state: in_doubt(state[2]), block, start, (side, side))
    return *at.closed(*tick_tail(law, clock, ticks)), doubt
