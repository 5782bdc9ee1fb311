"""The open network: its fields, checks and solution."""

from collections.abc import Iterator
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxq.core.arrays import to_host
from jaxq.core.checks import Requirement, rounding_slack, whole_number, within_limit
from jaxq.core.fields import Real, Reals, real
from jaxq.core.model import Model
from jaxq.core.solution import Solution, metric
from jaxq.core.status import ADVICE, Status
from jaxq.core.text import brief, number, unknown
from jaxq.models.network import decomposition
from jaxq.models.network.nodes import Loading, node_metrics, offer
from jaxq.models.network.recursion import FORMS, recur
from jaxq.models.network.traffic import can_leave, solve_flows

MAX_NODES = 5_000
MAX_STEPS = 100_000_000
MAX_TRAJECTORY = 100_000_000
"""The most numbers that `keep=True` may store: steps times nodes."""

DEFAULT_STEPS = 1_000

Nodes = Float[Array, " nodes"]


def name_nodes(indices: np.ndarray) -> str:
    """`"node 2"` or `"nodes 2, 5"` for a message, with the way that they are counted."""
    listed = ", ".join(map(str, indices[:10])) + f" and {len(indices) - 10} more" * (
        len(indices) > 10
    )
    return f"node{'s' * (len(indices) > 1)} {listed} (counting from 0)"


class NetworkSolution(Solution):
    """Means at each node, with times for one visit, and the mean time through the network.

    When some nodes are overloaded their means and `mean_sojourn` are infinite. `throughput` and
    `utilization` are then the offered ones, and the other nodes' means are for that offered flow.
    """

    mean_number: Nodes = metric("customers")
    mean_queue: Nodes = metric("customers")
    mean_wait: Nodes = metric("time")
    mean_response: Nodes = metric("time")
    utilization: Nodes = metric("fraction")
    throughput: Nodes = metric("per time")
    mean_sojourn: Float[Array, ""] = metric("time")
    average_number: Nodes | None = metric("customers", default=None)
    trajectory: Float[Array, "steps+1 nodes"] | None = metric("customers", sized=True, default=None)

    def _advice(self, status: Status) -> str:
        if status == Status.UNSTABLE:
            nodes = np.flatnonzero(np.isinf(self.mean_number))
            return (
                f"work arrives at least as fast as it can be served at {name_nodes(nodes)}, with "
                f"utilization up to {number(np.max(self.utilization))}. Lower the load or add "
                "servers there."
            )
        if status == Status.NOT_CONVERGED:
            return (
                "rounding would decide the answer: a node is all but full, or customers all but "
                "never leave. Use 64-bit floats, or move away from that edge."
            )
        return ADVICE[status]


class Network(Model[NetworkSolution]):
    """An open network of first-come-first-served nodes with unbounded queues.

    A customer who leaves node i goes to node j with probability `routing[i, j]`, and leaves the
    network with whatever the row lacks of 1. `arrival_rate` and `arrival_scv` describe arrivals
    from outside; an scv is a squared coefficient of variation. A scalar serves for every node.

    `"decomposition"` is exact when every scv is 1, and else Whitt's two-moment approximation.
    `"recursion"` is Koluzaeva's recursion in time, which ignores most queueing. It takes `initial`
    (the number at each node), `steps`, `form` (`"auto"`, `"basic"` or `"improved"`) and `keep`.

    >>> import jaxq
    >>> line = jaxq.Network([1, 0], routing=[[0, 1], [0.2, 0]], mean_service=[0.4, 0.6])
    >>> print(line.solve().mean_number.round(4), f"{line.solve().mean_sojourn:.4f}")
    [1. 3.] 4.0000
    """

    arrival_rate: Reals = real("nodes", broadcast=True, unit="per time")
    routing: Reals = real("nodes nodes", unit="probability")
    mean_service: Reals = real("nodes", broadcast=True, unit="time")
    servers: Reals = real(
        "nodes", default=1, broadcast=True, strict=True, whole=True, unit="servers"
    )
    service_scv: Reals = real("nodes", default=1, broadcast=True)
    arrival_scv: Reals = real("nodes", default=1, broadcast=True)

    methods: ClassVar[tuple[str, ...]] = ("decomposition", "recursion")

    def _check_structure(self) -> None:
        instead = "Solve parts that exchange no customers one by one, or merge alike nodes."
        within_limit("the number of nodes", len(self.routing), MAX_NODES, instead)

    def _requirements(self) -> Iterator[Requirement]:
        total = self.routing.sum(axis=1)
        allowed = "have rows that sum to at most 1"
        yield Requirement("routing", allowed, total <= 1 + rounding_slack(), total)
        allowed = (
            "let customers leave the network, but from some node they can never leave: "
            "every row that they can reach sums to 1"
        )
        yield Requirement("routing", allowed, can_leave(self.routing), total)

    def _footprint(self, method: str) -> int:
        return 300 * len(self.routing)  # The points of a chunk share the matrices.

    def _prepare(self, method: str, options: dict[str, Any]) -> dict[str, Any]:
        if method != "recursion":
            return options
        nodes = self.routing.shape[-1]
        steps = whole_number("Network: steps", options.get("steps", DEFAULT_STEPS), low=1)
        within_limit("Network: steps", steps, MAX_STEPS, "The recursion settles in far fewer.")
        if not isinstance(form := options.get("form", "auto"), str) or form not in FORMS:
            raise ValueError(f"Network: {unknown('form', form, FORMS)}")
        if not isinstance(keep := options.get("keep", False), bool | np.bool_):
            raise ValueError(f"Network: keep must be True or False; got {brief(keep)}")
        stored = steps * nodes if keep else 0
        instead = "Use keep=False, which still gives average_number."
        within_limit("Network: steps times nodes", stored, MAX_TRAJECTORY, instead)
        initial = Real().convert("Network: initial", options.get("initial", 0))
        if initial.shape not in ((), (nodes,)):
            raise ValueError(
                f"Network: initial must be one number, or one for each of the {nodes} nodes; "
                f"got shape {initial.shape}"
            )
        for requirement in Real().requirements("initial", to_host(initial)):
            requirement.enforce("Network")
        return {"initial": initial, "steps": steps, "form": form, "keep": keep}

    def _solve_decomposition(self) -> NetworkSolution:
        loading = loading_of(self)
        return self._solution(loading, decompose(self, loading)[0])

    def _solve_recursion(
        self, *, initial: Array, steps: int, form: str, keep: bool
    ) -> NetworkSolution:
        loading = loading_of(self)
        course = recur(
            loading.stable_load,
            self.servers,
            self.service_scv,
            initial,
            steps=steps,
            form=form,
            keep=keep,
        )
        return self._solution(
            loading,
            self.mean_service * course.delay,
            valid=((initial >= 0) & jnp.isfinite(initial)).all(),
            average_number=course.average_number,
            trajectory=course.trajectory,
        )

    def _solution(
        self, loading: Loading, wait: Nodes, valid: Array | bool = True, **more: Array | None
    ) -> NetworkSolution:
        flows, unstable = loading.flows, loading.overloaded.any()
        metrics: dict[str, Any] = node_metrics(
            loading, self.mean_service, self.servers, wait, **more
        )
        entering = self.arrival_rate.sum()
        visits = flows.rate / jnp.where(entering > 0, entering, 1.0)
        sojourn = (jnp.where(entering > 0, visits, flows.visits) * (wait + self.mean_service)).sum()
        status = jnp.where(loading.swamped.any(), Status.NOT_CONVERGED, Status.OK)
        return NetworkSolution(
            **metrics,
            mean_sojourn=jnp.where(unstable, jnp.inf, sojourn),
            status=jnp.where(valid, jnp.where(unstable, Status.UNSTABLE, status), Status.INVALID),
        )


def loading_of(network: Network) -> Loading:
    """The flows, and how they weigh on each node."""
    flows = solve_flows(network.arrival_rate, network.routing)
    return offer(flows, network.mean_service, network.servers)


def decompose(
    network: Network, loading: Loading, nudge: Nodes | float = 0.0
) -> tuple[Nodes, decomposition.Streams, Nodes]:
    """The waits, the streams into each node, and the excess scv of their sum."""
    inflow = decomposition.streams(
        loading.flows, network.arrival_rate, network.arrival_scv, network.service_scv
    )
    utilization = jnp.where(loading.overloaded, 1.0, loading.load / network.servers)
    merged = decomposition.merged_excess(inflow, utilization, network.servers, nudge)
    arrival = decomposition.arrival_excess(merged, inflow.number, utilization)
    delay = decomposition.mean_delay(
        loading.stable_load, network.servers, arrival, inflow.service_excess
    )
    return network.mean_service * delay, inflow, merged
