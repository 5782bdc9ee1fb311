"""What the cells mean: timestamps, numbers, units, order, durations and counts."""

import csv
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import jaxq
from jaxq.io.traces import read_intervals

SHARED = Path(__file__).parents[2].parent / "shared" / "data"
HOUR, DAY = 3600, 86400


@pytest.fixture
def trace(write):
    def read(*cells, name="when", **options):
        text = "".join(f"{cell}\n" for cell in (name, *cells))
        return jaxq.read_trace(write(text), **options).tolist()

    return read


@pytest.mark.parametrize(
    "spelling",
    [
        "2024-03-14 21:05:07",
        "2024-03-14T21:05:07.000",
        "2024-03-14t21:05:07",
        "2024/3/14 21:05:07",
        "2024.03.14 21:05:07",
        "20240314T210507",
        "20240314 21:05:07",
        "14.03.2024 21:05:07,0",
        "14/03/2024, 21:05:07",
        "3/14/2024 9:05:07 PM",
        "03-14-2024 09:05:07pm",
        "14/03/2024 9:05:07\u202fp.m.",
        "14 Mar 2024 21:05:07",
        "14-MAR-24 21:05:07",
        "March 14th, 2024 at 9:05:07 PM",
        "Thu, 14 Mar 2024 21:05:07",
        "Thu Mar 14 21:05:07 2024",
        "[14/Mar/2024:21:05:07]",
        "2024年3月14日 21:05:07",
    ],
)
def test_spellings_of_one_moment(trace, spelling):
    assert trace("2024-02-28 00:00:00", spelling) == [0, 15 * DAY + 21 * HOUR + 307]


@pytest.mark.parametrize(
    "spelling",
    [
        "2024-03-14T12:00:00z",
        "2024-03-14 12:00 UTC",
        "2024-03-14T17:30:00+05:30",
        "2024-03-14 17:30:00 +0530",
        "2024-03-14 04:00:00-08",
        "2024-03-14 13:00:00 CET",
        "2024-03-14 13:00:00 +0100 CET",
        "2024-03-14 8:00:00 AM EDT",
        "2024-03-14 14:00:00 GMT+2",
        "2024-03-14T13:00:00+01:00[Europe/Berlin]",
        "Thu Mar 14 2024 13:00:00 GMT+0100 (Central European Time)",
        "Thu Mar 14 12:00:00 UTC 2024",
        "[14/Mar/2024:05:00:00 -0700]",
    ],
)
def test_time_zones(trace, spelling):
    assert trace("2024-03-14T11:00:00Z", spelling) == [0, HOUR]


def test_noon_midnight_and_leap_seconds(trace):
    assert trace("2024-03-14", "2024-03-14 12:30 AM", "2024-03-14 12:30 PM") == [0, 1800, 45000]
    assert trace("2016-12-31 23:59:59", "2016-12-31 23:59:60", "2016-12-31 24:00") == [0, 1, 1]
    assert trace("9:30", "09:30:01.5", "1:00 PM") == [0, 1.5, 12600]
    assert trace("20240228", "20240301") == [0, 2 * DAY]
    assert trace("20240228235959", "20240229000001") == [0, 2]
    assert trace("0001-01-01 00:00", "9999-12-31 00:00") == [0, 3652058 * DAY]


def test_nanoseconds_survive(trace):
    expected = [0, 1e-9, 2.000000002]
    fractions = ("0.999999999", "1", "3.000000001")
    assert trace(*(f"2024-03-14 09:00:0{f}" for f in fractions)) == expected
    assert trace(*(f"170000000{f}" for f in fractions)) == expected
    assert trace("1.700000000999999999e9", "1.700000001E+09", "1700000003.000000001") == expected
    assert trace(*(17 * 10**17 + n for n in (0, 1, 2000000002)), unit="ns") == expected


def test_small_numbers_keep_every_digit(trace):
    assert trace(0, 1.2345678901234567e-25, 0.1 + 0.2) == [0, 1.2345678901234567e-25, 0.1 + 0.2]
    assert trace(-3, "\u22121.5", 2) == [0, 1.5, 5]


@pytest.mark.parametrize(
    ("name", "seconds"),
    [
        ("t_ms", 0.003),
        ("Time (µs)", 3e-6),
        ("timeMillis", 0.003),
        ("hours", 3 * HOUR),
        ("items", 3),
    ],
)
def test_a_unit_in_the_name(trace, name, seconds):
    assert trace(1, 4, name=name) == [0, seconds]
    assert trace(1, 4, name=name, unit="min") == [0, 180]


def test_the_order_of_day_and_month(trace):
    assert trace("01/02/2024 00:00", "13/02/2024 00:00") == [0, 12 * DAY]
    assert trace("02/01/2024 00:00", "02/13/2024 00:00") == [0, 12 * DAY]
    assert trace("01.02.2024 00:00", "02.02.2024 00:00") == [0, DAY]
    assert trace("14/03/24 00:00", "15/03/24 00:00") == [0, DAY]
    assert trace("01/02/2024 09:00", "01/02/2024 10:00") == [0, HOUR]  # Either way the same.


BERLIN = {"timezone": "Europe/Berlin"}


@pytest.mark.parametrize(
    ("cells", "message", "options", "last"),
    [
        (("1/2/2024 0:00", "2/2/2024 0:00"), "line 3.*day or month", {"date_order": "dmy"}, DAY),
        (("1/2/2024", "2/2/2024"), "date_order='mdy'", {"date_order": "mdy"}, 31 * DAY),
        (("24-03-14 0:00", "24-03-15 0:00"), "year or day", {"date_order": "ymd"}, DAY),
        (("2024-03-14 09:00Z", "2024-03-14 11:00"), "line 3.*no time zone", BERLIN, HOUR),
        ((1700000000000, 1700000000250), "probably unit='ms'", {"unit": "ms"}, 0.25),
        ((45365.25, 45365.5), "spreadsheet", {"unit": "d"}, 6 * HOUR),
        (("23:59", "00:01"), "line 3.*midnight", {"sort": True}, DAY - 120),
        ((3, 1, 4, 1, 5, 2, 6, 5), "line 3.*gaps=True", {"gaps": True}, 27),
    ],
)
def test_ambiguous_times(trace, cells, message, options, last):
    with pytest.raises(ValueError, match=message):
        trace(*cells)
    assert trace(*cells, **options)[-1] == last


@pytest.mark.parametrize(
    "cell",
    [
        "2023-02-29 10:00",
        "2024-03-14 25:00",
        "2024-03-14 10:61",
        "2024-03-14 13:00 PM",
        "2024-03-14 10:00:0",
        "2024-03-14 10:00 or so",
        "2024-03-14 10:00 IST",
        "2024-03-1",
        "14 Mar 10:00",
        "10:00",
        "1710410400",
        "n/a",
    ],
)
def test_an_unreadable_time(trace, cell):
    with pytest.raises(ValueError, match="line 4, column 'when'"):
        trace("2024-03-14 08:00Z", "2024-03-14 09:00Z", cell, "2024-03-15 09:00Z")


def test_dates_in_two_orders(trace):
    with pytest.raises(ValueError, match=r"line 4.*not in the order of the other dates"):
        trace("13/01/2024", "14/01/2024", "01/15/2024")


def test_clocks_that_change(trace):
    assert trace("2024-03-31 01:30", "2024-03-31 03:30", **BERLIN) == [0, HOUR]
    assert trace("2024-03-31 01:30 Europe/Berlin", "2024-03-31 03:30 Europe/Berlin") == [0, HOUR]
    assert trace("2024-03-10 01:30 CST", "2024-03-10 03:30 CDT") == [0, HOUR]
    assert trace("2024-03-10 01:30 IST", "2024-03-10 03:30 IST") == [0, 2 * HOUR]
    autumn = [f"2024-10-27 {clock}" for clock in ("01:45", "02:15", "02:45", "02:15", "03:15")]
    assert trace(*autumn, **BERLIN) == [0, 1800, 3600, 5400, 9000]
    assert trace(*autumn[::-1], **BERLIN) == [0, 1800, 3600, 5400, 9000]
    with pytest.raises(ValueError, match=r"line 3.*came twice"):
        trace(*autumn[:2], **BERLIN)
    with pytest.raises(ValueError, match=r"line 2.*skipped by the clocks"):
        trace("2024-03-31 02:30", **BERLIN)
    with pytest.raises(ValueError, match="unknown timezone 'Berlin'"):
        trace("2024-03-31 02:30", timezone="Berlin")


@pytest.mark.filterwarnings("error")
def test_rows_out_of_order(trace):
    with pytest.warns(UserWarning, match=r"line 4.*earlier.*sorted"):
        assert trace(5, 7, 4, 9) == [0, 1, 3, 5]
    assert trace(5, 7, 4, 9, sort=True) == trace(9, 7, 5, 4) == [0, 1, 3, 5]
    assert trace(5, 5, 6) == [0, 0, 1]
    with pytest.raises(ValueError, match=r"line 4.*earlier"):
        trace(5, 7, 4, 9, sort=False)
    with pytest.raises(ValueError, match="gaps=True"):
        trace(2, 1, name="interarrival")


def test_gaps(trace, write):
    assert trace(2, 0, 1.5, gaps=True) == [0, 2, 2, 3.5]
    assert trace("0:00:02", "0:01:00", gaps=True) == [0, 2, 62]
    assert jaxq.read_trace(write("size,gap_ms\n7,500\n"), gaps=True).tolist() == [0, 0.5]
    with pytest.raises(ValueError, match=r"line 3.*negative"):
        trace(2, -1, gaps=True)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("start,end\n2024-03-14 09:00,2024-03-14 09:05\n", "several.*'start', 'end'"),
        ("arrival,departure\n1,2\n", "several"),
        ("date,time\n2024-03-14,930\n", "several"),
        ("x,tokens\nMar 14 09:00:00,7\nMar 14 09:00:01,9\n", "several"),
        ("time,tokens\nMar 14 09:00:00,7\n", "line 2, column 'time'"),
        ("id,name\n1,Ann\n2,Bo\n", "no column seems"),
        ("date,time\n2024-03-14,09:00\n2024-03-15,\n", "line 3, column 'time'"),
        ("2024-03-14 09:00:00,250\n2024-03-14 09:00:02,500\n", "one column or two"),
        ("t,level\n2024-03-14 09:00:00,250,INFO\n", "line 2 has 3 cells"),
    ],
)
def test_no_other_column_stands_in_for_the_times(write, text, message):
    with pytest.raises(ValueError, match=message):
        jaxq.read_trace(write(text))


def test_durations_as_a_stopwatch_shows_them(write):
    def read(*cells, **options):
        return jaxq.read_durations(write("\n".join(["x", *cells])), **options).tolist()

    assert read("0:03:25", "100:00:00", "3:25", "1 days 00:00:01.1") == [205, 360000, 205, 86401.1]
    assert read("3:25.5") == [205.5]
    assert (read("3:25", unit="min"), read("3:25", unit="h")) == ([205], [12300])
    for cells, message in [(["3:25"], "m:ss"), (["0:01:00", "0:02:00", "0:61:00"], "line 4")]:
        with pytest.raises(ValueError, match=message):
            read(*cells)
    calls = write("date,time,length\n2024-03-14,09:00:00,0:03:25\n")
    assert jaxq.read_durations(calls).tolist() == [205]


@pytest.mark.parametrize(
    ("text", "label", "length"),
    [
        ("5\n0\n7.0\n", None, None),
        ("interval,calls\n1,5\n2,0\n3,7\n", None, None),
        (
            "t,n\n2024-03-14 16:30,5\n2024-03-14 17:00,0\n2024-03-15 09:00,7\n",
            "2024-03-14 16:30",
            1800,
        ),
        (
            "2024-03-14 09:00:00,5\n2024-03-14 09:05:00,0\n2024-03-14 09:10:00,7\n",
            "2024-03-14 09:00:00",
            300,
        ),
        ("day;at;n\n1/2/2024;9:00;5\n1/2/2024;9:15;0\n2/2/2024;9:00;7\n", "1/2/2024 9:00", 900),
        ("slot,n\n09:00-09:30,5\n09:30-10:00,0\n10:00-10:30,7\n", "09:00-09:30", 1800),
        ("slot,calls,aht\n23:00,5,200\n00:00,0,180\n01:00,7,190\n", "23:00", HOUR),
        ("slot,n\n2024-03-14,5\n2024-03-15,0\n2024-03-18,7\n", "2024-03-14", DAY),
        ("start,calls\n900,5\n930,0\n1000,7\n", "900", None),
        ("slot,n\nMon,5\nTue,0\nWed,7\n", "Mon", None),
    ],
)
def test_counts_with_labels_and_length(write, text, label, length):
    counts, intervals = jaxq.read_counts(write(text)), read_intervals(write(text))
    assert counts.dtype == np.int64
    assert counts.tolist() == intervals.counts.tolist() == [5, 0, 7]
    assert (intervals.labels and intervals.labels[0], intervals.length) == (label, length)


def test_uneven_intervals_have_no_length(write):
    assert read_intervals(write("t,n\n9:00,1\n9:30,1\n10:00,1\n10:10,1\n")).length is None
    assert read_intervals(write("t,n\n9:00,1\n")).length is None
    with pytest.raises(ValueError, match="day or month"):
        read_intervals(write("t,n\n1/2/2024,1\n2/2/2024,1\n"))


@pytest.mark.parametrize(
    ("cell", "message"),
    [("2.5", "whole"), ("-1", "negative"), ("1.000", "ambiguous"), ("1e30", "too large")],
)
def test_bad_counts(write, cell, message):
    with pytest.raises(ValueError, match=f"line 3.*{message}"):
        jaxq.read_counts(write(f"calls\n5\n{cell}\n"))


def test_a_forecast_may_have_fractions(write):
    assert read_intervals(write("calls\n2.5\n"), whole=False).counts.tolist() == [2.5]


def shared_column(name, column):
    if not (SHARED / name).exists():
        pytest.skip(f"the public data file {name} is not in ../shared/data")
    with open(SHARED / name, newline="") as stream:
        return [row[column] for row in csv.DictReader(stream)]


def test_the_azure_trace():
    moments = np.array(shared_column("azure_llm_requests.csv", "TIMESTAMP"), "datetime64[ns]")
    times = jaxq.read_trace(SHARED / "azure_llm_requests.csv")
    assert times.dtype == np.float64
    np.testing.assert_array_equal(times, (moments - moments[0]).astype(np.int64) / 1e9)


def test_the_bank_calls():
    calls = list(map(int, shared_column("bank_calls.csv", "Calls")))
    intervals = read_intervals(SHARED / "bank_calls.csv")
    assert jaxq.read_counts(SHARED / "bank_calls.csv").tolist() == calls
    assert intervals.labels == shared_column("bank_calls.csv", "DateTime")
    assert intervals.length == 300


@pytest.mark.slow
def test_a_million_rows(write):
    steps = np.random.default_rng(0).integers(0, 10**9, 10**6).cumsum()
    stamps = (np.datetime64("2024-03-14", "ns") + steps).astype(str)
    path = write("time,size\n" + ",1\n".join(stamps) + ",1\n")
    np.testing.assert_array_equal(jaxq.read_trace(path), (steps - steps[0]) / 1e9)


def test_reading_data_does_not_wait_for_jax():
    code = "import sys, jaxq; jaxq.read_trace; sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], timeout=120).returncode == 0
