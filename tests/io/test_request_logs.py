import numpy as np
import pytest

from jaxq.io.request_logs import read_requests

LOG = """at,route,latency_ms,tokens,size+1
2026-01-05 09:00:05,a,4500,50,1
2026-01-05 09:00:01,a,100,10,2
2026-01-05 09:00:02,b,200,,3
2026-01-05 09:00:03,a,300,30,4
"""


@pytest.fixture
def log(tmp_path):
    (path := tmp_path / "log.csv").write_text(LOG)
    return path


@pytest.mark.parametrize(
    ("options", "times", "durations"),
    [
        ({}, [0, 1, 2, 4], [0.1, 0.2, 0.3, 4.5]),
        ({"at_end": True}, [0, 0.4, 1.3, 2.2], [4.5, 0.1, 0.2, 0.3]),
        ({"duration": "size+1"}, [0, 1, 2, 4], [2, 3, 4, 1]),
        ({"duration": "250ms"}, [0, 1, 2, 4], [0.25] * 4),
        ({"duration": "2*latency_ms", "duration_unit": "ms"}, [0, 1, 2, 4], [0.2, 0.4, 0.6, 9]),
        (
            {"duration": "1e+0 + 0.1*Tokens + tokens / 10 + latency_ms", "where": {"route": "a"}},
            [0, 2, 4],
            [3.1, 7.3, 15.5],
        ),
    ],
)
def test_each_row_keeps_its_duration(log, options, times, durations):
    np.testing.assert_allclose(read_requests(log, sort=True, **options), [times, durations])


def test_a_row_with_no_duration_still_arrives(log):
    with pytest.warns(UserWarning, match="1 of the rows, first line 4, have no duration"):
        found = read_requests(log, duration="tokens", sort=True)
    assert np.array_equal(found, [[0, 1, 2, 4], [10, 30, 30, 50]])


@pytest.mark.parametrize(
    ("duration", "message"),
    [
        ("2 * latency_ms", "two readings. Pass duration_unit='ms'"),
        ("1 + 2 * tokns", "Did you mean 'tokens'"),
        ("tokens + -1", "sum of positive terms"),
        ("at", "holds the arrival times"),
        ("route", "line 2"),
    ],
)
def test_bad_durations_are_named(log, duration, message):
    with pytest.raises(ValueError, match=message):
        read_requests(log, duration=duration, sort=True)


def test_neither_a_wait_nor_a_size_is_taken_for_the_duration(log):
    log.write_text(LOG.replace("latency_ms", "wait"))
    with pytest.raises(ValueError, match="not clear which column"):
        read_requests(log)
