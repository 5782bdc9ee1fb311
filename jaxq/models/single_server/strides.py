"""Counting arrivals in strides that double, at a cost that grows as the logarithm of the ticks.

Write `E(t)` for the counts after `t` ticks, so that `E(a + b) = E(a) E(b)`. A stage takes a fixed
number of strides of one width `h`. Within a stride from `a`, `E(a + x h)` is interpolated in `x`
from `E(a) E(x_j h)`, and one squaring a node gives the nodes of the next stage. A stride is short
beside `a`, so no entry changes by many orders within it, and small ones keep their digits.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxq.core.arrays import constant
from jaxq.markov.uniformization import POWERS
from jaxq.models.single_server.tally import Blocks, Chain, Matrices, Tally, followed, in_doubt
from jaxq.numerics.chebyshev import NODES, PLACES, node_weights
from jaxq.numerics.loops import repeat_while
from jaxq.numerics.poisson import poisson_term
from jaxq.numerics.series import folded_tails
from jaxq.numerics.small import matmul
from jaxq.processes import Distribution

MAX_LEVELS = 1_000
MAX_ENTRIES = 100_000
"""The most levels times phases squared. A product costs the square of the levels."""

_STAGES = (8, 8)
_SHARES = np.r_[0.0, (1 + PLACES) / 2, 1.0]
"""The nodes, as shares of a stride: its start, Chebyshev's points, and its end."""

Nodes = Float[Array, "nodes counts 2 phases phases"]
"""`E` and its integral at each node."""


class _Stage(NamedTuple):
    width: Array
    nodes: Nodes
    tally: Tally
    error: Blocks
    left: tuple[Array, Array]
    doubt: Array


def has_strides(top: int, phases: int) -> bool:
    """Whether they are offered. With one phase every tick brings customers, so ticks are few."""
    return phases > 1 and top <= MAX_LEVELS + 1 and top * phases**2 <= MAX_ENTRIES


def cost_in_ticks(top: int, moves: Matrices) -> int:
    """Roughly, the number of single ticks that take as many multiplications as 20 stages."""
    products = 5 * _strides(top, len(moves[0])) + 2 * len(_SHARES)
    return 20 * products * top // min(len(moves), top)


def _strides(top: int, phases: int) -> int:
    """The time of the last count is spread over at least `1 / sqrt(top * phases)` of its mean."""
    return max(8, math.ceil(2 * math.sqrt(top * phases)))


def by_strides(
    law: Distribution, chain: Chain, top: int
) -> tuple[Blocks, Blocks, Float[Array, ""]]:
    """The law at the end, the ticks spent, and their relative error."""
    strides, mean = _strides(top, len(chain.settled)), lax.stop_gradient(chain.clock * law.mean)
    # A stage ends at the mean, so that a constant duration needs no interpolation.
    doubled = jnp.ldexp(1.0, jnp.frexp(1 + mean / strides)[1])
    first = jnp.where(mean > 1, mean / (strides * (doubled - 1)), 1.0)

    def stage(at: _Stage) -> _Stage:
        weights, left = _weights(law, chain.clock, first, at.width, strides)
        tally, error = _walk(at, weights, chain.fold)
        nodes = jax.vmap(_doubled, (0, None))(at.nodes, chain.fold)
        doubt = tally.doubt(*left, mean, chain.settled)
        return _Stage(2 * at.width, nodes, tally, error, left, doubt)

    tally, zero = Tally.start(top, len(chain.settled)), jnp.zeros(())
    at = _Stage(first, _first_nodes(chain, tally, first), tally, tally.ends, (zero, zero), zero + 1)
    at = repeat_while(lambda at: in_doubt(at.doubt), stage, at, _STAGES)
    ends, time = (jnp.where(each < 0, 0.0, each) for each in at.tally.closed(*at.left))
    info = jnp.finfo(mean.dtype)
    floor = jnp.full((top + 1, 1), info.eps**2).at[top].set(info.tiny**0.9)
    misfit = (abs(at.error).sum(axis=2) / (ends.sum(axis=2) + floor)).max()
    return ends, time, lax.stop_gradient(at.doubt + misfit)


def _first_nodes(chain: Chain, start: Tally, width: Array) -> Nodes:
    """The nodes of a stride of at most one tick."""

    def tick(pair: Array, _: None) -> tuple[Array, Array]:
        now = followed(pair[:, 0], chain.moves, chain.tails)
        return jnp.stack([now, pair.sum(axis=1)], axis=1), pair.ravel()

    pair = jnp.stack([start.now, start.so_far], axis=1)
    probs = poisson_term(jnp.arange(POWERS, dtype=float), width * constant(_SHARES)[:, None])
    probs = probs.at[0].set(jnp.eye(POWERS)[0])
    return matmul(probs, lax.scan(tick, pair, length=POWERS)[1]).reshape(-1, *pair.shape)


def _doubled(pair: Array, fold: Array | None) -> Array:
    later = _after(pair[:, 0], pair, fold)
    return jnp.stack([_stochastic(later[:, 0]), pair[:, 1] + later[:, 1]], axis=1)


def _after(counts: Blocks, more: Array, fold: Array | None) -> Array:
    """`counts` followed by each of `more`, along its second axis. The two commute."""
    rows = more.reshape(len(more), -1, more.shape[-1])
    return followed(rows, counts, folded_tails(counts, fold)).reshape(more.shape)


def _stochastic(counts: Blocks) -> Blocks:
    """Each squaring would double an error in the row sums."""
    return counts / counts.sum(axis=(0, 2), keepdims=True)


def _weights(
    law: Distribution, clock: Array, first: Array, width: Array, strides: int
) -> tuple[Float[Array, "strides 2 nodes"], tuple[Array, Array]]:
    """The law as weights on a stage's nodes, with those of their error, and what is left of it."""
    edges = (strides + jnp.arange(1, strides + 1)) * width - strides * first
    start = jnp.maximum(edges[0] - width, first * 4.0**-8)
    times, probs = law._atoms(jnp.r_[start, first * 4.0 ** np.arange(-7, 0), edges] / clock)
    place = (jnp.minimum(times * clock, 1e30) + strides * first) / width
    stride = jnp.floor(lax.stop_gradient(place) * (1 + 16 * jnp.finfo(place.dtype).eps))
    inside, later = (stride >= strides) & (stride < 2 * strides), stride >= 2 * strides
    index = jnp.where(inside, stride - strides, 0).astype(int)
    share, held = jnp.where(inside, place - stride, 0.0), jnp.where(inside, probs, 0.0)
    # It is `(E(x) - E(0)) / x` that is interpolated, so the start of a stride is exact.
    inner = node_weights(2 * share - 1, held * share, index, strides) / constant(_SHARES[1:-1])
    outer = jnp.zeros((strides, 2)).at[index, 0].add(held) - inner.sum(axis=2)
    reached = jnp.where(later, probs, 0.0)
    left = reached.sum(), width * matmul(reached, place - 2 * strides)
    return jnp.concatenate([outer[..., None], inner], axis=2), left


def _walk(at: _Stage, weights: Array, fold: Array | None) -> tuple[Tally, Blocks]:
    """Take the strides of one stage."""
    whole, within = at.nodes[-1], at.nodes[:-1].reshape(NODES + 1, -1)

    def stride(state: tuple[Tally, Blocks], weight: Array) -> tuple[tuple[Tally, Blocks], None]:
        (now, so_far, ends, time), error = state
        ended, misfit = matmul(weight, within).reshape(2, *whole.shape)
        parts = _after(now, jnp.concatenate([whole, ended, misfit[:, :1]], axis=1), fold)
        time += weight[0].sum() * so_far + parts[:, 3]
        tally = Tally(_stochastic(parts[:, 0]), so_far + parts[:, 1], ends + parts[:, 2], time)
        return (tally, error + parts[:, 4]), None

    return lax.scan(stride, (at.tally, at.error), weights)[0]
