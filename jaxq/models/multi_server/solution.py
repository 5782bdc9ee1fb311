"""The metrics of a multi-server queue, and its laws of number and wait."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxq.core.arrays import is_traced
from jaxq.core.fields import Real
from jaxq.core.solution import AsArray, Solution, metric, metric_method, state
from jaxq.core.status import ADVICE, Status
from jaxq.models.multi_server.backlog import Backlog
from jaxq.numerics.erlang import lost_and_carried
from jaxq.numerics.fixed_point import implicit
from jaxq.numerics.poisson import poisson_term


def _needs_whole_servers(method: Callable[..., Array]) -> Callable[..., Array]:
    """Refuse one concrete fractional count by name, which compiled code cannot do."""

    @functools.wraps(method)
    def checked(self: "MultiServerSolution", *args: int, **kwargs: int) -> Array:
        servers = self._servers
        if not is_traced(servers) and servers.ndim == 0 and float(servers) % 1 > 0:
            raise ValueError(
                f"{method.__name__} needs a whole number of servers; got {float(servers):.12g}"
            )
        return method(self, *args, **kwargs)

    return checked


class MultiServerSolution(Solution):
    """Means are of admitted customers, including those who later abandon.

    `loss` and `abandonment` are shares of all arrivals, `wait_probability` is a share of the
    admitted, and `throughput` counts completed services.
    """

    mean_number: Float[Array, ""] = metric("customers")
    mean_queue: Float[Array, ""] = metric("customers")
    mean_wait: Float[Array, ""] = metric("time")
    mean_response: Float[Array, ""] = metric("time")
    utilization: Float[Array, ""] = metric("fraction")
    loss: Float[Array, ""] = metric("probability")
    throughput: Float[Array, ""] = metric("per time")
    wait_probability: Float[Array, ""] = metric("probability")
    abandonment: Float[Array, ""] = metric("probability")
    _servers: Float[Array, ""] = state()
    _load: Float[Array, ""] = state()
    _mean_service: Float[Array, ""] = state()
    _free: Float[Array, ""] = state()
    _busy: Float[Array, ""] = state()
    _backlog: Backlog = state()

    @metric_method("probability", argument=Real())
    def service_level(self, t: AsArray) -> Float[Array, "*times"]:
        """The share of all arrivals whose service starts within `t`."""
        return self._started_within(t)

    @metric_method("probability", argument=Real())
    def wait_cdf(self, t: AsArray) -> Float[Array, "*times"]:
        """The share of served customers who wait at most `t`, first come first served."""
        served = self._free + self._busy * self._backlog.served
        share = at_most_one(self._started_within(t) / jnp.where(served > 0, served, 1.0))
        return jnp.where(self.mean_wait == 0, share + (served == 0), share)

    @metric_method("time", argument=Real(high=1.0))
    def wait_quantile(self, q: AsArray) -> Float[Array, "*levels"]:
        """The shortest time that a share `q` of served customers wait at most."""
        delayed = self._busy * self._backlog.served
        served = self._free + delayed
        # The shares of the delayed who must start before and after: match the smaller.
        before, after = q * served - self._free, (1 - q) * served
        waits = jnp.where(q < 0.5, before > 0, after < delayed)
        solvable = waits & (q < 1) & (delayed > 0)
        scale = self._backlog.served / jnp.where(solvable, delayed, 1.0)
        half = self._backlog.served / 2
        before, after = (jnp.where(solvable, share * scale, half) for share in (before, after))
        time = self._mean_service * _invert(self._backlog, before, after)
        endless = (waits & (q == 1)) | (jnp.isinf(self.mean_wait) & (q > 0))
        endless |= (served == 0) & (self.mean_wait > 0) & (q > 0)
        return jnp.where(endless, jnp.inf, jnp.where(solvable, time, 0.0))

    @_needs_whole_servers
    @metric_method("probability")
    def number_pmf(self, size: int) -> Float[Array, " size"]:
        """The probabilities of 0 to `size - 1` customers in the system.

        It needs a whole number of servers: a fraction raises `ValueError`, or if traced gives NaN.
        """
        servers, load = self._servers, self._load
        count = jnp.arange(size, dtype=load.dtype)
        no_queue = self._free + self._busy * self._backlog.empty
        below = no_queue * _busy_servers_pmf(jnp.minimum(count, servers), servers, load)
        above = self._busy * self._backlog.pmf(count - servers)
        pmf = jnp.where(self.status == Status.UNSTABLE, 0, jnp.where(count > servers, above, below))
        return jnp.where(servers == jnp.round(servers), pmf, jnp.nan)

    def _started_within(self, t: Array) -> Array:
        instant = self._mean_service == 0
        time = t / jnp.where(instant, 1.0, self._mean_service)
        within = self._backlog.split(jnp.minimum(time, jnp.finfo(time.dtype).eps ** -2))[0]
        within = jnp.where(instant, self._backlog.served * (t > 0), within)
        return jnp.where(
            self.status == Status.UNSTABLE, 0.0, at_most_one(self._free + self._busy * within)
        )

    def _advice(self, status: Status) -> str:
        if status == Status.NOT_CONVERGED:
            return (
                "rounding would decide the answer: the load is all but equal to the servers, or "
                "the servers are all but 0. Use 64-bit floats, or move away from that edge."
            )
        return ADVICE[status]


def at_most_one(share: Array) -> Array:
    """Trim rounding from a probability without touching its derivative."""
    return share - lax.stop_gradient(jnp.maximum(share - 1, 0))


def _busy_servers_pmf(count: Array, servers: Array, load: Array) -> Array:
    """The Poisson law of mean `load`, cut off at `servers`."""
    lost = lost_and_carried(servers, load)[0]
    # Past full load every term may underflow, so take their ratios at full load and tilt them.
    overloaded = load > jnp.maximum(servers, 1)
    mean = jnp.where(overloaded, jnp.maximum(servers, 1), load)
    tilt = jnp.where(overloaded, mean, 1.0) / jnp.where(overloaded, load, 1.0)
    cut = lost > jnp.finfo(load.dtype).eps ** 2
    scale = jnp.where(cut, lost, 1.0) / jnp.where(cut, poisson_term(servers, mean), 1.0)
    return poisson_term(count, mean) * tilt ** (servers - count) * scale


def _invert(backlog: Backlog, before: Array, after: Array) -> Array:
    """The time at which `backlog.split` is `(before, after)`, by bisection of its logarithm."""

    def excess(backlog: Backlog, before: Array, after: Array, log_time: Array) -> Array:
        within, later = backlog.split(jnp.exp(log_time))
        return jnp.where(before < after, within - before, after - later)

    fixed = functools.partial(excess, *lax.stop_gradient((backlog, before, after)))
    reach = -2 * float(np.log(jnp.finfo(before.dtype).eps))

    def halve(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        centre, step = state
        return jnp.where(fixed(centre) < 0, centre + step, centre - step), step / 2

    start = jnp.zeros_like(before), jnp.asarray(reach / 2, before.dtype)
    root = lax.fori_loop(0, jnp.finfo(before.dtype).nmant + 8, halve, start)[0]

    def divide(linear: Callable[[Array], Array], target: Array) -> Array:
        slope = linear(jnp.ones_like(root))
        return target / jnp.where(slope > 0, slope, 1.0)

    return jnp.exp(implicit(functools.partial(excess, backlog, before, after), root, divide))
