"""Algorithms for Markov chains, as pure functions of arrays."""
