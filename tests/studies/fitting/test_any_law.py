"""Laws that are built from others, and a user's own, are recovered from their samples."""

import numpy as np
import pytest

import jaxq
from tests.processes.test_laws import PowerLaw, Rayleigh

close = np.testing.assert_allclose
pytestmark = pytest.mark.slow
SIZE = 20_000


def test_power_laws():
    samples = 2 * (1 + np.random.default_rng(0).pareto(2.5, SIZE))
    built_in, own = (jaxq.fit_durations(samples, law) for law in ("pareto", PowerLaw))
    close([built_in.mean, own.mean], samples.mean(), 1e-5)
    close([built_in.shape, own.power, own.least], [2.5, 2.5, 2], 0.02)


def test_a_shift():
    samples = 3 + np.random.default_rng(0).gamma(2, 0.5, SIZE)
    for law in (jaxq.Shifted, jaxq.Shifted(jaxq.Gamma(1.0, 1.0), 0.0)):
        fit = jaxq.fit_durations(samples, law)
        close([fit.by, fit.law.mean, fit.law.scv], [3, 1, 0.5], 0.03)


def test_a_mixture_with_a_constant():
    random = np.random.default_rng(0)
    parts = np.full(SIZE, 0.1), random.lognormal(0, 0.3, SIZE), random.lognormal(3, 0.5, SIZE)
    fit = jaxq.fit_durations(np.choose(random.choice(3, SIZE, p=[0.3, 0.5, 0.2]), parts), "mixture")
    close(fit.probs, [0.3, 0.5, 0.2], 0.04)
    close([law.mean for law in fit.laws], [0.1, np.exp(0.045), np.exp(3.125)], 0.03)


def test_an_instance_as_the_start_and_one_that_cannot_be():
    samples = np.random.default_rng(0).rayleigh(500, SIZE)
    close(jaxq.fit_durations(samples, Rayleigh(1.0)).scale, 500, 0.01)
    with pytest.raises(ValueError, match="must have a density"):
        jaxq.fit_durations(samples, jaxq.Shifted(jaxq.Deterministic(1.0), 1.0))
