"""Hypothesis strategies for the values that break solvers: extremes, zeros and loads near 1."""

from hypothesis import strategies as st


def decades(low, high):
    return st.floats(low, high).map(lambda power: 10.0**power)


rates = decades(-6, 6)
rates_or_zero = rates | st.just(0.0)
shares = st.floats(1e-6, 1) | st.sampled_from([0.0, 1.0])
loads = decades(-6, 6) | st.floats(0.01, 2) | st.sampled_from([0.0, 1 - 1e-6, 1.0, 1 + 1e-6])
seeds = st.integers(0, 2**32)
