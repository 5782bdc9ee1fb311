"""Choosing a column: the one that a user names, or the only one that can be meant."""

import operator
import re
from collections.abc import Sequence
from typing import NamedTuple

from jaxq.core.text import brief, unknown
from jaxq.io.tables.cells import Kind, kind_of, same_name, words
from jaxq.io.tables.table import Column, Table

ColumnName = str | int | None


class Wanted(NamedTuple):
    """What a reader looks for: its kinds of cell, and the words that such a column is named by.

    The words include those of its rivals, such as a departure beside an arrival, so that a name
    decides only where no other column is of the same sort.
    """

    what: str
    kinds: tuple[Kind, ...]
    pattern: str


TIMES = Wanted(
    "arrival times",
    (Kind.NUMBER, Kind.CLOCK, Kind.DATE),
    r"t|ts|.*times?|.*stamps?|date|epoch|arriv.*|depart.*|start.*|end.*|finish.*|created|seconds",
)
GAPS = Wanted(
    "gaps", (Kind.NUMBER, Kind.CLOCK), r"gaps?|inter|interarrivals?|intervals?|iat|delta|dt"
)
DURATIONS = Wanted(
    "durations",
    (Kind.NUMBER, Kind.CLOCK),
    r"durations?|service|handl.*|aht|talk|wait.*|hold.*|wrap|latency|elapsed|.*times?|seconds",
)
COUNTS = Wanted(
    "counts",
    (Kind.NUMBER,),
    r"counts?|calls|arrivals|requests|volume|offered|answered|abandoned|contacts|chats|emails",
)

_SERIAL = re.compile(r"|(.* )?(id|index|idx)|rownames?|row|row number|no|nr|seq|unnamed \d+")


def named_column(table: Table, column: str | int) -> int:
    """The index of the column with this name, or at this position from 0."""
    names, width = table.layout.names, table.layout.width
    if isinstance(column, str):
        exact = [index for index, name in enumerate(names) if name == column.strip()]
        found = exact or [index for index, name in enumerate(names) if same_name(name, column)]
        if len(found) > 1:
            raise ValueError(f"columns {found} are all named {column!r}. Pass one's position")
        if found:
            return found[0]
        if not re.fullmatch(r"-?[0-9]{1,9}", column):
            headless = f"no header names a column {brief(column)}. Pass its position, from 0"
            raise ValueError(unknown("column", column, names) if names else headless)
        column = int(column)
    if isinstance(column, bool) or not hasattr(column, "__index__"):
        raise ValueError(f"column must be a name or a position; got {brief(column)}")
    if not -width <= column < width:
        raise ValueError(f"there is no column {column}; positions run from 0 to {width - 1}")
    return operator.index(column) % width


def choose_column(table: Table, column: ColumnName, wanted: Wanted) -> int:
    """The index of the column to read."""
    if column is not None:
        return named_column(table, column)
    layout = table.layout
    if wanted is not COUNTS or layout.kinds[0] is Kind.NUMBER:
        refuse_doubtful(table, "Pass decimal=',' (or '.' for thousands) if one, or column= if two")
    if layout.width == 1:
        return 0
    found = _candidates(table, wanted)
    if len(found) == 1:
        return found[0]
    shown = [brief(table.name(index) or index, 40) for index in found or range(layout.width)]
    problem = "several columns could hold" if found else "no column seems to hold"
    raise ValueError(
        f"line {layout.sample[0][0]}: {problem} the {wanted.what}: "
        f"{', '.join(shown[:20])}{', ...' * (len(shown) > 20)}. Pass column= to choose one"
    )


def refuse_doubtful(table: Table, remedy: str) -> None:
    """Refuse rows such as `1,5` with no header to say how many columns they have."""
    if table.layout.doubtful:
        rows = [(line, ",".join(cells)) for line, cells in table.layout.sample if len(cells) > 1]
        line, text = next((row for row in rows if kind_of(row[1]) is Kind.NUMBER), rows[0])
        shown = brief(text)
        raise ValueError(f"line {line}: {shown} is ambiguous: one column or two? {remedy}")


def _candidates(table: Table, wanted: Wanted) -> list[int]:
    kinds = table.layout.kinds
    if wanted is TIMES and (stamps := timestamp_columns(table)):
        return stamps
    others = [index for index in range(len(kinds)) if not is_serial(table, index)]
    if wanted is not TIMES:
        others = [index for index in others if not _is_moment(table, index)]
    fitting = [index for index in others if kinds[index] in wanted.kinds]
    named = [index for index in others if is_named(table, index, wanted)]
    dated = [index for index in fitting if wanted is TIMES and kinds[index] is not Kind.NUMBER]
    # A column that cannot be read may be the one meant, so it must not leave the field to another.
    garbled = [index for index in others if kinds[index] is Kind.GARBLED and wanted is not COUNTS]
    named_values = [index for index in named if index in fitting or index in garbled]
    if named_values or dated:
        return sorted({*named_values, *dated})
    return sorted({*fitting, *garbled, *named})


def is_named(table: Table, index: int, wanted: Wanted) -> bool:
    """Whether a column's name has one of the words for what is wanted."""
    return any(re.fullmatch(wanted.pattern, word) for word in words(table.name(index)))


def is_serial(table: Table, index: int) -> bool:
    """Whether the header calls a column the number of each row."""
    return bool(table.layout.names and _SERIAL.fullmatch(" ".join(words(table.name(index)))))


def _is_moment(table: Table, index: int) -> bool:
    kinds = table.layout.kinds
    if kinds[index] is Kind.CLOCK and len(time_parts(table, index)) > 1:
        return index == kinds.index(Kind.CLOCK)  # A later one may as well be a duration.
    return kinds[index] in (Kind.TIMESTAMP, Kind.DATE)


def timestamp_columns(table: Table) -> list[int]:
    """The columns of dates with times. A date with its time in another column counts once."""
    return [
        index
        for index, kind in enumerate(table.layout.kinds)
        if kind is Kind.TIMESTAMP or (kind is Kind.CLOCK and len(time_parts(table, index)) > 1)
    ]


def time_parts(table: Table, index: int) -> list[int]:
    """The columns that make one timestamp with this one, such as a date and a time of day."""
    if _has_milliseconds_apart(table, index):
        return [index, index + 1]
    kinds = table.layout.kinds
    dates, clocks = (
        [n for n, kind in enumerate(kinds) if kind is wanted] for wanted in (Kind.DATE, Kind.CLOCK)
    )
    clocks = [n for n in clocks if not is_stopwatch(table.name(n))]
    pairs = [[date, date + 1] for date in dates if date + 1 in clocks]
    if len(dates) == 1:
        pairs += [[dates[0], clock] for clock in clocks]
    return next((pair for pair in pairs if index in pair), [index])


def _has_milliseconds_apart(table: Table, index: int) -> bool:
    """Python's logging writes 09:00:00,050, which a comma between the cells splits in two."""
    layout = table.layout
    if layout.names or layout.separator != "," or layout.kinds[index] is not Kind.TIMESTAMP:
        return False
    pairs = [",".join(cells[index : index + 2]) for _, cells in layout.sample]
    three_digits = all(re.search(r":\d\d:\d\d,\d{3}$", pair) for pair in pairs)
    return three_digits and any(pair[-3] == "0" for pair in pairs)


def is_stopwatch(name: str) -> bool:
    """Whether h:mm:ss under this name is a duration, not a time of day."""
    return any(re.fullmatch(DURATIONS.pattern, word) and "time" not in word for word in words(name))


def joined(parts: Sequence[Column]) -> Column:
    """The columns of `time_parts` as one."""
    if len(parts) == 1:
        return parts[0]
    head, tail = parts
    tail.refuse(tail.cells == "", "is not a time")
    between = "," if ":" in head.cells[0] else " "
    title = " with ".join(head.titles + tail.titles)
    return Column((title,), head.cells + between + tail.cells, head.lines)
