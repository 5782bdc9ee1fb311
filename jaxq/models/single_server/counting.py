"""How many customers arrive during a service or a vacation, and in which phase that leaves things.

Counts run up to `top`, whose entry stands for that many or more. With a `fold`, each customer past
the top multiplies the phase by it: with the matrix G, that serves the excess away again.

Phase-type durations need only linear algebra. Any other is uniformised, Denisova's (6)-(8), for as
many steps as it takes: the loop ends when what is left cannot change even the smallest tail.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxq.numerics.exponential import clock_rate
from jaxq.numerics.loops import repeat_while
from jaxq.numerics.poisson import gamma_tails, poisson_term, smaller_tail
from jaxq.numerics.quadrature import Atoms
from jaxq.numerics.series import convolve, folded_tails, tail_sums
from jaxq.numerics.small import matmul
from jaxq.numerics.stationary import stationary_vector
from jaxq.processes import Distribution
from jaxq.processes.distribution import Stages
from jaxq.processes.phase_type import joint_visits

Matrices = Float[Array, "sizes phases phases"]
Blocks = Float[Array, "counts phases phases"]

MAX_JOINT_STATES = 512
"""The most pairs of stage and phase for which linear algebra is used."""
BLOCK = 64
MOST_BLOCKS = (64, 64)
MAX_TICKS = BLOCK * MOST_BLOCKS[0] * MOST_BLOCKS[1]


class Counts(NamedTuple):
    """By count, starting phase and phase: the law at the end, and the mean time spent."""

    ends: Blocks
    time: Blocks
    complete: Bool[Array, ""]


def has_stages(law: Distribution, phases: int) -> bool:
    """Whether the law is treated as a phase-type one."""
    return 0 < law._stage_count() * phases <= MAX_JOINT_STATES


def count_arrivals(
    law: Distribution, matrices: Matrices, top: int, fold: Array | None = None
) -> Counts:
    """The arrivals during one duration of the law."""
    if has_stages(law, matrices.shape[1]):
        return _by_stages(law._stages(), matrices, top, fold)
    if matrices.shape == (2, 1, 1):
        return _by_poisson(law, matrices[1, 0, 0], top)
    return _by_ticks(law, matrices, top, fold)


def stage_visits(
    stages: Stages, matrices: Matrices, starts: Float[Array, "counts rows phases"]
) -> Float[Array, "counts rows stages phases"]:
    """The mean visits to each count, stage and phase, by durations that begin at `starts`."""
    batches = matrices[1 : len(starts) + 1]
    visits = joint_visits(stages, matrices[0], matrices[1:].sum(axis=(0, 2)))
    rows, shape = starts.shape[1], (len(stages.initial), len(matrices[0]))

    def step(recent: Array, start: Array) -> tuple[Array, Array]:
        entering = stages.holding[:, None] * _inflow(recent, batches)
        entering += stages.initial[:, None] * start[:, None]
        here = matmul(entering.reshape(rows, -1), visits).reshape(rows, *shape)
        return jnp.concatenate([here[None], recent[:-1]]), here

    return lax.scan(step, jnp.zeros((len(batches), rows, *shape)), starts)[1]


def _inflow(recent: Array, batches: Array) -> Array:
    """The sum of `recent[k] @ batches[k]`."""
    side_by_side = jnp.moveaxis(recent, 0, -2).reshape(*recent.shape[1:-1], -1)
    return matmul(side_by_side, batches.reshape(-1, batches.shape[-1]))


def _overflow(below: Array, tails: Array) -> Array:
    """The flow from the counts `below` the top into it, given the tail sums of the matrices."""
    reach = min(len(below), len(tails) - 1)
    return _inflow(below[::-1][:reach], tails[1 : reach + 1])


def _from_zero(counts: int, phases: int) -> Blocks:
    return jnp.zeros((counts, phases, phases)).at[0].set(jnp.eye(phases))


def _by_stages(stages: Stages, matrices: Matrices, top: int, fold: Array | None) -> Counts:
    phases, tails = len(matrices[0]), folded_tails(matrices, fold)
    below = stage_visits(stages, matrices, _from_zero(top, phases))
    entering = stages.holding[:, None] * _overflow(below, tails)
    last = matmul(entering.reshape(phases, -1), joint_visits(stages, tails[0], jnp.zeros(phases)))
    visits = jnp.concatenate([below, last.reshape(1, *entering.shape)])
    return Counts(matmul(stages.exits, visits), matmul(stages.holding, visits), jnp.bool(True))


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


def _by_poisson(law: Distribution, rate: Array, top: int) -> Counts:
    """Every tick is a customer, so nothing is truncated."""
    probs = tick_series(law, rate, top + 1)
    reached, beyond = tick_tail(law, rate, len(probs))
    at_least = tail_sums(jnp.append(probs, reached))
    ends = jnp.append(probs[:top], at_least[top])
    time = jnp.append(at_least[1 : top + 1], at_least[top + 1 :].sum() + beyond) / rate
    return Counts(ends[:, None, None], time[:, None, None], jnp.bool(True))


def uniformized(matrices: Matrices) -> tuple[Array, Matrices]:
    """A clock rate, and the probabilities of each move at one of its ticks."""
    # Some idle ticks in every phase keep the chain aperiodic, and its derivatives converging.
    clock = 1.0625 * clock_rate(-jnp.diag(matrices[0]))
    return clock, (matrices / clock).at[0].add(jnp.eye(len(matrices[0])))


class _Progress(NamedTuple):
    ticks: Array
    now: Blocks
    so_far: Blocks
    ends: Blocks
    time: Blocks
    doubt: Array


def _by_ticks(law: Distribution, matrices: Matrices, top: int, fold: Array | None) -> Counts:
    clock, moves = uniformized(matrices)
    tails = folded_tails(moves, fold)
    settled = lax.stop_gradient(stationary_vector(lax.stop_gradient(tails[0])))
    info = jnp.finfo(clock.dtype)

    def tick(at: _Progress, prob: Array) -> tuple[_Progress, None]:
        last = matmul(at.now[-1], tails[0]) + _overflow(at.now[:-1], tails)
        now = jnp.concatenate([convolve(at.now[:-1], moves), last[None]])
        ends, time = at.ends + prob * at.now, at.time + prob * at.so_far
        return _Progress(at.ticks + 1, now, at.so_far + at.now, ends, time, at.doubt), None

    def block(at: _Progress) -> _Progress:
        at = lax.scan(tick, at, tick_probs(law, clock, at.ticks))[0]
        fixed_law, fixed = lax.stop_gradient((law, at))
        reached, beyond = tick_tail(fixed_law, clock, fixed.ticks)
        left = reached + beyond / jnp.maximum(clock * fixed_law.mean, info.tiny)
        unsettled = (fixed.now[:-1].sum(axis=(0, 2)) + abs(fixed.now[-1] - settled).sum(1)).max()
        smallest = (fixed.ends[-1] + reached * fixed.now[-1]).sum(axis=1).min()
        return at._replace(doubt=left * unsettled / jnp.maximum(smallest, info.tiny**0.9))

    start = _from_zero(top + 1, len(moves[0]))
    zero = jnp.zeros_like(start)
    at = _Progress(jnp.zeros(()), start, zero, zero, zero, jnp.array(np.inf, float))
    at = repeat_while(lambda at: at.doubt > float(info.eps) ** 0.75, block, at, MOST_BLOCKS)
    reached, beyond = tick_tail(law, clock, at.ticks)
    time = (at.time + reached * at.so_far + beyond * at.now) / clock
    return Counts(at.ends + reached * at.now, time, ~(at.doubt > float(info.eps) ** 0.5))
