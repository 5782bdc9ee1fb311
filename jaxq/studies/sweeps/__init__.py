"""Solving a model at many points: `sweep`, and its result."""

from jaxq.studies.sweeps.result import SweepResult
from jaxq.studies.sweeps.study import sweep

__all__ = ["SweepResult", "sweep"]
