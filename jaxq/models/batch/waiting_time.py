"""The laws of wait and response in the bulk-service queue, in the time domain.

The customers of a batch who have waited over `t` are those who were present `t` before it started.
At that moment they stood in one group of the queue, behind some full groups and the rest of the
batch in service. So their rate follows from the queue at that point of a batch, and the batch's
size from the arrivals since. A response over `t` is a wait over `t` less the time of that size.

A group that is too small at its turn starts at a later arrival. Its rate is an integral over the
point of the batch, by Gauss-Legendre quadrature; all else is a finite sum.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxq.models.batch.chain import Flows, Levels, Server, all_starts, transitions
from jaxq.numerics.quadrature import panel_rule
from jaxq.numerics.series import tail_sums
from jaxq.numerics.small import matmul
from jaxq.numerics.tolerances import epsilon

DOUBLINGS = 12
GROUPS = 2**DOUBLINGS
"""The longest wait that is followed, in full batches."""

BySize = Float[Array, " sizes+1"]


class LateCustomers:
    """The rates of customers who wait longer than a time, by the size of their batch."""

    def __init__(self, server: Server, flows: Flows) -> None:
        self.server, self.idle = server, flows.idle
        self.size, self.period = len(server.batch_time), server.batch_time[-1]
        starts = all_starts(flows, (GROUPS + 2) * self.size)
        self.partial, full = starts[1 : self.size], starts[self.size :]
        full = jnp.pad(
            full,
            (
                (
                    0,
                    -len(full) % self.size
                    + server.powers.shape[1] * self.size * (server.room is not None),
                ),
                (0, 0),
            ),
        )
        # By the number left behind: the starts of full batches, their tails, and their sums over
        # the numbers that differ by whole groups.
        self.full, self.full_tails = full, tail_sums(full)
        self.full_sums = self._over_groups(full)
        squared = lax.scan(
            lambda m, _: (matmul(m, m), m), self._growth(self.period), length=DOUBLINGS
        )
        self.powers = squared[1]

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
        return share, jnp.where(
            covered, jnp.where(time < (GROUPS - 1) * self.period, 0.0, share), jnp.inf
        )

    def _groups_in(self, time: Array) -> Array:
        return jnp.minimum(jnp.floor(lax.stop_gradient(time / self.period)), GROUPS - 1).astype(int)

    def _in_turn(self, wait: Array) -> BySize:
        """Those whose batch starts as the one before it ends."""

        def behind(groups: Array) -> BySize:
            rest = jnp.clip(wait - groups * self.period, 0.0, None)
            rest = jnp.where(wait < (GROUPS - 1) * self.period, rest, 0.0)
            grown = self._after(self._group_at_end(rest, jnp.maximum(groups, 0)), groups)
            return jnp.where(groups >= 0, grown.sum(axis=1), 0.0)

        # A smaller batch may outlast a full one.
        return lax.map(behind, self._groups_in(wait) - jnp.arange(2)).sum(axis=0)

    def _after_idling(self, wait: Array) -> BySize:
        """Those whose batch an arrival completes, while the server is idle."""
        server, within = self.server, wait - self._groups_in(wait) * self.period
        longest, top = (
            server.batch_time.max(),
            GROUPS if server.room is None else server.room // self.size,
        )
        edges = jnp.r_[
            jnp.linspace(0, 1, 13) * longest, server.batch_time, within, within + self.period
        ]
        rests, widths = panel_rule(jnp.sort(jnp.minimum(edges, longest)), 8)

        def at(rest: Array) -> tuple[Levels, Levels]:
            """The groups that lose no arrivals, as they stand; and the room's last one, later."""
            reached = jnp.where(wait > rest, self._groups_in(wait - rest), -1)
            lower = self._queue(rest, jnp.minimum(reached, top - 1), summed=True)
            if server.room is None:
                return lower, jnp.zeros_like(lower)
            last = self._during(
                self._group_at_end(rest, jnp.asarray(top)), jnp.maximum(wait - rest, 0.0)
            )
            return lower, jnp.where(reached >= top, last, 0.0)

        lower, last = ((widths[:, None, None] * x).sum(axis=0) for x in lax.map(at, rests))
        present = lower.at[-1].set(0.0).at[: server.min_batch].add(self.idle)
        ready = self._during(present * jnp.arange(self.size + 1)[:, None], wait) + last
        arrival = transitions(
            server.matrices, jnp.arange(server.min_batch), self.size + 1, self.size
        )
        return (
            matmul(ready[: server.min_batch].ravel(), arrival)
            .reshape(self.size + 1, -1)
            .sum(axis=1)
        )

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
            found = jnp.where(
                (left < 0)[..., None], below_zero, full[jnp.clip(left, 0, len(full) - 1)]
            )
            found = matmul(found.reshape(len(number), -1), counts.reshape(-1, counts.shape[-1]))
            return found + partial.at[number].get(
                mode="fill", fill_value=0.0, wrap_negative_indices=False
            )

        if summed:
            sums = self._over_groups(
                jnp.pad(partial, ((0, -len(partial) % self.size + self.size), (0, 0)))
            )
            last = len(sums) // self.size - 1
            folded = sums[jnp.clip(group, 0, last) * self.size + members % self.size]
            return jnp.where(group >= 0, joined(self.full_sums, 0 * partial) + folded, 0.0)
        more = joined(self.full_tails, tail_sums(partial), self.full_tails[0])
        exactly = jnp.where(members[:, None] < places, joined(self.full, partial), 0.0)
        return jnp.where(members[:, None] == places, more, exactly)

    def _over_groups(self, values: Levels) -> Levels:
        return jnp.cumsum(values.reshape(-1, self.size, values.shape[1]), axis=0).reshape(
            values.shape
        )

    def _growth(self, time: Array, places: Array | int | None = None) -> Array:
        """The matrix by which a group grows in a time of at most the longest batch."""
        counts = self.server.mix(self.server.step_probs(time))
        top = self.size if places is None else places
        return transitions(counts, jnp.arange(self.size + 1), self.size + 1, top)

    def _after(self, group: Levels, batches: Array) -> Levels:
        """A group after so many full batches."""

        def apply(flat: Array, item: tuple[Array, Array]) -> tuple[Array, None]:
            return jnp.where((batches >> item[0]) & 1, matmul(flat, item[1]), flat), None

        return lax.scan(apply, group.ravel(), (jnp.arange(DOUBLINGS), self.powers))[0].reshape(
            group.shape
        )

    def _during(self, group: Levels, time: Array) -> Levels:
        batches = self._groups_in(time)
        rest = jnp.clip(time - batches * self.period, 0.0, 2 * self.period)
        return self._after(matmul(group.ravel(), self._growth(rest)).reshape(group.shape), batches)
