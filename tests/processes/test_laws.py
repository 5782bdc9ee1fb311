"""Each duration law against SciPy's, and the arrival processes' own figures."""

import jax
import jax.numpy as jnp
import mpmath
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


class PowerLaw(jaxq.Distribution):
    least: jax.Array = jaxq.real(strict=True, unit="time")
    power: jax.Array = jaxq.real(low=1.0, strict=True)

    def moment(self, k):
        return jnp.where(k < self.power, self.least**k * self.power / (self.power - k), jnp.inf)

    def log_pdf(self, t):
        return jnp.log(self.power / t) - self.power * jnp.log(t / self.least)

    def support(self):
        return self.least, jnp.inf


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
    "pareto": (jaxq.Pareto(1.4, 3.5), stats.pareto(3.5)),
    "shifted": (jaxq.Shifted(jaxq.Gamma(1.0, 0.5), 0.4), stats.gamma(2, 0.4, 0.5)),
    "mixture": (
        jaxq.Mixture([0.5, 0.3, 0.2], [2, jaxq.Uniform(1, 3), jaxq.Exponential(4)]),
        Mixed([0.5, 0.3, 0.2], [atoms([2], [1]), stats.uniform(1, 2), stats.expon(scale=4)]),
    ),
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


@pytest.mark.slow
@pytest.mark.parametrize("name", LAWS)
def test_transforms_quantiles_and_draws(name):
    ours, theirs = LAWS[name]
    close(ours.lst([0, 0.7]), [1, theirs.expect(lambda t: np.exp(-0.7 * t))], 1e-8)
    levels = np.array([1e-4, 0.1, 0.25, 0.5, 0.9, 1 - 1e-6])
    times = np.asarray(ours.quantile(levels))
    assert (theirs.cdf(times * (1 + 1e-7)) >= levels - 1e-14).all()
    assert (theirs.cdf(times * (1 - 1e-7) - 1e-300) < levels).all()
    draws = np.asarray(ours.sample(jax.random.key(0), 200_000))
    # Kolmogorov's 99.9% band.
    close((draws[:, None] <= times).mean(axis=0), theirs.cdf(times), 0, 1.95 / len(draws) ** 0.5)
    close(draws.mean(), theirs.moment(1), 4 * (ours.scv / len(draws)) ** 0.5 + 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    "build",
    [
        lambda x: jaxq.Gamma(2.0, x),
        lambda x: jaxq.Hyperexponential([x, 1 - x], [1.0, 3.0]),
        lambda x: PowerLaw(x, 8 * x + 4),
    ],
)
def test_the_derivative_of_draws_is_unbiased(build):
    def second(x):
        return (build(x).sample(jax.random.key(1), 200_000) ** 2).mean()

    close(jax.grad(second)(0.5), jax.grad(lambda x: build(x).moment(2))(0.5), 0.04)


@pytest.mark.slow
def test_draws_that_jump_have_no_derivative():
    def mean(prob, value):
        return jaxq.Mixture([prob, 1 - prob], [value, 2.0]).sample(jax.random.key(0), 1000).mean()

    by_prob, by_value = jax.jit(jax.grad(mean, (0, 1)))(0.3, 1.0)
    assert np.isnan(by_prob)
    close(by_value, 0.3, 0.2)


@pytest.mark.slow
def test_a_users_law_has_derivatives_in_its_scale():
    close(jax.grad(lambda scale: Rayleigh(scale).sf(2.0))(2.0), np.exp(-0.5) / 2, 1e-8)
    close(jax.grad(lambda scale: Rayleigh(scale).quantile(0.5))(2.0), np.log(4) ** 0.5, 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    "process",
    [
        jaxq.Poisson(2.0),
        jaxq.BatchPoisson(0.4, [0.5, 0.3, 0.2]),
        jaxq.BMAP([[[-3, 0.2], [0.1, -0.6]], [[2, 0], [0, 0.2]], [[0.7, 0.1], [0.3, 0]]]),
        jaxq.Renewal(jaxq.Erlang(2, 3.0)),
    ],
    ids=type,
)
def test_sampled_arrivals_queue_as_the_process_does(process):
    gaps = np.diff(process.sample(jax.random.key(0), 500_000))
    assert gaps.min() >= 0
    close(gaps.mean() * process.customer_rate, 1, 0.01)
    service = 0.5 / float(process.customer_rate)
    walk = np.cumsum(service - gaps)
    solution = jaxq.SingleServerQueue(process, jaxq.Deterministic(service)).solve()
    close(np.mean(walk - np.minimum.accumulate(walk)), solution.mean_wait, 0.03)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [1.05, 1.5])
def test_an_infinite_variance_in_a_finite_room(shape):
    """The embedded chain, whose blocks are incomplete gamma functions."""
    least = 1 - 1 / shape
    terms = [mpmath.gammainc(k - shape, least / 2) / mpmath.factorial(k) for k in range(6)]
    blocks = shape * (least / 2) ** shape * np.array(terms, float)
    rows = np.array([np.r_[np.zeros(max(n - 1, 0)), blocks][:5] for n in range(6)])
    chain = np.c_[rows, 1 - rows.sum(axis=1)]
    empty = np.linalg.matrix_power(chain, 4096)[0, 0]
    for law in (jaxq.Pareto(1.0, shape), PowerLaw(least, shape)):
        solution = jaxq.SingleServerQueue(jaxq.Poisson(0.5), law, 5).solve().check()
        close(solution.loss, 1 - 1 / (empty + 0.5), 1e-8)


@pytest.mark.parametrize(("first", "second"), [(1, -1), (1, 0.5), (-1, 2), (7, 2)])
def test_impossible_moments_are_refused(first, second):
    with pytest.raises(ValueError, match=r"Claimed: moment\(\d\) must"):
        Claimed([1, first, second])
    assert claimed_status(jnp.array([1.0, first, second])) == jaxq.Status.INVALID


class Claimed(jaxq.Distribution):
    moments: jax.Array = jaxq.real("orders", low=-np.inf)

    def moment(self, k):
        return jnp.where(self.moments[k] == 7, jnp.nan, self.moments[k])

    def log_pdf(self, t):
        return -t


@jax.jit
def claimed_status(moments):
    return jaxq.SingleServerQueue(jaxq.Poisson(0.5), Claimed(moments)).solve().status


def test_paths_reach_into_composite_laws():
    law = jaxq.Mixture([0.5, 0.5], [1.0, jaxq.Shifted(jaxq.Exponential(2.0), 1.0)])
    doubled = jaxq.replace(law, {"mean": 4.0})
    close([doubled.laws[0].mean, doubled.laws[1].by, doubled.scv], [2, 2, law.scv])
    close(jaxq.replace(law, {"laws[1].law.mean": 4.0}).mean, 3)
    close(jaxq.replace(jaxq.Renewal(law), {"rate": 4.0}).law.mean, 0.25)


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
        ("Pareto", [1, 1], "shape"),
        ("Mixture", [[0.5, 0.5], [1]], "probs"),
        ("Shifted", [1, 1], "law"),
        ("Renewal", [jaxq.Deterministic(0)], "law"),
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


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_the_scv_needs_no_square_of_a_time(unit):
    law = jaxq.Mixture([0.5, 0.5], [unit, jaxq.Exponential(3 * unit)])
    np.testing.assert_allclose(law.scv, 9.5 / 4 - 1, 1e-12)
