"""The family of arrival processes that is fitted, with its likelihood and its EM step.

Each gap is drawn from one of several Erlang branches, and a Markov chain picks the next branch
(the ER-CHMM of Okamura and Dohi). The batch that ends a gap has a law of its own for each branch.
One stage a branch gives bursts; several give gaps more regular than Poisson. Densities are closed
forms, so there is no matrix exponential to fail when gaps span many orders of magnitude.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxq.core.arrays import to_host
from jaxq.runtime.compiling import jit

_PRIOR = 1e-9
"""Added to every expected count, so that the chain stays irreducible and no gap is impossible."""


class Branches(NamedTuple):
    """A process in the family, or with a leading axis a batch. Unused branches have 0 stages."""

    stages: Int[np.ndarray, "*starts branches"]
    means: Float[np.ndarray, "*starts branches"]
    shares: Float[np.ndarray, "*starts branches"]
    switching: Float[np.ndarray, "*starts branches branches"]
    batch_probs: Float[np.ndarray, "*starts sizes branches"]


class Segments(NamedTuple):
    """A trace cut into stretches, which count as independent. A gap of 0 is padding."""

    gaps: Float[np.ndarray, "segments length"]
    batches: Int[np.ndarray, "segments length"]
    """For the batch that ends each gap, its row of `batch_probs`."""


class _Counts(NamedTuple):
    """What the hidden branches are expected to have done, given the trace."""

    likelihood: Any
    switches: Any
    batches: Any
    short: Any
    long: Any
    time: Any
    log_time: Any


def em_step(starts: Branches, trace: Segments, resolution: float) -> tuple[np.ndarray, Branches]:
    """Each start's log-likelihood and update. A gap under `resolution` counts only as short."""
    starts = _normalised(starts)
    stages = np.maximum(starts.stages, 1)
    rates = stages / starts.means
    log_short = _log_below(stages, rates * resolution)
    weights = np.stack([log_short, _log_height(stages, rates), -rates, stages - 1], axis=1)
    by_segment = to_host(_expect_all(starts, weights, trace, resolution))
    counts = _Counts(*(each.sum(axis=0, dtype=float) for each in by_segment))

    short_mean = starts.means * np.exp(_log_below(stages + 1, rates * resolution) - log_short)
    gaps = counts.short + counts.long + _PRIOR
    means = (counts.time + counts.short * short_mean + _PRIOR * starts.means) / gaps
    stages = _share_stages(starts.stages > 0, means, resolution, counts)
    updated = Branches(stages, means, gaps, counts.switches + _PRIOR, counts.batches + _PRIOR)
    return counts.likelihood, _normalised(updated)


def _normalised(branches: Branches) -> Branches:
    def scaled(weights: np.ndarray, axis: int) -> np.ndarray:
        return weights / weights.sum(axis, keepdims=True)

    used = branches.stages > 0
    return branches._replace(
        shares=scaled(branches.shares * used, -1),
        switching=scaled(branches.switching * used[:, None], -1),
        batch_probs=scaled(branches.batch_probs, -2),
    )


@jit
def _expect_all(starts: Branches, weights: Array, trace: Segments, resolution: float) -> _Counts:
    every_start = jax.vmap(_expect, (0, 0, None, None))
    return lax.map(lambda segment: every_start(starts, weights, segment, resolution), trace)


def _expect(branches: Branches, weights: Array, segment: Segments, resolution: float) -> _Counts:
    """A branch's log-density is linear in four features of a gap, with these `weights`."""
    gaps, present = jnp.asarray(segment.gaps), jnp.asarray(segment.gaps > 0)
    short, long = present & (gaps < resolution), present & (gaps >= resolution)
    features = jnp.stack([short, long, long * gaps, jnp.log(jnp.where(long, gaps, 1.0))])
    density = features.T @ weights
    if (sizes := len(branches.batch_probs)) > 1:
        density += present[:, None] * jnp.log(branches.batch_probs)[segment.batches]
    density = jnp.where(branches.stages > 0, density, -jnp.inf)
    peak = density.max(axis=1)
    likelihood, posterior, switches = _smooth(branches, jnp.exp(density - peak[:, None]), present)
    totals = features @ posterior
    batches = totals[:1] + totals[1:2]
    if sizes > 1:
        batches = jax.ops.segment_sum(posterior * present[:, None], segment.batches, sizes)
    return _Counts(likelihood + peak.sum(), switches, batches, *totals)


def _smooth(branches: Branches, evidence: Array, present: Array) -> tuple[Array, Array, Array]:
    """Forward-backward: the log-likelihood, each gap's law of branches, and the switch counts."""
    # The backward pass is the forward one on the transposed chain, so one loop runs both.
    chains = jnp.stack([branches.switching, branches.switching.T])

    def advance(belief: Array, seen: Array) -> tuple[Array, Array]:
        joint = belief * seen
        moved = (joint[:, :, None] * chains).sum(axis=1)
        return moved / joint.sum(axis=1, keepdims=True), belief

    first = jnp.stack([branches.shares, jnp.ones_like(branches.shares)])
    _, beliefs = lax.scan(advance, first, jnp.stack([evidence, evidence[::-1]], axis=1))
    prior, future = beliefs[:, 0], beliefs[::-1, 1]
    past = prior * evidence
    scale = past.sum(axis=1, keepdims=True)
    ahead = evidence * future / (past * future).sum(axis=1, keepdims=True)
    posterior = prior * ahead
    switches = branches.switching * ((past / scale)[:-1].T @ (ahead * present[:, None])[1:])
    # Joining the end to the start balances the flow through each branch. The chain's stationary
    # law is then the share of gaps that each branch explains, even if the trace drifts.
    switches += jnp.outer(posterior[present.sum() - 1], posterior[0])
    return jnp.log(scale).sum(), posterior, switches


def _log_factorials(count: int) -> np.ndarray:
    return np.log(np.maximum(np.arange(count), 1)).cumsum()


def _log_height(stages: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """The logarithm of the constant factor in an Erlang density."""
    return stages * np.log(rates) - _log_factorials(stages.max())[stages - 1]


def _log_below(stages: np.ndarray, events: np.ndarray) -> np.ndarray:
    """The log chance of `stages` or more Poisson events, where `events` are expected."""
    if not events.any():
        return np.zeros_like(events)  # No gap is short, so nothing reads it.
    counts = np.arange(2 * stages.max() + 30)
    terms = counts * np.log(events[..., None]) - events[..., None] - _log_factorials(len(counts))
    enough = counts >= stages[..., None]
    # Each tail is summed where it is the smaller one, the upper relative to its largest term.
    upper = np.where(enough, terms, -np.inf)
    largest = upper.max(axis=-1)
    rare = largest + np.log(np.exp(upper - largest[..., None]).sum(axis=-1))
    common = np.log1p(-np.minimum((np.exp(terms) * ~enough).sum(axis=-1), 0.9))
    return np.where(events < stages, rare, common)


def _share_stages(
    used: np.ndarray, means: np.ndarray, resolution: float, counts: _Counts
) -> np.ndarray:
    """Give each used branch one stage, and the phases left over to those that gain the most."""
    spare = (~used).sum(axis=1)
    stages = np.arange(1, spare.max() + 2)[:, None, None]
    rates = stages / means
    fit = counts.long * _log_height(stages, rates) - rates * counts.time + stages * counts.log_time
    fit += counts.short * _log_below(stages, rates * resolution)
    gains = np.minimum.accumulate(np.diff(fit, axis=0)) * used
    gains = gains.transpose(1, 0, 2).reshape(len(used), -1)
    rank = np.argsort(np.argsort(-gains, kind="stable"))
    chosen = (gains > 0) & (rank < spare[:, None])
    return used + chosen.reshape(len(used), spare.max(), used.shape[1]).sum(axis=1)


def random_starts(
    gaps: np.ndarray, batch_probs: np.ndarray, phases: int, count: int, seed: int
) -> Branches:
    """Starts that differ in their number of branches, their time scales and their persistence."""
    random = np.random.default_rng(seed)
    fewer = np.geomspace(1, max(phases - 1, 1), count // 2).round()
    used = np.arange(phases) < np.r_[np.full(count - len(fewer), phases), fewer][:, None]
    # Rare long gaps decide the queue, so half the starts spread over scales instead of quantiles.
    spread = (np.arange(phases) + random.random((count, phases))) / used.sum(axis=1)[:, None] % 1
    low, high = np.quantile(gaps, [0.05, 1])
    by_scale = np.arange(count)[:, None] % 2 == 0
    means = np.where(by_scale, low * (high / low) ** spread, np.quantile(gaps, np.sqrt(spread)))
    leaving = 10 ** random.uniform(-1.5, 0, (count, 1, 1))
    switching = leaving * random.dirichlet(np.ones(phases), (count, phases)) + _PRIOR
    switching += (1 - leaving) * np.eye(phases)
    batches = batch_probs[:, None] * random.uniform(0.7, 1.3, (count, len(batch_probs), phases))
    return Branches(used.astype(int), means, np.ones((count, phases)), switching, batches)


def to_matrices(branches: Branches, sizes: np.ndarray) -> np.ndarray:
    """D0, D1, ... of one process, where `sizes` are the batch sizes that its rows stand for."""
    phases = len(branches.stages)
    branch = np.repeat(np.arange(phases), branches.stages)
    rates = (branches.stages / branches.means)[branch]
    first, last = np.diff(branch, prepend=-1) != 0, np.diff(branch, append=phases) != 0
    matrices = np.zeros((sizes.max() + 1, len(branch), len(branch)))
    matrices[0] = np.diag((rates * ~last)[:-1], 1)
    restart = branches.switching[np.ix_(branch, branch)] * np.outer(rates * last, first)
    matrices[sizes] = branches.batch_probs[:, branch, None] * restart
    matrices[0] -= np.diag(matrices.sum(axis=(0, 2)))
    return with_phases(matrices, phases)


def with_phases(matrices: np.ndarray, phases: int) -> np.ndarray:
    """The same process in more phases: the new ones are copies of the first."""
    used = matrices.shape[1]
    source = np.r_[np.zeros(phases - used, int), np.arange(used)]
    leaving, matrices = np.diag(matrices[0]), matrices.copy()
    matrices[0] -= np.diag(leaving)
    matrices = matrices[:, source[:, None], source] / np.bincount(source)[source]
    matrices[0] += np.diag(leaving[source])
    return matrices
