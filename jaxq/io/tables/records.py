"""Splitting lines into cells, with the line of the file on which each row starts.

Polars parses the cells but does not split them: its CSV reader cannot say on which line a row is,
and gives up on a whole file for one inch mark or a space before a quote.
"""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import IO

from jaxq.io.tables.cells import TIMESTAMP_IN_TEXT, VALUES, Kind, kind_of

MAX_ROW_LENGTH = 1_000_000
"""Characters in one row."""

Line = tuple[int, str]
Row = tuple[int, list[str]]

ONE_COLUMN = "\x1f"
"""A separator that text does not hold."""

_MISSING_VALUE = '""'
"""How a table of one column writes an empty cell, which is not the same as an empty row."""

SPACES = {
    "wide spaces": re.compile(r"[^ \t\n]+(?: [^ \t\n]+)*"),
    " ": re.compile(rf'"[^"]*"(?=\s|$)|{TIMESTAMP_IN_TEXT}(?=\s|$)|[^ \t\n]+'),
    "every space": re.compile(r'"[^"]*"(?=\s|$)|[^ \t\n]+(?: [AaPp][Mm]\b)?'),
}
"""A cell of a table laid out with spaces, which may also stand inside a timestamp or a name."""


def lines_of(stream: IO[str]) -> Iterator[str]:
    """The lines of a text, none of which is held in memory if it is too long."""
    for number, line in enumerate(iter(lambda: stream.readline(MAX_ROW_LENGTH + 1), ""), 1):
        if len(line) > MAX_ROW_LENGTH:
            raise ValueError(f"line {number} is above the limit of {MAX_ROW_LENGTH:,} characters")
        yield line


def close_quotes(head: list[Line]) -> list[Line]:
    """The same lines, with those of a quoted cell joined, as in a header that wraps."""
    joined, rest = [], head[::-1]
    while rest:
        number, line = rest.pop()
        if line.count('"') % 2 and re.search(r'(^|[,;\t|]) ?"[^"]*$', line.replace('""', "")):
            ends = (n for n, (_, text) in enumerate(reversed(rest), 1) if text.count('"') % 2)
            line += "".join(rest.pop()[1] for _ in range(next(ends, 0)))
        joined.append((number, line))
    return joined


def split_line(line: str, separator: str) -> list[str]:
    """The trimmed cells of one line, taken alone. Empty ones at the end are left out."""
    if line.strip() == _MISSING_VALUE:
        return [""]
    if separator in SPACES:
        cells = [_unquoted(cell) for cell in SPACES[separator].findall(line)]
    else:
        try:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        except csv.Error:
            cells = [line]
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _unquoted(cell: str) -> str:
    return cell[1:-1] if cell[0] == cell[-1] == '"' else cell


def rows_of(
    lines: Iterable[str], separator: str, first: int, kinds: Sequence[Kind]
) -> Iterator[Row]:
    """The rows that are not empty. `first` is the number of the first line."""
    if separator in SPACES:
        rows = ((n, split_line(line, separator)) for n, line in enumerate(lines, first))
        return (row for row in rows if row[1])
    return _delimited_rows(lines, separator, first, kinds)


def _delimited_rows(
    lines: Iterable[str], separator: str, number: int, kinds: Sequence[Kind]
) -> Iterator[Row]:
    source: list[str] = []

    def remembered() -> Iterator[str]:
        length = 0
        for line in lines:
            length = length + len(line) if source else len(line)
            if length > MAX_ROW_LENGTH:
                raise csv.Error(f"the row is above the limit of {MAX_ROW_LENGTH:,} characters")
            source.append(line)
            yield line

    try:
        for cells in csv.reader(remembered(), delimiter=separator, skipinitialspace=True):
            if len(source) > 1:
                _check_quotes(source, separator, len(cells), kinds)
            if "".join(cells).strip(" \t\n\xa0\0\x1a") or source[0].strip() == _MISSING_VALUE:
                yield number, cells
            number += len(source)
            source.clear()
    except csv.Error as error:
        raise ValueError(f"line {number}: {error}. Is a quote left open?") from None


def _check_quotes(source: list[str], separator: str, width: int, kinds: Sequence[Kind]) -> None:
    """A stray quote swallows the rows below it, which must not pass for one cell of many lines."""
    next(csv.reader(source, delimiter=separator, skipinitialspace=True, strict=True))
    rows = [line.split(separator) for line in source if line.strip()]
    pairs = (pair for row in rows for pair in zip(row, kinds, strict=False) if pair[1] in VALUES)
    prose = {separator + " " in line for line in source}  # In some lines, but not in others.
    if (
        len(prose) == 1
        and all(len(row) == width for row in rows)
        and all(kind_of(cell.strip(' "\n')) is not Kind.TEXT for cell, _ in pairs)
    ):
        raise csv.Error(f"a quoted cell runs over {len(source)} lines that each look like a row")
