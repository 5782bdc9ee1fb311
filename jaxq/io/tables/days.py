"""Days in a table of counts: a sheet with a column for each, and the day and time of a label."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from jaxq.core.text import brief
from jaxq.io.tables.cells import Kind, read_date
from jaxq.io.tables.columns import MIDNIGHT, is_serial
from jaxq.io.tables.intervals import DAY
from jaxq.io.tables.table import Column, Table
from jaxq.io.tables.timestamps import read_moments, refuse_ambiguous

WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")

_DAY_NUMBER = r"day ?(\d{1,5})"
_SUMMARY = re.compile(r"(\w+ )?(totals?|sum|average|avg|mean|max|min)\W*", re.IGNORECASE)
_DAY_AND_TIME = re.compile(rf"({_DAY_NUMBER}|[a-z]+\.?),? (\d\d?:\d\d\D*(\d\d\D*)*)", re.IGNORECASE)


def weekday(word: str) -> int | None:
    """0 for Monday or Mon, up to 6 for Sunday."""
    word = word.strip(" .").lower()
    return next((n for n, day in enumerate(WEEKDAYS) if word[1:] and day.startswith(word)), None)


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
