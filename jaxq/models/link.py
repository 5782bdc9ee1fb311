"""The link: its fields, checks and solution."""

import math
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxq.core.checks import within_limit
from jaxq.core.fields import MAX_PARTS, count, part
from jaxq.core.model import Model, Sizes
from jaxq.core.solution import Solution, metric
from jaxq.core.status import Status
from jaxq.markov.loss import admission
from jaxq.markov.loss.convolution import form_groups
from jaxq.markov.loss.link import SMALLEST_JUDGED, Answer, Offer, offer, solve_link
from jaxq.numerics.tolerances import tiny
from jaxq.processes.traffic import EXAMPLE, Traffic
from jaxq.queues.metrics import at_most_one

MAX_CAPACITY = 10_000_000
MAX_WORK = 200_000_000
"""The largest product of capacity and services: the passes keep that many numbers."""

_COARSER = "Count capacity and demands in a larger unit."
MAX_CONVOLVED = 40_000_000_000
"""With sources or a reserve: the largest capacity squared times classes."""
AUTO_STATES, MAX_STATES = 20_000, 2_000_000
"""The states of the chain with a reserve: up to which it is chosen, and allowed."""
LARGEST_ESTIMATE = 0.28
"""Up to this estimate of Roberts's error, the measured one is under 25%."""


class LinkSolution(Solution):
    """Blocking of each service, and the law of the number of busy units.

    Attributes:
        multicast_blocking: The share of time that each service is off and does not fit.
        unicast_blocking: The share of each class's requests that do not fit.
        occupancy: The probability of each number of busy units.
        utilization: The mean share of the capacity that is busy.

    Examples:
        >>> import jaxq
        >>> print(jaxq.Link(2, unicast=jaxq.Traffic(demand=[1], load=2)).solve().occupancy)
        [0.2 0.4 0.4]
    """

    multicast_blocking: Float[Array, " multicast"] = metric("probability")
    unicast_blocking: Float[Array, " unicast"] = metric("probability")
    occupancy: Float[Array, " units"] = metric("probability", sized=True)
    utilization: Float[Array, ""] = metric("fraction")

    def _advice(self, status: Status) -> str:
        if status == Status.UNRELIABLE:
            return (
                "with these reserves and holding times, Roberts's recursion may be over 25% off. "
                'Use method="exact", which needs unicast traffic alone, or accept "approximate".'
            )
        return (
            "the multicast loads are so large that rounding would decide which services are on. "
            "Use 64-bit floats, or take the services that are always on off the link."
        )


class Link(Model[LinkSolution]):
    """A link of `capacity` units with no queue: a request that does not fit is lost.

    Each unicast call holds its own `demand`. A multicast service holds its `demand` once, however
    many watch (Plaksina and Samouylov). Holding times may have any law, except with a reserve.

    `"exact"` solves any link without a reserve, and with one a small link of unicast classes, whose
    holding times are then exponential. `"approximate"` is Roberts's recursion, and `"auto"`
    chooses.

    Args:
        capacity: The link's size, in whole units.
        multicast: The services that viewers share.
        unicast: The classes of calls.

    Raises:
        ValueError: There is no traffic, or the link is past a limit.

    Examples:
        >>> import jaxq
        >>> channels = jaxq.Traffic(demand=[1, 2, 3], load=1 / 3)
        >>> print(f"{jaxq.Link(3, multicast=channels).solve().multicast_blocking[0]:.4f}")
        0.1688
    """

    capacity: int = count(unit="units")
    multicast: Traffic | None = part(Traffic, EXAMPLE, default=None)
    unicast: Traffic | None = part(Traffic, EXAMPLE, default=None)

    methods: ClassVar[tuple[str, ...]] = ("auto", "exact", "approximate")
    paddable: ClassVar[tuple[str, ...]] = ("capacity",)

    def _check_parts(self) -> None:
        for name, traffic in (("multicast", self.multicast), ("unicast", self.unicast)):
            if traffic and traffic.load.ndim > 1:
                raise ValueError(
                    f"{name}.load must have shape [services]; got shape {traffic.load.shape}. To "
                    "solve many points, use jaxq.sweep or jax.vmap; for routes, LossNetwork."
                )

    def _check_structure(self) -> None:
        services = sum(len(traffic.demand) for traffic in (self.multicast, self.unicast) if traffic)
        if not services:
            raise ValueError(f"give multicast or unicast traffic, or both, such as {EXAMPLE}")
        within_limit("capacity", self.capacity, MAX_CAPACITY, _COARSER)
        within_limit("capacity times services", self.capacity * services, MAX_WORK, _COARSER)
        if self.multicast:
            self.multicast.refuse_admission_rules("multicast services")
        if self.unicast and (self._reserves or self.unicast.sources is not None):
            what = "the number of classes with sources or a reserve"
            within_limit(what, len(self.unicast.demand), MAX_PARTS, "Merge alike classes.")
            work = (self.capacity // self._grain) ** 2 * (len(self.unicast.demand) - 1)
            within_limit("capacity squared times further classes", work, MAX_CONVOLVED, _COARSER)

    @property
    def _reserves(self) -> bool:
        return self.unicast is not None and self.unicast.reserve is not None

    @property
    def _states(self) -> float:
        """The states of the exact chain with a reserve."""
        if self.multicast or not self.unicast:
            return math.inf
        return math.prod(admission.box_shape(self.capacity, self.unicast.demand))

    def _choose_method(self) -> str:
        return "approximate" if self._reserves and self._states > AUTO_STATES else "exact"

    def _prepare(self, method: str, options: dict[str, Any]) -> dict[str, Any]:
        if method == "exact" and self._reserves and self._states > MAX_STATES:
            raise ValueError(
                "Link: a reserve is solved exactly only with no multicast traffic, and up to "
                f'{MAX_STATES:,} states. Use method="approximate".'
            )
        return options

    def _footprint(self, method: str) -> int:
        size = self.capacity // self._grain + 1
        groups = len(form_groups(self.multicast.demand).demand) if self.multicast else 0
        return max(8 * size * (1 + groups), super()._footprint(method))

    @property
    def _grain(self) -> int:
        """Only multiples of this many units are ever busy, so the algorithms count in those."""
        if self._reserves:
            return 1
        return math.gcd(*(d for t in (self.multicast, self.unicast) if t for d in t.demand))

    def _solve_exact(self, sizes: Sizes) -> LinkSolution:
        size, capacity, _, unicast = inputs = self._in_grains(sizes)
        if self._reserves:
            found = admission.reserved_chain(size, capacity, unicast, self._rules())
        elif self.unicast and self.unicast.sources is not None:
            found = admission.engset(*inputs, self._rules())
        else:
            found = solve_link(*inputs)
        return self._solution(sizes, *found)

    def _solve_approximate(self, sizes: Sizes) -> LinkSolution:
        if not self._reserves:
            return self._solve_exact(sizes)
        inputs, rules = self._in_grains(sizes), self._rules()
        answer, blocking, alike = admission.roberts(*inputs, rules)
        differ = rules.reserve.max() > admission.shared_reserve(rules, inputs[2])
        every = jnp.append(blocking, answer.multicast_blocking)
        return self._solution(sizes, answer, blocking, ~differ | self._is_measured(alike, every))

    def _is_measured(self, alike: Array, blocking: Array) -> Array:
        """Whether Roberts's error is under 25%, from the blocking with reserves all `alike`.

        It is exact for classes that are alike. Its error grows with the logarithms of the factors
        by which the reserves change the blocking, and with the spread between the classes. The
        weights were fitted to the exact chain; `bench/accuracy/loss.py` checks them.
        """
        assert self.unicast is not None
        rules, demands, channels = self._rules(), self.unicast.demand, []
        if services := self.multicast:
            viewing = 1.0 if services.mean_holding is None else services.mean_holding
            # A service stays on for a busy period of its viewers.
            load = jnp.clip(services.load, tiny(), 50)
            demands, channels = demands + services.demand, [viewing * jnp.expm1(load) / load]
        holding = jnp.hstack([rules.mean_holding, *channels])
        activity = jnp.where(jnp.isfinite(rules.sources), self.unicast.load, 0.0).max()
        spread = jnp.log(holding.max() / holding.min()) + 3 * activity + len(channels)
        spread += math.log(max(demands) / min(demands)) / 2
        gain = jnp.log(jnp.maximum(alike, tiny()) / jnp.maximum(blocking, tiny()))
        judged = jnp.maximum(alike, blocking) > SMALLEST_JUDGED / 2
        gain = jnp.where(judged, gain, 0.0)
        effect = jnp.maximum(gain.max(), 0) + 0.2 * jnp.clip(-gain.min(), 0, 7) + 0.2
        return (effect * spread <= LARGEST_ESTIMATE) | ~judged.any()

    def _in_grains(self, sizes: Sizes) -> tuple[int, Array, Offer, Offer]:
        grain = self._grain
        size, capacity = self.capacity // grain, jnp.asarray(sizes["capacity"] // grain, jnp.int32)
        multicast, unicast = (
            offer(t.demand, t.load, grain, size, capacity) if t else Offer((), jnp.zeros(0))
            for t in (self.multicast, self.unicast)
        )
        return size, capacity, multicast, unicast

    def _rules(self) -> admission.Rules:
        assert self.unicast is not None
        given = self.unicast.sources, self.unicast.reserve, self.unicast.mean_holding
        plain = (jnp.full_like(self.unicast.load, value) for value in (jnp.inf, 0, 1))
        return admission.Rules(*(y if x is None else x for x, y in zip(given, plain, strict=True)))

    def _solution(
        self, sizes: Sizes, answer: Answer, unicast: Array, reliable: Any = True
    ) -> LinkSolution:
        grain, status = self._grain, jnp.where(reliable, Status.OK, Status.UNRELIABLE)
        return LinkSolution(
            multicast_blocking=at_most_one(answer.multicast_blocking),
            unicast_blocking=at_most_one(unicast),
            occupancy=lax.pad(answer.occupancy, 0.0, [(0, self.capacity % grain, grain - 1)]),
            utilization=at_most_one(grain * answer.mean_busy / jnp.maximum(sizes["capacity"], 1)),
            status=jnp.where(answer.accurate, status, Status.NOT_CONVERGED),
        )
