"""What the readers of measured data share: durations and counts in a column, and their log."""

import logging
import warnings

import numpy as np

from jaxq.core.files import FileName
from jaxq.core.text import unknown
from jaxq.io.tables import columns, intervals, numbers
from jaxq.io.tables.cells import ORDERS, Kind
from jaxq.io.tables.table import Column, Table
from jaxq.io.tables.timestamps import CLOCK_UNITS, Times, with_colons

UNITS = (*numbers.SECONDS_IN, *CLOCK_UNITS)


def tell(path: FileName, table: Table, cells: Column, taken: str) -> None:
    """Log what a reader took from a file."""
    kept = [
        f"where {table.name(n) or n} is {' or '.join(map(str, v))}" for n, v in table.where.items()
    ]
    how = f" ({', '.join([*table.remarks, *kept])})" if table.remarks or kept else ""
    rows = f"{len(cells.lines):,} row{'s' * (len(cells.lines) > 1)}"
    logging.getLogger("jaxq.io").info("Read %s of %s%s: %s.", rows, path, how, taken)


def refuse_lost_dates(table: Table, index: int, times: Times) -> None:
    """Refuse times of day from several days, if the column of days could not be joined to them."""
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


def durations_in(
    table: Table, index: int, cells: Column, unit: str | None
) -> tuple[np.ndarray, str]:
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
        seconds = numbers.in_seconds(amounts_in(table, cells), unit or "s")
        cells.refuse(np.isinf(seconds), "is too large")
        return seconds, f"in {unit}" if unit else "in s, as the file gives no unit"
    seconds = numbers.elapsed_seconds(cells, unit or numbers.clock_unit(table, index))
    table.refuse_total(cells, seconds)
    return seconds, "as h:mm:ss"


def amounts_in(table: Table, cells: Column, *, whole: bool = False) -> np.ndarray:
    """The non-negative numbers in a column."""
    values = numbers.to_floats(cells, numbers.plain_numbers(cells, table, whole=whole))
    cells.refuse(values < 0, "is negative")
    table.refuse_total(cells, values)
    return values


def counts_in(table: Table, cells: Column, *, whole: bool) -> np.ndarray:
    """The same, as integers if they must be `whole`."""
    values = amounts_in(table, cells, whole=whole)
    cells.refuse(values >= 2**53, "is too large")
    if not whole:
        return values
    cells.refuse(values != np.floor(values), "is not a whole number")
    return values.astype(np.int64)


def check_options(date_order: str | None = None, **units: str | None) -> None:
    """Refuse an unknown unit or order of dates, by the name of its argument."""
    for name, unit in units.items():
        if unit not in (None, *UNITS):
            raise ValueError(unknown(name, unit, UNITS))
    if date_order not in (None, *ORDERS):
        raise ValueError(unknown("date_order", date_order, ORDERS))


def in_order(
    path: FileName, cells: Column, times: np.ndarray, sort: bool | None, remedy: str
) -> np.ndarray:
    """The times in order. Rows out of order are refused, or sorted, as `sort` says."""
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
