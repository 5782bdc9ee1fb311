"""Steady-state simulation of a pool: draw a log for each replication, and replay it.

The arrival rate and the mean duration are known, so averages over time follow from those over
customers by Little's law, which has less variance than measuring them.

Source: Glynn and Whitt (1989).
"""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxq.core.solution import metric, state
from jaxq.core.status import ADVICE, Status
from jaxq.numerics.erlang import is_overloaded
from jaxq.numerics.tolerances import iteration_tolerance
from jaxq.processes.arrivals import ArrivalProcess
from jaxq.processes.distribution import Distribution, nonzero
from jaxq.queues.metrics import raises_on_nan
from jaxq.simulation.checks import customers_needed, heavy_tail, is_drifting, load_of
from jaxq.simulation.derivatives import nan_tangent, without_curvature, without_derivative
from jaxq.simulation.estimates import (
    CUSTOMERS,
    REPLICATIONS,
    key_of,
    layout,
    readable_errors,
    sectioning_error,
    simulation_options,
)
from jaxq.simulation.outcomes import (
    Outcomes,
    Pool,
    SampleSolution,
    count_within,
    run_log,
    sample_quantile,
)
from jaxq.simulation.replay import Log

FEWEST_BEYOND = 10
"""A quantile needs this many simulated customers above it."""
LONGEST_GAP = 1e30
"""In place of an infinite gap, after which nobody more comes."""

_MEANS = ("mean_number", "mean_queue", "mean_wait", "mean_response")
_TOO_FEW = (
    f"fewer than {FEWEST_BEYOND} simulated customers lie above this quantile. Raise the option "
    "customers, or ask for a lower one."
)


class SimulatedSolution(SampleSolution):
    """What a queue's `solve("simulation")` returns: estimates of the metrics of `QueueSolution`.

    Means are of admitted customers, including those who later abandon. Distributions of times are
    of those who are served.

    Attributes:
        abandonment: The share of all arrivals who leave the queue unserved.

    Examples:
        >>> import jaxq
        >>> queue = jaxq.Queue(jaxq.Poisson(0.5), jaxq.Exponential(1.0))
        >>> solution = queue.solve("simulation", customers=10_000)
        >>> print(f"{solution.mean_wait:.0f}", 0 < solution.standard_error.mean_wait < 0.05)
        1 True
    """

    abandonment: Float[Array, ""] = metric("probability")
    _errors: dict[str, Array] = state()
    _needed: Float[Array, ""] = state()
    """The length that a replication should have had, or 0 if it had that."""

    wait_quantile = raises_on_nan(_TOO_FEW)(SampleSolution.wait_quantile)
    response_quantile = raises_on_nan(_TOO_FEW)(SampleSolution.response_quantile)

    @property
    def standard_error(self) -> "SimulatedSolution":
        """The standard error of each metric under its name, methods included."""
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        fields.update(readable_errors(self._errors, self.status))
        return StandardErrors(**fields)

    def _share_within(self, times: Array, t: Array, *, of_served: bool) -> Array:
        share = super()._share_within(times, t, of_served=of_served)
        return jnp.where(self.status == Status.UNSTABLE, 0.0, share)

    def _time_at(self, times: Array, q: Array) -> Array:
        bandwidth = jnp.nanstd(lax.stop_gradient(times)) / 20
        time = without_curvature(sample_quantile(times.ravel(), q, bandwidth), self._change)
        time = jnp.where((1 - q) * (times >= 0).sum() < FEWEST_BEYOND, jnp.nan, time)
        return jnp.where(self.status == Status.UNSTABLE, jnp.where(q > 0, jnp.inf, 0.0), time)

    def _advice(self, status: Status) -> str:
        if status == Status.UNRELIABLE:
            return (
                "the service law's tail is so heavy that the means rest on longer durations than "
                "the run drew, so they and their standard errors are likely too low. Quantiles and "
                "shares are not affected. Raise the option customers, or use another method."
            )
        if status != Status.NOT_CONVERGED:
            return ADVICE[status]
        if math.isnan(self._needed):
            return "the arrivals cannot be drawn: their phases change too often for each customer."
        more = f"to {1.1 * float(self._needed):.2g} or more" if self._needed > 0 else "tenfold"
        return (
            "the run is too short for this load and these bursts: it has not forgotten its empty "
            f"start, or has seen too few long queues. Raise the option customers {more}."
        )


class StandardErrors(SimulatedSolution):
    """The standard errors of a simulation, under the names of its metrics."""

    def _share_within(self, times: Array, t: Array, *, of_served: bool) -> Array:
        counts = jnp.moveaxis(count_within(times, t + self._tie), -1, 0).astype(float)
        sizes = (times >= 0).sum(axis=1) if of_served else jnp.full(len(times), times.shape[1])
        sizes = sizes.reshape(-1, *(1,) * t.ndim)
        error = sectioning_error(counts / nonzero(sizes), counts.sum(axis=0) / sizes.sum())
        return self._finished(jnp.maximum(error, 1 / sizes.sum()))

    def _time_at(self, times: Array, q: Array) -> Array:
        """By sectioning, or in the tail by Woodruff's (1952) method if that gives more.

        Few groups of a short run reach a high quantile, and then sectioning alone gives too little.
        """
        time = super()._time_at(times, q)
        error = sectioning_error(lax.map(lambda group: sample_quantile(group, q), times), time)
        # The tail's scale is measured below the quantile, where there are more customers.
        scale = (time - sample_quantile(times.ravel(), jnp.maximum(4 * q - 3, 0))) / math.log(4)
        of_tail = self._share_within(times, time, of_served=True) / nonzero(1 - q) * scale
        return self._finished(jnp.maximum(error, jnp.where(q >= 0.9, of_tail, 0.0)))

    def _finished(self, error: Array) -> Array:
        error = without_derivative(error, self._change)
        return jnp.where(self.status == Status.UNSTABLE, 0.0, error)


def simulation_footprint() -> int:
    """The rough bytes of a simulation: enough that a sweep on a CPU takes its points in turn."""
    return 64 * CUSTOMERS * REPLICATIONS


def simulate(
    arrivals: ArrivalProcess,
    service: Distribution,
    servers: int,
    waiting_room: int | None,
    patience: Distribution | None,
    slowdown: Array | None,
    *,
    seed: Any = 0,
    customers: int = CUSTOMERS,
    replications: int = REPLICATIONS,
    sizes: Mapping[str, Any] | None = None,
) -> SimulatedSolution:
    """Simulate `replications` runs of `customers` each. `sizes` has the true padded counts."""
    given = {"seed": seed, "customers": customers, "replications": replications}
    seed, customers, replications = simulation_options("simulation", given).values()
    pool = Pool(servers, waiting_room, slowdown, sizes or {})
    pool.check_limits()
    change = nan_tangent((arrivals, service, patience, slowdown))
    log = _draw(arrivals, service, patience, key_of(seed), (replications, customers))
    tie = iteration_tolerance() * lax.stop_gradient(service.mean)
    dropped, sections = layout(customers, replications)
    found, durations = jax.tree.map(
        lambda column: column[:, dropped:].reshape(replications * sections, -1),
        (jax.vmap(lambda one: run_log(one, pool, tie))(log), log.durations),
    )
    metrics, errors = _estimates(found, arrivals, service, patience, pool, change)

    load = load_of(arrivals, service, pool)
    unbounded = waiting_room is None and patience is None
    unstable = unbounded & is_overloaded(pool.places, load)
    fixed = lax.stop_gradient((arrivals, service, patience))
    fixed_pool = pool._replace(slowdown=lax.stop_gradient(slowdown))
    needed = customers_needed(*fixed, fixed_pool, customers, replications)
    needed = jnp.where(jnp.isnan(log.gaps[0, 0]), jnp.nan, jnp.where(needed > customers, needed, 0))
    spare = pool.places - jnp.floor(load * (1 + iteration_tolerance())) if unbounded else None
    infinite, unseen = heavy_tail(fixed[1], *lax.stop_gradient((spare, durations)))
    halves = found.waits.reshape(len(found.waits), 2, -1).mean(axis=2)
    short = (needed != 0) | (~infinite & is_drifting(halves[:, 0], halves[:, 1], service.mean))
    status = jnp.where(short, Status.NOT_CONVERGED, jnp.where(unseen, Status.UNRELIABLE, Status.OK))

    capacity = arrivals.customer_rate * pool.places / nonzero(load)
    limits = {"utilization": 1.0, "wait_probability": 1.0, "throughput": capacity}
    for name, limit in (dict.fromkeys(_MEANS, jnp.inf) | limits).items():
        known = unstable | infinite if name in _MEANS else unstable
        metrics[name] = jnp.where(known, limit, metrics[name])
        errors[name] = jnp.where(known, 0.0, errors[name])
    return SimulatedSolution(
        **metrics,
        status=jnp.where(unstable, Status.UNSTABLE, status),
        _waits=jnp.where(found.served, found.waits, jnp.nan),
        _responses=jnp.where(found.served, found.waits + found.in_service, jnp.nan),
        _tie=tie,
        _change=change,
        _errors=errors,
        _needed=needed,
    )


def _draw(
    arrivals: ArrivalProcess,
    service: Distribution,
    patience: Distribution | None,
    key: Array,
    shape: tuple[int, int],
) -> Log:
    """A log for each replication."""
    keys = jax.random.split(key, shape[0] + 2)
    gaps = jax.vmap(lambda key: arrivals.sample_gaps(key, shape[1]))(keys[2:])
    limits = None if patience is None else patience.sample(keys[1], shape)
    return Log(jnp.minimum(gaps, LONGEST_GAP), service.sample(keys[0], shape), limits)


def _estimates(
    found: Outcomes,
    arrivals: ArrivalProcess,
    service: Distribution,
    patience: Distribution | None,
    pool: Pool,
    change: Array,
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The metrics and their standard errors, from groups of customers along the first axis."""

    def share(flags: Array) -> Array:
        return without_derivative(flags.sum(axis=1, dtype=jnp.int32) / jnp.asarray(size), change)

    size, none = float(found.waits.shape[1]), jnp.zeros(len(found.waits))
    refused = none if pool.waiting_room is None else share(~found.admitted)
    gone = none if patience is None else share(found.admitted & ~found.served)
    serving = found.in_service.mean(axis=1)
    if pool.slowdown is None:
        serving = (1 - refused - gone) * service.mean
    means = refused, gone, share(found.waits > 0), found.waits.mean(axis=1), serving
    from_means = functools.partial(_metrics, arrivals.customer_rate, pool.places)
    refused, gone, delayed, waiting, serving = (mean.mean() for mean in means)
    if pool.slowdown is not None:
        serving = without_curvature(serving, change)
    metrics = from_means(refused, gone, delayed, without_curvature(waiting, change), serving)
    errors = jax.tree.map(sectioning_error, from_means(*means), metrics)
    # An event that was never seen may still have a chance of about one in the run.
    possible = {"wait_probability": pool.waiting_room != 0, "abandonment": patience is not None}
    for name, can_happen in (possible | {"loss": pool.waiting_room is not None}).items():
        errors[name] = jnp.maximum(errors[name], can_happen / found.waits.size)
    metrics["utilization"] = jnp.minimum(metrics["utilization"], 1.0)
    return metrics, {name: without_derivative(error, change) for name, error in errors.items()}


def _metrics(
    rate: Array,
    places: Any,
    refused: Array,
    gone: Array,
    delayed: Array,
    waiting: Array,
    serving: Array,
) -> dict[str, Array]:
    """The metrics, from the shares and the mean times of all arrivals."""
    admitted = nonzero(1 - refused)
    return {
        "mean_number": rate * (waiting + serving),
        "mean_queue": rate * waiting,
        "mean_wait": waiting / admitted,
        "mean_response": (waiting + serving) / admitted,
        "utilization": rate * serving / places,
        "loss": refused,
        "throughput": rate * (1 - refused - gone),
        "wait_probability": delayed / admitted,
        "abandonment": gone,
    }
