"""Whatever the file, the result is right or a one-line `ValueError` that names the file."""

import contextlib
import csv
import datetime as dt
import gzip
import io
import json
import re
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxq
from jaxq.io.traces import read_intervals
from tests.io.test_layouts import SAVED
from tests.io.test_model_files import PARTS, STORED, assert_round_trips

pytestmark = pytest.mark.filterwarnings("ignore:.*were sorted", "error::RuntimeWarning")

MODEL_FILES = sorted(STORED.iterdir())
SPLINTERS = [*"\"',;\t \n\r.-+e:0#[]{}=\\/T\0", "é", "\u0663", "nan", "1e999", "9" * 30, '"""', "Z"]
NOTES = ["ok", "Ann Lee", "Müller, J.", "a;b", 'the "big" one', "two\nlines", "room 12", ""]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzz")


@contextlib.contextmanager
def cleanly_or_not_at_all(path):
    try:
        yield
    except ValueError as error:
        assert type(error) is ValueError
        assert str(error).startswith(f"{path}: ")
        assert "\n" not in str(error)
        assert len(str(error)) < 2000


@st.composite
def damaged(draw, originals):
    content = draw(st.sampled_from(originals))
    content = content.encode() if isinstance(content, str) else content
    for _ in range(draw(st.integers(1, 4))):
        at, cut = draw(st.integers(0, len(content))), draw(st.sampled_from([0, 0, 1, 2, 9, 40]))
        new = draw(st.sampled_from(SPLINTERS).map(str.encode) | st.binary(max_size=2))
        content = content[:at] + new + content[at + cut :]
    return content


@st.composite
def saved(draw, name, cells, *, numeric):
    """A file with `cells` as one column, its decimal mark, and the line that each cell is on."""
    separator = draw(st.sampled_from(",;\t|"))
    decimal = draw(st.sampled_from(".," if numeric else "."))
    columns = {name: [cell.replace(".", decimal) for cell in cells]}
    if draw(st.booleans()):
        columns["id"] = range(len(cells))
    if draw(st.booleans()):
        columns["note"] = [draw(st.sampled_from(NOTES)) for _ in cells]
    order = draw(st.permutations(list(columns)))
    stream, lines = io.StringIO(), []
    quoting = draw(st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]))
    writer = csv.writer(stream, delimiter=separator, quoting=quoting, lineterminator="\n")
    stream.write(draw(st.sampled_from(["", "Report\n\n", "Export of 3 May, 10:00\n", "# v2; x\n"])))
    writer.writerow(order)
    for row in zip(*map(columns.get, order), strict=True):
        stream.write(draw(st.sampled_from(["", "", "\n", separator * (len(order) - 1) + "\n"])))
        lines.append(stream.getvalue().count("\n") + 1)
        writer.writerow(row)
    text = stream.getvalue().replace("\n", draw(st.sampled_from(["\n", "\r\n", "\r"])))
    content = text.encode(draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"])))
    return draw(st.sampled_from([bytes, gzip.compress]))(content), decimal, lines


def samples(least=1):
    spelt = st.tuples(st.sampled_from(["%r", "%.3f", "%.0f", "%e"]), st.floats(0, 1e7).map(abs))
    return st.lists(spelt.map(lambda pair: pair[0] % pair[1]), min_size=least, max_size=8)


@given(st.data(), samples())
def test_numbers_come_back_exactly(folder, data, cells):
    content, decimal, _ = data.draw(saved("duration", cells, numeric=True))
    (path := folder / "numbers.csv").write_bytes(content)
    expected, options = list(map(float, cells)), {}
    while True:  # A file with two readings is refused, once for each option that settles it.
        try:
            durations = jaxq.read_durations(path, **options)
            break
        except ValueError as error:
            if "is the sum of the rows above" in str(error) and "skip_footer" not in options:
                assert expected[-1] == pytest.approx(sum(expected[:-1]), rel=2e-5)
                options["skip_footer"] = 0
            else:
                assert re.search(r"'[1-9]\d{0,2}[.,]\d{3}'.* is ambiguous", str(error))
                assert "decimal" not in options
                options["decimal"] = decimal
    assert durations.tolist() == expected


@given(st.data(), samples(3), st.sampled_from(["", "oops", "n/a", "1..2", "12x", "-", "#REF!"]))
def test_a_bad_cell_is_never_dropped(folder, data, cells, bad):
    row = data.draw(st.integers(0, len(cells) - 1))
    cells[row] = bad
    content, decimal, lines = data.draw(saved("duration", cells, numeric=True))
    (path := folder / "bad.csv").write_bytes(content)
    try:
        durations = jaxq.read_durations(path, decimal=decimal)
    except ValueError as error:
        assert re.search(rf"line {lines[row]}\b", str(error))
    else:  # A row with nothing in it but a dash is no row.
        assert bad in ("", "-")
        assert durations.tolist() == [float(cell) for cell in cells if cell != bad]


DATES = {
    "%Y-%m-%dT": None,
    "%Y/%m/%d ": None,
    "%a, %d %b %Y ": None,
    "%B %d, %Y ": None,
    "%d.%m.%Y ": None,
    "%d/%m/%Y ": "dmy",
    "%m/%d/%Y ": "mdy",
}


@given(
    st.data(),
    st.lists(st.integers(0, 10**17) | st.integers(0, 10**10), min_size=1, max_size=6).map(sorted),
    st.sampled_from(list(DATES)),
    st.sampled_from(["%H:%M:%S.{}", "%H:%M:%S,{}%z", "%I:%M:%S.{} %p", "%I:%M:%S.{} %p %z"]),
)
def test_timestamps_agree_with_the_calendar(folder, data, nanoseconds, date, clock):
    cells = []
    for whole, fraction in (divmod(moment, 10**9) for moment in nanoseconds):
        quarters = data.draw(st.integers(-48, 56)) if "%z" in clock else 0
        zone = dt.timezone(dt.timedelta(minutes=15 * quarters))
        digits = f"{fraction:09}".rstrip("0") or "0"
        cells.append(f"{dt.datetime.fromtimestamp(17 * 10**8 + whole, zone):{date}{clock}}")
        cells[-1] = cells[-1].format(digits)
    (path := folder / "times.csv").write_bytes(data.draw(saved("when", cells, numeric=False))[0])
    try:
        times = jaxq.read_trace(path)
    except ValueError as error:
        assert DATES[date]
        assert "day or month first" in str(error)
        times = jaxq.read_trace(path, date_order=DATES[date])
    expected = [float(Fraction(moment - nanoseconds[0], 10**9)) for moment in nanoseconds]
    np.testing.assert_allclose(times, expected, rtol=4e-16)


@given(
    damaged(list(SAVED.values()))
    | st.binary()
    | st.lists(st.sampled_from([*SPLINTERS, "1", "25", "\n", "2024-03-14", "9:30"]))
    .map("".join)
    .map(str.encode),
    st.sampled_from([None, None, 0, -1, "duration"]),
)
def test_any_data_file(folder, content, column):
    (path := folder / "any.csv").write_bytes(content)
    for read in (jaxq.read_trace, jaxq.read_durations, lambda *at: read_intervals(*at).counts):
        with cleanly_or_not_at_all(path):
            values = read(path, column)
            assert values.ndim == 1
            assert 0 <= values.min() <= values.max() < np.inf
    (model := folder / "any.toml").write_text(
        'kind = "PhaseType"\ninitial = [1]\ngenerator = "any.csv"'
    )
    with cleanly_or_not_at_all(model):
        assert jaxq.load(model).generator.shape == (1, 1)


@given(st.data(), st.sampled_from(MODEL_FILES))
def test_any_model_file(folder, data, original):
    (path := folder / original.name).write_bytes(data.draw(damaged([original.read_bytes()])))
    model = None
    with cleanly_or_not_at_all(path):
        model = jaxq.load(path)
    if model is not None:
        assert_round_trips(model, folder)


KEYS = st.sampled_from(["kind", "mean", "1,0", "format", "load"]) | st.text(max_size=3)
ANY_VALUE = st.recursive(
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats()
    | st.text(max_size=3)
    | st.sampled_from([*PARTS, "Link", "x.csv", "\0.csv", "x" * 300 + ".csv", 10**400, 0, 1]),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(KEYS, inner, max_size=3),
    max_leaves=6,
)


def places(node):
    for key in node if isinstance(node, dict) else range(len(node)):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from places(node[key])


@given(st.data(), st.sampled_from([p for p in MODEL_FILES if p.suffix == ".json"]), ANY_VALUE)
def test_any_value_at_any_key(folder, data, original, value):
    description = json.loads(original.read_text())
    node, key = data.draw(st.sampled_from(list(places(description))))
    node[key] = value
    (path := folder / "value.json").write_text(json.dumps(description))
    model = None
    with cleanly_or_not_at_all(path):
        model = jaxq.load(path)
    if model is not None:
        assert_round_trips(model, folder)


@given(st.lists(st.floats(0, allow_infinity=False), min_size=3, max_size=3))
def test_every_float_round_trips(folder, loads):
    assert_round_trips(jaxq.Traffic(1, loads), folder)
    assert_round_trips(jaxq.Exponential(loads[0]), folder)
