"""Counts by interval: their labels, lengths and days, and summing rows into longer intervals."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from jaxq.core.text import brief, weekday
from jaxq.io.source import refuse_above
from jaxq.io.tables import columns
from jaxq.io.tables.cells import Kind, read_date, words
from jaxq.io.tables.columns import COUNTS, MIDNIGHT, ColumnName, is_serial
from jaxq.io.tables.table import MAX_LINES, Column, Table
from jaxq.io.tables.timestamps import DAY, Times, joined, read_moments, refuse_ambiguous, slots

_END = {"end", "to", "until", "stop", "bis", "ende"}
_DAY_NUMBER = r"day ?(\d{1,5})"
_SUMMARY = re.compile(r"(\w+ )?(totals?|sum|average|avg|mean|max|min)\W*", re.IGNORECASE)
_DAY_AND_TIME = re.compile(rf"({_DAY_NUMBER}|[a-z]+\.?),? (\d\d?:\d\d\D*(\d\d\D*)*)", re.IGNORECASE)


def label_column(table: Table, time_column: ColumnName) -> int | None:
    """The column that is named, or else the first of times, or else of text."""
    if time_column is not None:
        return table.index_of(time_column)
    if columns.TIMES.what in table.defaults:
        return table.defaults[columns.TIMES.what]
    kinds = table.layout.kinds
    named = [n for n in range(len(kinds)) if columns.is_named(table, n, columns.TIMES)]
    unix = [n for n in named if kinds[n] is Kind.NUMBER and _is_unix_time(table, n)]
    others = [
        index
        for wanted in (Kind.DATE, Kind.CLOCK, Kind.GARBLED, Kind.TEXT)
        for index, kind in enumerate(kinds)
        if kind is wanted
    ]
    found = [*columns.timestamp_columns(table), *unix, *others, *named]
    return next((n for n in found if not _is_duration(table, n)), None)


def _is_duration(table: Table, index: int) -> bool:
    dated = table.layout.kinds[index] in (Kind.TIMESTAMP, Kind.DATE)
    return not dated and columns.is_stopwatch(table.name(index))


def _is_unix_time(table: Table, index: int) -> bool:
    return all(len(cell.partition(".")[0]) >= 10 for cell in table.sample(index))


def is_time(table: Table, index: int) -> bool:
    """Whether a column of labels tells the time by itself."""
    kind = table.layout.kinds[index]
    unix = kind is Kind.NUMBER and _is_unix_time(table, index)
    return unix or kind in (Kind.TIMESTAMP, Kind.DATE, Kind.CLOCK)


def is_call_log(table: Table, label: int | None, date_order: str | None) -> bool:
    """Whether each row is one call, where no column of counts was named by the user."""
    if table.per_call or label is None:
        return table.per_call
    found = columns.candidates(table, COUNTS)
    found = [n for n in found if table.layout.kinds[n] in (Kind.NUMBER, Kind.MISSING)]
    if is_time(table, label):
        found = [n for n in found if n != label]
    if not found or not is_time(table, label):
        return not found and (
            is_time(table, label) or columns.is_named(table, label, columns.TIMES)
        )
    try:
        labels = read_labels(table, label)
        steps, off_grid = _spacing(labels, table.layout.kinds[label], date_order)
    except ValueError:
        return False  # A bad label is reported later, if the labels are read.
    moves = steps[steps != 0]
    uneven = (
        len(moves) > 2
        and np.isclose(moves, np.quantile(moves, 0.5, method="lower"), 0.1).mean() <= 0.5
    )
    named = any(columns.is_named(table, index, COUNTS) for index in found)
    if named and not (uneven and off_grid):
        return False
    if uneven and off_grid and not named:
        return True
    if uneven or (steps == 0).any():
        raise ValueError(
            f"the times in {labels.titles[0]} repeat or are uneven, as in a log of one row a call. "
            f"Pass per_call=True to count the rows, or column= if {table.title(found[0])} or "
            "another holds counts"
        )
    return False


def _spacing(labels: Column, kind: Kind, date_order: str | None) -> tuple[np.ndarray, bool]:
    """The steps between times, and whether most of them are off the half minute."""
    if kind is Kind.NUMBER:
        return np.diff(np.sort(labels.cells.cast(pl.Float64, strict=False).to_numpy())), True
    moments = read_moments(labels, date_order, None)
    seconds = next(iter(moments.readings.values())) + moments.nanoseconds / 1e9
    steps = np.diff(np.sort(seconds) if moments.dated else seconds).round(3)
    return steps, bool((seconds % 30 != 0).mean() > 0.5)


def read_labels(table: Table, index: int, unit: str | None = None) -> Column:
    """A column of labels, joined to its column of dates if it has one."""
    return joined(table.columns(columns.time_parts(table, index)), table.layout.kinds[index], unit)


def interval_length(
    table: Table, index: int, labels: Column, date_order: str | None
) -> float | None:
    """The seconds from a row's start to its end, or else the usual step between the rows."""
    moments = read_moments(labels, date_order, None)
    steps = {_step(moments.from_earliest(order), moments.dated) for order in moments.readings}
    if len(steps) > 1:
        refuse_ambiguous(labels, moments)
    step = steps.pop()
    if (ends := _ends(table, index, labels)) is None:
        daily = step is not None and step >= DAY
        return None if daily and labels.cells.is_duplicated().any() else step
    first, last = (
        next(iter(m.readings.values())) for m in (moments, read_moments(ends, date_order, None))
    )
    spans = np.unique((last - first) % DAY)
    if len(spans) > 1:
        return None
    # An end that is included, as in 09:00-09:14 or 09:00:00-09:14:59.
    spare = next((s for s in (1, 60) if spans[0] + s == step or (spans[0] + s) % 300 == 0), 0)
    return float(spans[0] + spare * (spans[0] != step)) or step


def _ends(table: Table, index: int, labels: Column) -> Column | None:
    if both := slots(labels):
        return both[1]
    for other, kind in enumerate(table.layout.kinds):
        timed = kind is table.layout.kinds[index] and kind in (Kind.CLOCK, Kind.TIMESTAMP)
        if other != index and timed and _END & set(words(table.name(other))):
            return read_labels(table, other)
    return None


def _step(times: np.ndarray, dated: bool) -> float | None:
    step = usual_step(times)
    # Undated times that are seconds apart and go up and down are durations under an unknown name.
    wander = min((np.diff(times) < 0).sum(), (np.diff(times) > 0).sum()) > len(times) / 10
    return None if step and not dated and step < 60 and wander else step


def usual_step(times: np.ndarray) -> float | None:
    """The commonest step between times, if none is shorter. Longer ones are nights or weekends."""
    steps, counts = np.unique(np.diff(np.unique(times)).round(6), return_counts=True)
    return float(steps[0]) if steps.size and counts.argmax() == 0 else None


def group(times: Times, length: float, *, every: bool) -> tuple[np.ndarray, list[str]]:
    """The interval of each row, and the intervals' labels. They start on the clock's round times.

    With `every`, intervals that hold no row are kept. Otherwise times with no date are grouped in
    the order of the file, since the same time may come again on another day.
    """
    with np.errstate(over="ignore"):
        slot = np.floor(((times.start % length + times.seconds) / length).round(9))
    if every:
        refuse_above(MAX_LINES, int(min(slot.max(), 1e18)) + 1, "intervals")
        of, starts = slot.astype(int), np.arange(slot.max() + 1)
    elif times.remedy:
        new = np.r_[True, np.diff(slot) != 0]
        of, starts = new.cumsum() - 1, slot[new]
    else:
        starts, of = np.unique(slot, return_inverse=True)
    seconds = times.start - times.start % length + length * starts
    precision = "ms" if length % 1 else "s" if length % 60 else "m"
    stamps = np.datetime_as_string((1000 * seconds).round().astype("datetime64[ms]"), precision)  # type: ignore[call-overload]
    days = ((seconds - seconds.min() + seconds.min() % DAY) // DAY).astype(int)
    if times.dated:
        return of, [stamp.replace("T", " ") for stamp in stamps.tolist()]
    pairs = zip(days.tolist(), stamps.tolist(), strict=True)
    several = bool(days.any())
    return of, [f"day {day + 1} " * several + stamp.partition("T")[2] for day, stamp in pairs]


def _is_day(heading: str) -> bool:
    numbered = re.fullmatch(_DAY_NUMBER, heading, re.IGNORECASE)
    dated = not heading.isdigit() and read_date(heading)
    return bool(numbered or dated) or weekday(heading) is not None


def day_columns(table: Table) -> tuple[int, Column, list[tuple[str, Column]]] | None:
    """If a row is a slot and a column a day: the slots' index and cells, and each day's cells."""
    layout = table.layout
    if Kind.CLOCK not in layout.kinds:
        return None
    slot, (top, first_row) = layout.kinds.index(Kind.CLOCK), layout.sample[0]
    # A heading of dates looks like data, and so it is the table's first row.
    timed = re.match(r"\s*\d", "".join(first_row[slot : slot + 1]))
    in_data = not timed and not any(_is_day(name) for name in layout.names)
    headings = [
        re.sub(MIDNIGHT, "", text.strip()) for text in (first_row if in_data else layout.names)
    ]
    days = [index for index, text in enumerate(headings) if index != slot and _is_day(text)]
    if len(days) < 2:
        return None
    for index, text in enumerate(headings):
        other = index not in days and index not in table.where and not _SUMMARY.fullmatch(text)
        numbers = layout.kinds[index : index + 1] == (Kind.NUMBER,)
        if other and numbers and (index > slot or not is_serial(table, index)):
            raise ValueError(
                f"its columns are days, but column {index}, {brief(text)}, is neither a day nor a "
                "total. Mend its heading, or delete it"
            )
    slots, *cells = table.columns([slot, *days])
    rows = slots.lines > top if in_data else np.ones(len(slots.lines), bool)
    named = [(headings[index], one.take(rows)) for index, one in zip(days, cells, strict=True)]
    return slot, slots.take(rows), named


class Calendar(NamedTuple):
    """When each interval starts, by the clock on the wall.

    Attributes:
        starts: The seconds since a midnight: that of a Monday, if the weekdays are known.
        weekdays: Whether they are.
        dated: Whether the dates are known too.
    """

    starts: np.ndarray
    weekdays: bool
    dated: bool


def read_calendar(labels: Sequence[str], date_order: str | None = None) -> Calendar:
    """Read labels such as 2024-03-04 09:00, Mon 09:00, day 2 09:00 or 09:00."""
    parts = [match for label in labels if (match := _DAY_AND_TIME.fullmatch(label))]
    named = len(parts) == len(labels) and all(_is_day(match[1]) for match in parts)
    times = pl.Series([match[3] for match in parts] if named else labels)
    times = times.str.replace(r"(:\d\d(?:\.\d+)?) ?(Z|[+-]\d\d:?\d\d)$", "${1}")
    column = Column(("its label",), times, np.arange(1, len(labels) + 1), "interval")
    moments = read_moments(column, date_order, None)
    seconds, *others = moments.readings.values()
    if any((other != seconds).any() for other in others):
        refuse_ambiguous(column, moments)
    if moments.dated:  # The first of January 1970 was a Thursday.
        return Calendar(seconds + 3 * DAY, True, True)
    if named and all(match[2] for match in parts):
        return Calendar(seconds + DAY * np.array([int(m[2]) - 1 for m in parts]), False, False)
    period = 7 * DAY if named else DAY
    seconds = seconds + (DAY * np.array([weekday(m[1]) or 0 for m in parts]) if named else 0)
    back = np.r_[False, np.diff(seconds) < 0]
    if back.mean() > 0.5:
        raise ValueError("the times of day run backwards. Put the rows in order, or add dates")
    return Calendar(seconds + period * back.cumsum(), named, False)
