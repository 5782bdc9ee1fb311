"""The multi-server queue: its fields and checks. `queues.multi_server` solves it."""

from typing import ClassVar

from jaxq.core.checks import within_limit
from jaxq.core.fields import OptionalReals, Reals, count, real
from jaxq.core.model import Model, Sizes
from jaxq.queues.multi_server import MMc, MultiServerSolution, solve_multi_server

MAX_WAITING_ROOM = 1 << 22


class MultiServerQueue(Model[MultiServerSolution]):
    """Poisson arrivals, exponential service and identical servers that share one queue.

    As it stands it is Erlang C. `waiting_room=0` makes it Erlang B, another `waiting_room` M/M/c/K,
    and `mean_patience` Erlang A. The two combine. `solve()` returns a `MultiServerSolution`.

    Args:
        arrival_rate: Customers per unit of time.
        mean_service: The mean time of one service.
        servers: Their number, which may be fractional. The cost does not depend on it.
        waiting_room: The places to wait in, or `None` for no bound.
        mean_patience: The mean of the exponential time after which a waiting customer leaves.

    Raises:
        ValueError: A field is out of range, or the room is past its limit.

    Examples:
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
        queue = MMc(*(getattr(self, name) for name in MMc._fields))
        return solve_multi_server(queue, sizes["waiting_room"])
