"""What `allocate_servers` returns."""

import dataclasses

import numpy as np
from jaxtyping import Float, Int

from jaxq.core.text import number, table
from jaxq.models.network.model import Network, NetworkSolution


@dataclasses.dataclass(frozen=True, repr=False)
class Allocation:
    """The servers of each node, and the network that they make. It prints as a table."""

    servers: Int[np.ndarray, " nodes"]
    speed: Float[np.ndarray, " nodes"]
    """What each node's `mean_service` was divided by: 1 unless a range of speeds was given."""
    cost: float
    """Holding cost and `spent` together."""
    spent: float
    """The total cost of the servers, which `budget` caps."""
    node_cost: Float[np.ndarray, " nodes"]
    optimal: bool
    """Whether no allocation can cost less. If false, it is the best that a local search found."""
    model: Network
    solution: NetworkSolution

    def __str__(self) -> str:
        columns = {"node": np.arange(len(self.servers)), "servers": self.servers}
        if (self.speed != 1).any():
            columns["speed"] = self.speed
        for name in ("utilization", "mean_number", "average_number", "mean_wait"):
            if (value := getattr(self.solution, name)) is not None:
                columns[name] = np.asarray(value)
        columns["cost"] = self.node_cost
        return f"{self._headline()}\n{table(list(columns), zip(*columns.values(), strict=True))}"

    def __repr__(self) -> str:
        return f"Allocation(servers={number(self.servers)}, cost={number(self.cost)})"

    def _headline(self) -> str:
        return (
            f"Allocation: {self.servers.sum()} servers, cost {number(self.cost)}, of which "
            f"{number(self.spent)} on servers ({'optimal' if self.optimal else 'best found'})"
        )
