"""Staffing: `study` checks the arguments; `steady` and `carry_over` find the agents."""

from jaxq.studies.staffing.study import Staffing, staff

__all__ = ["Staffing", "staff"]
