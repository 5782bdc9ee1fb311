"""Checking a decision that rests on an approximation, exactly or by simulation."""
