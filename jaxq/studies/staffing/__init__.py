"""Staffing: `study` checks the arguments; `agents` finds the agents."""

from jaxq.studies.staffing.study import Staffing, staff

__all__ = ["Staffing", "staff"]
