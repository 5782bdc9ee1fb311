"""How many customers arrive during a service or a vacation, and in which phase that leaves things.

Phase-type durations need only linear algebra. Any other is uniformised. That goes tick by tick
until it has cost as much as strides would, and then starts again in strides.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxq.markov.gth import stationary_vector
from jaxq.models.single_server.strides import by_strides, cost_in_ticks, has_strides
from jaxq.models.single_server.tally import (
    Blocks,
    Chain,
    Counts,
    Matrices,
    from_zero,
    in_doubt,
    inflow,
    overflow,
)
from jaxq.models.single_server.ticks import MAX_TICKS, by_ticks, tick_series, tick_tail, uniformized
from jaxq.numerics.loops import repeat_while
from jaxq.numerics.series import folded_tails, tail_sums
from jaxq.numerics.small import matmul
from jaxq.processes import Distribution
from jaxq.processes.distribution import Stages
from jaxq.processes.phase_type import joint_visits

MAX_JOINT_STATES = 512
"""The most pairs of stage and phase for which linear algebra is used."""

_Estimate = tuple[Blocks, Blocks, Float[Array, ""]]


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
    return _by_clock(law, matrices, top, fold)


def stage_visits(
    stages: Stages, matrices: Matrices, starts: Float[Array, "counts rows phases"]
) -> Float[Array, "counts rows stages phases"]:
    """The mean visits to each count, stage and phase, by durations that begin at `starts`."""
    batches = matrices[1 : len(starts) + 1]
    visits = joint_visits(stages, matrices[0], matrices[1:].sum(axis=(0, 2)))
    rows, shape = starts.shape[1], (len(stages.initial), len(matrices[0]))

    def step(recent: Array, start: Array) -> tuple[Array, Array]:
        entering = stages.holding[:, None] * inflow(recent, batches)
        entering += stages.initial[:, None] * start[:, None]
        here = matmul(entering.reshape(rows, -1), visits).reshape(rows, *shape)
        return jnp.concatenate([here[None], recent[:-1]]), here

    return lax.scan(step, jnp.zeros((len(batches), rows, *shape)), starts)[1]


def _by_stages(stages: Stages, matrices: Matrices, top: int, fold: Array | None) -> Counts:
    phases, tails = len(matrices[0]), folded_tails(matrices, fold)
    below = stage_visits(stages, matrices, from_zero(top, phases))
    entering = stages.holding[:, None] * overflow(below, tails)
    last = matmul(entering.reshape(phases, -1), joint_visits(stages, tails[0], jnp.zeros(phases)))
    visits = jnp.concatenate([below, last.reshape(1, *entering.shape)])
    return Counts(matmul(stages.exits, visits), matmul(stages.holding, visits), jnp.bool(True))


def _by_poisson(law: Distribution, rate: Array, top: int) -> Counts:
    """Every tick is a customer, so nothing is truncated."""
    probs = tick_series(law, rate, top + 1)
    reached, beyond = tick_tail(law, rate, len(probs))
    at_least = tail_sums(jnp.append(probs, reached))
    ends = jnp.append(probs[:top], at_least[top])
    time = jnp.append(at_least[1 : top + 1], at_least[top + 1 :].sum() + beyond) / rate
    return Counts(ends[:, None, None], time[:, None, None], jnp.bool(True))


def _by_clock(law: Distribution, matrices: Matrices, top: int, fold: Array | None) -> Counts:
    clock, moves = uniformized(matrices)
    tails = folded_tails(moves, fold)
    chain = Chain(clock, moves, tails, fold, stationary_vector(lax.stop_gradient(tails[0])))

    def again(first: _Estimate) -> _Estimate:
        second = by_strides(law, chain, top)
        better = in_doubt(first[2]) & (second[2] < first[2])
        return jax.tree.map(lambda new, old: jnp.where(better, new, old), second, first)

    if has_strides(top, len(moves[0])):
        found = by_ticks(law, chain, top, min(cost_in_ticks(top, moves), MAX_TICKS))
        found = repeat_while(lambda found: in_doubt(found[2]), again, found, (1,))
    else:
        found = by_ticks(law, chain, top, MAX_TICKS)
    ends, ticks, doubt = found
    return Counts(ends, ticks / clock, ~(doubt > float(jnp.finfo(clock.dtype).eps) ** 0.5))
