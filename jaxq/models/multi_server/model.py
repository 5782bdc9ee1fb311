"""The multi-server queue: its fields and checks, and how its two halves are joined."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from jaxq.core.checks import within_limit
from jaxq.core.fields import OptionalReals, Reals, count, real
from jaxq.core.model import Model, Sizes
from jaxq.core.status import Status
from jaxq.models.multi_server.backlog import Backlog
from jaxq.models.multi_server.bounded import bounded_backlog
from jaxq.models.multi_server.geometric import geometric_backlog
from jaxq.models.multi_server.impatient import impatient_backlog
from jaxq.models.multi_server.solution import MultiServerSolution, at_most_one
from jaxq.numerics.erlang import is_overloaded, is_swamped_by_rounding, lost_and_carried

MAX_WAITING_ROOM = 1 << 22


class MultiServerQueue(Model[MultiServerSolution]):
    """Poisson arrivals, exponential service and identical servers that share one queue.

    As it stands it is Erlang C. `waiting_room=0` makes it Erlang B, another `waiting_room` M/M/c/K,
    and `mean_patience` Erlang A: a waiting customer leaves after an exponential time of that mean.
    The two combine. `servers` may be fractional, and the cost does not depend on it.

    >>> import jaxq
    >>> centre = jaxq.MultiServerQueue(arrival_rate=425 / 1800, mean_service=600, servers=149)
    >>> print(f"{centre.solve().service_level(60):.4f}")
    0.7919
    """

    arrival_rate: Reals = real(unit="per time")
    mean_service: Reals = real(unit="time")
    servers: Reals = real(whole=True, unit="servers")
    waiting_room: int | None = count(default=None, unit="places")
    mean_patience: OptionalReals = real(default=None, strict=True, unit="time")

    paddable: ClassVar[tuple[str, ...]] = ("waiting_room",)

    def _check_structure(self) -> None:
        instead = "Use waiting_room=None, whose cost is fixed."
        within_limit("waiting_room", self.waiting_room or 0, MAX_WAITING_ROOM, instead)

    def _footprint(self, method: str) -> int:
        return 2_000 + 200 * (self.waiting_room or 0)

    def _solve_exact(self, sizes: Sizes) -> MultiServerSolution:
        servers, load = self.servers, self.arrival_rate * self.mean_service
        unstable = jnp.asarray(False)
        if self.waiting_room is None and self.mean_patience is None:
            unstable = is_overloaded(servers, load)
            servers, load = jnp.where(unstable, 1.0, servers), jnp.where(unstable, 0.0, load)
        backlog = self._backlog(servers, load, sizes["waiting_room"])
        lost, carried = lost_and_carried(servers, load)
        total = lost + carried * backlog.empty
        free, busy = carried * backlog.empty / total, lost / total
        metrics = self._metrics(servers, load, free, busy, backlog)
        means: dict[str, Any] = {
            name: jnp.where(unstable, limit, metrics[name])
            for name, limit in self._overload().items()
        }
        return MultiServerSolution(
            **means,
            status=_status(servers, load, backlog, unstable),
            _servers=self.servers,
            _load=load,
            _mean_service=self.mean_service,
            _free=free,
            _busy=busy,
            _backlog=backlog,
        )

    def _backlog(self, servers: Array, load: Array, waiting_room: int | Array) -> Backlog:
        service, patience = self.mean_service, self.mean_patience
        if self.waiting_room is not None:
            impatience = jnp.zeros_like(load) if patience is None else service / patience
            return bounded_backlog(
                servers, load, service, impatience, self.waiting_room, waiting_room
            )
        if patience is None:
            return geometric_backlog(servers, load, service)
        return impatient_backlog(servers, self.arrival_rate, service, patience)

    def _metrics(
        self, servers: Array, load: Array, free: Array, busy: Array, backlog: Backlog
    ) -> dict[str, Array]:
        """The means, from the probabilities that a server is `free` and that all are `busy`."""
        admitted, served = free + busy * backlog.admitted, free + busy * backlog.served
        anyone = admitted > 0
        per_admitted = 1 / jnp.where(anyone, admitted, 1.0)
        queue, queueing_time = busy * backlog.mean_length, busy * backlog.mean_wait
        # Nobody is admitted only where there are no servers. Any room there is stays full.
        wait = jnp.where(anyone | (queue == 0), queueing_time * per_admitted, jnp.inf)
        patience = jnp.inf if self.mean_patience is None else self.mean_patience
        return {
            "mean_number": queue + load * served,
            "mean_queue": queue,
            "mean_wait": wait,
            "mean_response": wait + self.mean_service * jnp.where(anyone, served * per_admitted, 1),
            "utilization": at_most_one(load * served / jnp.where(servers > 0, servers, jnp.inf)),
            "loss": busy * backlog.refused,
            "throughput": self.arrival_rate * served,
            "wait_probability": jnp.where(
                anyone, at_most_one(busy * backlog.admitted * per_admitted), queue > 0
            ),
            "abandonment": at_most_one(queueing_time / patience),
        }

    def _overload(self) -> dict[str, Array | float]:
        """The long-run values of an unstable queue."""
        service = jnp.where(self.mean_service > 0, self.mean_service, 1.0)
        return {
            **dict.fromkeys(("mean_number", "mean_queue", "mean_wait", "mean_response"), jnp.inf),
            "utilization": 1.0,
            "loss": 0.0,
            "throughput": self.servers / service,
            "wait_probability": 1.0,
            "abandonment": 0.0,
        }


def _status(servers: Array, load: Array, backlog: Backlog, unstable: Array) -> Int[Array, ""]:
    servers, load = lax.stop_gradient((servers, load))
    # Erlang's function magnifies a relative error in the load by about the gap to the servers,
    # within a few deviations of it, and 1 - B loses digits as the servers vanish.
    erlang = jnp.minimum(abs(servers - load), 4 * jnp.sqrt(servers))
    sliver = jnp.where((servers > 0) & (load <= 1), 10 / servers, 0.0)
    swamped = is_swamped_by_rounding(backlog.condition + erlang + sliver)
    return jnp.where(unstable, Status.UNSTABLE, jnp.where(swamped, Status.NOT_CONVERGED, Status.OK))
