"""A log's arrival times and durations, read together so that each row keeps its own."""

import re
import warnings
from typing import Unpack

import numpy as np

from jaxq.core.files import FileName
from jaxq.core.text import brief, naming
from jaxq.io.source import file_name
from jaxq.io.tables import columns, numbers
from jaxq.io.tables.columns import ColumnName, choose_column
from jaxq.io.tables.formats import Dialect, open_table
from jaxq.io.tables.table import Table
from jaxq.io.tables.timestamps import read_times, refuse_lost_dates
from jaxq.io.traces import check_options, check_order

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?"
_PLUS = r"(?<![\d.]e)\+"
_SERVICE = columns.DURATIONS._replace(
    pattern=r"durations?|service|handl.*|aht|talk|latency|elapsed"
)
"""The names that mark a column as the time of service, and not as a wait or some other time."""


def read_requests(
    path: FileName,
    column: ColumnName = None,
    duration: str | None = None,
    *,
    unit: str | None = None,
    duration_unit: str | None = None,
    at_end: bool = False,
    date_order: str | None = None,
    timezone: str | None = None,
    sort: bool | None = None,
    **dialect: Unpack[Dialect],
) -> tuple[np.ndarray, np.ndarray]:
    r"""Read when each request came and how long it took, for `size` or a `Replay`.

    A row with an empty duration still arrived, so it is kept with the mean one, after a warning.

    Args:
        path: A table or a log, as for `read_trace`.
        column: The column of the times. Needed if several could be meant.
        duration: The column of the durations, or a sum of seconds and of multiples of columns, such
            as `"0.05 + 0.025 * tokens + bytes / 1e6"`. Needed if several columns could be meant.
        unit: Of times that are numbers, as in `read_trace`.
        duration_unit: Of the numbers in the columns of `duration`, as in `read_durations`.
        at_end: The times are those at which the requests ended.
        date_order: As in `read_trace`.
        timezone: As in `read_trace`.
        sort: As in `read_trace`.
        **dialect: How the file is written, as in `read_trace`.

    Returns:
        The seconds from the first arrival to each, in order, and the seconds that each took.

    Raises:
        ValueError: A cell cannot be read, or the file has two readings.
        OSError: The file cannot be opened.

    Examples:
        >>> import jaxq, pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "requests.csv")
        ...     _ = path.write_text("time,tokens\n09:00:07,30\n09:00:02,10")
        ...     jaxq.read_requests(path, duration="1 + 0.1 * tokens", sort=True)
        (array([0., 5.]), array([2., 4.]))
    """
    check_options(date_order, unit=unit, duration_unit=duration_unit)
    with naming(file_name(path)):
        table = open_table(path, column, dialect)
        index = choose_column(table, column, columns.TIMES)
        times = read_times(table, index, unit, date_order, timezone)
        refuse_lost_dates(table, index, times)
        durations, taken = _durations(table, index, duration, duration_unit)
        check_order(table, times, sort is not False if at_end else sort)
    if (missing := np.isnan(durations)).any():
        warnings.warn(
            f"{path}: {missing.sum():,} of the rows, first {times.cells.place} "
            f"{times.cells.lines[missing.argmax()]}, have no duration, and were given the mean one",
            stacklevel=2,
        )
        durations[missing] = durations[~missing].mean()
    starts = times.seconds - durations * at_end
    order = np.argsort(starts, kind="stable")
    starts = starts[order] - starts.min()
    when = f"{'ends' if at_end else 'times'} from {times.cells.titles[0]} {times.form}"
    table.tell(times.cells, f"{when}, over {starts[-1]:,.6g} s; durations {taken}")
    return starts, durations[order]


def _durations(
    table: Table, times: int, formula: str | None, unit: str | None
) -> tuple[np.ndarray, str]:
    """The seconds of each row, NaN where a cell is empty, and how they were found."""
    terms = [(1.0, _only_column(table, times))] if formula is None else _terms(table, formula)
    total, words = np.zeros(len(table.columns([times])[0].lines)), []
    for factor, index in terms:
        if index is None:
            total += factor
            words.append(f"{factor:g} s")
            continue
        if index == times:
            raise ValueError(f"{table.title(index)} holds the arrival times, not the durations")
        try:
            values, taken = _column(table, index, factor, unit)
        except ValueError as error:
            raise ValueError(str(error).replace(" unit=", " duration_unit=")) from None
        total += values
        words.append(taken)
    return total, "from " + " + ".join(words)


def _only_column(table: Table, times: int) -> int:
    if (known := table.defaults.get(columns.DURATIONS.what)) is not None:
        return known
    found = [index for index in columns.candidates(table, columns.DURATIONS) if index != times]
    if len(found) == 1 and columns.is_named(table, found[0], _SERVICE):
        return found[0]
    names = ", ".join(brief(table.name(i) or i, 40) for i in range(min(table.layout.width, 20)))
    raise ValueError(
        f"it is not clear which column holds the durations: it has {names}. "
        "Pass duration= with a column, a number of seconds, or a sum such as '0.05 + 0.02 * tokens'"
    )


def _terms(table: Table, formula: str) -> list[tuple[float, int | None]]:
    """Each term's factor and column. A column's whole name wins over reading it as a sum."""
    if formula.strip().casefold() in (name.casefold() for name in table.layout.names):
        return [(1.0, table.index_of(formula))]
    terms: list[tuple[float, int | None]] = []
    for term in (part.strip() for part in re.split(_PLUS, formula, flags=re.IGNORECASE)):
        if found := re.fullmatch(rf"(?i)({_NUMBER}) ?(ns|us|ms|s|min|h|d)?", term):
            seconds = numbers.in_seconds(np.array([float(found[1])]), (found[2] or "s").lower())
            terms.append((float(seconds[0]), None))
        elif found := re.fullmatch(rf"(?i)({_NUMBER})(?: *\* *| +x +)(.+)", term):
            terms.append((float(found[1]), table.index_of(found[2])))
        elif (found := re.fullmatch(rf"(?i)(.+?) *([*/]) *({_NUMBER})", term)) and float(found[3]):
            factor = float(found[3]) ** (1 if found[2] == "*" else -1)
            terms.append((factor, table.index_of(found[1])))
        elif not term or re.fullmatch(rf"- *{_NUMBER}.*", term):
            raise ValueError(f"a duration is a sum of positive terms; got {brief(formula)}")
        else:
            terms.append((1.0, table.index_of(term)))
    return terms


def _column(table: Table, index: int, factor: float, unit: str | None) -> tuple[np.ndarray, str]:
    (cells,) = table.columns([index])
    if factor != 1 and unit is None and (own := numbers.unit_of(table, index)) not in (None, "s"):
        raise ValueError(
            f"{cells.titles[0]} is in {own}, so its factor has two readings. Pass unit='{own}' to "
            "multiply its time, or unit='s' to multiply its numbers as they stand"
        )
    blank = cells.blank() & ~cells.blank().all()
    values = np.full(len(blank), np.nan)
    values[~blank], form = numbers.durations_in(table, index, cells.take(~blank), unit)
    if factor == 1:
        return values, f"{cells.titles[0]} {form}"
    return factor * values, f"{factor:g} x {cells.titles[0]}" + f" {form}" * bool(unit)
