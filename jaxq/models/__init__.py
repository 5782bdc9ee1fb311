"""The models: each one's fields, checks, choice of method and solution."""
