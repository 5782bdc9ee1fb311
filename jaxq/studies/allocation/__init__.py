"""How many servers, and how fast, at each node of a network."""

from jaxq.studies.allocation.study import Allocation, allocate_servers

__all__ = ["Allocation", "allocate_servers"]
