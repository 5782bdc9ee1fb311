"""Replays and event loops, their derivatives, and estimates with standard errors."""
