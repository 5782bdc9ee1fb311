"""The single-server queue: its fields, its checks, and the choice of algorithm."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxq.core.component import specs
from jaxq.core.fields import count, part
from jaxq.core.model import Model, Sizes
from jaxq.core.status import Status
from jaxq.markov.gth import stationary_vector
from jaxq.models.single_server.bounded import solve_bounded
from jaxq.models.single_server.limits import check_room
from jaxq.models.single_server.solution import SingleServerSolution, at_limit
from jaxq.models.single_server.strides import has_strides
from jaxq.models.single_server.system import Flows, Summary, System, stages_used
from jaxq.models.single_server.unbounded import solve_unbounded
from jaxq.numerics.small import matmul
from jaxq.processes import ArrivalProcess, Distribution
from jaxq.processes.arrivals import with_diagonal
from jaxq.processes.distribution import nonzero

_LAW = "jaxq.Exponential(mean=1.0)"


class SingleServerQueue(Model[SingleServerSolution]):
    """One server, first come first served: BMAP/G/1/r with vacations, and every special case.

    `waiting_room` excludes the customer in service, and `None` is unbounded. A batch is admitted as
    far as it fits. With a `vacation`, a server that finds nobody waiting leaves for that long,
    again and again.

    >>> import jaxq
    >>> queue = jaxq.SingleServerQueue(
    ...     arrivals=jaxq.BatchPoisson(rate=0.4, batch_probs=[0.5, 0.3, 0.2]),
    ...     service=jaxq.Erlang(stages=2, mean=1.0),
    ...     vacation=jaxq.Erlang(stages=3, mean=2.0),
    ...     waiting_room=10,
    ... )
    >>> print(f"{queue.solve().loss:.6f}")
    0.025417
    """

    arrivals: ArrivalProcess = part(ArrivalProcess, "jaxq.Poisson(rate=0.5)")
    service: Distribution = part(Distribution, _LAW)
    waiting_room: int | None = count(default=None, unit="customers")
    vacation: Distribution | None = part(Distribution, _LAW, default=None)

    paddable: ClassVar[tuple[str, ...]] = ("waiting_room",)

    def _check_structure(self) -> None:
        if self.waiting_room == 0 and self.vacation is not None:
            raise ValueError(
                "waiting_room must be at least 1 with a vacation: the server is away whenever the "
                "system is empty, so nobody would ever be admitted"
            )
        if self.waiting_room is not None:
            phases = self.arrivals._shape()[1]
            check_room(self.waiting_room, phases, stages_used(self.service, self.vacation, phases))

    def _footprint(self, method: str) -> int:
        batch, phases = self.arrivals._shape()
        stages = stages_used(self.service, self.vacation, phases)
        laws = [law for law in (self.service, self.vacation) if law and not law._stage_count()]
        atoms = max((sum(map(np.size, vars(law).values())) for law in laws), default=0)
        atoms += 1000 * any(law._has_density for law in laws)
        if self.waiting_room is not None:
            strides = bool(laws) and has_strides(self.waiting_room + 1, phases)
            copies = 8 + stages + 200 * strides
            return 8 * ((self.waiting_room + 2) * phases**2 * copies + 64 * atoms)
        blocks = batch + 12 + stages**2 + 100 * bool(laws)
        return 8 * (phases**2 * blocks + 48 * atoms) if phases > 1 else 8 * batch

    def _solve_exact(self, sizes: Sizes) -> SingleServerSolution:
        law = stationary_vector(self.arrivals._switching())
        system, deserted, unstable = self._system(sizes["waiting_room"], law)
        if system.room is None:
            summary, idle, passage = solve_unbounded(system, law)
            flows = Flows(idle, jnp.zeros((0, system.phases)), summary.throughput)
        else:
            (summary, flows), passage = solve_bounded(system), None
        wait, throughput, loss = _with_no_load(deserted, summary, system, law)
        mean = self.service.mean
        queue, utilization = throughput * wait, throughput * mean
        status = jnp.where(summary.converged, Status.OK, Status.NOT_CONVERGED)
        status = jnp.where(summary.complete, status, Status.TRUNCATED)
        return SingleServerSolution(
            status=jnp.where(unstable, Status.UNSTABLE, status),
            mean_number=jnp.where(unstable, jnp.inf, queue + utilization),
            mean_queue=jnp.where(unstable, jnp.inf, queue),
            mean_wait=jnp.where(unstable, jnp.inf, wait),
            mean_response=jnp.where(unstable, jnp.inf, wait + mean),
            utilization=jnp.where(unstable | (utilization > 1), 1.0, utilization),
            loss=loss,
            throughput=jnp.where(unstable, 1 / nonzero(mean), throughput),
            _system=system,
            _flows=flows,
            _passage=passage,
            _deserted=deserted,
        )

    def _system(
        self, room: Array | int | None, law: Float[Array, " phases"]
    ) -> tuple[System, Bool[Array, ""], Bool[Array, ""]]:
        """A queue that the algorithms can take, and whether this one has no load or too much.

        With no load, averages over customers are limits, and so are taken just above it.
        """
        matrices, service, vacation = self.arrivals.matrices, self.service, self.vacation
        batches, eps = matrices[1:], float(jnp.finfo(matrices.dtype).eps)
        rate = matmul(law, (jnp.arange(1, len(matrices))[:, None] * batches.sum(2)).sum(0))
        longest = nonzero(lax.stop_gradient(service.mean + (vacation.mean if vacation else 0.0)))
        trickle = jnp.where(rate == 0, eps**0.55 / longest, 0.0)
        matrices = with_diagonal(matrices[0], batches + trickle * self.arrivals._trickle())
        if vacation is not None:
            moment = eps**0.6 * jnp.minimum(longest, -1 / jnp.diag(matrices[0]).min())
            vacation = _lengthened(vacation, jnp.where(vacation.mean == 0, moment, 0.0))
        unstable = jnp.bool(False)
        if room is None:
            unstable = rate * service.mean >= 1 - 2 * eps
            slowed = jnp.where(unstable, lax.stop_gradient(2 * rate * service.mean), 1.0)
            matrices = matrices / slowed
        room = None if room is None else jnp.asarray(room, jnp.int32)
        return System(matrices, service, vacation, room, self.waiting_room), rate == 0, unstable


def _lengthened(law: Distribution, extra: Array) -> Distribution:
    times = (name for name, spec in specs(type(law)).items() if spec.unit == "time")
    extra = lax.stop_gradient(extra)
    return law._changed({name: getattr(law, name) + extra for name in times}, check=False)


def _with_no_load(
    deserted: Bool[Array, ""], summary: Summary, system: System, law: Float[Array, " phases"]
) -> tuple[Array, Array, Array]:
    """The wait, throughput and loss, made exact where every batch would find the system empty."""
    customers = matmul(system.larger_batches(), law)
    places = jnp.arange(len(customers))
    admitted = customers if system.room is None else customers * (places < system.idle_room)
    wait = system.service.mean * (places * admitted).sum() / admitted.sum()
    return (
        at_limit(deserted, summary.mean_wait, wait + system.residual_vacation()),
        at_limit(deserted, summary.throughput, 0.0),
        at_limit(deserted, summary.loss, (customers - admitted).sum() / customers.sum()),
    )
