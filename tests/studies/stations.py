"""Closed-form models that the studies have never heard of. They compile in no time."""

from typing import ClassVar

import jax
import jax.numpy as jnp

import jaxq
from jaxq import Status


class StationsSolution(jaxq.Solution):
    mean_number: jax.Array = jaxq.metric("customers")
    mean_wait: jax.Array = jaxq.metric("time")
    utilization: jax.Array = jaxq.metric("fraction")


class Stations(jaxq.Model):
    """Separate M/M/1 queues, each `units` times as fast as its `rate`."""

    flow: jax.Array = jaxq.real("stations")
    rate: jax.Array = jaxq.real("stations", broadcast=True, strict=True)
    units: jax.Array = jaxq.real("stations", broadcast=True, whole=True, default=1.0)

    methods: ClassVar = ("exact", "flaky")

    def _solve_exact(self):
        speed = self.rate * self.units
        stable = self.flow < speed
        load = jnp.where(stable, self.flow / jnp.where(stable, speed, 1.0), 0.5)
        number = jnp.where(stable, load / (1 - load), jnp.inf)
        return StationsSolution(
            mean_number=number,
            mean_wait=number / speed,
            utilization=jnp.where(stable, load, 1.0),
            status=jnp.where(stable.all(), Status.OK, Status.UNSTABLE),
        )

    def _solve_flaky(self, *, low=0.0, high=1.0):
        """Fails where the first utilisation is between `low` and `high`."""
        exact = self._solve_exact()
        fails = (exact.utilization[0] > low) & (exact.utilization[0] < high)
        status = jnp.where(fails, Status.NOT_CONVERGED, exact.status)
        return StationsSolution(
            exact.mean_number, exact.mean_wait, exact.utilization, status=status
        )


class BufferSolution(jaxq.Solution):
    loss: jax.Array = jaxq.metric("probability")
    mean_number: jax.Array = jaxq.metric("customers")
    law: jax.Array = jaxq.metric("probability", sized=True)


class Buffer(jaxq.Model):
    """M/M/1 with `room` places to wait. Its solve is truncated from `cutoff` places up."""

    load: jax.Array = jaxq.real(strict=True)
    room: int = jaxq.count(high=20_000)

    paddable: ClassVar = ("room",)

    def _solve_exact(self, sizes, *, cutoff=10**6):
        states = jnp.arange(self.room + 2)
        full = sizes["room"] + 1
        law = jax.nn.softmax(jnp.where(states <= full, states * jnp.log(self.load), -jnp.inf))
        status = jnp.where(sizes["room"] >= cutoff, Status.TRUNCATED, Status.OK)
        return BufferSolution(law[full], states @ law, law, status=status)


def buffer_loss(load, room):
    weights = [load**n for n in range(room + 2)]
    return weights[-1] / sum(weights)
