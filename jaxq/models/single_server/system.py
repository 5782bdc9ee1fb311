"""The queue as its algorithms see it, and what they return."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxq.models.single_server.counting import count_arrivals, has_stages
from jaxq.models.single_server.tally import Counts, Matrices
from jaxq.numerics.series import folded_tails, tail_sums
from jaxq.processes import Distribution


class System(eqx.Module):
    """`places` shapes the arrays, and `room`, which may be traced and smaller, masks them."""

    matrices: Matrices
    service: Distribution
    vacation: Distribution | None
    room: Int[Array, ""] | None
    places: int | None = eqx.field(static=True)

    @property
    def phases(self) -> int:
        return self.matrices.shape[1]

    @property
    def stages(self) -> int:
        return stages_used(self.service, self.vacation, self.phases)

    @property
    def idle_room(self) -> Int[Array, ""]:
        """How many customers can enter an empty system. The server holds one unless it is away."""
        assert self.room is not None
        return self.room + (self.vacation is None)

    def larger_batches(self) -> Float[Array, "places phases"]:
        """The rate, in each phase, of batches that have a customer at place 0, 1, ..."""
        return tail_sums(self.matrices[1:].sum(axis=2))

    def residual_vacation(self) -> Float[Array, ""] | float:
        """The mean time to the end of a vacation from a random moment in it."""
        return 0.0 if self.vacation is None else self.vacation.mean * (1 + self.vacation.scv) / 2

    def idle_counts(self, top: int, fold: Array | None = None) -> Counts:
        """For each unit of time in which nobody is served: how spells end, and where time goes.

        A spell is one vacation. Without vacations it is an instant, and its ends are the matrices.
        """
        if self.vacation is not None:
            ends, time, complete = count_arrivals(self.vacation, self.matrices, top, fold)
            return Counts(ends / self.vacation.mean, time / self.vacation.mean, complete)
        batches = jnp.pad(
            self.matrices, ((0, max(top + 1 - len(self.matrices), 0)), (0, 0), (0, 0))
        )
        ends = jnp.concatenate([batches[:top], folded_tails(batches[top:], fold)[:1]])
        return Counts(ends, jnp.zeros_like(ends).at[0].set(jnp.eye(self.phases)), jnp.bool(True))


def stages_used(service: Distribution, vacation: Distribution | None, phases: int) -> int:
    """The most stages that linear algebra has to carry beside the phases."""
    laws = (law for law in (service, vacation) if law and has_stages(law, phases))
    return max((law._stage_count() for law in laws), default=1)


class Flows(NamedTuple):
    """What every distribution follows from. A spell is as in `System.idle_counts`."""

    idle: Float[Array, " phases"]
    """The share of time in which nobody is served, by the phase in which the spell began."""
    starts: Float[Array, "counts phases"]
    """The rate at which services start, by the number left waiting."""
    served: Float[Array, ""]
    """The rate of all of them."""


class Summary(NamedTuple):
    """The metrics from which the other means follow, and whether they can be trusted."""

    mean_wait: Float[Array, ""]
    throughput: Float[Array, ""]
    loss: Float[Array, ""]
    converged: Bool[Array, ""]
    complete: Bool[Array, ""]
