"""The parameters of a pool, what each of its solvers finds, and the metrics that follow."""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxq.core.fields import Real
from jaxq.core.solution import AsArray, metric, metric_fields, metric_method, state
from jaxq.core.status import ADVICE, Status
from jaxq.numerics.quantiles import TimeLaw
from jaxq.numerics.tolerances import epsilon
from jaxq.processes import ArrivalProcess, Distribution
from jaxq.processes.distribution import nonzero
from jaxq.queues.metrics import QueueSolution, at_most_one

_ADVICE = {
    Status.NOT_CONVERGED: "the answer would have too few right digits: the load is all but full, "
    'or the rates differ too much in scale. Use 64-bit floats, or solve("simulation").',
    Status.TRUNCATED: "the queue of impatient customers reached the length at which it is cut. "
    "Raise the option max_queue of solve(), or give a waiting_room.",
    Status.UNRELIABLE: "this pool is outside the range in which the error of the approximation has "
    'been measured and is under 25%. Use solve("simulation").',
}


class Pool(NamedTuple):
    """The fields of `Queue`, which shape the arrays, and the true counts if those are padded."""

    arrivals: ArrivalProcess
    service: Distribution
    servers: int
    waiting_room: int | None
    patience: Distribution | None
    slowdown: Array | None
    true_servers: Any
    true_room: Any

    @property
    def sharing(self) -> int:
        """The most customers whom one server holds."""
        return 1 if self.slowdown is None else len(self.slowdown)

    @property
    def capacity(self) -> Any:
        """The work that the pool does in a unit of time when it is full."""
        slowest = 1 if self.slowdown is None else self.slowdown[-1]
        return self.true_servers * self.sharing / slowest

    @property
    def is_unbounded(self) -> bool:
        """Whether nobody is ever refused or leaves, so that the queue can grow for ever."""
        return self.waiting_room is None and self.patience is None

    def is_overloaded(self) -> Array:
        load = self.arrivals.customer_rate * self.service.mean
        return self.is_unbounded & (load >= self.capacity * (1 - 2 * epsilon()))


class Shares(NamedTuple):
    """The fate of an arrival. Each share is found directly, never as one minus the others.

    Attributes:
        direct: The share who start at once.
        delayed: The share who join the queue.
        refused: The share who find the room full.
        abandoned: The share who leave the queue unserved.
        served: The share who are served.
        waiting: The mean time in the queue, counting 0 for the refused.
        serving: The mean time in service, counting 0 for the unserved.
    """

    direct: Array
    delayed: Array
    refused: Array
    abandoned: Array
    served: Array
    waiting: Array
    serving: Array


class Laws(Protocol):
    """A pytree that gives the laws of the served customers' times when they are asked for."""

    def _wait_law(self) -> TimeLaw: ...
    def _response_law(self) -> TimeLaw: ...


class PoolSolution(QueueSolution):
    """What `Queue.solve` returns: the metrics of `QueueSolution`, and two more.

    Means are of admitted customers, including those who later abandon. Distributions of times are
    of those who are served.

    Attributes:
        abandonment: The share of all arrivals who leave the queue unserved.

    Examples:
        >>> import jaxq
        >>> solution = jaxq.Queue(jaxq.Poisson(1.0), jaxq.Exponential(1.0), servers=2).solve()
        >>> print(f"{solution.wait_probability:.4f} {solution.service_level(0):.4f}")
        0.3333 0.6667
    """

    abandonment: Float[Array, ""] = metric("probability")
    _served: Float[Array, ""] = state()
    _laws: Laws = state()

    @metric_method("probability", argument=Real())
    def service_level(self, t: AsArray) -> Float[Array, "*times"]:
        """The share of all arrivals whose service starts within `t`."""
        return self._cdf(self._wait_law(), t) * self._served

    def _wait_law(self) -> TimeLaw:
        return self._laws._wait_law()

    def _response_law(self) -> TimeLaw:
        return self._laws._response_law()

    def _advice(self, status: Status) -> str:
        if isinstance(self._laws, QueueSolution):
            return self._laws._advice(status)
        return _ADVICE.get(status, ADVICE[status])


def from_shares(pool: Pool, shares: Shares, laws: Laws, status: Any) -> PoolSolution:
    """The metrics, by Little's law. For an overloaded pool, pass the shares of any stable one."""
    rate, unstable = pool.arrivals.customer_rate, pool.is_overloaded()
    admitted, places = shares.direct + shares.delayed, pool.true_servers * pool.sharing
    present = shares.waiting + shares.serving
    return PoolSolution(
        status=jnp.where(unstable, Status.UNSTABLE, status),
        mean_number=jnp.where(unstable, jnp.inf, rate * present),
        mean_queue=jnp.where(unstable, jnp.inf, rate * shares.waiting),
        mean_wait=jnp.where(unstable, jnp.inf, shares.waiting / admitted),
        mean_response=jnp.where(unstable, jnp.inf, present / admitted),
        utilization=jnp.where(unstable, 1.0, at_most_one(rate * shares.serving / places)),
        loss=shares.refused,
        throughput=jnp.where(
            unstable, pool.capacity / nonzero(pool.service.mean), rate * shares.served
        ),
        wait_probability=jnp.where(unstable, 1.0, shares.delayed / admitted),
        abandonment=shares.abandoned,
        _served=at_most_one(shares.served),
        _laws=laws,
    )


def from_queue(pool: Pool, solution: QueueSolution) -> PoolSolution:
    """The solution of a pool that is a `SingleServerQueue` or a `MultiServerQueue`."""
    metrics: Any = {"abandonment": jnp.zeros(())} | metric_fields(solution)
    rate = pool.arrivals.customer_rate
    served = jnp.where(rate > 0, solution.throughput / nonzero(rate), 1 - solution.loss)
    served = jnp.where(served > 0.5, 1 - solution.loss - metrics["abandonment"], served)
    return PoolSolution(**metrics, status=solution.status, _served=served, _laws=solution)
