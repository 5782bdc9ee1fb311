"""The BMAP/PH/c queue, as a chain that counts the servers in each stage of service.

The level is the number of customers. Within a level, a state is an arrival phase and the counts.
The levels are censored from the top down, and their masses then found from the bottom up, by GTH
eliminations that never subtract. In an unbounded room the levels with every server busy are a
quasi-birth-death process, and the virtual wait is a fluid queue, so nothing is truncated.

Sources: Ramaswami and Lucantoni (1985), for the counts; Gaver, Jacobs and Latouche (1984), for the
levels; Asmussen and Møller (2001), for the wait.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxq.core.arrays import is_traced
from jaxq.markov.counting import Matrices, Stages
from jaxq.markov.gth import fundamental_matrix, stationary_vector
from jaxq.markov.qbd import first_passage
from jaxq.numerics.dense import matmul
from jaxq.numerics.tolerances import is_ill_conditioned
from jaxq.queues.pool.solution import Levels, Shares
from jaxq.queues.pool.waits import BoundedWait, FluidWait
from jaxq.runtime.kernels import any_in_batch

SMALL_LEVEL = 48
"""Up to this many states in a level, all levels share one scan on matrices of the full size."""
ROUNDINGS = 8
"""About how many roundings reach a result, before the length of the queue magnifies them."""


class Chain(NamedTuple):
    """A pool in which every time is phase-type. The lengths of its arrays are the padded sizes.

    Attributes:
        matrices: D0, D1, ... of the arrivals.
        pattern: D1, D2, ... divided by `intensity`. So are the probabilities above level 0, which
            keeps a mean over customers from being 0 / 0 when nobody arrives.
        intensity: The sum of D1, D2, ..., which scales with the arrival rate.
        stages: The service.
        speeds: The speed of each customer in service, with 0, 1, ... there.
        places: The true number that can be in service.
        abandoning: The total rate of abandonment with 0, 1, ... waiting; `None` for no bound.
        room: The true number that can wait.
    """

    matrices: Matrices
    pattern: Matrices
    intensity: Array
    stages: Stages
    speeds: Float[Array, " places+1"]
    places: Any
    abandoning: Float[Array, " room+1"] | None = None
    room: Any = None


class Solved(NamedTuple):
    """The solution of a chain.

    Attributes:
        shares: An arrival's outcomes.
        wait: The law of the wait.
        found: The share of arrivals by the number ahead, the number behind in their batch, and the
            state. With no bound it covers those who start at once.
        passages: With no bound, the law of the state when a server next becomes free.
        levels: The law of the number present.
        accurate: Whether three digits are right.
    """

    shares: Shares
    wait: FluidWait | BoundedWait
    found: Float[Array, "levels batch phases states"]
    passages: Float[Array, "batch phases states phases states"] | None
    levels: Levels
    accurate: Array


def count_states(busy: int, stages: int) -> int:
    """The number of ways in which `busy` servers can be spread over the stages."""
    return math.comb(busy + stages - 1, busy)


@functools.lru_cache(maxsize=64)
def _states(places: int, stages: int) -> tuple[np.ndarray, np.ndarray]:
    """Each state's counts in all stages but the first, and the state with one more in each stage.

    The first stage holds the other busy servers. The states are in order of their totals, so those
    of fewer servers come first.
    """
    states = [
        tuple(np.bincount(np.array(chosen, int), minlength=stages).tolist())
        for total in range(places + 1 if stages > 1 else 1)
        for chosen in itertools.combinations_with_replacement(range(1, stages), total)
    ]
    index = {state: place for place, state in enumerate(states)}
    added = [
        [index.get((*s[:k], s[k] + (k > 0), *s[k + 1 :]), len(states)) for k in range(stages)]
        for s in states
    ]
    # 32 bits suit either precision: JAX remembers how it first converted a cached array.
    return np.array(states, np.int32), np.array(added, np.int32)


class StageMoves(NamedTuple):
    """The transitions among the counts of busy servers by stage.

    `start` is the change when a service starts. `moves`, `ends` and `restarts` are the rates of a
    change of stage, of the end of a service, and of an end followed by a start. Entry 0 of each is
    for one server in the first stage, and entry 1 for all those `elsewhere`.
    """

    elsewhere: Float[Array, " states"]
    start: Float[Array, "states states"]
    moves: Float[Array, "2 states states"]
    ends: Float[Array, "2 states states"]
    restarts: Float[Array, "2 states states"]

    def first(self, size: int) -> "StageMoves":
        return StageMoves(self.elsewhere[:size], *(x[..., :size, :size] for x in self[1:]))

    def rates(self, table: Array, busy: Any) -> Array:
        """One of the tables, at a number of `busy` servers."""
        in_first = (busy - self.elsewhere)[:, None]
        return jnp.where(in_first >= 0, in_first * table[0] + table[1], 0.0)


def server_moves(stages: Stages, places: int) -> StageMoves:
    counts, added = _states(places, len(stages.initial))
    size, rows = len(counts), np.arange(len(counts))[:, None]
    removed = np.full((size + 1, counts.shape[1]), size)
    removed[added, np.arange(counts.shape[1])] = rows
    removed, onward = removed[:-1], np.pad(added, ((0, 1), (0, 0)), constant_values=size)
    leaving = np.stack([np.eye(counts.shape[1])[0] + 0 * counts, counts]) / stages.holding

    def table(targets: np.ndarray, probs: Array) -> Array:
        """From the target and the probability of each move, by the stage that is left."""
        index = slice(None), rows[..., None], targets
        return jnp.zeros((2, size, size)).at[index].add(leaving[..., None] * probs, mode="drop")

    return StageMoves(
        jnp.asarray(counts.sum(axis=1), float),
        jnp.zeros((size, size)).at[rows, added].add(stages.initial, mode="drop"),
        table(onward[removed], stages.jumps),
        table(removed[..., None], stages.exits[:, None]),
        table(onward[removed], jnp.outer(stages.exits, stages.initial)),
    )


def _level_rates(chain: Chain, servers: StageMoves, level: Any) -> tuple[Array, Array]:
    """The rates among the counts that keep a level, and those that lower it."""
    busy = jnp.minimum(level, chain.places)
    down = jnp.where(level > chain.places, servers.restarts, servers.ends)
    moves, down = (chain.speeds[busy] * servers.rates(x, busy) for x in (servers.moves, down))
    # States that need more busy servers are never entered. Any way out keeps them regular.
    leaving = jnp.where(servers.elsewhere > busy, chain.speeds[busy] * _pace(chain), 0.0)
    if chain.abandoning is not None:
        leaving += chain.abandoning[level - busy]
    return moves, down + jnp.diag(leaving)


def _pace(chain: Chain) -> Array:
    """The rate of leaving the slowest stage, as a unit for rates."""
    return lax.stop_gradient(1 / chain.stages.holding.max())


def _start(chain: Chain, servers: StageMoves, level: Any) -> Array:
    """How the counts change when one customer joins a level."""
    return jnp.where(level < chain.places, servers.start, jnp.eye(len(servers.start)))


def _censor(chain: Chain, servers: StageMoves, passages: Array, level: Any) -> tuple[Array, Array]:
    """One step of linear level reduction: eliminate the levels above `level`.

    `passages[j]` is the law of the state at the first fall to `level`, from the level above with
    `j` of a batch still to join. Returns the same for the level below, and the mean times in this
    level until then.
    """
    batch, phases, size = passages.shape[:3]
    states = phases * size
    moves, down = _level_rates(chain, servers, level)
    # With two stages, a move changes the index of the counts by at most one.
    banded = len(chain.stages.initial) == 2 and size > SMALL_LEVEL // 2
    start, passages = _start(chain, servers, level), passages.reshape(batch, phases, size, states)
    returns = _tridiagonal(start, passages, -2) if banded else matmul(start, passages)
    arriving = matmul(jnp.concatenate(chain.matrices[1:], 1), returns.reshape(batch * phases, -1))
    local = jnp.kron(chain.matrices[0], jnp.eye(size)) + jnp.kron(jnp.eye(phases), moves)
    exits = jnp.tile(down.sum(axis=1), phases)
    times = fundamental_matrix(local + arriving.reshape(states, states), exits)[None]
    if batch > 1:
        pending = matmul(returns[:-1].reshape(-1, states, states), times[0])
        times = jnp.concatenate([times, pending])
    rows = times.reshape(-1, size)
    falls = _tridiagonal(down.T, rows, -1) if banded else matmul(rows, down)
    return falls.reshape(batch, phases, size, phases, size), times


def _tridiagonal(matrix: Array, values: Array, axis: int) -> Array:
    """A tridiagonal matrix times the vectors along an axis, which is counted from the end."""
    size, shape = len(matrix), (-1,) + (1,) * (-axis - 1)
    edges = [(1, 1) if k == values.ndim + axis else (0, 0) for k in range(values.ndim)]
    padded = lax.optimization_barrier(jnp.pad(values, edges))
    bands = (jnp.pad(jnp.diag(matrix, k), (max(-k, 0), max(k, 0))) for k in (-1, 0, 1))
    terms = (
        band.reshape(shape) * lax.slice_in_dim(padded, k, k + size, axis=axis)
        for k, band in enumerate(bands)
    )
    return functools.reduce(jnp.add, terms)


def _advance(
    chain: Chain, servers: StageMoves, entering: Array, level: Any, times: Array
) -> tuple[Array, tuple[Array, ...]]:
    """One step of the pass upwards: from the flow into a level, find the flow into the next.

    Flows are by the number of a batch still to join. Also returns the level's mass, the flow of
    customers who find it, and the factor that scales the next level down against overflow.
    """
    _, phases, size = entering.shape
    mass = matmul(entering.ravel(), times.reshape(entering.size, -1)).reshape(phases, size)
    finding = matmul(chain.matrices[1:].swapaxes(1, 2), mass)
    finding += jnp.pad(entering[1:], ((0, 1), (0, 0), (0, 0)))
    scale = lax.stop_gradient(1 / jnp.maximum(finding.sum() / _pace(chain), 1.0))
    onward = scale * matmul(finding, _start(chain, servers, level))
    return onward, (mass.sum(), finding, scale)


def _up_to(top: Any, step: Callable[..., Any], skipped: Callable[[Any], Any]) -> Any:
    """Wrap the step of a scan over levels so that it skips the padding above `top`."""
    if not is_traced(top):
        return lambda carry, inputs: step(carry, *inputs)

    def guarded(carry: Array, inputs: Any) -> Any:
        def taken() -> Any:
            pair = step(carry, *inputs), (carry, skipped(carry))
            return jax.tree.map(functools.partial(jnp.where, inputs[0] <= top), *pair)

        return lax.cond(any_in_batch(inputs[0] <= top), taken, lambda: (carry, skipped(carry)))

    return guarded


def _segments(chain: Chain, last: int) -> list[tuple[np.ndarray, int]]:
    """Split levels 1 to `last` into ranges, each with the number of states that it needs."""
    places, stages = len(chain.speeds) - 1, len(chain.stages.initial)
    states = chain.matrices.shape[1] * count_states(places, stages)
    # Each range is compiled apart. With padded counts that pays only for large levels.
    states *= not is_traced(chain.places) or states > 8 * SMALL_LEVEL
    cuts = (0.45, 0.75) if states > 4 * SMALL_LEVEL else (0.6,) if states > SMALL_LEVEL else ()
    tops = sorted({int(cut * places) for cut in cuts if stages > 1} | {0, last})
    return [
        (np.arange(low + 1, top + 1, dtype=np.int32), count_states(min(top + 1, places), stages))
        for low, top in itertools.pairwise(tops)
    ]


def _levels(chain: Chain, servers: StageMoves, passages: Array, top: Any, last: int) -> tuple:
    """Solve levels 0 to `top`, given the first `passages` down to it. Arrays reach `last`.

    Returns the flow up out of `top` and, for each level, its mass and the flow of customers who
    find it. They are unnormalised, and all but level 0's mass are divided by the intensity.
    """
    batch, phases, full = passages.shape[:3]
    runs, stored = _segments(chain, last), []
    for levels, size in reversed(runs):
        step = _up_to(
            top,
            functools.partial(_censor, chain, servers.first(size)),
            lambda x: jnp.zeros((batch, *(phases * x.shape[2],) * 2)),
        )
        passages, times = lax.scan(step, passages[:, :, :size, :, :size], (levels,), reverse=True)
        stored.append(times)
    returns = (servers.start[0, : passages.shape[2], None] * passages[..., 0]).sum(axis=2)
    empty = stationary_vector(chain.matrices[0] + matmul(chain.matrices[1:], returns).sum(axis=0))
    finding = matmul(empty, chain.pattern)
    entering, one = finding[..., None] * servers.start[0], jnp.ones(1)
    found: list[tuple[Array, ...]] = [(one, finding[None, ..., None] * jnp.eye(1, full), one)]
    for (levels, size), times in zip(runs, reversed(stored), strict=True):
        step = _up_to(
            top,
            functools.partial(_advance, chain, servers.first(size)),
            lambda x: (jnp.zeros(()), jnp.zeros_like(x), jnp.ones(())),
        )
        entering, (mass, seen, scale) = lax.scan(step, entering[..., :size], (levels, times))
        entering = jnp.pad(entering, ((0, 0), (0, 0), (0, full - size)))
        found.append((mass, jnp.pad(seen, [(0, 0)] * 3 + [(0, full - size)]), scale))
    mass, seen, scales = map(jnp.concatenate, zip(*found, strict=True))
    weights = lax.cumprod(scales, reverse=True)
    return entering, mass * weights, seen * weights[:, None, None, None]


def solve_chain(chain: Chain) -> Solved:
    """Solve the chain. If its room has no bound, it must be stable."""
    servers = server_moves(chain.stages, len(chain.speeds) - 1)
    return (_unbounded if chain.abandoning is None else _bounded)(chain, servers)


def _bounded(chain: Chain, servers: StageMoves) -> Solved:
    assert chain.abandoning is not None
    (batch, phases, _), size = chain.pattern.shape, len(servers.start)
    places, room, top = len(chain.speeds) - 1, len(chain.abandoning) - 1, chain.places + chain.room
    # Whoever finds the top level is refused, and leaves the state as it was.
    stay = jnp.tile(jnp.eye(phases * size), (batch, 1)).reshape(batch, *(phases, size) * 2)
    _, mass, finding = _levels(chain, servers, stay, top, places + room)
    refused = (finding[top].sum(axis=(1, 2)) * jnp.arange(1, batch + 1)).sum()
    level = jnp.arange(len(mass))
    busy, seen = jnp.minimum(level, chain.places), finding.sum(axis=(1, 2)) * (level < top)[:, None]
    total = seen.sum() + refused
    mass, seen = mass / total, seen / total
    joining = lax.dynamic_slice_in_dim(seen, chain.places, room)
    shares = Shares(
        direct=jnp.where(level < chain.places, seen.sum(axis=1), 0.0).sum(),
        delayed=joining.sum(),
        refused=refused / total,
        abandoned=matmul(mass, chain.abandoning[level - busy]),
        served=(mass * busy * chain.speeds[busy]).sum() / _mean_service(chain.stages),
        waiting=(mass * (level - busy)).sum(),
        serving=(mass * busy).sum(),
    )
    moves, restarts = _when_full(chain, servers)
    abandoning = jnp.where(jnp.arange(room + 1) <= chain.room, chain.abandoning, 0.0)
    wait = BoundedWait(shares.direct, joining, moves, restarts, abandoning, jnp.asarray(chain.room))
    spread = matmul(seen.sum(axis=1), abs(level - matmul(seen.sum(axis=1), 1.0 * level)))
    levels = _normalised(chain, mass, 0.0, None)
    accurate = ~is_ill_conditioned(ROUNDINGS * spread)
    return Solved(shares, wait, finding / total, None, levels, accurate)


def _normalised(chain: Chain, mass: Array, rest: Any, tail: Any) -> Levels:
    """The law of the level, from the masses of `_levels` and the `rest` above them."""
    mass = mass.at[1:].multiply(chain.intensity)
    total = mass.sum() + chain.intensity * rest
    if tail is not None:
        tail = tail[0] * chain.intensity / total, *tail[1:]
    return Levels(mass / total, jnp.asarray(chain.places), tail)


def _when_full(chain: Chain, servers: StageMoves) -> tuple[Array, Array]:
    """The rates among the counts without and with the end of a service, while customers wait."""
    return _level_rates(chain._replace(abandoning=None), servers, chain.places + 1)


def _mean_service(stages: Stages) -> Array:
    visits = matmul(stages.initial, fundamental_matrix(stages.jumps, stages.exits))
    return matmul(visits, stages.holding)


def _unbounded(chain: Chain, servers: StageMoves) -> Solved:
    (batch, phases, _), size = chain.pattern.shape, len(servers.start)
    moves, down = _when_full(chain, servers)
    # States that padding adds must be stable too, so they are left faster than customers come.
    peak = lax.stop_gradient(batch * chain.matrices[1:].sum(axis=(0, 2)).max())
    down += jnp.diag(2 * peak * (servers.elsewhere > chain.places))
    moves, down = jnp.kron(jnp.eye(phases), moves), jnp.kron(jnp.eye(phases), down)
    arrivals = jax.vmap(jnp.kron, (0, None))(chain.matrices, jnp.eye(size))
    powers, converged = _passages_when_full(down, moves + arrivals[0], arrivals[1:])
    powers = powers.reshape(batch, *(phases, size) * 2)
    passages, dwell = _censor(chain, servers, powers, chain.places)
    last_free = chain.places - 1, len(chain.speeds) - 2
    entering, mass, seen = _levels(chain, servers, passages, *last_free)
    # The virtual wait crosses each height x upwards at the rates `entering @ expm(x K)`.
    returning = matmul(powers.reshape(-1, phases * size), jnp.concatenate(arrivals[1:], axis=1))
    rates = jnp.kron(jnp.eye(batch), moves) + jnp.kron(jnp.eye(batch, k=-1), down) + returning
    ends, last = jnp.tile(down.sum(axis=1), batch), jnp.arange(len(rates)) < len(down)
    times = fundamental_matrix(rates, ends * last - returning.sum(axis=1))
    joining = returning.sum(axis=1) + ends * ~last
    crossings, later = matmul(entering.ravel(), times), matmul(times, joining)
    total = seen.sum() + matmul(crossings, joining)
    found, none = seen / total, jnp.zeros(())
    shares = Shares(
        direct=found.sum(),
        delayed=matmul(crossings, joining) / total,
        refused=none,
        abandoned=none,
        served=none + 1,
        waiting=matmul(crossings, later) / total,
        serving=((mass * jnp.arange(len(mass))).sum() + chain.places * crossings.sum()) / total,
    )
    stays = times.sum(axis=1)
    wait = FluidWait(shares.direct, entering.ravel() / total, rates, joining, later, stays)
    condition = ROUNDINGS * (matmul(times, returning.sum(axis=1))).max()
    accurate = converged & (stays > 0).all() & ~is_ill_conditioned(condition)
    levels = _normalised(chain, mass, crossings.sum(), (entering, dwell, stays, chain.matrices))
    return Solved(shares, wait, found, passages, levels, accurate)


def _passages_when_full(down: Array, local: Array, batches: Array) -> tuple[Array, Array]:
    """G, G G, ..., one power for each size of batch, and whether G converged.

    As many levels as the largest batch make one level of a quasi-birth-death process.
    """
    count, size = len(batches), len(down)
    if count == 1:
        passage, converged = first_passage(down, local, batches[0])
        return passage[None], converged
    blocks = jnp.concatenate([down[None], local[None], batches, jnp.zeros((1, size, size))])

    def grouped(shift: int) -> Array:
        rise = shift * count + np.arange(count) - np.arange(count)[:, None]
        chosen = blocks[np.where((rise < -1) | (rise > count), -1, rise + 1)]
        return chosen.swapaxes(1, 2).reshape(count * size, -1)

    passage, converged = first_passage(grouped(-1), grouped(0), grouped(1))
    return passage[:, -size:].reshape(count, size, size), converged
