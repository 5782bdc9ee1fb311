"""Analytic solvers for open networks."""
