"""How many servers, and how fast, at each node of a network."""

from jaxq.studies.allocation.result import Allocation
from jaxq.studies.allocation.search import allocate_servers

__all__ = ["Allocation", "allocate_servers"]
