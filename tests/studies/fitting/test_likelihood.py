import functools

import jax
import numpy as np
import pytest
from scipy.linalg import null_space
from scipy.special import gammainc

import jaxq
from jaxq.studies.fitting import likelihood, report
from jaxq.studies.fitting.likelihood import rows
from tests.studies.fitting.traces import AZURE, SIZE, from_gaps, log_likelihood, mmpp_times

likeliest = functools.partial(jaxq.fit_arrivals, method="likelihood")
close = np.testing.assert_allclose


@pytest.fixture(autouse=True)
def unchecked(monkeypatch):
    """The check of a fit's waits compiles a solver for each shape. `test_arrivals` covers it."""
    monkeypatch.setattr(report, "arrival_waits", lambda *_: np.ones((3, 1)))


def exponentials(seed=0):
    return np.random.default_rng(seed).exponential(size=SIZE)


def leaving_rates(process):
    return np.sort(-np.diag(process.matrices[0]))


@pytest.mark.parametrize("resolution", [0.0, 0.4])
def test_likelihood_equals_the_product_of_matrix_exponentials(resolution):
    random = np.random.default_rng(1)
    gaps, batches, sizes = random.exponential(size=200), random.integers(2, size=200), np.r_[1, 3]
    switching = random.dirichlet(np.ones(7), 7) * (stages := np.r_[3, 1, 2, 0, 0, 0, 0]).clip(0, 1)
    switching /= switching.sum(axis=1, keepdims=True)
    shares = abs(null_space(switching.T - np.eye(7)))[:, 0]
    batch_probs = random.dirichlet([1, 1], 7).T
    process = likelihood.Branches(stages, random.uniform(0.1, 3, 7), shares, switching, batch_probs)
    padded = likelihood.Segments(np.pad(gaps, (0, 9))[None], np.pad(batches, (0, 9))[None])
    found, _ = likelihood.em_step(rows(process, None), padded, resolution)
    matrices = likelihood.to_matrices(process, sizes)
    assert matrices.shape == (4, 7, 7)
    close(found[0], log_likelihood(matrices, gaps, sizes[batches], resolution), 1e-11)


def test_chance_of_a_short_gap_keeps_its_digits():
    stages, events = np.array([1, 2, 7, 65])[:, None], np.geomspace(1e-3, 1e6, 200)
    found = np.exp(likelihood._log_below(stages, events * np.ones((4, 1))))
    close(found, gammainc(stages, events), 1e-11)


@pytest.mark.parametrize(
    ("rates", "leaving"), [((10, 0.5), (0.5, 0.05)), ((1000, 0.5), (50, 0.02))]
)
def test_recovers_a_known_mmpp(rates, leaving):
    """In the second, the bursts lie far below the resolution that a crowded fit falls back on."""
    times = mmpp_times(rates, leaving)
    truth = jaxq.MMPP([[-leaving[0], leaving[0]], [leaving[1], -leaving[1]]], rates)
    fit = likeliest(times, phases=2)
    assert isinstance(fit, jaxq.BMAP)
    assert fit.matrices.shape == (2, 2, 2)
    close(fit.rate, SIZE / (times[-1] - times[0]), 1e-12)
    close(leaving_rates(fit), leaving_rates(truth), 0.08)
    gaps = np.diff(times)
    gain = log_likelihood(fit.matrices, gaps) - log_likelihood(truth.matrices, gaps)
    assert 0 < gain < 10  # Half a chi-squared variable of 4 degrees of freedom.


def test_is_reproducible_and_free_of_the_time_unit():
    times = mmpp_times((10, 0.5), (0.5, 0.05))
    fit = likeliest(times, phases=2, seed=3)
    assert (likeliest(list(times), phases=2, seed=3).matrices == fit.matrices).all()
    for unit in (1e-9, 1e9):
        close(likeliest(times * unit, 2, seed=3).matrices * unit, fit.matrices, 1e-6)
    nanoseconds = 1_700_000_000 * 10**9 + (times * 1e9).astype(np.int64)
    close(likeliest(nanoseconds, 2, seed=3).matrices * 1e9, fit.matrices, 1e-5)
    stamps = nanoseconds.astype("datetime64[ns]")
    close(likeliest(stamps, 2, seed=3).matrices, fit.matrices, 1e-5)


def test_one_phase_is_batch_poisson():
    fit = likeliest([0, 1, 1, 1, 3, 4, 4, 8], phases=1)
    close(fit.matrices.ravel(), np.array([-4, 2, 1, 1]) / 8, 1e-8)


def test_batch_sizes_follow_the_phase():
    slow = np.arange(SIZE) // 100 % 2 == 1
    ends = np.cumsum(exponentials() * np.where(slow, 50, 1))
    fit = likeliest(np.r_[0, np.repeat(ends, np.where(slow, 3, 1))], phases=2)
    by_size = np.asarray(fit.matrices[1:]).sum(axis=2)
    by_size = by_size[:, np.argsort(by_size.sum(axis=0))]
    close(by_size, [[0, 1], [0, 0], [1 / 50, 0]], 0.07, 1e-6)


@pytest.mark.parametrize(
    "gaps", [np.random.default_rng(0).gamma(4, 0.25, SIZE), np.ones(SIZE)], ids=["erlang", "clock"]
)
def test_regular_gaps_get_stages(gaps):
    fit = likeliest(from_gaps(gaps), phases=4)
    close(fit.matrices[0] * gaps.mean(), 4 * (np.eye(4, k=1) - np.eye(4)), 1e-9)


@pytest.mark.parametrize("x64", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_gaps_across_eight_orders_of_magnitude(x64):
    means = np.array([1e4, 10, 0.1, 1e-4])
    scales = np.random.default_rng(1).choice(means, SIZE, p=[0.05, 0.3, 0.3, 0.35])
    with jax.enable_x64(x64):
        fit = likeliest(from_gaps(exponentials() * scales), phases=4)
    close(leaving_rates(fit), 1 / means, 0.2)


def test_a_trace_that_changes_once_keeps_both_halves():
    gaps = exponentials() * np.where(np.arange(SIZE) < SIZE / 2, 1, 20)
    fit = likeliest(from_gaps(gaps), phases=2)
    close(leaving_rates(fit), [1 / 20, 1], 0.06)
    close(np.sort(fit.phase_probs), [1 / 21, 20 / 21], 0.08)


def test_a_long_trace_is_fitted_from_excerpts_and_keeps_its_one_outage(monkeypatch):
    sizes = {"_BLOCK": 128, "_SCREEN_GAPS": 4096, "_FINAL_GAPS": 4096, "_SEGMENT": 4096}
    for name, size in sizes.items():
        monkeypatch.setattr(likelihood, name, size)
    gaps = np.diff(mmpp_times((10, 0.5), (0.5, 0.05), size=40_000))
    gaps[12_345] = 1e5
    rates = leaving_rates(likeliest(from_gaps(gaps), phases=4))
    close(rates[0], 1e-5, 0.01)
    assert np.isclose(rates, 0.55, 0.15).any() and np.isclose(rates, 10.5, 0.15).any()


def test_resolution_hides_the_detail_below_it():
    gaps = np.diff(mmpp_times((10, 0.5), (0.5, 0.05)))
    blurred = np.where(gaps < 0.02, 0.01, gaps)
    fits = [likeliest(from_gaps(x), 2, resolution=0.02).matrices for x in (gaps, blurred)]
    close(*fits, 0.01)


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        ([3, 1, 2, 5], {}, "must not decrease; got 1 after 3 at index 1"),
        ([0, 1, np.nan], {}, "finite; got nan at index 2"),
        ([], {}, "too few times"),
        ([1, 1, 1, 2], {}, "at least 3 different values; got 2"),
        ([[0, 1], [2, 3]], {}, "one-dimensional"),
        ("trace.csv", {}, "array of numbers"),
        ([0, 1, 3], {"phases": 0}, "phases must be a whole number"),
        ([0, 1, 3], {"phases": 1000}, "above the limit of 64"),
        ([0, 1, 3], {"starts": 10**9}, "above the limit"),
        ([0, 1, 3], {"seed": -1}, "seed must be"),
        ([0, 1, 3], {"resolution": 2}, "below the longest gap"),
        ([0, 1] + [2] * 2000, {}, "equal times is 2,000"),
    ],
)
def test_bad_input_is_named(times, options, message):
    with pytest.raises(ValueError, match=message):
        likeliest(times, **options)


@pytest.mark.skipif(not AZURE.exists(), reason="the Azure trace is not beside the repository")
@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_predicts_the_wait_of_a_real_trace(seed, monkeypatch):
    times = jaxq.read_trace(AZURE)
    fit = likeliest(times, 8, seed=seed)
    monkeypatch.undo()
    waits = jaxq.fit_report(times, fit, loads=[0.3, 0.5]).waits
    close(waits.data, [54, 113], 0.01)
    assert (abs(np.log2(waits.fit / waits.data)) < 1).all(), waits


@pytest.mark.slow
def test_a_million_arrivals():
    fit = likeliest(mmpp_times((10, 0.5), (0.5, 0.05), size=1_000_000), phases=2)
    close(leaving_rates(fit), [0.5475, 10.5025], 0.01)
