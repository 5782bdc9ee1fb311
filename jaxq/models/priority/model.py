"""The priority queue: its fields, checks and means.

At one server the means are Cobham's formulas, and their preemptive-resume form. At several servers
with one exponential law they are exact too: a delayed customer sees one fast server, and under
preemption the highest classes together are an M/M/c queue. For other laws, those exact forms take
the mean residual service of Tijms's M/G/c approximation.

Source: Cobham (1954); Davis (1966); Bondi and Buzen (1984); Tijms, van Hoorn and Federgruen (1981).
"""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxq.core.arrays import is_traced
from jaxq.core.fields import Converted, Labels, Reals, count, flag, names, parts, real
from jaxq.core.model import Model, Sizes
from jaxq.core.status import Status
from jaxq.models.priority.solution import Classes, PrioritySolution, chance_of_waiting
from jaxq.numerics.erlang import delay_probability, is_overloaded
from jaxq.numerics.quadrature import panel_rule
from jaxq.numerics.small import matmul
from jaxq.numerics.tolerances import epsilon, is_ill_conditioned
from jaxq.processes import Distribution
from jaxq.processes.distribution import finite_part, nonzero

MAX_SERVERS = 100_000
LARGEST_ERROR = 0.25

ByClass = Float[Array, " classes"]


class PriorityQueue(Model[PrioritySolution]):
    """Classes of Poisson customers who share servers, by priority, with unbounded room.

    Within a class it is first come first served. `"exact"` solves one server with any laws, and
    several servers if all classes have the same exponential law. `"approximate"` solves the rest,
    and `"auto"` chooses.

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

    methods: ClassVar[tuple[str, ...]] = ("auto", "exact", "approximate")
    paddable: ClassVar[tuple[str, ...]] = ("servers",)

    @property
    def _laws(self) -> tuple[Distribution, ...]:
        return self.service if isinstance(self.service, tuple) else (self.service,)

    def _check_structure(self) -> None:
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

    def _prepare(self, method: str, options: dict[str, Any]) -> dict[str, Any]:
        unknown = is_traced(self._laws) and all(law.stage_count == 1 for law in self._laws)
        if method == "exact" and self._choose_method() != "exact" and not unknown:
            raise ValueError(
                "PriorityQueue: several servers are solved exactly only if all classes have the "
                'same exponential law. Use method="approximate".'
            )
        return options

    def _solve_exact(self, sizes: Sizes) -> PrioritySolution:
        classes = self._classes(sizes)
        if self.servers == 1:
            return self._solution(classes, _single_server_waits(classes), jnp.bool(True))
        return self._solution(classes, _multi_server_waits(classes), classes.is_exponential)

    def _solve_approximate(self, sizes: Sizes) -> PrioritySolution:
        classes = self._classes(sizes, one_server=False)
        waits = _multi_server_waits(classes)
        errors = jnp.where(classes.overloaded, 0.0, _error_indicator(classes, waits))
        return self._solution(classes, waits, errors.max() <= LARGEST_ERROR)

    def _classes(self, sizes: Sizes, one_server: bool = True) -> Classes:
        servers = jnp.asarray(sizes["servers"], float)
        mean = jnp.broadcast_to(
            jnp.stack([law.mean for law in self._laws]), self.arrival_rate.shape
        )
        offered = jnp.cumsum(self.arrival_rate * mean)
        overloaded = is_overloaded(servers, offered, len(mean))
        spare = servers - jnp.append(0.0, offered[:-1])
        rate = jnp.where(
            overloaded, jnp.where(spare > 0, spare, 0.0) / nonzero(mean), self.arrival_rate
        )
        single = one_server and self.servers == 1
        return Classes(self._laws, rate, mean, servers, overloaded, self.preemptive, single)

    def _solution(self, classes: Classes, waits: ByClass, reliable: Array) -> PrioritySolution:
        heavy = jnp.isinf(classes.scv) & (classes.rate > 0) & (classes.mean > 0)
        heavy = jnp.cumsum(heavy) > 0 if self.preemptive else heavy.any()
        endless, carried = classes.overloaded | heavy, classes.rate * classes.mean
        queue = jnp.where(endless & (self.arrival_rate > 0), jnp.inf, classes.rate * waits)
        rounded = is_ill_conditioned(len(carried) / (1 - classes.loads[1])).any()
        status = jnp.where(classes.overloaded.any(), Status.UNSTABLE, Status.OK)
        status = jnp.where(reliable, status, Status.UNRELIABLE)
        return PrioritySolution(
            status=jnp.where(rounded, Status.NOT_CONVERGED, status),
            mean_number=queue + carried,
            mean_queue=queue,
            mean_wait=jnp.where(endless, jnp.inf, waits),
            mean_response=jnp.where(endless, jnp.inf, waits + classes.mean),
            utilization=carried / classes.servers,
            loss=jnp.zeros_like(carried),
            throughput=classes.rate,
            wait_probability=jnp.where(classes.overloaded, 1.0, chance_of_waiting(classes)),
            _classes=classes,
            _waits=waits,
            _stretch=jnp.ones_like(waits) if classes.single else _stretch(classes),
        )


def _single_server_waits(classes: Classes) -> ByClass:
    above, through = classes.loads
    residual = matmul(
        classes.met, classes.rate * classes.mean**2 * (1 + finite_part(classes.scv)) / 2
    )
    wait = residual / ((1 - above) * (1 - through))
    return wait + classes.mean * above / (1 - above) if classes.preemptive else wait


def _multi_server_waits(classes: Classes) -> ByClass:
    above, through = classes.loads
    if classes.preemptive:
        servers = classes.servers
        return _marginal_queue(servers, above * servers, through * servers) * _stretch(classes)
    return classes.delay * _residual(classes)[0] / (classes.servers * (1 - above) * (1 - through))


def _stretch(classes: Classes) -> ByClass:
    """The factor on time that gives a known law of the wait this mean.

    Under preemption that law has exponential services of mean 1, and else one fast server.
    """
    (above, through), (residual, at_one_server) = classes.loads, _residual(classes)
    if not classes.preemptive:
        return nonzero(residual) / nonzero(at_one_server)
    interrupted = above * (1 - through)
    mixed = (interrupted * classes.mean + through * residual) / nonzero(interrupted + through)
    return jnp.where(through > 0, mixed, classes.mean)


def _residual(classes: Classes) -> tuple[ByClass, ByClass]:
    """For each class: the servers times the mean time to a free one, and a mean residual."""
    (light, heavy), through = _residual_limits(classes), classes.loads[1]
    # Without preemption, simulation shows long services to weigh more than Tijms's rule has it.
    weight = through if classes.preemptive else jnp.sqrt(nonzero(through)) * (through > 0)
    return (1 - weight) * light + weight * heavy, heavy


def _residual_limits(classes: Classes) -> tuple[ByClass, ByClass]:
    """In light traffic, the servers times the least of their residuals; in heavy, just one."""
    rates = classes.met * classes.rate
    some = matmul(rates, classes.mean) > 0
    weights = jnp.where(some[:, None], rates, jnp.eye(len(rates)))
    work = nonzero(matmul(weights, classes.mean))
    mean = work / weights.sum(axis=1)
    heavy = matmul(weights, classes.mean**2 * (1 + finite_part(classes.scv)) / 2) / work
    if len(classes.laws) == 1 and classes.laws[0].stage_count == 1:
        return heavy, heavy
    logs, widths = panel_rule(jnp.linspace(-16, 10, 14), 8)
    times = lax.stop_gradient(nonzero(classes.mean.mean())) * jnp.exp(logs)
    beyond = classes.by_class([_mean_excess(law, times) for law in classes.laws])

    def least(tails: Array) -> Array:
        return matmul(jnp.maximum(tails, epsilon() ** 2) ** classes.servers, times * widths)

    # As a ratio to exponential services, for which the same rule then gives the exact value.
    light = (
        mean
        * least(matmul(weights, beyond) / work[:, None])
        / least(jnp.exp(-times / mean[:, None]))
    )
    return jnp.where(classes.servers > 1, light, heavy), heavy


def _mean_excess(law: Distribution, times: Array) -> Array:
    """The mean of the part of a duration that lies beyond each time."""
    if law.stage_count == 1:
        return law.mean * jnp.exp(-times / nonzero(law.mean))
    values, probs = law.quadrature(times)
    return matmul(jnp.maximum(values - times[:, None], 0.0), probs)


def _marginal_queue(servers: Array, low: Array, high: Array) -> Array:
    """The growth of M/M/c's mean queue between two loads, for each unit of load."""

    def queue(load: Array) -> Array:
        return delay_probability(servers, load) * load / (servers - load)

    # Where the difference would cancel, average the slope at the two Gauss points.
    gap, inner = high - low, (1 + np.array([[-1], [1]]) / np.sqrt(3)) / 2
    near = gap <= epsilon() ** 0.2 * jnp.minimum(servers - high, high / jnp.sqrt(servers))
    loads = jnp.concatenate([jnp.stack([low, high]), low + gap * inner])
    queues, slopes = jax.jvp(queue, (loads,), (jnp.ones_like(loads),))
    return jnp.where(
        near, slopes[2:].mean(axis=0), (queues[1] - queues[0]) / jnp.where(near, 1.0, gap)
    )


def _error_indicator(classes: Classes, waits: ByClass) -> ByClass:
    """About the largest relative error in each mean response, as bench/accuracy/priority.py finds.

    It is the share of the response that is waiting, times how far the services are from
    exponential.
    """
    light, heavy = _residual_limits(classes)
    spread = abs(jnp.log(nonzero(heavy) / nonzero(light)))
    spread = jnp.where(jnp.isinf(classes.scv).any() & (classes.servers > 1), jnp.inf, spread)
    return lax.stop_gradient(waits / nonzero(waits + classes.mean) * spread)
