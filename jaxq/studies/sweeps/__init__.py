"""Solving a model at many points: `sweep`, and its result."""

from jaxq.studies.sweeps.driver import sweep
from jaxq.studies.sweeps.result import SweepResult

__all__ = ["SweepResult", "sweep"]
