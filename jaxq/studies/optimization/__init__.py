"""The cheapest design within ranges and under bounds, with continuous and whole parameters."""

from jaxq.studies.optimization.curve import Frontier, frontier
from jaxq.studies.optimization.study import OptimizeResult, optimize

__all__ = ["Frontier", "OptimizeResult", "frontier", "optimize"]
