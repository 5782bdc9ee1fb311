"""Solving a model at many points: `sweep`, and its result."""
