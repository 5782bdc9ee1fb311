"""The priority queue: its fields, checks and choice of method. `queues.priority` solves it."""

from typing import Any, ClassVar

import jax

from jaxq.core.arrays import is_traced
from jaxq.core.checks import within_limit
from jaxq.core.fields import Converted, Labels, Reals, count, flag, names, parts, real
from jaxq.core.model import Model, Sizes
from jaxq.processes import Distribution
from jaxq.queues import priority
from jaxq.queues.priority_laws import Classes, PrioritySolution
from jaxq.simulation import priority as simulation
from jaxq.simulation.estimates import CUSTOMERS, REPLICATIONS, simulation_options

MAX_SERVERS = 100_000
MAX_CLASSES = 10_000
"""The formulas pair every class with every other."""


class PriorityQueue(Model[PrioritySolution]):
    """Classes of Poisson customers who share servers, by priority, with unbounded room.

    Within a class it is first come first served. `"exact"` solves one server with any laws, and
    several servers if all classes have the same exponential law. `"approximate"` solves the rest,
    and `"auto"` chooses. `"simulation"` takes the options `seed`, `customers` and `replications`,
    and gives `solution.standard_error`.

    Args:
        arrival_rate: The arrivals of each class per unit time, from the highest priority down.
        service: The law of a service time, or a list with one for each class.
        servers: The number of servers.
        preemptive: Whether an arrival interrupts a lower class's service, which resumes later.
        classes: Names for the classes, which tables show and paths and metrics accept.

    Raises:
        ValueError: A field is out of range, or the laws are not as many as the classes.

    Examples:
        >>> import jaxq
        >>> desk = jaxq.PriorityQueue([0.25, 0.25], jaxq.Exponential(1.0))
        >>> print(desk.solve().mean_wait.round(4))
        [0.6667 1.3333]
    """

    arrival_rate: Reals = real("classes", unit="per time")
    service: Converted[Any, Distribution | list[Any] | tuple[Distribution, ...]] = parts(
        Distribution, "jaxq.Exponential(mean=1.0)", single=True, axis="classes"
    )
    servers: int = count(default=1, low=1, high=MAX_SERVERS, unit="servers")
    preemptive: bool = flag()
    classes: Labels = names("classes")

    methods: ClassVar[tuple[str, ...]] = ("auto", "exact", "approximate", "simulation")
    paddable: ClassVar[tuple[str, ...]] = ("servers",)

    @property
    def _laws(self) -> tuple[Distribution, ...]:
        return self.service if isinstance(self.service, tuple) else (self.service,)

    def _check_structure(self) -> None:
        instead = "Merge neighbouring classes."
        within_limit("the number of classes", len(self.arrival_rate), MAX_CLASSES, instead)
        if isinstance(self.service, tuple) and len(self.service) != len(self.arrival_rate):
            raise ValueError(
                f"service must be one law, or one for each of the {len(self.arrival_rate)} "
                f"classes; got {len(self.service)}"
            )

    def _choose_method(self) -> str:
        if self.servers == 1:
            return "exact"
        if any(law.stage_count != 1 for law in self._laws):
            return "approximate"
        alike = len(self._laws) == 1 or (not is_traced(self._laws) and self._has_one_mean())
        return "exact" if alike else "approximate"

    def _has_one_mean(self) -> bool:
        with jax.ensure_compile_time_eval():
            return len({float(law.mean) for law in self._laws}) == 1

    def _times_alone(self) -> list[Any]:
        return list(self._laws)

    def _prepare(self, method: str, options: dict[str, Any]) -> dict[str, Any]:
        if method == "simulation":
            what, instead = "PriorityQueue: the number of classes to simulate", "Merge alike ones."
            within_limit(what, len(self.arrival_rate), simulation.MAX_CLASSES, instead)
            return simulation_options("PriorityQueue", options)
        unknown = is_traced(self._laws) and all(law.stage_count == 1 for law in self._laws)
        if method == "exact" and self._choose_method() != "exact" and not unknown:
            raise ValueError(
                "PriorityQueue: several servers are solved exactly only if all classes have the "
                'same exponential law. Use method="approximate".'
            )
        return options

    def _solve_exact(self, sizes: Sizes) -> PrioritySolution:
        return priority.solve_exact(self.arrival_rate, self._classes(sizes, self.servers == 1))

    def _solve_approximate(self, sizes: Sizes) -> PrioritySolution:
        return priority.solve_approximately(self.arrival_rate, self._classes(sizes, False))

    def _solve_simulation(
        self, sizes: Sizes, *, seed: Any, customers: int, replications: int
    ) -> Any:
        fields = self.arrival_rate, self._classes(sizes, False), self.servers
        return simulation.simulate(*fields, seed, customers, replications)

    def _footprint(self, method: str) -> int:
        if method == "simulation":
            return 8 * 8 * CUSTOMERS * REPLICATIONS  # Eight arrays of a run of the default length.
        return super()._footprint(method)

    def _classes(self, sizes: Sizes, single: bool) -> Classes:
        fields = self._laws, self.arrival_rate, sizes["servers"], self.preemptive
        return priority.carried_classes(*fields, single)
