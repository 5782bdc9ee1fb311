"""Measured data: arrival times, durations and counts per interval."""

import dataclasses
import warnings
from collections.abc import Iterable
from typing import Unpack

import numpy as np
from jaxtyping import Float, Int

from jaxq.core.files import FileName
from jaxq.core.text import unknown
from jaxq.io.source import file_name, naming
from jaxq.io.tables import columns, numbers
from jaxq.io.tables.cells import VALUES, Kind
from jaxq.io.tables.columns import ColumnName, choose_column, joined, time_parts
from jaxq.io.tables.dates import ORDERS
from jaxq.io.tables.table import Column, Dialect, Table
from jaxq.io.tables.timestamps import read_moments, refuse_ambiguous
from jaxq.io.tables.units import unit_of

_DIGITS_OF_A_DATE = r"^(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(\d{6}([.,]\d+)?)?$"
_SPREADSHEET_DAYS = (36526, 54789)
"""The years 2000 to 2049, as a spreadsheet numbers their days."""


def read_trace(
    path: FileName,
    column: ColumnName = None,
    *,
    gaps: bool = False,
    unit: str | None = None,
    date_order: str | None = None,
    timezone: str | None = None,
    sort: bool | None = None,
    **dialect: Unpack[Dialect],
) -> Float[np.ndarray, " arrivals"]:
    r"""Arrival times in seconds from the first, in order, from timestamps or numbers.

    Args:
        column: a name in any case, or a position from 0. Needed if several could be meant.
        gaps: the column holds the times between arrivals; n gaps give n + 1 arrivals.
        unit: of numbers: "ns", "us", "ms", "s", "min", "h" or "d". By default the one that ends
            the column's name, else seconds.
        date_order: "dmy", "mdy" or "ymd", for dates such as 01/02/2024.
        timezone: a region such as "Europe/Berlin", for timestamps that state no offset.
        sort: `True` sorts rows that are out of order and `False` refuses them. By default they
            are sorted with a warning, unless they look like something other than arrival times.
        **dialect: `separator`, `decimal`, `encoding`, `skip_lines` and `skip_footer`.

    >>> import jaxq, pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     log = pathlib.Path(folder, "log.csv")
    ...     _ = log.write_text("Time;Size\n14.03.2024 23:59:59,5;7\n15.03.2024 00:00:02;9\n")
    ...     jaxq.read_trace(log)
    array([0. , 2.5])
    """
    _check_choice("unit", unit, numbers.SECONDS_IN)
    _check_choice("date_order", date_order, ORDERS)
    with naming(file_name(path)):
        table = Table(path, column, **dialect)
        if gaps:
            index = choose_column(table, column, columns.GAPS)
            return _running_total(_durations(table, index, unit))
        index = choose_column(table, column, columns.TIMES)
        cells = joined(table.columns(time_parts(table, index)))
        unit = unit or unit_of(table, index)
        if _holds_numbers(table, index, cells, unit):
            times = _from_numbers(table, cells, unit)
            doubt = _doubt_of_numbers(table, index, times)
        else:
            times, doubt = _from_timestamps(cells, date_order, timezone)
        return _in_order(path, cells, times, sort, doubt)


def read_durations(
    path: FileName,
    column: ColumnName = None,
    *,
    unit: str | None = None,
    **dialect: Unpack[Dialect],
) -> Float[np.ndarray, " samples"]:
    r"""Durations in seconds, in the order of the file, from numbers or from h:mm:ss.

    The options are those of `read_trace`. For two fields, as in 3:25, `unit` is that of the first.

    >>> import jaxq, pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     calls = pathlib.Path(folder, "calls.csv")
    ...     _ = calls.write_text("agent,talk time\nAnn,0:03:25\nBo,1:00:00.5\n")
    ...     jaxq.read_durations(calls)
    array([ 205. , 3600.5])
    """
    _check_choice("unit", unit, numbers.SECONDS_IN)
    with naming(file_name(path)):
        table = Table(path, column, **dialect)
        return _durations(table, choose_column(table, column, columns.DURATIONS), unit)


def read_counts(
    path: FileName, column: ColumnName = None, **dialect: Unpack[Dialect]
) -> Int[np.ndarray, " intervals"]:
    r"""The number of arrivals in each interval, in the order of the file.

    The options are those of `read_trace`. `read_intervals` also gives the labels and the length.

    >>> import jaxq, pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     day = pathlib.Path(folder, "day.csv")
    ...     _ = day.write_text("start,calls\n09:00,111\n09:30,76\n")
    ...     jaxq.read_counts(day)
    array([111,  76])
    """
    with naming(file_name(path)):
        table = Table(path, column, **dialect)
        (cells,) = table.columns([choose_column(table, column, columns.COUNTS)])
        return _counts(table, cells, whole=True)


@dataclasses.dataclass(frozen=True)
class Intervals:
    """Counts, each row's label if the file has any, and the seconds that an interval lasts.

    `length` is the usual step between the times. It is `None` if there are no times, or if some
    are closer together than that.
    """

    counts: np.ndarray
    labels: list[str] | None
    length: float | None


def read_intervals(
    path: FileName,
    column: ColumnName = None,
    *,
    time_column: ColumnName = None,
    date_order: str | None = None,
    whole: bool = True,
    **dialect: Unpack[Dialect],
) -> Intervals:
    """Counts as from `read_counts`, with the label of each row and the length of an interval.

    Args:
        time_column: the column of labels. By default the first of times, or else of text.
        whole: `False` also takes fractions, as a forecast has, and gives floats.
    """
    _check_choice("date_order", date_order, ORDERS)
    with naming(file_name(path)):
        table = Table(path, column, **dialect)
        index = choose_column(table, column, columns.COUNTS)
        labelled = _label_columns(table, time_column)
        cells, *parts = table.columns([index, *labelled])
        counts = _counts(table, cells, whole=whole)
        if not parts:
            return Intervals(counts, None, None)
        labels = joined(parts)
        length = _interval_length(labels, table.layout.kinds[labelled[0]], date_order)
        return Intervals(counts, labels.cells.to_list(), length)


def _check_choice(name: str, value: str | None, valid: Iterable[str]) -> None:
    if value is not None and value not in list(valid):
        raise ValueError(unknown(name, value, valid))


def _holds_numbers(table: Table, index: int, cells: Column, unit: str | None) -> bool:
    if table.layout.kinds[index] is not Kind.NUMBER:
        return False
    return bool(unit) or not cells.cells.str.contains(_DIGITS_OF_A_DATE).all()


def _from_numbers(table: Table, cells: Column, unit: str | None) -> np.ndarray:
    plain = numbers.plain_numbers(cells, table)
    values = numbers.to_floats(cells, plain)
    low, high = values.min(), values.max()
    if unit is None and low >= 1e11:
        likely = "ms" if low < 1e14 else "us" if low < 1e17 else "ns"
        raise ValueError(
            f"{cells.describe(0)} is too large for a Unix time in seconds. "
            f"Pass its unit, probably unit={likely!r}"
        )
    if unit is None and _SPREADSHEET_DAYS[0] <= low < high < _SPREADSHEET_DAYS[1]:
        raise ValueError(
            f"{cells.describe(0)} is ambiguous. Pass unit='d' if it is a spreadsheet's number "
            "for a date, or unit='s' if it is seconds"
        )
    times = numbers.in_seconds(numbers.from_smallest(plain, values), unit or "s")
    cells.refuse(np.isinf(times), "is too large")
    return times


def _doubt_of_numbers(table: Table, index: int, times: np.ndarray) -> str:
    """Gaps that were sorted would pass for a trace. They fall from one row in two to the next."""
    steps = np.diff(times)
    shuffled = min((steps < 0).sum(), (steps > 0).sum()) >= max(3, len(steps) / 3)
    named = columns.is_named(table, index, columns.GAPS)
    return "Pass gaps=True if these are times between arrivals" if shuffled or named else ""


def _from_timestamps(
    cells: Column, date_order: str | None, timezone: str | None
) -> tuple[np.ndarray, str]:
    moments = read_moments(cells, date_order, timezone)
    times, *others = map(moments.from_earliest, moments.readings)
    if any((other != times).any() for other in others):
        refuse_ambiguous(cells, moments)
    return times, "" if moments.dated else "Add the dates if the times pass midnight"


def _in_order(
    path: FileName, cells: Column, times: np.ndarray, sort: bool | None, doubt: str
) -> np.ndarray:
    back = np.flatnonzero(np.diff(times) < 0) + 1
    if not back.size:
        return times
    if not sort:
        problem = f"{cells.describe(back[0])} is earlier than the row above it"
        if doubt or sort is not None:
            raise ValueError(f"{problem}. {doubt + ', or' if doubt else 'Pass'} sort=True to sort")
        if (np.diff(times) > 0).any():  # A file with the newest row first is in order.
            warnings.warn(
                f"{path}: {problem} ({back.size:,} in all), so the times were sorted. Pass "
                "sort=True to accept that, or timezone= if the clocks were put back.",
                stacklevel=3,
            )
    return np.sort(times)


def _running_total(gaps: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        times = np.concatenate([[0.0], np.cumsum(gaps)])
    if np.isinf(times[-1]):
        raise ValueError("the sum of the gaps is too large")
    return times


def _durations(table: Table, index: int, unit: str | None) -> np.ndarray:
    (cells,) = table.columns([index])
    unit = unit or unit_of(table, index)
    if table.layout.kinds[index] is Kind.CLOCK:
        seconds = numbers.elapsed_seconds(cells, unit)
        table.refuse_total(cells, seconds)
        return seconds
    seconds = numbers.in_seconds(_amounts(table, cells), unit or "s")
    cells.refuse(np.isinf(seconds), "is too large")
    return seconds


def _amounts(table: Table, cells: Column, *, whole: bool = False) -> np.ndarray:
    values = numbers.to_floats(cells, numbers.plain_numbers(cells, table, whole=whole))
    cells.refuse(values < 0, "is negative")
    table.refuse_total(cells, values)
    return values


def _counts(table: Table, cells: Column, *, whole: bool) -> np.ndarray:
    values = _amounts(table, cells, whole=whole)
    cells.refuse(values >= 2**53, "is too large")
    if not whole:
        return values
    cells.refuse(values != np.floor(values), "is not a whole number")
    return values.astype(np.int64)


def _label_columns(table: Table, time_column: ColumnName) -> list[int]:
    if time_column is not None:
        return time_parts(table, columns.named_column(table, time_column))
    kinds = table.layout.kinds
    found = columns.timestamp_columns(table) or [
        index
        for wanted in (Kind.DATE, Kind.CLOCK, Kind.GARBLED, Kind.TEXT)
        for index, kind in enumerate(kinds)
        if kind is wanted and not columns.is_stopwatch(table.name(index))
    ]
    found = found or [n for n in range(len(kinds)) if columns.is_named(table, n, columns.TIMES)]
    return time_parts(table, found[0]) if found else []


def _interval_length(labels: Column, kind: Kind, date_order: str | None) -> float | None:
    span = r"^(\d\d?:\d\d) ?(?:-|\u2013|to) ?\d\d?:\d\d$"
    if labels.cells.str.contains(span).all():
        labels = dataclasses.replace(labels, cells=labels.cells.str.replace(span, "${1}"))
    elif kind not in VALUES - {Kind.NUMBER}:
        return None
    moments = read_moments(labels, date_order, None)
    lengths = {_usual_step(moments.from_earliest(order)) for order in moments.readings}
    if len(lengths) > 1:
        refuse_ambiguous(labels, moments)
    return lengths.pop()


def _usual_step(times: np.ndarray) -> float | None:
    """Longer steps are nights and weekends, but a shorter one leaves the length unknown."""
    steps, counts = np.unique(np.diff(np.unique(times)).round(6), return_counts=True)
    return float(steps[0]) if steps.size and counts.argmax() == 0 else None
