"""The general pool of servers: its fields, checks and methods. `queues.pool` solves it."""

from typing import Any, ClassVar

from jaxq.core.checks import whole_number
from jaxq.core.fields import OptionalReals, count, part, real
from jaxq.core.model import Model, Sizes
from jaxq.processes import ArrivalProcess, Distribution
from jaxq.queues.pool import approximation, exact
from jaxq.queues.pool.solution import Pool, PoolSolution
from jaxq.simulation.estimates import CUSTOMERS, REPLICATIONS, simulation_options
from jaxq.simulation.pool import simulate

_LAW = "jaxq.Exponential(mean=1.0)"
MAX_SERVERS = 1 << 30


class Queue(Model[PoolSolution]):
    """Identical servers that share one queue, first come first served, under any laws.

    `solve()` returns a `PoolSolution`. Its methods are:

    - `"auto"`: `"exact"` where structure and size allow, else `"approximate"`.
    - `"exact"`: Markovian arrivals and phase-type service, with any room and an exponential
      patience, and at one server with a `slowdown`; M/D/c; M/M/c with any patience; and one server
      with any service.
    - `"approximate"`: any pool. It is `UNRELIABLE` outside the range of its measured error.
    - `"simulation"`, with the options `seed`, `customers` and `replications`: any pool.

    With a patience and no `waiting_room`, the first three follow a queue of up to 1,024. Their
    option `max_queue` changes that, and the status is `TRUNCATED` if the cut matters.

    Args:
        arrivals: The arrival process. A batch is admitted as far as it fits.
        service: The law of a service time.
        servers: Their number, which is static.
        waiting_room: The places to wait in, or `None` for no bound.
        patience: The law of the time after which a waiting customer leaves.
        slowdown: If given, a server holds up to `len(slowdown)` customers, and serves each
            `slowdown[k - 1]` times slower while it holds `k`. A customer goes to the emptiest
            server, and `utilization` is the share of all places in use.

    Raises:
        ValueError: A field is out of range. `solve` refuses a pool that its method cannot solve,
            or that has too many states, and names a method that can.

    Examples:
        >>> import jaxq
        >>> pool = jaxq.Queue(jaxq.Poisson(3.4), jaxq.Erlang(2, 1.0), servers=4)
        >>> print(f"{pool.solve().mean_wait:.4f}")
        0.8710
    """

    arrivals: ArrivalProcess = part(ArrivalProcess, "jaxq.Poisson(rate=0.5)")
    service: Distribution = part(Distribution, _LAW)
    servers: int = count(default=1, low=1, high=MAX_SERVERS, unit="servers")
    waiting_room: int | None = count(default=None, high=exact.MAX_LEVELS, unit="places")
    patience: Distribution | None = part(Distribution, _LAW, default=None)
    slowdown: OptionalReals = real("places", default=None, strict=True, unit="times")

    methods: ClassVar[tuple[str, ...]] = ("auto", "exact", "approximate", "simulation")
    paddable: ClassVar[tuple[str, ...]] = ("servers", "waiting_room")

    def _choose_method(self) -> str:
        return "exact" if exact.is_affordable(Pool.of(self)) else "approximate"

    def _checked_by(self) -> list[str]:
        return ["simulation"]  # An exact solution that "auto" passes over takes longer than that.

    def _times_alone(self) -> list[Any]:
        quickest = 1.0 if self.slowdown is None else min(self.slowdown.tolist())
        return [self.service] if self.patience is None and quickest >= 1 else []

    def _prepare(self, method: str, options: dict[str, Any]) -> dict[str, Any]:
        if method == "simulation":
            return simulation_options("Queue", options)
        if options.get("max_queue") is not None:
            options["max_queue"] = whole_number("Queue: max_queue", options["max_queue"], 1)
        try:
            (exact if method == "exact" else approximation).check(Pool.of(self), **options)
        except ValueError as error:
            raise ValueError(f"Queue, method {method!r}: {error}") from None
        return options

    def _is_vectorised(self) -> bool:
        return self.waiting_room is None and self.patience is None

    def _footprint(self, method: str) -> int:
        if method == "simulation":
            return 8 * 8 * CUSTOMERS * REPLICATIONS  # Eight arrays of a run of the default length.
        return (exact if method == "exact" else approximation).footprint(Pool.of(self))

    def _solve_exact(self, sizes: Sizes, *, max_queue: int | None = None) -> PoolSolution:
        return exact.solve_exact(Pool.of(self, sizes), max_queue)

    def _solve_approximate(self, sizes: Sizes, *, max_queue: int | None = None) -> PoolSolution:
        return approximation.solve_approximately(Pool.of(self, sizes), max_queue)

    def _solve_simulation(
        self, sizes: Sizes, *, seed: Any, customers: int, replications: int
    ) -> Any:
        return simulate(Pool.of(self, sizes), seed, customers, replications)
