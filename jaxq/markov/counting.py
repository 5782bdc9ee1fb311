"""The counting process of a BMAP over a random duration: the blocks `A_k = E[P(k, S)]`.

These are the blocks of the embedded M/G/1-type chain (Neuts 1989; Lucantoni 1991). Counts run up to
`top`, whose entry stands for that many or more. With a `fold`, each customer past the top
multiplies the phase by it: with the matrix G, that serves the excess away again.

A phase-type duration needs only linear algebra, and Poisson arrivals only quadrature. Anything else
takes uniformisation (Jensen 1953; Denisova's (6)-(8)), step by step until the rest cannot change
even the smallest tail. If the phases switch too fast for that, scaling and squaring takes over.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxq.core.arrays import constant
from jaxq.markov.gth import fundamental_matrix, stationary_vector
from jaxq.markov.uniformization import short_time, square_while, step_weights, uniformization_rate
from jaxq.numerics.dense import matmul
from jaxq.numerics.erlang import gamma_tails, poisson_term, smaller_tail
from jaxq.numerics.quadrature import NODES, PLACES, Atoms, node_weights
from jaxq.numerics.series import convolve, folded_tails, repeat_while, tail_sums
from jaxq.numerics.tolerances import epsilon, half_digits, iteration_tolerance, tiny

Matrices = Float[Array, "sizes phases phases"]
"""D0, D1, ... of a BMAP."""
Blocks = Float[Array, "counts phases phases"]
Nodes = Float[Array, "nodes counts 2 phases phases"]
"""The counts, and their integral over time, at each interpolation node of a panel."""
Propagator = Callable[[Array], tuple[Array, Array | float]]
"""From a generator `Q`: the mean of `exp(Q T)` over a law, and an estimate of its error."""
_Estimate = tuple[Blocks, Blocks, Float[Array, ""]]

MAX_JOINT_STATES = 512
"""The most pairs of stage and phase for which linear algebra is used."""
BLOCK = 64
MAX_STEPS = BLOCK**3
MAX_LEVELS, MAX_ENTRIES = 1_000, 100_000
"""The most levels, and levels times phases squared, for squaring: its cost is quadratic in them."""

_OCTAVES = (8, 8)
_SHARES = np.r_[0.0, (1 + PLACES) / 2, 1.0]
"""The nodes, as shares of a panel: its start, Chebyshev's points, and its end."""


class Stages(NamedTuple):
    """A phase-type law as a jump chain. Mean holding times, unlike rates, can be zero."""

    initial: Float[Array, " stages"]
    jumps: Float[Array, "stages stages"]
    exits: Float[Array, " stages"]
    holding: Float[Array, " stages"]


class Duration(Protocol):
    """What the algorithms need of a law. `jaxq.Distribution` describes each member."""

    @property
    def mean(self) -> Any: ...
    @property
    def stage_count(self) -> int: ...
    def phase_type(self) -> Stages: ...
    def quadrature(self, cuts: Array) -> Atoms: ...
    def propagator(self, rate: Array) -> Propagator: ...


class Counts(NamedTuple):
    """The arrivals during a duration, by count, starting phase and phase.

    `ends` is their law at its end, `time` the mean time spent at each count, and `complete` whether
    the series behind them converged.
    """

    ends: Blocks
    time: Blocks
    complete: Bool[Array, ""]


def is_phase_type(law: Duration, phases: int) -> bool:
    """Whether the law is treated as a phase-type one."""
    return 0 < law.stage_count * phases <= MAX_JOINT_STATES


def count_arrivals(
    law: Duration, matrices: Matrices, top: int, fold: Array | None = None
) -> Counts:
    """Count the arrivals of a BMAP during one duration of the law, up to `top`."""
    if is_phase_type(law, matrices.shape[1]):
        return _by_stages(law.phase_type(), matrices, top, fold)
    if matrices.shape == (2, 1, 1):
        return _by_poisson(law, matrices[1, 0, 0], top)
    return _by_uniformization(law, matrices, top, fold)


def joint_visits(stages: Stages, rates: Array, exits: Array) -> Array:
    """The mean visits to each pair of stage and state, until the law ends or the chain exits."""
    moves = jnp.kron(stages.jumps, jnp.eye(len(rates))) + jnp.kron(jnp.diag(stages.holding), rates)
    leaving = stages.exits[:, None] + stages.holding[:, None] * exits[None]
    return fundamental_matrix(moves, leaving.ravel())


def stage_visits(
    stages: Stages, matrices: Matrices, starts: Float[Array, "counts rows phases"]
) -> Float[Array, "counts rows stages phases"]:
    """The mean visits to each count, stage and phase, by durations that begin at `starts`."""
    batches = matrices[1 : len(starts) + 1]
    visits = joint_visits(stages, matrices[0], matrices[1:].sum(axis=(0, 2)))
    rows, shape = starts.shape[1], (len(stages.initial), len(matrices[0]))

    def step(recent: Array, start: Array) -> tuple[Array, Array]:
        entering = stages.holding[None, :, None] * _inflow(recent, batches)
        entering += stages.initial[None, :, None] * start[:, None]
        here = matmul(entering.reshape(rows, -1), visits).reshape(rows, *shape)
        return jnp.concatenate([here[None], recent[:-1]]), here

    return lax.scan(step, jnp.zeros((len(batches), rows, *shape)), starts)[1]


def _by_stages(stages: Stages, matrices: Matrices, top: int, fold: Array | None) -> Counts:
    """A phase-type duration: one linear solve for each count, on pairs of stage and phase."""
    phases, tails = len(matrices[0]), folded_tails(matrices, fold)
    below = stage_visits(stages, matrices, _from_zero(top, phases))
    entering = stages.holding[None, :, None] * _overflow(below, tails)
    last = matmul(entering.reshape(phases, -1), joint_visits(stages, tails[0], jnp.zeros(phases)))
    visits = jnp.concatenate([below, last.reshape(1, *entering.shape)])
    return Counts(matmul(stages.exits, visits), matmul(stages.holding, visits), jnp.bool(True))


def _by_poisson(law: Duration, rate: Array, top: int) -> Counts:
    """Poisson arrivals: every uniformisation step is a customer, so nothing is truncated."""
    probs = step_pmf(law, rate, top + 1)
    reached, beyond = _step_tail(law, rate, len(probs))
    at_least = tail_sums(jnp.append(probs, reached))
    ends = jnp.append(probs[:top], at_least[top])
    time = jnp.append(at_least[1 : top + 1], at_least[top + 1 :].sum() + beyond) / rate
    return Counts(ends[:, None, None], time[:, None, None], jnp.bool(True))


class _Uniformized(NamedTuple):
    """The uniformisation rate, the moves at one step, and the phase's law once past the top."""

    rate: Float[Array, ""]
    moves: Matrices
    tails: Matrices
    fold: Float[Array, "phases phases"] | None
    stationary: Float[Array, " phases"]


class _Sums(NamedTuple):
    """The partial sums of uniformisation, with time measured in steps.

    `now` is the law of the count at the present step and `so_far` the time spent until it. `ends`
    and `time` are the same two, summed over the durations that have ended.
    """

    now: Blocks
    so_far: Blocks
    ends: Blocks
    time: Blocks

    @classmethod
    def start(cls, top: int, phases: int) -> "_Sums":
        first = _from_zero(top + 1, phases)
        return cls(first, *[jnp.zeros_like(first)] * 3)

    def closed(self, reached: Array, beyond: Array) -> tuple[Blocks, Blocks]:
        """`ends` and `time`, if nothing changes during the durations that are left.

        They have probability `reached`, and add `beyond` to the mean duration.
        """
        return self.ends + reached * self.now, self.time + reached * self.so_far + beyond * self.now

    def error_bound(self, reached: Array, beyond: Array, mean: Array, stationary: Array) -> Array:
        """The relative error that stopping now leaves in the smallest tail."""
        left = reached + beyond / jnp.maximum(mean, tiny())
        below_top = self.now[:-1].sum(axis=(0, 2))
        distance = (below_top + abs(self.now[-1] - stationary[None]).sum(1)).max()
        smallest = (self.ends[-1] + reached * self.now[-1]).sum(axis=1).min()
        return lax.stop_gradient(left * distance / jnp.maximum(smallest, tiny() ** 0.9))


def _unfinished(error_bound: Array) -> Bool[Array, ""]:
    return error_bound > iteration_tolerance()


def _by_uniformization(law: Duration, matrices: Matrices, top: int, fold: Array | None) -> Counts:
    rate, moves = uniformized(matrices)
    tails = folded_tails(moves, fold)
    chain = _Uniformized(rate, moves, tails, fold, stationary_vector(lax.stop_gradient(tails[0])))

    def again(first: _Estimate) -> _Estimate:
        second = _by_squaring(law, chain, top)
        better = _unfinished(first[2]) & (second[2] < first[2])
        return jax.tree.map(lambda new, old: jnp.where(better, new, old), second, first)

    if can_square(top, len(moves[0])):
        found = _step_by_step(law, chain, top, min(_squaring_cost(top, moves), MAX_STEPS))
        found = repeat_while(lambda at: _unfinished(at[2]), again, found, most=(1,))
    else:
        found = _step_by_step(law, chain, top, MAX_STEPS)
    ends, steps, error_bound = found
    return Counts(ends, steps / rate, ~(error_bound > half_digits()))


def uniformized(matrices: Matrices) -> tuple[Array, Matrices]:
    """A uniformisation rate, and the probabilities of each move at one step."""
    # Self-loops in every phase keep the chain aperiodic, and its derivatives converging.
    rate = 1.0625 * uniformization_rate(-jnp.diag(matrices[0]))
    return rate, (matrices / rate).at[0].add(jnp.eye(len(matrices[0])))


def _law_in_steps(law: Duration, rate: Array, first: Array | int) -> Atoms:
    """The law's quadrature in mean numbers of steps, resolved for the block from `first`."""
    low, high = jnp.maximum(jnp.sqrt(first) - 7, 1.0), jnp.sqrt(first + BLOCK) + 7
    cuts = jnp.concatenate([4.0 ** np.arange(-8, 0), jnp.linspace(low, high, 12) ** 2])
    times, probs = law.quadrature(cuts / rate)
    return jnp.minimum(times * rate, 1e30), probs


def _step_probs(law: Duration, rate: Array, first: Array | int) -> Float[Array, " block"]:
    """The probabilities of a block of numbers of steps, from `first`, during the duration."""
    steps, probs = _law_in_steps(law, rate, first)
    return matmul(probs, poisson_term(first + jnp.arange(BLOCK, dtype=float)[None], steps[:, None]))


def step_pmf(law: Duration, rate: Array, length: int) -> Float[Array, " steps"]:
    """The probabilities of 0, 1, ... steps: whole blocks that cover `length`."""
    block = jax.checkpoint(lambda first: _step_probs(law, rate, first), prevent_cse=False)
    return lax.map(block, jnp.arange(0, length, BLOCK, dtype=float)).ravel()


def _step_tail(law: Duration, rate: Array, count: Array | int) -> tuple[Array, Array]:
    """The probability of `count` steps or more, and the mean number beyond `count`."""
    steps, probs = _law_in_steps(law, rate, jnp.maximum(count - BLOCK // 2, 0))
    count = jnp.asarray(count, float)
    tail, term = smaller_tail(count, steps), poisson_term(count, steps)
    reached = gamma_tails(count, steps, tail)[0]
    above, below = (steps - count) * reached + count * term, term * steps * tail.moment
    return matmul(probs, reached), matmul(probs, jnp.where(tail.lower, above, below))


def _step_by_step(
    law: Duration, chain: _Uniformized, top: int, most: int
) -> tuple[Blocks, Blocks, Float[Array, ""]]:
    """Plain uniformisation in about `most` steps: `Counts.ends`, the steps spent, and an error."""
    rate = chain.rate

    def step(at: _Sums, prob: Array) -> tuple[_Sums, None]:
        now = _followed(at.now, chain.moves, chain.tails)
        ends, time = at.ends + prob * at.now, at.time + prob * at.so_far
        return _Sums(now, at.so_far + at.now, ends, time), None

    def block(state: tuple[Array, _Sums, Array]) -> tuple[Array, _Sums, Array]:
        at = lax.scan(step, state[1], _step_probs(law, rate, state[0]))[0]
        fixed_law, fixed, steps = lax.stop_gradient((law, at, state[0] + BLOCK))
        left = _step_tail(fixed_law, rate, steps)
        return steps, at, fixed.error_bound(*left, rate * fixed_law.mean, chain.stationary)

    start = jnp.zeros(()), _Sums.start(top, len(chain.stationary)), jnp.array(np.inf, float)
    side = math.ceil(math.sqrt(most / BLOCK))
    steps, at, error_bound = repeat_while(
        lambda state: _unfinished(state[2]), block, start, (side, side)
    )
    return *at.closed(*_step_tail(law, rate, steps)), error_bound


class _Octave(NamedTuple):
    """The state between two octaves: the next panels' width, and the duration that is `left`."""

    width: Array
    sums: _Sums
    error: Blocks
    left: tuple[Array, Array]
    error_bound: Array


def can_square(top: int, phases: int) -> bool:
    """Whether scaling and squaring is offered. With one phase, uniformisation takes few steps."""
    return phases > 1 and top <= MAX_LEVELS + 1 and top * phases**2 <= MAX_ENTRIES


def _squaring_cost(top: int, moves: Matrices) -> int:
    """About how many uniformisation steps cost as much as squaring through 20 octaves."""
    products = 5 * _panels(top, len(moves[0])) + 2 * len(_SHARES)
    return 20 * products * top // min(len(moves), top)


def _panels(top: int, phases: int) -> int:
    """The panels in an octave. The time of the last count has an scv of 1 / (top * phases)."""
    return max(8, math.ceil(2 * math.sqrt(top * phases)))


def _by_squaring(
    law: Duration, chain: _Uniformized, top: int
) -> tuple[Blocks, Blocks, Float[Array, ""]]:
    """The results of `_step_by_step` by scaling and squaring, at a cost logarithmic in the steps.

    The counts `E(t)` satisfy `E(a + b) = E(a) E(b)`. An octave of time is cut into panels of one
    width `h`. Within a panel from `a`, `E(a + x h)` is interpolated in `x` from `E(a) E(x_j h)`,
    and squaring each node gives those of the next octave. A panel is short beside `a`, so no entry
    changes by many orders within it, and small ones keep their digits.
    """
    panels, mean = _panels(top, len(chain.stationary)), lax.stop_gradient(chain.rate * law.mean)
    # An octave ends at the mean, so that a constant duration needs no interpolation.
    powers = constant(2.0 ** np.arange(120))
    doubled = jnp.where(1 + mean / panels >= powers, 2 * powers, 2.0).max()
    first = jnp.where(mean > 1, mean / (panels * (doubled - 1)), 1.0)

    def octave(at: _Octave, nodes: Nodes) -> _Octave:
        weights, left = _weights(law, chain.rate, first, at.width, panels)
        sums, error = _cross_octave(at, nodes, weights, chain.fold)
        error_bound = sums.error_bound(*left, mean, chain.stationary)
        return _Octave(2 * at.width, sums, error, left, error_bound)

    sums, zero = _Sums.start(top, len(chain.stationary)), jnp.zeros(())
    at = _Octave(first, sums, sums.ends, (zero, zero), zero + 1)
    nodes, square = _first_nodes(chain, sums, first), jax.vmap(lambda x: _doubled(x, chain.fold))
    at = square_while(lambda at: _unfinished(at.error_bound), octave, at, nodes, _OCTAVES, square)
    ends, time = (jnp.where(each < 0, 0.0, each) for each in at.sums.closed(*at.left))
    floor = jnp.full((top + 1, 1), epsilon() ** 2).at[top].set(tiny() ** 0.9)
    misfit = (abs(at.error).sum(axis=2) / (ends.sum(axis=2) + floor)).max()
    return ends, time, lax.stop_gradient(at.error_bound + misfit)


def _first_nodes(chain: _Uniformized, start: _Sums, width: Array) -> Nodes:
    """The counts at the nodes of the first panel, which is at most one step wide."""

    def step(pair: Array) -> Array:
        return jnp.stack([_followed(pair[:, 0], chain.moves, chain.tails), pair.sum(axis=1)], 1)

    probs = step_weights(width * constant(_SHARES)).at[0].set(0.0).at[0, 0].set(1.0)
    return short_time(step, jnp.stack([start.now, start.so_far], axis=1), probs)


def _doubled(pair: Array, fold: Array | None) -> Array:
    """The counts and their integral over twice the time: a squaring of the matrix series."""
    later = _after(pair[:, 0], pair, fold)
    return jnp.stack([_stochastic(later[:, 0]), pair[:, 1] + later[:, 1]], axis=1)


def _after(counts: Blocks, more: Array, fold: Array | None) -> Array:
    """`counts` followed by each of `more`, along its second axis. The two commute."""
    rows = more.reshape(len(more), -1, more.shape[-1])
    return _followed(rows, counts, folded_tails(counts, fold)).reshape(more.shape)


def _stochastic(counts: Blocks) -> Blocks:
    """Renormalise, since each squaring would double an error in the row sums."""
    return counts / counts.sum(axis=(0, 2), keepdims=True)


def _weights(
    law: Duration, rate: Array, first: Array, width: Array, panels: int
) -> tuple[Float[Array, "panels 2 nodes"], tuple[Array, Array]]:
    """Quadrature weights of the duration on an octave's nodes, and of their error.

    Also returns the probability that it outlasts the octave, and its mean excess over it.
    """
    edges = (panels + jnp.arange(1, panels + 1)) * width - panels * first
    start = jnp.maximum(edges[0] - width, first * 4.0**-8)
    times, probs = law.quadrature(jnp.r_[start, first * 4.0 ** np.arange(-7, 0), edges] / rate)
    place = (jnp.minimum(times * rate, 1e30) + panels * first) / width
    panel = jnp.floor(lax.stop_gradient(place) * (1 + 16 * epsilon()))
    inside, later = (panel >= panels) & (panel < 2 * panels), panel >= 2 * panels
    index = jnp.where(inside, panel - panels, 0).astype(int)
    share, held = jnp.where(inside, place - panel, 0.0), jnp.where(inside, probs, 0.0)
    # It is `(E(x) - E(0)) / x` that is interpolated, so the start of a panel is exact.
    inner_shares = constant(_SHARES[None, None, 1:-1])
    inner = node_weights(2 * share - 1, held * share, index, panels) / inner_shares
    outer = jnp.zeros((panels, 2)).at[index, 0].add(held) - inner.sum(axis=2)
    reached = jnp.where(later, probs, 0.0)
    left = reached.sum(), width * matmul(reached, place - 2 * panels)
    return jnp.concatenate([outer[..., None], inner], axis=2), left


def _cross_octave(
    at: _Octave, nodes: Nodes, weights: Array, fold: Array | None
) -> tuple[_Sums, Blocks]:
    """Add the panels of one octave to the sums."""
    whole, within = nodes[-1], nodes[:-1].reshape(NODES + 1, -1)

    def panel(state: tuple[_Sums, Blocks], weight: Array) -> tuple[tuple[_Sums, Blocks], None]:
        (now, so_far, ends, time), error = state
        ended, misfit = matmul(weight, within).reshape(2, *whole.shape)
        parts = _after(now, jnp.concatenate([whole, ended, misfit[:, :1]], axis=1), fold)
        time += weight[0].sum() * so_far + parts[:, 3]
        sums = _Sums(_stochastic(parts[:, 0]), so_far + parts[:, 1], ends + parts[:, 2], time)
        return (sums, error + parts[:, 4]), None

    return lax.scan(panel, (at.sums, at.error), weights)[0]


def _followed(counts: Array, moves: Matrices, tails: Matrices) -> Array:
    """The counts after more arrivals, given the law of those and its folded tails."""
    last = matmul(counts[-1], tails[0]) + _overflow(counts[:-1], tails)
    return jnp.concatenate([convolve(counts[:-1], moves), last[None]])


def _inflow(recent: Array, batches: Array) -> Array:
    """The sum of `recent[k] @ batches[k]`."""
    side_by_side = jnp.moveaxis(recent, 0, -2).reshape(*recent.shape[1:-1], -1)
    return matmul(side_by_side, batches.reshape(-1, batches.shape[-1]))


def _overflow(below: Array, tails: Array) -> Array:
    """The flow from the counts `below` the top into it, given the tail sums of the matrices."""
    reach = min(len(below), len(tails) - 1)
    return _inflow(below[::-1][:reach], tails[1 : reach + 1])


def _from_zero(counts: int, phases: int) -> Blocks:
    """The counts before anything has happened."""
    return jnp.zeros((counts, phases, phases)).at[0].set(jnp.eye(phases))
