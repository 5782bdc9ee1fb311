import numpy as np
import pytest

import jaxq
from tests.studies.fitting.traces import mmpp_times

close = np.testing.assert_allclose


def test_the_true_process_matches_its_own_trace(tmp_path):
    times = mmpp_times((10, 0.5), (0.5, 0.05), size=300_000)
    truth = jaxq.MMPP([[-0.5, 0.5], [0.05, -0.05]], [10, 0.5])
    report = jaxq.fit_report(times, truth, loads=[0.3, 0.5], unit="s")
    close(report.moments.fit, report.moments.data, 0.03)
    close(report.autocorrelation.fit, report.autocorrelation.data, atol=0.01)
    common = report.tail.pick(report.tail.data > 0.003)
    close(common.fit, common.data, 0.1)
    close(report.waits.fit, report.waits.data, 0.06)
    assert report.ok and "within a factor of 2 of the replay at every load" in str(report)
    close(report.textbook_waits, [0.3 / 1.4, 0.5])
    for words in ("300,001 arrivals", "mean (s)", "autocorrelation, lag 1", "P(gap > ", "replay"):
        assert words in str(report)
    axes = report.plot(tmp_path / "fit.png")
    assert all(ax.get_ylabel() and ax.get_title() for ax in axes)
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")


def test_replay_counts_each_member_of_a_batch():
    with pytest.warns(jaxq.FitWarning):
        report = jaxq.fit_report([0, 0, 0, 10, 12], jaxq.Poisson(1 / 3), loads=[1 / 3])
    close(report.waits.data, (0 + 1 + 2 + 0 + 0) / 5)
    close(report.moments.data[[0, 3, 4]], [6, 1 / 3, 2])


def test_durations_against_pollaczek_khinchine():
    samples = np.random.default_rng(0).gamma(2, 30, 100_000)
    report = jaxq.fit_report(samples, jaxq.Gamma(samples.mean(), 0.5), loads=[0.3, 0.7])
    close(report.waits.fit, [0.75 * 0.3 / 0.7, 0.75 * 0.7 / 0.3], 1e-9)
    close(report.waits.data, report.waits.fit, 0.03)
    close(report.moments.fit[1:], [0.5, 2**0.5])
    close(report.moments.data, report.moments.fit, 0.03)


def test_constant_data_has_no_correlation_to_show(tmp_path):
    with pytest.warns(jaxq.FitWarning, match="is 0.5 service times, where a replay gives 0"):
        report = jaxq.fit_report([0, 1, 2, 3, 4], jaxq.Poisson(1.0), loads=[0.5])
    assert not report.ok and report.verdict in str(report)
    assert np.isnan(report.autocorrelation.data).all()
    assert "nan" not in str(report)
    report.plot(tmp_path / "clock.png")


@pytest.mark.parametrize(
    ("fit", "loads", "message"),
    [(None, [0.5], "must be an arrival process"), (jaxq.Poisson(1), [1.0], "between 0 and 1")],
)
def test_bad_input_is_named(fit, loads, message):
    with pytest.raises(ValueError, match=message):
        jaxq.fit_report([0, 1, 3], fit, loads=loads)
