"""Staffing: `study` checks the arguments; `agents` finds the agents."""
