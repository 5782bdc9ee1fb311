import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special, stats
from scipy.linalg import expm

import jaxq
from jaxq.studies.fitting import durations as fitting

close = np.testing.assert_allclose


def draw(law, size=4000):
    return law.rvs(size, random_state=np.random.default_rng(0))


def weibull(mean, shape):
    return stats.weibull_min(shape, scale=mean / special.gamma(1 + 1 / shape))


def lognormal(mean, scv):
    return stats.lognorm(np.sqrt(np.log1p(scv)), scale=mean / np.sqrt(1 + scv))


def gamma(mean, scv):
    return stats.gamma(1 / scv, scale=mean * scv)


@pytest.mark.parametrize(
    ("name", "field", "family"),
    [("gamma", "scv", gamma), ("log-normal", "scv", lognormal), (jaxq.Weibull, "shape", weibull)],
)
@pytest.mark.parametrize("shape", [0.4, 3.0])
def test_named_law_is_the_likeliest_with_the_samples_mean(name, field, family, shape):
    samples = draw(family(240, shape))
    best = optimize.minimize_scalar(
        lambda value: -family(samples.mean(), value).logpdf(samples).sum(),
        bounds=(shape / 2, shape * 2),
        options={"xatol": 1e-9},
    )
    fit = jaxq.fit_durations(samples, name)
    close([fit.mean, getattr(fit, field)], [samples.mean(), best.x], 1e-6)


@pytest.mark.parametrize("loc", [-1.0, 0.5, 40.0])
def test_truncated_normal_matches_two_moments(loc):
    """It is an exponential family in t and t squared, so its likeliest member must."""
    samples = draw(stats.truncnorm(-loc / 2, np.inf, loc, 2))
    fit = jaxq.fit_durations(samples, "TruncatedNormal")
    close([fit.mean, fit.scv], [samples.mean(), samples.var() / samples.mean() ** 2], 1e-4)


def test_simple_laws():
    assert jaxq.fit_durations(draw(stats.gamma(5)), "erlang").stages == 5
    assert jaxq.fit_durations(draw(stats.gamma(0.3)), "erlang").stages == 1
    assert jaxq.fit_durations([1, 2], jaxq.Erlang, phases=3).stages == 3
    uniform = jaxq.fit_durations([2, 4, 3], "uniform")
    close([uniform.low, uniform.high], [2, 4])
    close(jaxq.fit_durations([0, 2], "empirical").samples, [0, 2])
    close(jaxq.fit_durations(np.array([1, 2], "timedelta64[m]"), "exponential").mean, 90)


@given(
    st.lists(st.sampled_from([0.0, 1.0]) | st.floats(1e-6, 1e6), min_size=2).filter(any),
    st.sampled_from(
        ["deterministic", "exponential", "erlang", "gamma", "lognormal", "weibull", "uniform"]
    ),
)
def test_any_samples_keep_their_mean(samples, name):
    close(jaxq.fit_durations(samples, name).mean, np.mean(samples), 1e-9)


@pytest.mark.parametrize(
    ("law", "kind"),
    [
        (stats.expon(), jaxq.Exponential),
        (gamma(1, 0.2), jaxq.Gamma),
        (lognormal(1, 2), jaxq.LogNormal),
        (weibull(1, 0.6), jaxq.Weibull),
        (stats.randint(7, 8), jaxq.Deterministic),
    ],
)
def test_default_finds_the_family(law, kind):
    assert type(jaxq.fit_durations(draw(law))) is kind


@pytest.mark.parametrize("x64", [True, False])
def test_default_is_phase_type_across_eight_orders_of_magnitude(x64):
    samples = draw(stats.expon()) * np.random.default_rng(1).choice([1e-4, 1, 1e4], 4000)
    with jax.enable_x64(x64):
        fit = jaxq.fit_durations(samples)
    assert type(fit) is jaxq.PhaseType
    initial, generator = np.asarray(fit.initial, float), np.asarray(fit.generator, float)
    for t in (1e-4, 1e-2, 1, 1e2, 1e4):
        close((initial @ expm(generator * t)).sum(), np.mean(samples > t), atol=0.015)


def test_phase_type_fits_unequal_stages():
    random = np.random.default_rng(0)
    samples = random.exponential(1, 20_000) + random.exponential(4, 20_000)
    fit = jaxq.fit_durations(samples, phases=2)
    close(np.sort(-np.diag(fit.generator)), [1 / 4, 1], 0.1)
    close(fit.mean, samples.mean(), 1e-12)
    close(jaxq.fit_durations(samples * 2.0**30, phases=2).generator * 2.0**30, fit.generator, 1e-9)


def test_hyperexponential_is_recovered():
    samples = draw(stats.expon()) * np.random.default_rng(1).choice([1, 30], 4000, p=[0.8, 0.2])
    fit = jaxq.fit_durations(samples, "hyperexponential")
    close([fit.probs, fit.means], [[0.8, 0.2], [1, 30]], 0.1)
    close(fit.mean, samples.mean(), 1e-12)


def test_series_density_equals_the_matrix_exponential():
    initial, rates = np.array([0.4, 0.3, 0.2, 0.1]), np.array([0.5, 3, 3, 900])
    nodes = fitting._gather(np.array([1e-3, 400]))[0]
    logs = fitting.Phases(np.log(initial), np.log(rates))
    found = np.asarray(jax.jit(fitting._log_series_density)(logs, nodes))
    generator = np.diag(rates[:-1], 1) - np.diag(rates)
    used = nodes < 400
    expected = initial @ expm(generator * nodes[used][:, None, None])
    close(found[used], np.log(expected[:, -1] * rates[-1]), atol=1e-9)


@pytest.mark.parametrize(
    ("samples", "options", "message"),
    [
        ([1, -2], {}, "non-negative.*got -2 at index"),
        ([0, 0], {}, "not all be zero"),
        ([1, np.inf], {}, "finite"),
        ([1], {}, "too few samples"),
        ([1, 2], {"law": "gama"}, "Did you mean 'Gamma'"),
        ([1, 2], {"law": jaxq.Poisson}, "unknown law"),
        ([1, 2], {"law": "gamma", "phases": 2}, "not for Gamma"),
        ([1, 2], {"phases": 0}, "whole number"),
        ([1, 2], {"phases": 500}, "above the limit of 32"),
    ],
)
def test_bad_input_is_named(samples, options, message):
    with pytest.raises(ValueError, match=message):
        jaxq.fit_durations(samples, **options)
