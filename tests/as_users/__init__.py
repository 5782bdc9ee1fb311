"""Checks that run in a child process, with XLA's optimiser on, so that an abort fails one test."""
