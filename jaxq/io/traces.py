"""Measured data: arrival times, durations and counts per interval.

Each reader says what it took (column, unit, rows) at the level INFO of the logger `jaxq.io`.
"""

import dataclasses
import logging
import math
import warnings
from collections.abc import Iterable
from typing import Unpack

import numpy as np
from jaxtyping import Float, Int

from jaxq.core.files import FileName
from jaxq.core.text import brief, unknown
from jaxq.io.source import file_name, naming
from jaxq.io.tables import columns, days, intervals, numbers
from jaxq.io.tables.cells import ORDERS, Kind
from jaxq.io.tables.columns import ColumnName, choose_column
from jaxq.io.tables.formats import open_table
from jaxq.io.tables.table import Column, Dialect, Table
from jaxq.io.tables.timestamps import CLOCK_UNITS, Times, read_moments, read_times, with_colons

__all__ = ["Dialect", "Intervals", "read_counts", "read_durations", "read_intervals", "read_trace"]

_UNITS = (*numbers.SECONDS_IN, *CLOCK_UNITS)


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
    r"""Read arrival times, from timestamps or numbers.

    Args:
        path: A table (text, Excel, Parquet or JSON Lines) or a log. It may be compressed.
        column: A name in any case, or a position from 0. Needed if several could be meant.
        gaps: The column holds the times between arrivals; n gaps give n + 1 arrivals.
        unit: Of numbers: "ns", "us", "ms", "s", "min", "h" or "d", or "hhmm" or "hhmmss" for times
            of day without colons. By default the one in the column's name, else seconds.
        date_order: "dmy", "mdy" or "ymd", for dates such as 01/02/2024.
        timezone: A region such as "Europe/Berlin", for timestamps that state no offset.
        sort: `True` sorts rows that are out of order and `False` refuses them. By default they
            are sorted with a warning, unless they look like something other than arrival times.
        **dialect: The options of `Dialect`: `sheet`, `where`, `separator`, `decimal`, `encoding`,
            `skip_lines` and `skip_footer`.

    Returns:
        The seconds from the first arrival to each, in order.

    Raises:
        ValueError: A cell cannot be read, or the file has two readings. The message gives the line,
            and the option that settles it.
        OSError: The file cannot be opened.

    Examples:
        >>> import jaxq, pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "calls.csv")
        ...     _ = path.write_text("Time;Size\n14.03.2024 23:59:59,5;7\n15.03.2024 00:00:02;9")
        ...     jaxq.read_trace(path)
        array([0. , 2.5])
    """
    _check_choice("unit", unit, _UNITS)
    _check_choice("date_order", date_order, ORDERS)
    with naming(file_name(path)):
        table = open_table(path, column, dialect)
        index = choose_column(table, column, columns.GAPS if gaps else columns.TIMES)
        if gaps:
            (cells,) = table.columns([index])
            seconds, form = _durations(table, index, cells, unit)
            _tell(path, table, cells, f"gaps from {cells.titles[0]} {form}")
            return _running_total(seconds)
        times = read_times(table, index, unit, date_order, timezone)
        _refuse_lost_dates(table, index, times)
        # A load test writes each request as it ends, so its times are always a little out of order.
        sort = True if sort is None and columns.DURATIONS.what in table.defaults else sort
        seconds = _in_order(path, times.cells, times.seconds, sort, times.remedy)
        taken = f"times from {times.cells.titles[0]} {times.form}, over {seconds[-1]:,.6g} s"
        _tell(path, table, times.cells, taken)
        return seconds


def read_durations(
    path: FileName,
    column: ColumnName = None,
    *,
    unit: str | None = None,
    **dialect: Unpack[Dialect],
) -> Float[np.ndarray, " samples"]:
    r"""Read durations, from numbers or from h:mm:ss.

    Args:
        path: A table (text, Excel, Parquet or JSON Lines) or a log. It may be compressed.
        column: A name in any case, or a position from 0. Needed if several could be meant.
        unit: Of numbers: "ns", "us", "ms", "s", "min", "h" or "d". By default the one in the
            column's name, else seconds. For two fields, as in 3:25, it is that of the first.
        **dialect: The options of `Dialect`: `sheet`, `where`, `separator`, `decimal`, `encoding`,
            `skip_lines` and `skip_footer`.

    Returns:
        The durations in seconds, in the order of the file.

    Raises:
        ValueError: A cell cannot be read, or the file has two readings. The message gives the line,
            and the option that settles it.
        OSError: The file cannot be opened.

    Examples:
        >>> import jaxq, pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "calls.csv")
        ...     _ = path.write_text("agent,talk time\nAnn,0:03:25\nBo,1:00:00.5")
        ...     jaxq.read_durations(path)
        array([ 205. , 3600.5])
    """
    _check_choice("unit", unit, _UNITS)
    with naming(file_name(path)):
        table = open_table(path, column, dialect)
        (cells,) = table.columns([index := choose_column(table, column, columns.DURATIONS)])
        seconds, form = _durations(table, index, cells, unit)
        _tell(path, table, cells, f"durations from {cells.titles[0]} {form}")
        return seconds


def read_counts(
    path: FileName,
    column: ColumnName = None,
    *,
    aggregate: float | None = None,
    **dialect: Unpack[Dialect],
) -> Int[np.ndarray, " intervals"]:
    r"""Read the number of arrivals in each interval. `read_intervals` has more options.

    Args:
        path: A table (text, Excel, Parquet or JSON Lines) or a log. It may be compressed.
        column: A name in any case, or a position from 0. Needed if several could be meant.
        aggregate: Sum the rows, or count a log's calls, into intervals of so many seconds.
        **dialect: The options of `Dialect`: `sheet`, `where`, `separator`, `decimal`, `encoding`,
            `skip_lines` and `skip_footer`.

    Returns:
        The counts, in the order of the file, or of time if they are aggregated. A sheet with a row
        for each time of day and a column for each day gives one day after another.

    Raises:
        ValueError: A cell cannot be read, or the file has two readings. The message gives the line,
            and the option that settles it.
        OSError: The file cannot be opened.

    Examples:
        >>> import jaxq, pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "calls.csv")
        ...     _ = path.write_text("start,calls\n09:00,111\n09:30,76")
        ...     jaxq.read_counts(path)
        array([111,  76])
    """
    if aggregate is not None:
        return read_intervals(path, column, aggregate=aggregate, **dialect).counts
    with naming(file_name(path)):
        table = open_table(path, column, dialect)
        if column is None and (by_day := _by_day(path, table, True, None)):
            return by_day.counts
        if column is None and intervals.is_call_log(
            table, intervals.label_column(table, None), None
        ):
            raise ValueError(_COUNT_THE_ROWS)
        (cells,) = table.columns([choose_column(table, column, columns.COUNTS)])
        _tell(path, table, cells, f"counts from {cells.titles[0]}")
        return _counts(table, cells, whole=True)


@dataclasses.dataclass(frozen=True)
class Intervals:
    """The arrivals in each of a row of intervals.

    Attributes:
        counts: The arrivals in each.
        labels: The label of each, or `None` if the file has none.
        length: The seconds that one lasts: from its start to its end if the file gives both, else
            the usual step between the times. `None` if there are no times, or they are uneven.
        handling_time: The mean in each, in seconds, if a `handling_column` was named.
    """

    counts: np.ndarray
    labels: list[str] | None
    length: float | None
    handling_time: np.ndarray | None = None


def read_intervals(
    path: FileName,
    column: ColumnName = None,
    *,
    time_column: ColumnName = None,
    date_order: str | None = None,
    whole: bool = True,
    aggregate: float | None = None,
    per_call: bool | None = None,
    interval: float | None = None,
    unit: str | None = None,
    timezone: str | None = None,
    handling_column: ColumnName = None,
    handling_unit: str | None = None,
    **dialect: Unpack[Dialect],
) -> Intervals:
    r"""Read counts as `read_counts` does, with each interval's label, length and handling time.

    Args:
        path: A table (text, Excel, Parquet or JSON Lines) or a log. It may be compressed.
        column: A name in any case, or a position from 0. Needed if several could be meant.
        time_column: The column of labels. By default the first of times, or else of text.
        date_order: "dmy", "mdy" or "ymd", for dates such as 01/02/2024.
        whole: `False` also takes fractions, as a forecast has, and gives floats.
        aggregate: Sum the rows, or count a log's calls, into intervals of so many seconds.
        per_call: Whether each row is one call. By default it is found from the file.
        interval: Like `aggregate` for a log of one row a call; of no effect on a table of counts.
        unit: Of times that are numbers, as in `read_trace`; if they are not, of the handling times.
        timezone: A region such as "Europe/Berlin", for timestamps that are to be aggregated.
        handling_column: A column with the handling time of each call, or each row's mean. An empty
            cell is left out of the mean in a log, and is allowed in a row with no calls.
        handling_unit: Its unit, as in `read_durations`.
        **dialect: The options of `Dialect`: `sheet`, `where`, `separator`, `decimal`, `encoding`,
            `skip_lines` and `skip_footer`.

    Returns:
        The counts, with what else the file tells of the intervals.

    Raises:
        ValueError: A cell cannot be read, or the file has two readings. The message gives the line,
            and the option that settles it.
        OSError: The file cannot be opened.

    Examples:
        >>> import pathlib, tempfile
        >>> from jaxq.io.traces import read_intervals
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "calls.csv")
        ...     _ = path.write_text("start,calls\n09:00,11\n09:15,7\n09:30,5\n09:45,1")
        ...     read_intervals(path, aggregate=1800).counts
        array([18,  6])
    """
    _check_choice("date_order", date_order, ORDERS)
    for name, choice in (("unit", unit), ("handling_unit", handling_unit)):
        _check_choice(name, choice, _UNITS)
    for name, seconds in (("aggregate", aggregate), ("interval", interval)):
        if seconds is not None and not (
            isinstance(seconds, int | float | np.number) and 1e-3 <= seconds < 1e9
        ):
            raise ValueError(f"{name} must be from 0.001 to 1e9 seconds; got {brief(seconds)}")
    with naming(file_name(path)):
        table = open_table(path, column, dialect)
        if (
            label := intervals.label_column(table, time_column)
        ) is not None and unit in CLOCK_UNITS:
            table.set_kind(label, Kind.CLOCK)
        plain = column is None and handling_column is None and not per_call
        if plain and (by_day := _by_day(path, table, whole, aggregate)):
            return by_day
        if per_call is None:
            per_call = column is None and intervals.is_call_log(table, label, date_order)
        if unit not in CLOCK_UNITS and (
            label is None or table.layout.kinds[label] is not Kind.NUMBER
        ):
            unit, handling_unit = None, handling_unit or unit
        reading = _Reading(table, label, unit, date_order, timezone)
        found = reading.calls(aggregate or interval) if per_call else reading.rows(column, whole)
        if handling_column is not None:
            found = reading.with_handling(found, table.index_of(handling_column), handling_unit)
        if aggregate or per_call:
            found = reading.summed(found, aggregate or interval or math.nan)
        elif reading.repeats:
            warnings.warn(
                f"{path}: {reading.repeats:,} rows have the time of an earlier row, and are kept "
                "apart. Pass aggregate= to sum them, or where= to choose among them.",
                stacklevel=2,
            )
        _tell(path, table, reading.cells, "; ".join(reading.taken))
        return found


_COUNT_THE_ROWS = (
    "it is a log of one row a call. Pass aggregate=1800, or another length, to count the calls "
    "into intervals; or column= if one holds counts"
)


@dataclasses.dataclass
class _Reading:
    """The steps of `read_intervals`, which note in `taken` what they did."""

    table: Table
    label: int | None
    unit: str | None
    date_order: str | None
    timezone: str | None
    taken: list[str] = dataclasses.field(default_factory=list)
    cells: Column = dataclasses.field(init=False)
    log: Times | None = None
    """The time of each call, if the file is a log of them."""
    repeats: int = 0
    times: Times | None = None
    """The time of each count, if it is not that of a row."""

    def _times(self) -> Times:
        if self.times:
            return self.times
        if self.label is None:
            raise ValueError("no column seems to hold times to count by. Pass time_column=")
        return read_times(self.table, self.label, self.unit, self.date_order, self.timezone)

    def calls(self, length: float | None) -> Intervals:
        """A count of 1 for each row."""
        if length is None:
            raise ValueError(_COUNT_THE_ROWS)
        self.log = times = self._times()
        _refuse_lost_dates(self.table, self.label or 0, times)
        if times.remedy and np.diff(times.seconds).min(initial=0) < -intervals.DAY / 2:
            raise ValueError("the times of day go back. Add the dates if they pass midnight")
        steps = np.diff(np.unique(times.seconds))
        step = steps.min() if steps.size else intervals.DAY * (times.start % intervals.DAY == 0)
        if step > length and len(steps) + 1 <= len(times.seconds) / 2 and not (steps % step).any():
            raise ValueError(
                f"the times in {times.cells.titles[0]} are rounded to {span(step)}, so calls "
                f"cannot be counted in less. Pass aggregate={step:g}, or time_column="
            )
        self.cells = times.cells
        self.taken.append(f"one call a row, at the time in {times.cells.titles[0]} {times.form}")
        return Intervals(np.ones(len(times.seconds), np.int64), None, None)

    def rows(self, column: ColumnName, whole: bool) -> Intervals:
        """The count and the label in each row."""
        table, label = self.table, self.label
        (self.cells,) = table.columns([choose_column(table, column, columns.COUNTS)])
        counts = _counts(table, self.cells, whole=whole)
        self.taken.append(f"counts from {self.cells.titles[0]}")
        if label is None:
            return Intervals(counts, None, None)
        labels, length = intervals.read_labels(table, label, self.unit), None
        if table.layout.kinds[label] is not Kind.NUMBER and intervals.is_time(table, label):
            length = intervals.interval_length(table, label, labels, self.date_order)
        elif self.unit or intervals.is_time(table, label):
            length = intervals.usual_step(self._times().seconds)
        if length and (len(labels.cells[0]) > 9 or labels.cells[0] in labels.cells[1:2]):
            self.repeats = len(counts) - labels.cells.n_unique()
        self.taken.append(
            f"labels from {labels.titles[0]}" + (f", {span(length)} each" if length else "")
        )
        return Intervals(counts, labels.cells.to_list(), length)

    def with_handling(self, found: Intervals, index: int, unit: str | None) -> Intervals:
        """Add each row's handling time: NaN where a call has none, and 0 where there is no call."""
        (cells,) = self.table.columns([index])
        blank = cells.cells.is_in(["", "-"]).to_numpy() & ((found.counts == 0) | bool(self.log))
        blank &= ~blank.all()
        seconds = np.where(found.counts == 0, 0.0, np.nan)
        try:
            seconds[~blank], form = _durations(self.table, index, cells.take(~blank), unit)
        except ValueError as error:
            raise ValueError(str(error).replace(" unit=", " handling_unit=")) from None
        empty = f" ({blank.sum():,} empty cells left out)" * bool(blank.any())
        self.taken.append(f"handling times from {cells.titles[0]} {form}{empty}")
        return dataclasses.replace(found, handling_time=seconds)

    def summed(self, found: Intervals, length: float) -> Intervals:
        """Sum the counts into intervals of `length`, and weight the handling times by them."""
        if not self.log and not (
            found.length
            and abs(math.remainder(length, found.length)) < 1e-6 < length / found.length
        ):
            known = f"rows of {span(found.length)}" if found.length else "rows of unknown length"
            raise ValueError(f"{known} cannot be summed into intervals of {span(length)}")
        of, labels = intervals.group(self.log or self._times(), length, every=bool(self.log))
        counts, handling = np.bincount(of, found.counts), found.handling_time
        if handling is not None:
            weights = found.counts * ~np.isnan(handling)
            work, timed = (
                np.bincount(of, weights * np.nan_to_num(handling)),
                np.bincount(of, weights),
            )
            # An interval whose calls were all abandoned gets the mean of the whole file.
            mean = work.sum() / (timed.sum() or 1)
            handling = np.divide(work, timed, out=np.full(len(work), mean), where=work > 0)
        if found.length and (short := np.bincount(of) < round(length / found.length)).any():
            warnings.warn(
                f"{short.sum():,} of the intervals, first {labels[short.argmax()]}, are only "
                "partly covered by the file's rows, so their load is understated",
                stacklevel=3,
            )
        self.taken.append(f"summed into {len(labels):,} intervals of {span(length)}")
        return Intervals(counts.astype(found.counts.dtype), labels, float(length), handling)


def _by_day(path: FileName, table: Table, whole: bool, aggregate: float | None) -> Intervals | None:
    """One day after another, if the table has a row for each slot and a column for each day."""
    if (sheet := days.day_columns(table)) is None:
        return None
    index, slots, named = sheet
    (clock,) = read_moments(slots, None, None).readings.values()
    slots.refuse(np.r_[False, np.diff(clock) <= 0], "is not later than the row above it")
    filled = [(day, cells, ~cells.cells.is_in(["", "-"]).to_numpy()) for day, cells in named]
    if blank := sum((~rows).sum() for *_, rows in filled):
        warnings.warn(f"{path}: {blank:,} empty cells were left out, as closed", stacklevel=3)
    if not (filled := [entry for entry in filled if entry[2].any()]):
        raise ValueError("every day's column is empty")
    counts = [_counts(table, cells.take(rows), whole=whole) for _, cells, rows in filled]
    labels = [f"{day} {slot}" for day, _, rows in filled for slot in slots.take(rows).cells]
    length = intervals.interval_length(table, index, slots, None)
    found = Intervals(np.concatenate(counts), labels, length)
    seconds = np.concatenate([n * intervals.DAY + clock[e[2]] for n, e in enumerate(filled)])
    times = Times(slots, seconds - seconds[0], seconds[0], False, "as times of day")
    reading = _Reading(table, index, None, None, None, times=times)
    reading.taken.append(f"counts from a column for each of {len(filled):,} days")
    if aggregate:
        if intervals.DAY % aggregate:
            raise ValueError(f"a day is not a whole number of intervals of {span(aggregate)}")
        found = reading.summed(found, aggregate)
        parts = [(label.split()[-2:-1] or ["1"], label.split()[-1]) for label in found.labels or ()]
        labels = [f"{filled[int(day[0]) - 1][0]} {time}" for day, time in parts]
    _tell(path, table, slots, "; ".join(reading.taken))
    return dataclasses.replace(found, labels=labels)


def span(seconds: float) -> str:
    """A length of time as people say it."""
    return f"{seconds / 60:g} min" if seconds >= 300 and seconds % 60 == 0 else f"{seconds:g} s"


def _tell(path: FileName, table: Table, cells: Column, taken: str) -> None:
    kept = [
        f"where {table.name(n) or n} is {' or '.join(map(str, v))}" for n, v in table.where.items()
    ]
    how = f" ({', '.join([*table.remarks, *kept])})" if table.remarks or kept else ""
    rows = f"{len(cells.lines):,} row{'s' * (len(cells.lines) > 1)}"
    logging.getLogger("jaxq.io").info("Read %s of %s%s: %s.", rows, path, how, taken)


def _check_choice(name: str, value: str | None, valid: Iterable[str]) -> None:
    if value is not None and value not in list(valid):
        raise ValueError(unknown(name, value, valid))


def _refuse_lost_dates(table: Table, index: int, times: Times) -> None:
    """Times of day must not be run together when a column that was not understood tells the day."""
    restart = (
        times.start + times.seconds.max() <= intervals.DAY and (np.diff(times.seconds) < 0).any()
    )
    if times.form != "as times of day" and not restart:
        return
    for other, kind in enumerate(table.layout.kinds):
        if other != index and (kind is Kind.DATE or columns.is_day(table, other)):
            (days,) = table.columns([other])
            days.refuse(
                days.cells != days.cells[0],
                f"is another day, but cannot be joined to the times in {table.title(index)}. "
                "Write whole dates and times, or pass where= to read one day",
            )


def _in_order(
    path: FileName, cells: Column, times: np.ndarray, sort: bool | None, remedy: str
) -> np.ndarray:
    back = np.flatnonzero(np.diff(times) < 0) + 1
    if not back.size:
        return times
    if not sort:
        problem = f"{cells.describe(back[0])} is earlier than the row above it"
        if remedy or sort is not None:
            raise ValueError(
                f"{problem}. {remedy + ', or' if remedy else 'Pass'} sort=True to sort"
            )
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


def _durations(table: Table, index: int, cells: Column, unit: str | None) -> tuple[np.ndarray, str]:
    """The seconds in a column, and the form in which they were written."""
    if unit in CLOCK_UNITS:
        cells, unit = with_colons(cells, unit), "h"
    elif table.layout.kinds[index] is not Kind.CLOCK or cells.cells[0].isdigit():
        if (
            unit is None
            and table.layout.kinds[index] is Kind.CLOCK
            and not cells.cells.str.contains(":").any()
        ):
            raise ValueError(
                f"{cells.describe(0)} is ambiguous. Pass unit='hhmmss', unit='hhmm' or unit='s'"
            )
        unit = unit or numbers.unit_of(table, index)
        seconds = numbers.in_seconds(_amounts(table, cells), unit or "s")
        cells.refuse(np.isinf(seconds), "is too large")
        return seconds, f"in {unit}" if unit else "in s, as the file gives no unit"
    seconds = numbers.elapsed_seconds(cells, unit or numbers.clock_unit(table, index))
    table.refuse_total(cells, seconds)
    return seconds, "as h:mm:ss"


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
