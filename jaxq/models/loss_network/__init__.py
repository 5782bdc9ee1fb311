"""Links with no queue, joined into routes."""
