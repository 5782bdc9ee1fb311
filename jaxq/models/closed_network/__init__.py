"""Closed and mixed queueing networks of product form."""
