"""The bulk-service queue BMAP/D^[a,B]/1, by its chain embedded at the ends of batches.

The state is the number waiting and the arrival phase. The arrivals during a batch are counted by
uniformisation. A finite room is solved by GTH elimination. An unbounded one is cut into blocks as
long as the most arrivals during a batch, which makes it a QBD with no limit on the queue.

The laws of wait and response are found in the time domain, by `LateCustomers`.

Source: Neuts (1967), for the rule of a least and a greatest batch; Neuts (1981), for the blocks.
"""

from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxq.core.arrays import Pytree
from jaxq.markov import qbd
from jaxq.markov.counting import Blocks, Matrices, uniformized
from jaxq.markov.gth import fundamental_matrix, stationary_vector
from jaxq.numerics.dense import matmul
from jaxq.numerics.erlang import poisson_term
from jaxq.numerics.quadrature import panel_rule
from jaxq.numerics.series import convolve, saturated, tail_sums
from jaxq.numerics.tolerances import epsilon, is_ill_conditioned, iteration_tolerance

Levels = Float[Array, "counts phases"]


class Server(Pytree):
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

    @classmethod
    def build(
        cls, matrices: Matrices, batch_time: Array, min_batch: int, room: Any, top: int, steps: int
    ) -> Self:
        rate, moves = uniformized(matrices)
        phases = matrices.shape[1]

        def step(counts: Blocks, _: None) -> tuple[Blocks, Blocks]:
            longer = jnp.pad(counts, ((0, len(moves) - 1), (0, 0), (0, 0)))
            return saturated(convolve(longer, moves), jnp.asarray(top))[: top + 1], counts

        start = jnp.zeros((top + 1, phases, phases)).at[0].set(jnp.eye(phases))
        powers = lax.scan(step, start, length=steps)[1]
        return cls(matrices, batch_time, room, rate, powers, min_batch)

    def step_probs(self, times: Array) -> Float[Array, "*times steps"]:
        """The probability of each number of uniformisation steps in these times."""
        return poisson_term(jnp.arange(len(self.powers), dtype=float), self.rate * times[..., None])

    def mix(self, weights: Float[Array, "*rows steps"]) -> Float[Array, "*rows counts n n"]:
        flat = matmul(weights, self.powers.reshape(len(self.powers), -1))
        return flat.reshape(*weights.shape[:-1], *self.powers.shape[1:])

    def time_at_counts(self) -> Float[Array, "sizes counts phases phases"]:
        """The mean time that a batch of each size spends with 0, 1, ... new arrivals."""
        later = lax.cumsum(self.step_probs(self.batch_time), 1, reverse=True)[:, 1:]
        return self.mix(jnp.pad(later, ((0, 0), (0, 1))) / self.rate)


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
    spent = server.time_at_counts()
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
        rows = matmul(dispatch, transitions(ends[batch], left, length, server.room))
        waiting, upper, ratio = stationary_vector(rows), None, None
        above, area, accurate = jnp.zeros(phases), jnp.zeros(()), jnp.bool(True)
    starts = matmul(waiting, dispatch).reshape(reach, phases)
    idle = matmul(waiting[: least * phases], dwell).reshape(least, phases)
    by_size = jnp.zeros(size).at[batch].add(starts.sum(axis=1)).at[-1].add(above.sum())
    # The time that batches spend at each number waiting, and then that of the idle server.
    top = 2 * length if server.room is None else server.room
    busy = matmul(starts.ravel(), transitions(spent[batch], left, 2 * length, top))
    busy, gathered = busy.reshape(-1, phases), jnp.arange(least)[:, None] * idle
    area += (jnp.arange(len(busy))[:, None] * busy).sum() + gathered.sum()
    area += (jnp.arange(spent.shape[1]) * matmul(spent[-1].sum(axis=-1), above)).sum()
    lost = jnp.zeros(())
    if server.room is not None:
        lost = _refused(server, busy, server.room) + _refused(server, idle, server.room + size)
    taken = jnp.where(present[:length] >= least, batch[:length] + 1, 0)
    queued = taken[:, None] * waiting.reshape(-1, phases)
    # The rate of arrivals large enough to start the idle server, by the number gathered.
    lacking, at_least = least - jnp.arange(least), tail_sums(server.matrices.sum(axis=2))
    woken = at_least.at[lacking].get(mode="fill", fill_value=0)
    delayed = queued.sum() + size * above.sum() + (gathered * woken).sum()
    time = idle.sum() + matmul(by_size, server.batch_time)
    flows = Flows(starts / time, idle / time, None if upper is None else upper / time, ratio)
    means = Means(by_size / time, area / time, lost / time, delayed / time, complete, accurate)
    return flows, means


def _idle_period(server: Server, reach: int) -> tuple[Array, Array]:
    """An idle period from each number under `min_batch`: its time at each, and how it ends."""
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
    accurate = converged & ~is_ill_conditioned(2 * qbd.condition_number(above, ratio, total))
    above = above.reshape(length, phases)
    behind = (left[:, None] * above).sum() + length * blocks_higher
    accurate &= ~is_ill_conditioned(4 * behind / (1 + above.sum()))
    return first, second, ratio, above.sum(axis=0), behind * server.batch_time[-1], accurate


def _refused(server: Server, time: Levels, capacity: Array) -> Array:
    """The customers who find no place, in this `time` at each number present."""
    present = jnp.minimum(jnp.arange(len(time)), capacity)[:, None]
    excess = jnp.maximum(present + jnp.arange(len(server.matrices)) - capacity, 0)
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
    return jnp.concatenate([flows.starts, earlier.reshape(-1, phases), rest.reshape(-1, phases)])


def length_pmf(server: Server, flows: Flows, size: int, *, waiting: bool) -> Array:
    """The shares of time with 0 to `size - 1` customers `waiting`, or else present."""
    largest, spent = len(server.batch_time), server.time_at_counts().sum(axis=-1)
    starts = all_starts(flows, size + largest)[: size + largest]
    present = jnp.arange(len(starts))
    batch = jnp.clip(present, 1, largest)
    time = (starts[:, None] * spent[batch - 1]).sum(axis=-1)
    queue = jnp.maximum(present - largest, 0)[:, None] + jnp.arange(time.shape[1])
    queue = queue if server.room is None else jnp.minimum(queue, server.room)
    pmf = jnp.zeros(size).at[queue if waiting else queue + batch[:, None]].add(time, mode="drop")
    return pmf.at[jnp.arange(server.min_batch)].add(flows.idle.sum(axis=1), mode="drop")


DOUBLINGS = 12
GROUPS = 2**DOUBLINGS
"""The longest wait that is followed, in full batches."""

BySize = Float[Array, " sizes+1"]


class LateCustomers:
    """The rates of customers who wait longer than a time `t`, by the size of their batch.

    The customers of a batch who have waited over `t` are those who were present `t` before it
    started. At that moment they stood in one group of the queue, behind some full groups and the
    rest of the batch in service. So their rate follows from the queue at that point of a batch, and
    the batch's size from the arrivals since. A response over `t` is a wait over `t` less the time
    of that size.

    A group that is too small at its turn starts at a later arrival. Its rate is an integral over
    the point of the batch, by Gauss-Legendre quadrature; all else is a finite sum.
    """

    def __init__(self, server: Server, flows: Flows) -> None:
        self.server, self.idle = server, flows.idle
        self.size, self.period = len(server.batch_time), server.batch_time[-1]
        starts = all_starts(flows, (GROUPS + 2) * self.size)
        self.partial, full = starts[1 : self.size], starts[self.size :]
        spare = 0 if server.room is None else server.powers.shape[1] * self.size
        full = jnp.pad(full, ((0, -len(full) % self.size + spare), (0, 0)))
        # By the number left behind: the starts of full batches, their tails, and their sums over
        # the numbers that differ by whole groups.
        self.full, self.full_tails = full, tail_sums(full)
        self.full_sums = self._over_groups(full)
        growth = self._growth(self.period)
        self.powers = lax.scan(lambda m, _: (matmul(m, m), m), growth, length=DOUBLINGS)[1]

    def tail(self, time: Array, by_size: Array, *, response: bool) -> tuple[Array, Array]:
        """The share whose wait or response is over `time`, and its error.

        `by_size` is the rate of batches of each size from 1.
        """
        server, least = self.server, self.server.min_batch
        customers = by_size * jnp.arange(1, self.size + 1)
        ways = [(self._in_turn, self.size)]
        if least > 1:
            ways.append((self._after_idling, min(self.size, least + len(server.matrices) - 2)))
        waits = time * (1 + 4 * epsilon()) - server.batch_time * response
        late = jnp.where(waits < 0, customers, 0.0).sum()
        for way, largest in ways:
            if response:
                sizes = jnp.arange(least, largest + 1)
                rates = lax.map(lambda s, way=way: way(jnp.maximum(waits[s - 1], 0.0))[s], sizes)
                late += jnp.where(waits[sizes - 1] < 0, 0.0, rates).sum()
            else:
                late += way(waits[0])[least:].sum()
        share, covered = late / customers.sum(), server.batch_time.max() <= 2 * self.period
        error = jnp.where(time < (GROUPS - 1) * self.period, 0.0, share)
        return share, jnp.where(covered, error, jnp.inf)

    def _groups_in(self, time: Array) -> Array:
        return jnp.minimum(jnp.floor(lax.stop_gradient(time / self.period)), GROUPS - 1).astype(int)

    def _in_turn(self, wait: Array) -> BySize:
        """The rate of late customers whose batch starts as the one before it ends."""

        def behind(groups: Array) -> BySize:
            rest = jnp.clip(wait - groups * self.period, 0.0, None)
            rest = jnp.where(wait < (GROUPS - 1) * self.period, rest, 0.0)
            grown = self._after(self._group_at_end(rest, jnp.maximum(groups, 0)), groups)
            return jnp.where(groups >= 0, grown.sum(axis=1), 0.0)

        # A smaller batch may outlast a full one.
        return lax.map(behind, self._groups_in(wait) - jnp.arange(2)).sum(axis=0)

    def _after_idling(self, wait: Array) -> BySize:
        """The rate of late customers whose batch an arrival completes while the server is idle."""
        server, within = self.server, wait - self._groups_in(wait) * self.period
        longest = server.batch_time.max()
        top = GROUPS if server.room is None else server.room // self.size
        evenly = jnp.linspace(0, 1, 13) * longest
        edges = jnp.r_[evenly, server.batch_time, within, within + self.period]
        rests, widths = panel_rule(jnp.sort(jnp.minimum(edges, longest)), 8)

        def at(rest: Array) -> tuple[Levels, Levels]:
            """The groups that lose no arrivals, as they stand; and the room's last one, later."""
            reached = jnp.where(wait > rest, self._groups_in(wait - rest), -1)
            lower = self._queue(rest, jnp.minimum(reached, top - 1), summed=True)
            if server.room is None:
                return lower, jnp.zeros_like(lower)
            last = self._group_at_end(rest, jnp.asarray(top))
            last = self._during(last, jnp.maximum(wait - rest, 0.0))
            return lower, jnp.where(reached >= top, last, 0.0)

        lower, last = ((widths[:, None, None] * x).sum(axis=0) for x in lax.map(at, rests))
        present = lower.at[-1].set(0.0).at[: server.min_batch].add(self.idle)
        ready = self._during(present * jnp.arange(self.size + 1)[:, None], wait) + last
        least, sizes = server.min_batch, self.size + 1
        arrival = transitions(server.matrices, jnp.arange(least), sizes, self.size)
        return matmul(ready[:least].ravel(), arrival).reshape(sizes, -1).sum(axis=1)

    def _group_at_end(self, rest: Array, group: Array) -> Levels:
        """A group's members when `rest` of a batch is left, by the group's size at its end."""
        room = self.server.room
        places = self.size if room is None else jnp.clip(room - group * self.size, -1, self.size)
        members = self._queue(rest, group, places=places) * jnp.arange(self.size + 1)[:, None]
        return matmul(members.ravel(), self._growth(rest, places)).reshape(members.shape)

    def _queue(
        self, rest: Array, group: Array, *, places: Array | int = 0, summed: bool = False
    ) -> Levels:
        """The rate of having `rest` of a batch left, by the members of a group of the queue.

        The entry at `places` is for that many or more. `summed` adds all the groups before it.
        """
        server, members = self.server, jnp.arange(self.size + 1)
        elapsed = server.batch_time - rest
        probs = jnp.where(elapsed[:, None] > 0, server.step_probs(jnp.maximum(elapsed, 0.0)), 0.0)
        counts, number = server.mix(probs[-1]), group * self.size + members
        weights = (probs[:-1, :, None] * self.partial[:, None]).sum(axis=0)
        partial = matmul(weights.ravel(), server.powers.swapaxes(1, 2).reshape(weights.size, -1))
        partial = partial.reshape(len(counts), -1)

        def joined(full: Array, partial: Array, below_zero: Array | float = 0.0) -> Levels:
            left = number[:, None] - jnp.arange(len(counts))
            found = full[jnp.clip(left, 0, len(full) - 1)]
            found = jnp.where((left < 0)[..., None], below_zero, found)
            found = matmul(found.reshape(len(number), -1), counts.reshape(-1, counts.shape[-1]))
            return found + partial.at[number].get(
                mode="fill", fill_value=0.0, wrap_negative_indices=False
            )

        if summed:
            spare = -len(partial) % self.size + self.size
            sums = self._over_groups(jnp.pad(partial, ((0, spare), (0, 0))))
            last = len(sums) // self.size - 1
            folded = sums[jnp.clip(group, 0, last) * self.size + members % self.size]
            return jnp.where(group >= 0, joined(self.full_sums, 0 * partial) + folded, 0.0)
        more = joined(self.full_tails, tail_sums(partial), self.full_tails[0])
        exactly = jnp.where(members[:, None] < places, joined(self.full, partial), 0.0)
        return jnp.where(members[:, None] == places, more, exactly)

    def _over_groups(self, values: Levels) -> Levels:
        groups = values.reshape(-1, self.size, values.shape[1])
        return jnp.cumsum(groups, axis=0).reshape(values.shape)

    def _growth(self, time: Array, places: Array | int | None = None) -> Array:
        """The matrix by which a group grows in a time of at most the longest batch."""
        counts = self.server.mix(self.server.step_probs(time))
        top = self.size if places is None else places
        return transitions(counts, jnp.arange(self.size + 1), self.size + 1, top)

    def _after(self, group: Levels, batches: Array) -> Levels:
        """A group after so many full batches."""

        def apply(flat: Array, item: tuple[Array, Array]) -> tuple[Array, None]:
            return jnp.where((batches >> item[0]) & 1, matmul(flat, item[1]), flat), None

        flat, _ = lax.scan(apply, group.ravel(), (jnp.arange(DOUBLINGS), self.powers))
        return flat.reshape(group.shape)

    def _during(self, group: Levels, time: Array) -> Levels:
        batches = self._groups_in(time)
        rest = jnp.clip(time - batches * self.period, 0.0, 2 * self.period)
        return self._after(matmul(group.ravel(), self._growth(rest)).reshape(group.shape), batches)
