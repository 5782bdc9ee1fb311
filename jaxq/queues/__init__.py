"""The metrics that every queue has, and the analytic solvers of queues and their networks."""
