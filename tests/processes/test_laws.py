"""Each duration law against SciPy's, and the arrival processes' own figures."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxq

close = np.testing.assert_allclose


class Rayleigh(jaxq.Distribution):
    scale: jax.Array = jaxq.real(strict=True)

    def moment(self, k):
        return (2**0.5 * self.scale) ** k * jax.scipy.special.gamma(1 + k / 2)

    def log_pdf(self, t):
        return jnp.log(t / self.scale**2) - (t / self.scale) ** 2 / 2


class Mixed:
    def __init__(self, probs, laws):
        self.parts = list(zip(probs, laws, strict=True))

    def __getattr__(self, name):
        return lambda x: sum(prob * getattr(law, name)(x) for prob, law in self.parts)


def atoms(values, probs):
    return stats.rv_discrete(values=(values, probs))


LAWS = {
    "exponential": (jaxq.Exponential(2.0), stats.expon(scale=2)),
    "deterministic": (jaxq.Deterministic(2.0), atoms([2], [1])),
    "erlang": (jaxq.Erlang(3, 2.0), stats.gamma(3, scale=2 / 3)),
    "gamma": (jaxq.Gamma(2.0, 4.0), stats.gamma(0.25, scale=8)),
    "hyperexponential": (
        jaxq.Hyperexponential([0.9, 0.1], [1, 7]),
        Mixed([0.9, 0.1], [stats.expon(), stats.expon(scale=7)]),
    ),
    "phase-type": (
        jaxq.PhaseType([0.4, 0.6], [[-1, 1], [0, -1]]),
        Mixed([0.4, 0.6], [stats.gamma(2), stats.expon()]),
    ),
    "uniform": (jaxq.Uniform(1.0, 3.0), stats.uniform(1, 2)),
    "lognormal": (jaxq.LogNormal(2.0, 3.0), stats.lognorm(np.log(4) ** 0.5)),
    "weibull": (jaxq.Weibull(2.0, 0.7), stats.weibull_min(0.7, scale=2 / special.gamma(17 / 7))),
    "truncated-normal": (jaxq.TruncatedNormal(1.0, 2.0), stats.truncnorm(-0.5, np.inf, 1, 2)),
    "empirical": (jaxq.Empirical([4, 1, 0, 1]), atoms([0, 1, 4], [0.25, 0.5, 0.25])),
    "a user's own": (Rayleigh(1.5), stats.rayleigh(scale=1.5)),
}


@pytest.mark.parametrize("name", LAWS)
def test_moments_and_tails(name):
    ours, theirs = LAWS[name]
    first, second, third = (theirs.moment(k) for k in (1, 2, 3))
    close([ours.mean, ours.moment(2), ours.moment(3)], [first, second, third], 1e-9)
    close(ours.scv, second / first**2 - 1, 1e-9, 1e-14)
    times = np.array([0.0, 0.3, 1.5, 2.0, 6.0])
    close(ours.cdf(times), theirs.cdf(times), 1e-8, 1e-14)
    close(ours.sf(times), theirs.sf(times), 1e-8, 1e-14)


@pytest.mark.slow
@pytest.mark.parametrize("name", LAWS)
def test_each_law_in_a_queue(name):
    """With one waiting place, a departure leaves nobody just if nobody came during its service."""
    ours, theirs = LAWS[name]
    nobody, load = theirs.expect(lambda t: np.exp(-0.3 * t)), 0.3 * theirs.moment(1)
    solution = jaxq.SingleServerQueue(jaxq.Poisson(0.3), ours, 1).solve()
    close(solution.loss, 1 - 1 / (nobody + load), 1e-7)
    steady = jaxq.MMPP([[-1, 1], [2, -2]], [0.3, 0.3])
    wait = jaxq.SingleServerQueue(steady, ours).solve().mean_wait
    close(wait, 0.3 * theirs.moment(2) / (2 * (1 - load)), 1e-8)


def test_customer_rates():
    close(jaxq.BatchPoisson(0.4, [0.5, 0.3, 0.2]).customer_rate, 0.68)
    bursts = jaxq.MMPP([[-1, 1], [3, -3]], [2, 6])
    close(bursts.phase_probs, [0.75, 0.25])
    close(jaxq.BMAP(bursts.matrices).customer_rate, 3.0)


def test_rounding_in_a_sum_is_no_error():
    close(jaxq.BatchPoisson(1.0, [0.5, 0.5 + 1e-9]).customer_rate, 1.5, 1e-8)


@pytest.mark.parametrize(
    ("kind", "arguments", "words"),
    [
        ("Poisson", [-1], "rate"),
        ("BatchPoisson", [1, [0.5, 0.4]], "batch_probs.*sum"),
        ("MMPP", [[[-1, 2], [1, -1]], [1, 2]], "generator.*sum"),
        ("MMPP", [[[-1, 1], [1, -1]], [1, 2, 3]], "rates"),
        ("BMAP", [[[[-2.0]], [[1.0]]]], "matrices.*sum"),
        ("Erlang", [1.5, 1], "stages"),
        ("Exponential", [np.nan], "mean"),
        ("Uniform", [2, 1], "high"),
        ("PhaseType", [[1, 0], [[-1, 1], [1, -1]]], "generator"),
        ("Empirical", [[]], "samples"),
    ],
)
def test_bad_fields_are_named(kind, arguments, words):
    with pytest.raises(ValueError, match=words):
        getattr(jaxq, kind)(*arguments)


@pytest.mark.filterwarnings("ignore::jaxq.PrecisionWarning")
def test_tables_follow_a_switch_of_precision():
    """JAX remembers how it first converted a NumPy array, so none may outlive a trace."""

    def value(model):
        return model.solve().wait_cdf(2.0)

    traces = []
    for x64 in (True, False):
        with jax.enable_x64(x64):
            arrivals = jaxq.MMPP([[-1, 1], [2, -2]], [0.2, 0.7])
            queue = jaxq.SingleServerQueue(arrivals, jaxq.LogNormal(1.0, 0.5))
            traces.append(jax.jit(value).trace(queue))
            assert ("xf64>" in traces[-1].lower().as_text()) == x64
