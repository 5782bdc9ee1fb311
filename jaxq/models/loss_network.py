"""The loss network: its fields, checks and solution."""

import dataclasses
import math
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxq.core.checks import whole_number, within_limit
from jaxq.core.fields import Converted, Counts, Labels, Spec, count, declare, names, part
from jaxq.core.model import Model, Sizes
from jaxq.core.solution import Solution, metric, metric_fields, state
from jaxq.core.status import Status
from jaxq.core.text import brief
from jaxq.markov.loss import network, reduced_load
from jaxq.markov.loss.link import SMALLEST_JUDGED, Offer
from jaxq.processes.traffic import Traffic
from jaxq.queues.metrics import at_most_one
from jaxq.simulation import loss_network as simulation
from jaxq.simulation.estimates import Estimated, simulation_options

MAX_CAPACITY = 1_000_000
MAX_LINKS = 5_000
MAX_STATES = 4_000_000
AUTO_WORK, MAX_WORK = 200_000_000, 20_000_000_000
"""The weights that the exact method computes: up to which it is chosen, and allowed."""
MAX_NUMBERS = 100_000_000
"""The most routes times links, and the most routes times hops squared times services."""
LARGEST_ESTIMATE = 0.125
"""Up to this estimate of the error, the measured one is under 25%."""

_EXAMPLE = "jaxq.Traffic(demand=[1, 4], load=[[10.0, 2.0], [5.0, 1.0]])"


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Routes(Spec):
    def convert(self, name: str, value: Any) -> Any:
        routes = value if isinstance(value, list | tuple) else ()
        if not routes or not all(isinstance(r, list | tuple | range) and r for r in routes):
            raise ValueError(
                f"{name} must list the links of each route, as [[0, 1], [0, 2]]; got {brief(value)}"
            )
        return tuple(
            tuple(whole_number(f"each link of {name}[{r}]", link) for link in route)
            for r, route in enumerate(value)
        )


class LossNetworkSolution(Estimated, Solution):
    """Blocking from end to end, with a row for each route.

    Attributes:
        unicast_blocking: The share of each class's requests that do not fit on some link.
        multicast_blocking: The share of requests for each service that find it off, and no room for
            it, on some link.
        utilization: The mean share of each link's capacity that is busy.

    Examples:
        >>> import jaxq
        >>> calls = jaxq.Traffic(demand=[1], load=[[2.0]])
        >>> print(jaxq.LossNetwork([2, 4], [[0, 1]], calls).solve().utilization)
        [0.6 0.3]
    """

    unicast_blocking: Float[Array, "routes unicast"] = metric("probability", axes="routes services")
    multicast_blocking: Float[Array, "routes multicast"] = metric(
        "probability", axes="routes services"
    )
    utilization: Float[Array, " links"] = metric("fraction", axes="links")
    _worst_route: Array = state()
    _errors: dict[str, Any] | None = eqx.field(default=None, kw_only=True)
    _needed: Array | None = eqx.field(default=None, kw_only=True)
    """The length that a simulation's replication should have."""

    def _advice(self, status: Status) -> str:
        if status == Status.UNRELIABLE:
            return (
                f"route {int(self._worst_route)} has links that fill together with others, so the "
                'reduced load may overstate its blocking by over 25%. Use method="exact", in a '
                'larger unit if need be, or accept method="approximate".'
            )
        if status == Status.NOT_CONVERGED and self._needed is not None:
            return (
                "the run is too short to forget its empty start, at this load or with services "
                "that stay on for so long and keep others out. Raise the option customers to "
                f"{1.1 * float(self._needed):.2g} or more."
            )
        return super()._advice(status)


class LossNetwork(Model[LossNetworkSolution]):
    """Links with no queue. A request needs room on every link of its route, or it is lost.

    A unicast call holds its demand on each link of its route. A multicast service holds its demand
    once on every link that some watching route uses. Holding times may have any law.

    `"exact"` convolves the links' joint occupancy. `"approximate"` is the reduced-load fixed point,
    and `"auto"` is exact where the joint occupancy is small enough. `"simulation"` takes the
    options `seed`, `customers` (requests) and `replications`, and gives a `standard_error`.

    Args:
        capacity: The whole units of each link.
        routes: For each route, the indices of its links.
        unicast: The classes of calls, whose `load` has a row for each route.
        multicast: The shared services, whose `load` has a row for each route.
        links: Names for the links, which tables show and paths and metrics accept.

    Raises:
        ValueError: A route has a link that does not exist, or a load has the wrong shape.

    Examples:
        >>> import jaxq
        >>> calls = jaxq.Traffic(demand=[1], load=[[2.0], [1.0]])
        >>> tree = jaxq.LossNetwork([5, 4, 3], routes=[[0, 1], [0, 2]], unicast=calls)
        >>> print(tree.solve().unicast_blocking.ravel().round(4))
        [0.1296 0.1204]
    """

    capacity: Counts = count("links", high=MAX_CAPACITY, unit="units")
    routes: Converted[network.Routes, Any] = declare(_Routes(), static=True)
    unicast: Traffic | None = part(Traffic, _EXAMPLE, default=None)
    multicast: Traffic | None = part(Traffic, _EXAMPLE, default=None)
    links: Labels = names("links")

    methods: ClassVar[tuple[str, ...]] = ("auto", "exact", "approximate", "simulation")
    paddable: ClassVar[tuple[str, ...]] = ("capacity",)

    def _check_structure(self) -> None:
        links, given = len(self.capacity), {"unicast": self.unicast, "multicast": self.multicast}
        within_limit("the number of links", links, MAX_LINKS, "Leave out links that never fill.")
        for index, route in enumerate(self.routes):
            if max(route) >= links:
                raise ValueError(
                    f"routes[{index}] has link {max(route)}, but the links are 0 to {links - 1}"
                )
            if len(set(route)) < len(route):
                raise ValueError(f"routes[{index}] has a link twice; got {list(route)}")
        if not any(given.values()):
            raise ValueError(f"give unicast or multicast traffic, or both, such as {_EXAMPLE}")
        for name, traffic in given.items():
            if traffic is not None:
                traffic.refuse_admission_rules("a LossNetwork")
                if traffic.load.shape != (wanted := (len(self.routes), len(traffic.demand))):
                    raise ValueError(
                        f"{name}.load must have shape [routes, services] = {wanted}; "
                        f"got shape {traffic.load.shape}"
                    )
        most = max(links, max(map(len, self.routes)) ** 2 * len(self.demands))
        what = "routes times links (or times services and hops squared)"
        within_limit(what, len(self.routes) * most, MAX_NUMBERS, "Merge alike routes.")
        numbers = max(self.capacity) * len(self.demands)
        within_limit("capacity times services", numbers, MAX_NUMBERS, "Count in a larger unit.")

    @property
    def demands(self) -> tuple[int, ...]:
        """The units of each unicast class, and then of each multicast service."""
        return tuple(d for t in (self.unicast, self.multicast) if t for d in t.demand)

    @property
    def grain(self) -> int:
        """The greatest common divisor of the demands. Only multiples of it are ever busy."""
        return math.gcd(*self.demands)

    @property
    def _sizes(self) -> tuple[int, ...]:
        return tuple(units // self.grain for units in self.capacity)

    def exact_work(self) -> int:
        """About the number of weights that the exact method computes."""
        if math.prod(size + 1 for size in self._sizes) > MAX_STATES:
            return MAX_WORK + math.prod(size + 1 for size in self._sizes[:16])
        classes = tuple(d // self.grain for d in self.unicast.demand) if self.unicast else ()
        return network.work(self._sizes, self.routes, classes, len(self.demands) - len(classes))

    def _choose_method(self) -> str:
        return "exact" if self.exact_work() <= AUTO_WORK else "approximate"

    def _checked_by(self) -> list[str]:
        return ["exact"] * (self.exact_work() <= 5 * AUTO_WORK) + ["simulation"]

    def _prepare(self, method: str, options: dict[str, Any]) -> dict[str, Any]:
        if method == "simulation":
            size = simulation.snapshot_size(self.routes, len(self.capacity), len(self.demands))
            what = "LossNetwork: services times links, or times routes and hops, to simulate"
            within_limit(what, size, simulation.MAX_ENTRIES, "Merge alike routes.")
            return simulation_options("LossNetwork", options)
        if method == "exact" and self.exact_work() > MAX_WORK:
            raise ValueError(
                f"LossNetwork: the joint occupancy is too large to solve exactly: the limits are "
                f'{MAX_STATES:,} states and {MAX_WORK:,} weights in all. Use method="approximate".'
            )
        return options

    def _footprint(self, method: str) -> int:
        if method == "simulation":
            return 64 * simulation.PIECE * simulation.ENTRIES_PER_EVENT
        if method == "exact":
            return 100 * math.prod(size + 1 for size in self._sizes)
        per_service = len(self.capacity) * (max(self._sizes) + 20) + 8 * len(self.routes)
        return 8 * len(self.demands) * per_service

    def _inputs(self, sizes: Sizes) -> tuple[Array, network.Routes, Offer, Offer]:
        """The capacities and the traffic, in grains."""
        none = Offer((), jnp.zeros((len(self.routes), 0)))
        unicast, multicast = (
            Offer(tuple(d // self.grain for d in t.demand), t.load) if t else none
            for t in (self.unicast, self.multicast)
        )
        capacity = jnp.asarray(sizes["capacity"], jnp.int32) // self.grain
        return capacity, self.routes, unicast, multicast

    def _solve_exact(self, sizes: Sizes) -> LossNetworkSolution:
        found = network.solve(self._sizes, *self._inputs(sizes))
        return self._solution(sizes, found, jnp.zeros(len(self.routes)))

    def _solve_approximate(self, sizes: Sizes) -> LossNetworkSolution:
        found, error = reduced_load.solve(max(self._sizes), *self._inputs(sizes))
        blocking = lax.stop_gradient(jnp.concatenate([found.unicast, found.multicast], axis=1))
        by_route = jnp.where(blocking > SMALLEST_JUDGED, error, 0.0).max(axis=1)
        return self._solution(sizes, found, by_route)

    def _solve_simulation(
        self, sizes: Sizes, *, seed: Array, customers: int, replications: int
    ) -> LossNetworkSolution:
        options: Any = {"seed": seed, "customers": customers, "replications": replications}
        *estimates, needed = simulation.simulate(*self._inputs(sizes), **options)
        each = (network.Blocking(**some, accurate=needed <= customers) for some in estimates)
        found, errors = (self._solution(sizes, blocking, jnp.zeros(1)) for blocking in each)
        return dataclasses.replace(found, _errors=metric_fields(errors), _needed=needed)

    def _solution(self, sizes: Sizes, found: network.Blocking, error: Array) -> LossNetworkSolution:
        status = jnp.where(error.max() > LARGEST_ESTIMATE, Status.UNRELIABLE, Status.OK)
        capacity = jnp.maximum(jnp.asarray(sizes["capacity"], float), 1)
        return LossNetworkSolution(
            at_most_one(found.unicast),
            at_most_one(found.multicast),
            at_most_one(self.grain * found.mean_busy / capacity),
            status=jnp.where(found.accurate, status, Status.NOT_CONVERGED),
            _worst_route=error.argmax(),
        )
