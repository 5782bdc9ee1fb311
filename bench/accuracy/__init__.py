"""The error of each approximation against exact or simulated answers."""
