"""The single-server queue: its fields and checks. `queues.single_server` solves it."""

from typing import ClassVar

from jaxq.core.fields import count, part
from jaxq.core.model import Model, Sizes
from jaxq.processes import ArrivalProcess, Distribution
from jaxq.queues import single_server
from jaxq.queues.single_server import SingleServerSolution

_LAW = "jaxq.Exponential(mean=1.0)"


class SingleServerQueue(Model[SingleServerSolution]):
    """One server, first come first served: BMAP/G/1/r with vacations, and every special case.

    `solve()` returns a `SingleServerSolution`.

    Args:
        arrivals: The arrival process. A batch is admitted as far as it fits.
        service: The law of a service time.
        waiting_room: The places beside the one in service, or `None` for no bound.
        vacation: If given, a server that finds nobody waiting leaves for this long, repeatedly.

    Raises:
        ValueError: The room is past a limit, or is 0 with a vacation; or `Renewal` arrivals
            that are not phase-type meet a room, a vacation or a service that is not.

    Examples:
        >>> import jaxq
        >>> arrivals = jaxq.BatchPoisson(rate=0.4, batch_probs=[0.5, 0.3, 0.2])
        >>> queue = jaxq.SingleServerQueue(arrivals, jaxq.Erlang(2, 1.0), 10, jaxq.Erlang(3, 2.0))
        >>> print(f"{queue.solve().loss:.6f}")
        0.025417
    """

    arrivals: ArrivalProcess = part(ArrivalProcess, "jaxq.Poisson(rate=0.5)")
    service: Distribution = part(Distribution, _LAW)
    waiting_room: int | None = count(default=None, unit="customers")
    vacation: Distribution | None = part(Distribution, _LAW, default=None)

    paddable: ClassVar[tuple[str, ...]] = ("waiting_room",)

    def _check_structure(self) -> None:
        single_server.check(self._parameters())

    def _parameters(self) -> single_server.BMAPG1:
        return single_server.BMAPG1(self.arrivals, self.service, self.waiting_room, self.vacation)

    def _is_vectorised(self) -> bool:
        return self.waiting_room is None

    def _footprint(self, method: str) -> int:
        return single_server.footprint(self._parameters())

    def _solve_exact(self, sizes: Sizes) -> SingleServerSolution:
        return single_server.solve_single_server(self._parameters(), sizes["waiting_room"])
