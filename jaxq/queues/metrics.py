"""The metrics that every queue has."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxq.core.arrays import is_traced
from jaxq.core.fields import Real
from jaxq.core.solution import AsArray, Solution, metric, metric_method
from jaxq.core.status import Status
from jaxq.numerics.quantiles import TimeLaw, find_quantile
from jaxq.runtime.devices import advice_here

F = TypeVar("F", bound=Callable[..., Array])

_INACCURATE = (
    "this law cannot be found to three digits here. The time is at a jump or a sharp bend of it, "
    "the tail is below rounding, or in a finite room the arrival process has over a thousand "
    "events in one duration. Try a nearby value, 64-bit floats or a phase-type law."
)


def raises_on_nan(reason: str) -> Callable[[F], F]:
    """Turn the NaN of a metric method into an error, where one solved point is concrete."""

    def decorate(method: F) -> F:
        @functools.wraps(method)
        def checked(self: Solution, *args: Any, **kwargs: Any) -> Array:
            result = method(self, *args, **kwargs)
            single = not is_traced((result, self.status)) and self.status.ndim == 0
            if single and int(self.status) == Status.OK and np.isnan(result).any():
                raise ValueError(f"{method.__name__}: {advice_here(reason)}")
            return result

        return cast(F, checked)

    return decorate


class QueueSolution(Solution):
    """The long-run metrics of a queue: the base of each queue's solution.

    A subclass writes `_wait_law` and `_response_law`; the distributions and quantiles follow.

    Attributes:
        mean_number: Customers in the system, averaged over time.
        mean_queue: Customers waiting, averaged over time.
        mean_wait: The time that an admitted customer waits.
        mean_response: The time that an admitted customer spends in the system.
        utilization: The share of the servers' time that is spent serving.
        loss: The share of arrivals who are refused.
        throughput: Completed services per unit of time.
        wait_probability: The share of admitted customers who have to wait.

    Examples:
        >>> import jaxq
        >>> solution = jaxq.MultiServerQueue(0.5, 1.0, servers=1).solve()
        >>> print(f"{solution.mean_wait:.2f} {solution.wait_cdf(0):.2f}")
        1.00 0.50
    """

    mean_number: Float[Array, "*classes"] = metric("customers")
    mean_queue: Float[Array, "*classes"] = metric("customers")
    mean_wait: Float[Array, "*classes"] = metric("time")
    mean_response: Float[Array, "*classes"] = metric("time")
    utilization: Float[Array, "*classes"] = metric("fraction")
    loss: Float[Array, "*classes"] = metric("probability")
    throughput: Float[Array, "*classes"] = metric("per time")
    wait_probability: Float[Array, "*classes"] = metric("probability")

    @raises_on_nan(_INACCURATE)
    @metric_method("probability", argument=Real())
    def wait_cdf(self, t: AsArray) -> Float[Array, "..."]:
        """The share of served customers who wait at most the time `t` for their service."""
        return self._cdf(self._wait_law(), t)

    @raises_on_nan(_INACCURATE)
    @metric_method("time", argument=Real(high=1.0))
    def wait_quantile(self, q: AsArray) -> Float[Array, "..."]:
        """The shortest time that a share `q` of served customers wait at most."""
        return self._quantile(self._wait_law(), lax.stop_gradient(self)._wait_law(), q)

    @raises_on_nan(_INACCURATE)
    @metric_method("probability", argument=Real())
    def response_cdf(self, t: AsArray) -> Float[Array, "..."]:
        """The share of served customers whose wait and service together take at most `t`."""
        return self._cdf(self._response_law(), t)

    @raises_on_nan(_INACCURATE)
    @metric_method("time", argument=Real(high=1.0))
    def response_quantile(self, q: AsArray) -> Float[Array, "..."]:
        """The shortest time within which a share `q` of served customers wait and are served."""
        return self._quantile(self._response_law(), lax.stop_gradient(self)._response_law(), q)

    def _response_law(self) -> TimeLaw:
        """Override with the law of the wait plus the service."""
        raise NotImplementedError

    def _wait_law(self) -> TimeLaw:
        """Override with the law of the wait. It must be finite even if the queue is unstable."""
        raise NotImplementedError

    def _never_served(self) -> Array:
        """Whether waits are infinite. Override if that differs by class, or has other causes."""
        return self.status == Status.UNSTABLE

    def _cdf(self, law: TimeLaw, t: Array) -> Array:
        within, _, error = law.split(_by_class(t, law))
        within = jnp.where(error < jnp.inf, at_most_one(within), jnp.nan)
        return jnp.where(self._never_served(), 0.0, within)

    def _quantile(self, law: TimeLaw, fixed: TimeLaw, q: Array) -> Array:
        q = _by_class(q, law)
        time = find_quantile(law, fixed, q, 1 - q)
        return jnp.where(self._never_served(), jnp.where(q > 0, jnp.inf, 0.0), time)


def _by_class(values: Array, law: TimeLaw) -> Array:
    classes = jnp.shape(law.scale)
    return jnp.broadcast_to(
        values.reshape(values.shape + (1,) * len(classes)), values.shape + classes
    )


def at_most_one(share: Array) -> Array:
    """Trim rounding from a probability without touching its derivative."""
    return share - lax.stop_gradient(jnp.maximum(share - 1, 0))
