"""Analytic solvers for closed and mixed networks of product form."""
