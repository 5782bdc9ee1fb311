"""What solving a single-server queue returns."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxq.core.arrays import is_traced
from jaxq.core.fields import Real
from jaxq.core.solution import AsArray, Solution, metric, metric_method, state
from jaxq.core.status import Status
from jaxq.models.single_server.levels import Levels, in_system, queue_levels
from jaxq.models.single_server.limits import check_levels
from jaxq.models.single_server.strides import MAX_ENTRIES, MAX_LEVELS
from jaxq.models.single_server.system import Flows, System
from jaxq.models.single_server.ticks import MAX_TICKS
from jaxq.models.single_server.wait_tail import Tail, wait_tail
from jaxq.models.single_server.waiting import cdf, each, quantile
from jaxq.processes.distribution import nonzero

F = TypeVar("F", bound=Callable[..., Array])

_TOO_MANY_TICKS = (
    f"counting the arrivals in one service or vacation took over {MAX_TICKS:,} steps: the rates of "
    "the arrival process are too fast for the longest durations. Doubling strides take over only "
    f"up to {MAX_LEVELS:,} levels and {MAX_ENTRIES:,} levels x phases^2. A phase-type law "
    "(jaxq.fit_durations) has no such limit."
)
_WAIT_IN_DOUBT = (
    "the law of the wait cannot be found to three digits here. The time is at a jump or a sharp "
    "bend of it, the tail is below rounding, or in a finite room the arrival process has over a "
    "thousand events in one duration. Try a nearby value, 64-bit floats or a phase-type law."
)


def _refusing(reason: str) -> Callable[[F], F]:
    """Turn the NaN of a metric method into an error, where one solved point is concrete."""

    def decorate(method: F) -> F:
        @functools.wraps(method)
        def checked(self: Solution, *args: Any, **kwargs: Any) -> Array:
            result = method(self, *args, **kwargs)
            single = not is_traced((result, self.status)) and self.status.ndim == 0
            if single and int(self.status) == Status.OK and np.isnan(result).any():
                raise ValueError(f"{method.__name__}: {reason}")
            return result

        return cast(F, checked)

    return decorate


class SingleServerSolution(Solution):
    """The long-run behaviour of the queue. Waits are those of admitted customers, in order."""

    mean_number: Float[Array, ""] = metric("customers")
    mean_queue: Float[Array, ""] = metric("customers")
    mean_wait: Float[Array, ""] = metric("time")
    mean_response: Float[Array, ""] = metric("time")
    utilization: Float[Array, ""] = metric("fraction")
    loss: Float[Array, ""] = metric("probability")
    throughput: Float[Array, ""] = metric("per time")
    _system: System = state()
    _flows: Flows = state()
    _passage: Float[Array, "phases phases"] | None = state()
    _deserted: Bool[Array, ""] = state()

    @_refusing(_TOO_MANY_TICKS)
    @metric_method("probability")
    def number_pmf(self, size: int) -> Float[Array, " size"]:
        """The shares of time with 0 to `size - 1` customers in the system."""
        return self._over_time(in_system(self._levels(size)))

    @_refusing(_TOO_MANY_TICKS)
    @metric_method("probability")
    def queue_pmf(self, size: int) -> Float[Array, " size"]:
        """The shares of time with 0 to `size - 1` customers waiting."""
        levels = self._levels(size)
        return self._over_time(levels.busy + levels.idle)

    @_refusing(_TOO_MANY_TICKS)
    @metric_method("probability")
    def departure_pmf(self, size: int) -> Float[Array, " size"]:
        """The probabilities that a departing customer leaves 0 to `size - 1` behind."""
        return self._if_stable(self._levels(size).departures / self._flows.served, 0.0)

    @_refusing(_WAIT_IN_DOUBT)
    @metric_method("probability", argument=Real())
    def wait_cdf(self, t: AsArray) -> Float[Array, "*times"]:
        """The share of admitted customers who wait at most `t` for their service to start."""
        tail, scale = self._tail(), nonzero(self._system.service.mean + self._steady_wait)
        return self._if_stable(each(functools.partial(cdf, tail, scale), t), 0.0)

    @_refusing(_WAIT_IN_DOUBT)
    @metric_method("time", argument=Real(high=1.0))
    def wait_quantile(self, q: AsArray) -> Float[Array, "*levels"]:
        """The shortest time that a share `q` of admitted customers wait at most."""
        tails = self._tail(), lax.stop_gradient(self)._tail()
        time = each(functools.partial(quantile, *tails, self._steady_wait), q)
        time = jnp.where(q == 1, self._longest_wait(), time)
        return self._if_stable(time, jnp.where(q > 0, jnp.inf, 0.0))

    @property
    def _steady_wait(self) -> Float[Array, ""]:
        return self._if_stable(self.mean_wait, 0.0)

    def _tail(self) -> Tail:
        return wait_tail(self._system, self._flows, self._passage)

    def _longest_wait(self) -> Float[Array, ""]:
        system = self._system
        longest = jnp.asarray(jnp.inf)
        if system.room is not None:
            service = system.service.support()[1]
            first = jnp.maximum(service, system.vacation.support()[1] if system.vacation else 0.0)
            longest = first + (system.room - 1) * jnp.where(jnp.isinf(first), 0.0, service)
        return jnp.where(self.mean_wait > 0, longest, 0.0)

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
            return _TOO_MANY_TICKS
        if status == Status.NOT_CONVERGED:
            return (
                "the answer would have too few right digits. The load is within rounding of 1, the "
                "phases switch too slowly for this precision, or a law's density does not match "
                "its mean. Use 64-bit floats, or a finite waiting room."
            )
        return super()._advice(status)


def at_limit(reached: Bool[Array, ""], nearby: Array, limit: Array | float) -> Array:
    """Where the limit is `reached`: its value, with the derivatives from `nearby`."""
    return jnp.where(
        reached, lax.stop_gradient(limit) + (nearby - lax.stop_gradient(nearby)), nearby
    )
