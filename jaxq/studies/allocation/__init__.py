"""The cheapest servers and speeds of a network, or capacities of a loss network."""

from jaxq.studies.allocation.study import Allocation, allocate_servers

__all__ = ["Allocation", "allocate_servers"]
