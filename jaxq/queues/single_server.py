"""Solving the BMAP/G/1/r queue: the choice of algorithm, the light-traffic limit, the metrics."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxq.core.solution import metric_method, state
from jaxq.core.status import Status
from jaxq.markov.counting import MAX_ENTRIES, MAX_LEVELS, MAX_STEPS, can_square
from jaxq.markov.gth import stationary_vector
from jaxq.numerics.quantiles import TimeLaw
from jaxq.numerics.series import (
    shifted,
)
from jaxq.numerics.small import matmul
from jaxq.numerics.tolerances import (
    epsilon,
)
from jaxq.processes import ArrivalProcess, Distribution
from jaxq.processes.arrivals import with_diagonal
from jaxq.processes.distribution import nonzero
from jaxq.queues import embedded_chain as chain
from jaxq.queues.embedded_chain import Flows, QueueLengths, Summary, System
from jaxq.queues.metrics import QueueSolution, raises_on_nan
from jaxq.queues.waiting_time import wait_law

_TOO_MANY_STEPS = (
    f"counting the arrivals in one service or vacation took over {MAX_STEPS:,} steps: the rates of "
    "the arrival process are too fast for the longest durations. Scaling and squaring takes over "
    f"only up to {MAX_LEVELS:,} levels and {MAX_ENTRIES:,} levels x phases^2. A phase-type law "
    "(jaxq.fit_durations) has no such limit."
)


class BMAPG1(NamedTuple):
    """The parameters of the queue, as in `SingleServerQueue`."""

    arrivals: ArrivalProcess
    service: Distribution
    waiting_room: int | None = None
    vacation: Distribution | None = None


class SingleServerSolution(QueueSolution):
    """What `SingleServerQueue.solve` returns: the metrics of `QueueSolution`, and three laws.

    Examples:
        >>> import jaxq
        >>> queue = jaxq.SingleServerQueue(jaxq.Poisson(0.5), jaxq.Exponential(1.0))
        >>> print(queue.solve().number_pmf(3))
        [0.5   0.25  0.125]
    """

    _system: System = state()
    _flows: Flows = state()
    _passage: Float[Array, "phases phases"] | None = state()
    _no_arrivals: Bool[Array, ""] = state()

    @raises_on_nan(_TOO_MANY_STEPS)
    @metric_method("probability")
    def number_pmf(self, size: int) -> Float[Array, " size"]:
        """The shares of time with 0 to `size - 1` customers in the system."""
        levels = self._levels(size)
        return self._over_time(levels.idle + shifted(levels.busy, 1) if size else levels.idle)

    @raises_on_nan(_TOO_MANY_STEPS)
    @metric_method("probability")
    def queue_pmf(self, size: int) -> Float[Array, " size"]:
        """The shares of time with 0 to `size - 1` customers waiting."""
        levels = self._levels(size)
        return self._over_time(levels.busy + levels.idle)

    @raises_on_nan(_TOO_MANY_STEPS)
    @metric_method("probability")
    def departure_pmf(self, size: int) -> Float[Array, " size"]:
        """The probabilities that a departing customer leaves 0 to `size - 1` behind."""
        return self._if_stable(self._levels(size).departures / self._flows.served, 0.0)

    def _wait_law(self) -> TimeLaw:
        mean = self._if_stable(self.mean_wait, 0.0)
        return wait_law(self._system, self._flows, self._passage, mean)

    def _levels(self, size: int) -> QueueLengths:
        return chain.queue_lengths(self._system, self._flows, self._passage, size)

    def _over_time(self, pmf: Array) -> Array:
        empty = jnp.arange(len(pmf)) == 0
        return self._if_stable(at_limit(self._no_arrivals, pmf, empty.astype(float)), 0.0)

    def _if_stable(self, value: Array, otherwise: Array | float) -> Array:
        return jnp.where(self.status == Status.UNSTABLE, otherwise, value)

    def _advice(self, status: Status) -> str:
        if status == Status.TRUNCATED:
            return _TOO_MANY_STEPS
        if status == Status.NOT_CONVERGED:
            return (
                "the answer would have too few right digits. The load is within rounding of 1, the "
                "phases switch too slowly for this precision, or a law's density does not match "
                "its mean. Use 64-bit floats, or a finite waiting room."
            )
        return super()._advice(status)


def footprint(queue: BMAPG1) -> int:
    """The rough bytes that one solve works on."""
    batch, phases = queue.arrivals.batch_and_phases()
    stages = chain.stages_used(queue.service, queue.vacation, phases)
    laws = [law for law in (queue.service, queue.vacation) if law and not law.stage_count]
    atoms = max((sum(map(np.size, jax.tree.leaves(law))) for law in laws), default=0)
    atoms += 1000 * any(law.has_density for law in laws)
    if queue.waiting_room is not None:
        squaring = bool(laws) and can_square(queue.waiting_room + 1, phases)
        copies = 8 + stages + 200 * squaring
        return 8 * ((queue.waiting_room + 2) * phases**2 * copies + 64 * atoms)
    blocks = batch + 12 + stages**2 + 100 * bool(laws)
    return 8 * (phases**2 * blocks + 48 * atoms) if phases > 1 else 8 * batch


def solve_single_server(queue: BMAPG1, room: int | Array | None = None) -> SingleServerSolution:
    """Solve the queue. If its `waiting_room` is padded, `room` is the true size."""
    law = stationary_vector(queue.arrivals.phase_generator())
    system, no_arrivals, unstable = _system(
        queue, queue.waiting_room if room is None else room, law
    )
    if system.room is None:
        summary, idle, passage = chain.solve_unbounded(system, law)
        flows = Flows(idle, jnp.zeros((0, system.phases)), summary.throughput)
    else:
        (summary, flows), passage = chain.solve_bounded(system), None
    wait, throughput, loss = _with_no_load(no_arrivals, summary, system, law)
    mean = queue.service.mean
    waiting, utilization = throughput * wait, throughput * mean
    status = jnp.where(summary.converged, Status.OK, Status.NOT_CONVERGED)
    status = jnp.where(summary.complete, status, Status.TRUNCATED)
    return SingleServerSolution(
        status=jnp.where(unstable, Status.UNSTABLE, status),
        mean_number=jnp.where(unstable, jnp.inf, waiting + utilization),
        mean_queue=jnp.where(unstable, jnp.inf, waiting),
        mean_wait=jnp.where(unstable, jnp.inf, wait),
        mean_response=jnp.where(unstable, jnp.inf, wait + mean),
        utilization=jnp.where(unstable | (utilization > 1), 1.0, utilization),
        loss=loss,
        throughput=jnp.where(unstable, 1 / nonzero(mean), throughput),
        _system=system,
        _flows=flows,
        _passage=passage,
        _no_arrivals=no_arrivals,
    )


def _system(
    queue: BMAPG1, room: Array | int | None, law: Float[Array, " phases"]
) -> tuple[System, Bool[Array, ""], Bool[Array, ""]]:
    """A queue that the algorithms can take, and whether this one has no load or too much.

    With no load, averages over customers are limits, and so are taken just above it.
    """
    matrices, service, vacation = queue.arrivals.matrices, queue.service, queue.vacation
    batches, eps = matrices[1:], epsilon()
    rate = matmul(law, (jnp.arange(1, len(matrices))[:, None] * batches.sum(2)).sum(0))
    longest = nonzero(lax.stop_gradient(service.mean + (vacation.mean if vacation else 0.0)))
    light_rate = jnp.where(rate == 0, eps**0.55 / longest, 0.0)
    matrices = with_diagonal(
        matrices[0], batches + light_rate * queue.arrivals.light_traffic_batches()
    )
    if vacation is not None:
        moment = eps**0.6 * jnp.minimum(longest, -1 / jnp.diag(matrices[0]).min())
        vacation = vacation.rescaled(
            jnp.ones(()), lax.stop_gradient(jnp.where(vacation.mean == 0, moment, 0))
        )
    unstable = jnp.bool(False)
    if room is None:
        unstable = rate * service.mean >= 1 - 2 * eps
        slowed = jnp.where(unstable, lax.stop_gradient(2 * rate * service.mean), 1.0)
        matrices = matrices / slowed
    room = None if room is None else jnp.asarray(room, jnp.int32)
    return System(matrices, service, vacation, room, queue.waiting_room), rate == 0, unstable


def _with_no_load(
    no_arrivals: Bool[Array, ""], summary: Summary, system: System, law: Float[Array, " phases"]
) -> tuple[Array, Array, Array]:
    """The wait, throughput and loss, made exact where every batch would find the system empty."""
    customers = matmul(system.larger_batches(), law)
    places = jnp.arange(len(customers))
    admitted = customers if system.room is None else customers * (places < system.idle_room)
    wait = system.service.mean * (places * admitted).sum() / admitted.sum()
    return (
        at_limit(no_arrivals, summary.mean_wait, wait + system.residual_vacation()),
        at_limit(no_arrivals, summary.throughput, 0.0),
        at_limit(no_arrivals, summary.loss, (customers - admitted).sum() / customers.sum()),
    )


def at_limit(reached: Bool[Array, ""], nearby: Array, limit: Array | float) -> Array:
    """Where the limit is `reached`: its value, with the derivatives from `nearby`."""
    return jnp.where(
        reached, lax.stop_gradient(limit) + (nearby - lax.stop_gradient(nearby)), nearby
    )
