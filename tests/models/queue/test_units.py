"""The pool's approximation in 32 bits, whose floors must not depend on the unit of time."""

import jax
import numpy as np
import pytest

import jaxq


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxq.PrecisionWarning")
def test_the_wait_and_its_percentile_are_the_same_in_any_unit():
    def waits(unit):
        solution = jaxq.Queue(jaxq.Poisson(5 / unit), jaxq.Gamma(unit, 10), 6).solve()
        return np.array([solution.mean_wait, solution.wait_quantile(0.99)], float) / unit

    with jax.enable_x64(False):
        found = np.array([waits(unit) for unit in (1.0, 1e-15, 1e-9, 1e9, 1e15)])
    np.testing.assert_allclose(found / found[0], 1, 2e-3)
