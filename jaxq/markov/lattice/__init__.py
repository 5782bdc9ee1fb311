"""Markov chains on a box of whole-number points, given by their moves."""
