"""A table in a file, and the text of its columns with the line that each cell is on."""

import collections
import dataclasses
import itertools
import re
from collections.abc import Iterator, Sequence
from typing import Any, TypedDict

import numpy as np
import polars as pl

from jaxq.core.files import FileName
from jaxq.core.text import brief, unknown
from jaxq.io.source import detect_encoding, open_text, read_bytes, refuse_above
from jaxq.io.tables.cells import VALUES, Kind, kind_of, unit_in
from jaxq.io.tables.layout import Layout
from jaxq.io.tables.records import SPACES, Line, Row, close_quotes, lines_of, rows_of
from jaxq.io.tables.separators import find_layout

MAX_BYTES = 500_000_000
"""The size of a data file, after unpacking."""

MAX_LINES = 20_000_000
MAX_COLUMNS = 20_000

_HEAD_LINES, _HEAD_CHARACTERS = 200, 100_000
_BATCH_CELLS = 100_000
_LEAVE_OUT = "Delete it, or pass skip_footer= with the number of rows to leave out at the end"
_SUMMARY = re.compile(
    r"((grand|sub) ?)?(totals?|sum|summe|gesamt|average|mean|итого|всего|合计|合計)\W*",
    re.IGNORECASE,
)


class Dialect(TypedDict, total=False):
    """The options that all readers take. Each is found from the file if it is left out."""

    separator: str | None
    decimal: str | None
    encoding: str | None
    skip_lines: int
    skip_footer: int


@dataclasses.dataclass(frozen=True)
class Column:
    """Trimmed cells, and the line that each row is on. Several columns go row after row."""

    titles: tuple[str, ...]
    cells: pl.Series
    lines: np.ndarray

    def describe(self, position: int) -> str:
        """The place and content of a cell, to start a message."""
        cell = self.cells[int(position)]
        row, column = divmod(position, len(self.titles))
        shown = brief(cell) if cell else "an empty cell"
        return f"line {self.lines[row]}, {self.titles[column]}: {shown}"

    def refuse(self, bad: Any, problem: str) -> None:
        """Raise for the first of the cells that `bad` marks, if there are any."""
        found = np.flatnonzero(np.asarray(bad))
        if found.size:
            more = f" (the first of {found.size:,})" if found.size > 1 else ""
            if found.tolist() == [0] and kind_of(self.cells[0]) is Kind.TEXT:
                problem += ". To pass over a title at the top, use skip_lines="
            raise ValueError(f"{self.describe(found[0])}{more} {problem}")


class Table:
    """A file's content and layout. `expected` is a name that its header should hold."""

    def __init__(self, path: FileName, expected: object = None, **dialect: Any) -> None:
        _check(dialect)
        name = expected if isinstance(expected, str) else ""
        self.decimal: str | None = dialect.get("decimal")
        self._footer: int = dialect.get("skip_footer", 0)
        self._ends_in_data = dialect.get("skip_footer") == 0
        self._last_cells: list[str] = []
        self._data = read_bytes(path, MAX_BYTES)
        self._line_count = _count_lines(self._data)
        refuse_above(MAX_LINES, self._line_count, "lines")
        self._encoding = dialect.get("encoding") or detect_encoding(self._data, name)
        head = self._head(dialect.get("skip_lines", 0))
        self.layout: Layout = find_layout(head, dialect.get("separator"), self.decimal, name)
        if not self.layout.sample or not self.layout.width:
            number, text = head[-1]
            raise ValueError(f"no rows of numbers or times; line {number} is {brief(text.strip())}")

    def _lines(self, skip: int) -> Iterator[str]:
        return itertools.islice(lines_of(open_text(self._data, self._encoding)), skip, None)

    def _head(self, skip: int) -> list[Line]:
        head: list[Line] = []
        size = 0
        for number, line in enumerate(self._lines(skip), skip + 1):
            if line.strip(" \t\n,;\0"):
                head.append((number, line.lstrip("\ufeff")))
                size += len(line)
            if len(head) >= _HEAD_LINES or (size > _HEAD_CHARACTERS and len(head) >= 3):
                break
        if not head:
            raise ValueError("the file is empty" + f" after line {skip}" * bool(skip))
        if len(re.findall("[\1-\10\16-\31]", "".join(line for _, line in head))) > size / 50:
            raise ValueError("it is not a text file. Save it as CSV, or pass its encoding=")
        widest = max(line.count(mark) for _, line in head for mark in ",;\t|")
        refuse_above(MAX_COLUMNS, widest + 1, "columns")
        return close_quotes(head)

    def title(self, index: int) -> str:
        """A column as messages call it."""
        name = self.name(index)
        return f"column {brief(name, 40) if name else index}"

    def name(self, index: int) -> str:
        """A column's name in the header, or `""`."""
        return "".join(self.layout.names[index : index + 1])

    def unit(self, index: int) -> str | None:
        """The unit of time that the header gives a column."""
        return unit_in("".join(self.layout.units[index : index + 1])) or unit_in(self.name(index))

    def columns(self, indices: Sequence[int]) -> list[Column]:
        """Some columns from top to bottom, in one pass."""
        block = self.block(indices)
        return [
            Column((title,), block.cells.gather_every(len(indices), offset), block.lines)
            for offset, title in enumerate(block.titles)
        ]

    def most_cells(self) -> int:
        """A bound on the number of cells, found without splitting the rows."""
        return min(self._line_count * self.layout.width, len(self._data))

    def block(self, indices: Sequence[int]) -> Column:
        """The cells of some columns, row after row."""
        rows = self._checked_rows(indices)
        texts, numbers = [], []
        while True:
            cells: list[str] = []
            lines = []
            for line, row in itertools.islice(rows, 1 + _BATCH_CELLS // len(indices)):
                lines.append(line)
                cells.extend(map(row.__getitem__, indices))
            if not lines:
                break
            texts.append(_trim(pl.Series(cells, dtype=pl.String)))
            numbers.append(np.array(lines, np.int32))
        if not texts:
            raise ValueError("no rows of data are left")
        return Column(tuple(map(self.title, indices)), pl.concat(texts), np.concatenate(numbers))

    def _checked_rows(self, indices: Sequence[int]) -> Iterator[Row]:
        layout = self.layout
        first, width = layout.sample[0][0], len(layout.names) or layout.width
        held: collections.deque[Row] = collections.deque()
        last: collections.deque[Row] = collections.deque(maxlen=3)
        for row in rows_of(self._lines(first - 1), layout.separator, first):
            if self._footer:
                held.append(row)
                if len(held) <= self._footer:
                    continue
                row = held.popleft()
            last.append(row)
            if len(row[1]) != width or width < layout.width:
                self._refuse_summary([row])
                row = row[0], self._fitted(row, width, max(indices))
            yield row
        self._refuse_summary(last)
        self._last_cells = last[-1][1] if last else []

    def refuse_total(self, column: Column, values: np.ndarray) -> None:
        """Refuse a last row, unlike the others in form, whose value is the sum of theirs."""
        found = (kind_of(cell.strip()) for cell in self._last_cells)
        pairs = zip(found, self.layout.kinds, strict=False)
        unlike = any(kind is not usual and usual is not Kind.MISSING for kind, usual in pairs)
        with np.errstate(over="ignore"):
            summed = (
                len(values) > 2
                and values[-1] > 0
                and np.isclose(values[-1], values[:-1].sum(), atol=0)
            )
        if unlike and summed and not self._ends_in_data:
            where = column.describe(len(values) - 1)
            raise ValueError(
                f"{where} is the sum of the rows above it. {_LEAVE_OUT}, or with 0 if it is data"
            )

    def _fitted(self, row: Row, width: int, needed: int) -> list[str]:
        """A row of another width, padded, if the cells that are needed cannot have shifted."""
        (line, cells), layout = row, self.layout
        if len(cells) < width:
            last, *absent = layout.kinds[len(cells) - 1 :]
            shifted = last in VALUES and kind_of(cells[-1].strip()) is Kind.TEXT
            safe = needed == 0 or not (shifted or VALUES.intersection(absent))
        elif not "".join(cells[width:]).strip():
            safe = True
        elif layout.separator in SPACES:  # Free text may end the line.
            safe = set(layout.kinds[: needed + 1]) <= VALUES and layout.kinds[-1] is Kind.TEXT
            safe |= needed == 0 and layout.kinds[0] is Kind.TIMESTAMP
        else:
            safe = False
        if not safe:
            other = "the header has" if layout.names else "other rows have"
            raise ValueError(
                f"line {line} has {len(cells)} cell{'s' * (len(cells) > 1)} where {other} {width}: "
                f"{brief(cells)}. Mend or quote it, or pass separator=, skip_lines= or skip_footer="
            )
        return cells + [""] * (max(width, layout.width) - len(cells))

    def _refuse_summary(self, rows: Sequence[Row]) -> None:
        """A total under a column of numbers would pass for one more measurement."""
        usual = self.layout.sample[0][1]
        for line, cells in rows:
            label = next((cell.strip() for cell in cells if cell.strip()), "")
            if _SUMMARY.fullmatch(label) and label not in usual:
                raise ValueError(f"line {line} is a summary ({label!r}), not data. {_LEAVE_OUT}")


def _count_lines(data: bytes) -> int:
    pairs = data.count(b"\r\n") + data.count(b"\r\0\n") if b"\r" in data else 0
    return data.count(b"\n") + data.count(b"\r") - pairs + (not data.endswith(b"\n"))


def _trim(cells: pl.Series) -> pl.Series:
    if cells.str.contains(r"[^ -~]").any():
        cells = cells.str.normalize("NFKC").str.replace_all("\u2212", "-", literal=True)
        cells = cells.str.strip_chars("\0\x1a\ufeff\u200b\u200e\u200f")
    return cells.str.strip_chars()


def _check(dialect: dict[str, Any]) -> None:
    for name, value in dialect.items():
        if name not in Dialect.__annotations__:
            raise TypeError(unknown("option", name, Dialect.__annotations__))
        if name.startswith("skip") and not (isinstance(value, int) and 0 <= value <= MAX_LINES):
            raise ValueError(f"{name} must be a whole number, at least 0; got {brief(value)}")
    if dialect.get("decimal") not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ','; got {brief(dialect['decimal'])}")
    separator = dialect.get("separator")
    if separator is not None and not re.fullmatch(r'[^\w"\r\n\0]', str(separator)):
        raise ValueError(f"separator must be one character, such as ';'; got {brief(separator)}")
