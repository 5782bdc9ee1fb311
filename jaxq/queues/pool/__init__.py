"""The solvers of `Queue`: several servers that share one queue."""
