"""The bulk-service queue BMAP/D^[a,B]/1, by its chain embedded at the ends of batches.

The state is the number waiting and the arrival phase. The arrivals during a batch are counted by
uniformisation. A finite room is solved by GTH elimination. An unbounded one is cut into blocks as
long as the most arrivals during a batch, which makes it a QBD with no limit on the queue.

Source: Neuts (1967), for the rule of a least and a greatest batch; Neuts (1981), for the blocks.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxq.markov import qbd
from jaxq.markov.counting import Blocks, Matrices, uniformized
from jaxq.markov.gth import fundamental_matrix, stationary_vector
from jaxq.numerics.poisson import poisson_term
from jaxq.numerics.series import convolve, saturated, tail_sums
from jaxq.numerics.small import matmul
from jaxq.numerics.tolerances import is_ill_conditioned, iteration_tolerance

Levels = Float[Array, "counts phases"]


class Server(eqx.Module):
    """The queue as its algorithms see it. `room` may be traced, and is `None` if unbounded.

    `powers[n, k]` is the law of having k arrivals, or at its last k that many or more, after n
    uniformisation steps at `rate`.
    """

    matrices: Matrices
    batch_time: Float[Array, " sizes"]
    room: Int[Array, ""] | None
    rate: Float[Array, ""]
    powers: Float[Array, "steps counts phases phases"]
    min_batch: int = eqx.field(static=True)

    @staticmethod
    def build(
        matrices: Matrices,
        batch_time: Array,
        min_batch: int,
        room: Array | None,
        top: int,
        steps: int,
    ) -> "Server":
        rate, moves = uniformized(matrices)
        phases = matrices.shape[1]

        def step(counts: Blocks, _: None) -> tuple[Blocks, Blocks]:
            longer = jnp.pad(counts, ((0, len(moves) - 1), (0, 0), (0, 0)))
            return saturated(convolve(longer, moves), jnp.asarray(top))[: top + 1], counts

        start = jnp.zeros((top + 1, phases, phases)).at[0].set(jnp.eye(phases))
        return Server(
            matrices, batch_time, room, rate, lax.scan(step, start, length=steps)[1], min_batch
        )

    def step_probs(self, times: Array) -> Float[Array, "*times steps"]:
        """The probability of each number of uniformisation steps in these times."""
        return poisson_term(jnp.arange(len(self.powers), dtype=float), self.rate * times[..., None])

    def mix(
        self, weights: Float[Array, "*rows steps"]
    ) -> Float[Array, "*rows counts phases phases"]:
        flat = matmul(weights, self.powers.reshape(len(self.powers), -1))
        return flat.reshape(*weights.shape[:-1], *self.powers.shape[1:])


class Flows(NamedTuple):
    """The stationary rates, per unit time. `next_block` and `ratio` are for an unbounded room.

    `starts[m]` is the rate at which batches start with m present, and `idle[n]` the share of time
    idle with n waiting. Each later block of `starts` is the one before times `ratio`, Neuts's R.
    """

    starts: Levels
    idle: Levels
    next_block: Array | None = None
    ratio: Array | None = None


class Means(NamedTuple):
    """Rates per unit time, and means over time."""

    by_size: Float[Array, " sizes"]
    """The batches of each size."""
    waiting: Array
    lost: Array
    delayed: Array
    """The customers who start after a wait."""
    complete: Array
    accurate: Array


def transitions(counts: Array, left: Int[Array, " rows"], columns: int, top: Array | int) -> Array:
    """The matrix from having `left` in each row to 0, 1, ... after its arrivals, up to `top`.

    `counts` is the law of those arrivals for each row, or one for all.
    """
    pmf = counts.reshape(-1, *counts.shape[-3:])
    tails = lax.cumsum(pmf, axis=1, reverse=True)
    column, row = jnp.arange(columns), jnp.minimum(jnp.arange(len(left)), len(pmf) - 1)[:, None]
    needed = column - left[:, None]
    count, possible = jnp.clip(needed, 0, pmf.shape[1] - 1), needed < pmf.shape[1]
    below, at_top = possible & (needed >= 0) & (column < top), possible & (column == top)
    blocks = jnp.where(at_top[..., None, None], tails[row, count], 0.0)
    blocks = jnp.where(below[..., None, None], pmf[row, count], blocks)
    return blocks.swapaxes(1, 2).reshape(len(left) * pmf.shape[-1], -1)


def solve(server: Server, length: int) -> tuple[Flows, Means]:
    """Solve for `length` numbers waiting: a finite room's, or one block of an unbounded one."""
    size, phases, least = len(server.batch_time), server.matrices.shape[1], server.min_batch
    probs = server.step_probs(server.batch_time)
    ends = server.mix(probs)
    spent = server.mix(
        jnp.pad(lax.cumsum(probs, 1, reverse=True)[:, 1:], ((0, 0), (0, 1))) / server.rate
    )
    # A batch of arrivals may fill the room and an idle server at once.
    reach = length + size * (server.room is not None)
    present = jnp.arange(reach)
    batch, left = jnp.clip(present, 1, size) - 1, jnp.maximum(present - size, 0)
    dwell, filled = _idle_period(server, reach)
    dispatch = jnp.concatenate([filled, jnp.eye(length * phases, reach * phases)[least * phases :]])
    complete = 1 - probs.sum(axis=1).min() < 16 * iteration_tolerance()
    if server.room is None:
        rows = matmul(dispatch, transitions(ends[batch], left, 2 * length, 2 * length - 1))
        waiting, upper, ratio, above, area, accurate = _solve_blocks(server, rows, ends[-1], length)
        complete &= ends[:, -1].sum(axis=-1).max() < iteration_tolerance()
    else:
        waiting = stationary_vector(
            matmul(dispatch, transitions(ends[batch], left, length, server.room))
        )
        upper, ratio, above, area, accurate = (
            None,
            None,
            jnp.zeros(phases),
            jnp.zeros(()),
            jnp.bool(True),
        )
    starts = matmul(waiting, dispatch).reshape(reach, phases)
    idle = matmul(waiting[: least * phases], dwell).reshape(least, phases)
    by_size = jnp.zeros(size).at[batch].add(starts.sum(axis=1)).at[-1].add(above.sum())
    # The time that batches spend at each number waiting, and then that of the idle server.
    top = 2 * length if server.room is None else server.room
    busy = matmul(starts.ravel(), transitions(spent[batch], left, 2 * length, top)).reshape(
        -1, phases
    )
    area += (jnp.arange(len(busy))[:, None] * busy).sum() + (
        jnp.arange(least)[:, None] * idle
    ).sum()
    area += (jnp.arange(spent.shape[1]) * matmul(spent[-1].sum(axis=-1), above)).sum()
    lost = jnp.zeros(())
    if server.room is not None:
        lost = _refused(server, busy, server.room) + _refused(server, idle, server.room + size)
    queued = jnp.where(present[:length] >= least, batch[:length] + 1, 0)[:, None] * waiting.reshape(
        -1, phases
    )
    woken = tail_sums(server.matrices.sum(axis=2))[
        jnp.minimum(least - jnp.arange(least), len(server.matrices) - 1)
    ]
    woken = jnp.where((least - jnp.arange(least) < len(server.matrices))[:, None], woken, 0.0)
    delayed = queued.sum() + size * above.sum() + (jnp.arange(least)[:, None] * idle * woken).sum()
    time = idle.sum() + matmul(by_size, server.batch_time)
    flows = Flows(starts / time, idle / time, None if upper is None else upper / time, ratio)
    return flows, Means(
        by_size / time, area / time, lost / time, delayed / time, complete, accurate
    )


def _idle_period(server: Server, reach: int) -> tuple[Array, Array]:
    """From under `min_batch` waiting: the time at each such number, and the number at the start."""
    least, phases = server.min_batch, server.matrices.shape[1]
    top = reach - 1 if server.room is None else server.room + len(server.batch_time)
    rates = transitions(server.matrices, jnp.arange(least), reach, top)
    leaving = rates.at[:, : least * phases].set(0.0)
    dwell = fundamental_matrix(rates[:, : least * phases], leaving.sum(axis=1))
    return dwell, matmul(dwell, leaving)


def _solve_blocks(server: Server, lowest: Array, full: Blocks, length: int) -> tuple[Array, ...]:
    """The QBD of blocks, given the rows out of the `lowest` and the arrivals during a `full` batch.

    Returns the first two blocks and R; over all blocks but the first, the rate by phase and the
    waiting of those whom batches leave behind; and whether rounding has left them accurate.
    """
    phases, left = full.shape[-1], jnp.arange(length, 2 * length) - len(server.batch_time)
    down, local, up = jnp.split(transitions(full, left, 3 * length, 3 * length - 1), 3, axis=1)
    stay, rise = jnp.split(lowest, 2, axis=1)
    passage, converged = qbd.first_passage(down, local, up)
    visits = fundamental_matrix(local + matmul(up, passage), down.sum(axis=1))
    first = stationary_vector(stay + matmul(rise, passage))
    second, ratio = matmul(matmul(first, rise), visits), matmul(up, visits)
    total = qbd.geometric_sum(ratio)
    above = matmul(second, total)
    blocks_higher = matmul(matmul(above, ratio), total).sum()
    above = above.reshape(length, phases)
    behind = (left[:, None] * above).sum() + length * blocks_higher
    accurate = converged & ~is_ill_conditioned(4 * behind / (1 + above.sum()))
    return first, second, ratio, above.sum(axis=0), behind * server.batch_time[-1], accurate


def _refused(server: Server, time: Levels, capacity: Array) -> Array:
    """The customers who find no place, in this `time` at each number present."""
    sizes = jnp.arange(len(server.matrices))
    excess = jnp.maximum(
        jnp.minimum(jnp.arange(len(time)), capacity)[:, None] + sizes - capacity, 0
    )
    return (time * matmul(excess.astype(time.dtype), server.matrices.sum(axis=2))).sum()


def all_starts(flows: Flows, length: int) -> Levels:
    """At least `length` entries of `starts`. The last block has all the rest."""
    if flows.ratio is None or flows.next_block is None:
        return flows.starts
    ratio, phases = flows.ratio, flows.starts.shape[1]
    blocks = -(-length // len(flows.starts))
    last, earlier = lax.scan(
        lambda block, _: (matmul(block, ratio), block), flows.next_block, length=blocks
    )
    rest = matmul(last, qbd.geometric_sum(ratio))
    return jnp.concatenate(
        [flows.starts, *jax.tree.map(lambda x: x.reshape(-1, phases), (earlier, rest))]
    )
