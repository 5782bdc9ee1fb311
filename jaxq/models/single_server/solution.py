"""What solving a single-server queue returns."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxq.core.fields import Real
from jaxq.core.solution import Solution, metric, metric_method
from jaxq.core.status import Status
from jaxq.models.single_server.counting import MAX_TICKS
from jaxq.models.single_server.levels import Levels, in_system, queue_levels
from jaxq.models.single_server.limits import check_levels
from jaxq.models.single_server.system import Flows, System


class SingleServerSolution(Solution):
    """The long-run behaviour of the queue. Waits are those of admitted customers, in order."""

    mean_number: Float[Array, ""] = metric("customers")
    mean_queue: Float[Array, ""] = metric("customers")
    mean_wait: Float[Array, ""] = metric("time")
    mean_response: Float[Array, ""] = metric("time")
    utilization: Float[Array, ""] = metric("fraction")
    loss: Float[Array, ""] = metric("probability")
    throughput: Float[Array, ""] = metric("per time")
    _system: System
    _flows: Flows
    _passage: Float[Array, "phases phases"] | None
    _deserted: Bool[Array, ""]

    @metric_method("probability")
    def number_pmf(self, size: int) -> Float[Array, " size"]:
        """The shares of time with 0 to `size - 1` customers in the system."""
        return self._over_time(in_system(self._levels(size)))

    @metric_method("probability")
    def queue_pmf(self, size: int) -> Float[Array, " size"]:
        """The shares of time with 0 to `size - 1` customers waiting."""
        levels = self._levels(size)
        return self._over_time(levels.busy + levels.idle)

    @metric_method("probability")
    def departure_pmf(self, size: int) -> Float[Array, " size"]:
        """The probabilities that a departing customer leaves 0 to `size - 1` behind."""
        return self._if_stable(self._levels(size).departures / self._flows.served, 0.0)

    def _levels(self, size: int) -> Levels:
        check_levels(self._system, size)
        return queue_levels(self._system, self._flows, self._passage, size)

    def _over_time(self, pmf: Array) -> Array:
        empty = jnp.arange(len(pmf)) == 0
        return self._if_stable(at_limit(self._deserted, pmf, empty.astype(float)), 0.0)

    def _if_stable(self, value: Array, otherwise: Array | float) -> Array:
        return jnp.where(self.status == Status.UNSTABLE, otherwise, value)

    def _advice(self, status: Status) -> str:
        if status == Status.TRUNCATED:
            return (
                f"counting the arrivals in one service or vacation took over {MAX_TICKS:,} steps: "
                "the arrival rates are too fast for its longest durations. Use a phase-type law "
                "(jaxq.fit_durations), which has no such limit, or an unbounded waiting room."
            )
        if status == Status.NOT_CONVERGED:
            return (
                "the answer would have too few right digits. The load is within rounding of 1, the "
                "phases switch too slowly for this precision, or a law's density does not integrate "
                "to 1 and to its mean. Use 64-bit floats, or a finite waiting room."
            )
        return super()._advice(status)


def at_limit(reached: Bool[Array, ""], nearby: Array, limit: Array | float) -> Array:
    """Where the limit is `reached`: its value, with the derivatives from `nearby`."""
    return jnp.where(
        reached, lax.stop_gradient(limit) + (nearby - lax.stop_gradient(nearby)), nearby
    )
