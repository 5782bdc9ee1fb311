"""What becomes of each customer of a log, and the sample distributions of those times.

Source: Hyndman and Fan (1996), whose seventh definition of a sample quantile is NumPy's default;
Liu and Hong (2009), for the derivative of a quantile as a mean over nearby samples.
"""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxq.core.checks import within_limit
from jaxq.core.fields import Real
from jaxq.core.solution import AsArray, metric_method, state
from jaxq.queues.metrics import QueueSolution
from jaxq.runtime.devices import by_platform
from jaxq.simulation.derivatives import moving_like, nan_tangent, without_derivative
from jaxq.simulation.replay import Customers, Log, all_free, offered_waits
from jaxq.simulation.sharing import shared_service

MAX_SERVERS = MAX_WAITING_ROOM = 100_000
MAX_PLACES = 1_000_000
"""The most customers that servers with a slowdown may hold in all."""
FEW_QUANTILES = 8
"""Up to this many, finding each by bisection is quicker than XLA's sort."""


class Pool(NamedTuple):
    """The servers and the room. `sizes` holds the true values of those that are padded."""

    servers: int
    waiting_room: int | None
    slowdown: Array | None
    sizes: Mapping[str, Any]

    def size(self, name: str) -> Any:
        return self.sizes.get(name, getattr(self, name))

    @property
    def places(self) -> Any:
        """The most customers in service at once."""
        return self.size("servers") * (1 if self.slowdown is None else len(self.slowdown))

    def check_limits(self) -> None:
        instead = "Each customer takes time in proportion to it."
        within_limit("servers", self.servers, MAX_SERVERS, instead)
        within_limit("waiting_room", self.waiting_room or 0, MAX_WAITING_ROOM, "Use None.")
        places = self._replace(sizes={}).places
        within_limit("servers times the length of slowdown", places, MAX_PLACES, instead)


class Outcomes(NamedTuple):
    """By customer. A wait ends in service or abandonment; a time that does not apply is 0."""

    admitted: Bool[Array, " customers"]
    served: Bool[Array, " customers"]
    waits: Customers
    in_service: Customers


def run_log(log: Log, pool: Pool, tie: Array) -> Outcomes:
    """Run a log through an empty pool. Times that differ by at most `tie` are simultaneous.

    The times have no derivative where a small change could make them jump: where it could decide
    who is served, or which server is shared with whom.
    """
    count, slowdown, room = len(log.gaps), pool.slowdown, None
    length, shared = min(pool.servers, count), slowdown is not None and len(slowdown) > 1
    if pool.waiting_room is not None:
        room = all_free(pool.size("waiting_room"), min(pool.waiting_room, count))
    change = nan_tangent((log, slowdown))
    if jumps := room is not None or log.patience is not None or (shared and length > 1):
        log, slowdown = lax.stop_gradient((log, slowdown))
    if slowdown is not None and shared:
        offered, in_service = shared_service(log, slowdown, pool.size("servers"), length, room, tie)
    else:
        in_service = log.durations * (1.0 if slowdown is None else slowdown[0])
        servers = all_free(pool.size("servers"), length)
        offered = offered_waits(log._replace(durations=in_service), servers, room, tie)
    admitted = served = jnp.ones(count, bool) if room is None else offered >= 0
    waits = jnp.where(offered > tie, offered, 0.0)
    if log.patience is not None:
        served = admitted & (offered <= log.patience + tie)
        waits = jnp.minimum(waits, log.patience)
    if jumps:
        times = jnp.stack([waits, jnp.where(served, in_service, 0.0)])
        waits, in_service = without_derivative(times, change)
    return Outcomes(admitted, served, waits, in_service)


class SampleSolution(QueueSolution):
    """The base of the solutions whose distributions are those of a sample of customers.

    Attributes:
        status: A `Status`, as an integer array.
    """

    _waits: Float[Array, "*groups customers"] = state()
    """NaN for a customer who is not served; so are the responses."""
    _responses: Float[Array, "*groups customers"] = state()
    _tie: Float[Array, ""] = state()
    _change: Float[Array, ""] = state()
    """A zero that has no derivative in any parameter."""

    @metric_method("probability", argument=Real())
    def wait_cdf(self, t: AsArray) -> Float[Array, "..."]:
        """The share of served customers who wait at most the time `t` for their service."""
        return self._share_within(self._waits, t, of_served=True)

    @metric_method("probability", argument=Real())
    def response_cdf(self, t: AsArray) -> Float[Array, "..."]:
        """The share of served customers whose wait and service together take at most `t`."""
        return self._share_within(self._responses, t, of_served=True)

    @metric_method("probability", argument=Real())
    def service_level(self, t: AsArray) -> Float[Array, "..."]:
        """The share of all arrivals whose service starts within `t`."""
        return self._share_within(self._waits, t, of_served=False)

    @metric_method("time", argument=Real(high=1.0))
    def wait_quantile(self, q: AsArray) -> Float[Array, "..."]:
        """The quantile `q` of served customers' waits, interpolated as by `numpy.quantile`."""
        return self._time_at(self._waits, q)

    @metric_method("time", argument=Real(high=1.0))
    def response_quantile(self, q: AsArray) -> Float[Array, "..."]:
        """The quantile `q` of served customers' responses, interpolated as by `numpy.quantile`."""
        return self._time_at(self._responses, q)

    def _share_within(self, times: Array, t: Array, *, of_served: bool) -> Array:
        total = count_within(times, jnp.asarray(jnp.inf)).sum() if of_served else times.size
        share = count_within(times, t + self._tie).sum(axis=-1).astype(float) / total
        return without_derivative(share, self._change + nan_tangent(t))

    def _time_at(self, times: Array, q: Array) -> Array:
        return sample_quantile(times.ravel(), q)


def count_within(times: Array, t: Array) -> Float[Array, "... groups"]:
    """How many of each group's times are at most each `t`."""
    times, t = lax.stop_gradient((jnp.atleast_2d(times), t))
    counts = lax.map(lambda limit: (times <= limit).sum(axis=1, dtype=jnp.int32), t.ravel())
    return counts.reshape(*t.shape, len(times))


def sample_quantile(times: Customers, q: Array, bandwidth: Any = 0.0) -> Array:
    """`numpy.nanquantile` of non-negative times.

    The derivative of an order statistic is the mean of those of the times equal to it, or if it is
    the only one, of those within `bandwidth` of it.
    """
    fixed = lax.stop_gradient(times)
    last = (fixed >= 0).sum(dtype=jnp.int32) - 1
    position = q.ravel() * last
    rank = jnp.clip(position.astype(jnp.int32), 0, jnp.maximum(last - 1, 0))

    def by_sorting(times: Array, rank: Array) -> Array:
        return jnp.sort(times)[jnp.stack([rank, rank + 1], axis=1)]

    def by_bisection(times: Array, rank: Array) -> Array:
        return lax.map(functools.partial(_neighbours, times), rank)

    on_cpu = by_sorting if q.size > FEW_QUANTILES else by_bisection
    pairs = by_platform(fixed, rank, cpu=on_cpu, default=by_sorting)
    pairs = jnp.where(last > 0, pairs, pairs[:, :1])

    @jax.checkpoint
    def nearby(value: Array) -> Array:
        width = jnp.where((fixed == value).sum() > 1, 0.0, jnp.minimum(bandwidth, value / 20))
        near = abs(fixed - value) <= width
        return jnp.where(near, times, 0.0).sum() / jnp.maximum(near.sum(), 1)

    low, high = moving_like(pairs, lax.map(nearby, pairs.ravel()).reshape(pairs.shape)).T
    return (low + (position - rank) * (high - low)).reshape(q.shape)


def _neighbours(times: Customers, rank: Array) -> Float[Array, " 2"]:
    """The order statistics `rank` and `rank + 1`, by bisection on the bits of a float."""
    top = jnp.asarray(jnp.inf, times.dtype).view(f"int{8 * times.dtype.itemsize}")

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        low, high, count = state
        return (high - low > 1) & (count != rank + 1)

    def halve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        low, high, count = state
        middle = jnp.where(low < 0, 0, low + (high - low) // 2)  # Many waits are 0: try it first.
        found = (times <= middle.view(times.dtype)).sum(dtype=jnp.int32)
        enough = found > rank
        return (
            jnp.where(enough, low, middle),
            jnp.where(enough, middle, high),
            jnp.where(enough, found, count),
        )

    _, high, count = lax.while_loop(unfinished, halve, (top * 0 - 1, top, jnp.int32(-1)))
    low = jnp.where(times <= high.view(times.dtype), times, 0.0).max()
    above = jnp.where(times > low, times, jnp.inf).min()
    return jnp.stack([low, jnp.where(count > rank + 1, low, above)])
