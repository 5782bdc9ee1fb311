"""Finding the header and the first row of data among the first lines, for a given separator."""

import dataclasses
import re
from collections import Counter
from collections.abc import Sequence

from jaxq.io.tables.cells import VALUES, Kind, kind_of, same_name, unit_in, words
from jaxq.io.tables.records import SPACES, Line, Row, split_line

_USUAL_NAME = re.compile(
    r"t|ts|(time|timestamp|date|datetime|arrival|interarrival|gap|duration|count|call|value)s?"
    r"|service|handle|handling|wait|latency|start|seconds"
)
_UNIT_OR_RULE = re.compile(r"[-=:+| ]*|[(\[].*[)\]]|unit|text|%|[ymdhs:/. -]{5,}", re.IGNORECASE)


@dataclasses.dataclass(frozen=True)
class Layout:
    """How a table is written. `names` is empty if it has no header, and `sample` if no data.

    `doubtful` marks rows such as `1,5`, which may be two cells or one with a decimal comma.
    """

    separator: str
    names: tuple[str, ...]
    units: tuple[str, ...]
    kinds: tuple[Kind, ...]
    sample: tuple[Row, ...]
    header_line: int = 0
    doubtful: bool = False

    @property
    def width(self) -> int:
        return len(self.kinds)

    @property
    def fits_header(self) -> bool:
        return len(self.names) == self.width > 0


def lay_out(head: Sequence[Line], separator: str, expected: str) -> Layout:
    """The table that these lines make under one separator."""
    split = ((number, split_line(line, separator)) for number, line in head)
    rows = [row for row in split if row[1]]
    filled = [cells for _, cells in rows if any(kind_of(cell) in VALUES for cell in cells)]
    kinds = _column_kinds(filled[(len(filled) + 1) // 3 :] or [cells for _, cells in rows[1:]])
    first = next((n for n, (_, cells) in enumerate(rows) if _is_data(cells, kinds)), len(rows))
    if separator in SPACES:
        rows[:first] = [(n, _keep_together(cells, expected)) for n, cells in rows[:first]]
    header = _find_header(rows[: first + 1], first, kinds, separator, expected)
    if header is None:
        while first and _is_broken_row(rows[first - 1][1], kinds, separator):
            first -= 1
        return Layout(separator, (), (), kinds, tuple(rows[first:]))
    names, body = _names(rows[header][1], separator), rows[header + 1 :]
    units: list[str] = []
    while body and _is_units(body[0][1], kinds):
        units, body = units or body[0][1], body[1:]
    if body:
        kinds = _column_kinds([cells for _, cells in body], max(len(names), len(kinds)))
    return Layout(separator, tuple(names), tuple(units), kinds, tuple(body), rows[header][0])


def _column_kinds(rows: list[list[str]], width: int = 0) -> tuple[Kind, ...]:
    """The commonest kind in each column, by default as far as half of the rows reach."""
    width = width or (sorted(map(len, rows))[len(rows) // 2] if rows else 0)
    kinds = []
    for index in range(width):
        column = (cells[index] for cells in rows if index < len(cells))
        seen = Counter(map(kind_of, column))
        del seen[Kind.MISSING]
        if seen[Kind.TIMESTAMP]:  # Some programs leave out a time of midnight.
            seen[Kind.TIMESTAMP] += seen.pop(Kind.DATE, 0)
        commonest = max(Kind, key=lambda kind: seen[kind])
        kinds.append(commonest if seen[commonest] else Kind.MISSING)
    return tuple(kinds)


def _is_data(cells: list[str], kinds: tuple[Kind, ...]) -> bool:
    """Whether the columns of values hold some values and no words, unlike `Rows exported,3`."""
    if len(cells) == 2 < len(kinds) and kind_of(cells[0]) is Kind.TEXT:
        return False
    above = (cell for cell, kind in zip(cells, kinds, strict=False) if kind in VALUES)
    garbled = any(cell[:1].isdigit() and kind_of(cell) is Kind.GARBLED for cell in above)
    if garbled and len(cells) == len(kinds):
        return True
    pairs = [pair for pair in zip(map(kind_of, cells), kinds, strict=False) if pair[1] in VALUES]
    found = [kind for kind, _ in pairs]
    return Kind.TEXT not in found and any(kind is usual for kind, usual in pairs)


def _may_be_data(cells: list[str]) -> bool:
    return any(cell and kind_of(cell) is not Kind.TEXT for cell in cells)


def _is_broken_row(cells: list[str], kinds: tuple[Kind, ...], separator: str) -> bool:
    """Above a table with no header, a title has more words than one bad cell would make."""
    extra_words = sum(kind_of(cell) is Kind.TEXT for cell in cells) - kinds.count(Kind.TEXT)
    fits = separator not in SPACES and len(cells) == len(kinds)
    return _may_be_data(cells) and (extra_words < 2 or fits)


def _keep_together(cells: list[str], name: str) -> list[str]:
    """Mend a name that has spaces in a header that is split at spaces."""
    length = len(name.split())
    for at in range(len(cells) if length > 1 else 0):
        if same_name(found := " ".join(cells[at : at + length]), name):
            return [*cells[:at], found, *cells[at + length :]]
    return cells


def _is_units(cells: list[str], kinds: tuple[Kind, ...]) -> bool:
    """Whether this is a row of units, or a ruled line, under the header."""
    below = [cell for cell, kind in zip(cells, kinds, strict=False) if kind in VALUES]
    known = (
        (unit_in(cell) and len(words(cell)) == 1) or _UNIT_OR_RULE.fullmatch(cell) for cell in below
    )
    dashes = {"", "-", "--"}
    values_missing = set(below) <= dashes and (len(kinds) == 1 or not set(cells) <= dashes)
    return all(known) and not values_missing and not any(map(str.isdigit, "".join(cells)))


def _names(cells: list[str], separator: str) -> list[str]:
    """The names in a header, which `numpy.savetxt` writes as a comment."""
    if separator in SPACES and cells[0] == "#":
        return cells[1:]
    return [cells[0].removeprefix("# "), *cells[1:]]


def _find_header(
    rows: list[Row], first: int, kinds: tuple[Kind, ...], separator: str, expected: str
) -> int | None:
    """Which row above the first row of data, `rows[first]`, names the columns."""
    if rows and _is_numbering(rows[0][1]):
        return 0
    found = [n for n in range(first) if _is_header(_names(rows[n][1], separator), kinds, separator)]
    for n in reversed(found):
        if any(same_name(cell, expected) for cell in rows[n][1]):
            return n
    if not found:
        return None
    header = found.pop()
    for above in reversed(found):
        near = rows[above][0] == rows[header][0] - 1 or is_usual(rows[above][1])
        if near and _outranks(rows[above][1], rows[header][1], kinds):
            header = above
    return header


def _is_numbering(cells: list[str]) -> bool:
    """Whether this is `,0,1,2`, as pandas heads columns that have no names, or `,1,2,3`."""
    counted = [str(n) for n in range(len(cells))]
    from_one = len(cells) > 2 and cells[1:] == counted[1:]
    return len(cells) > 1 and not cells[0] and (cells[1:] == counted[:-1] or from_one)


def _outranks(upper: list[str], lower: list[str], kinds: tuple[Kind, ...]) -> bool:
    """Whether the lower of two rows of words is units or a broken row, rather than the header.

    In doubt it is: a title taken for the header gets an error, but the reverse would lose a row.
    """
    if len(upper) < len(lower):
        return False
    if _is_units(lower, kinds):
        return len(upper) > 1 or _mentions_usual(upper) or not is_usual(lower)
    names = [cell for cell in lower if " " not in cell] if is_usual(upper) else lower
    if is_usual(lower) or _mentions_usual(names) or upper[0].startswith("#"):
        return False
    distinct = len(set(upper) - {""}) == len(upper) == len(lower)
    return is_usual(upper) or (distinct and not any(" " in cell for cell in upper))


def _is_header(cells: list[str], kinds: tuple[Kind, ...], separator: str) -> bool:
    if len(kinds) > 1 and (len(cells) < 2 or (separator in SPACES and len(cells) != len(kinds))):
        return False
    above = [cell for cell, kind in zip(cells, kinds, strict=False) if kind in VALUES] or cells
    found = [kind_of(cell) for cell in above if cell]
    if not found:
        return not _may_be_data(cells)
    return Kind.TEXT in found and all(kind in (Kind.TEXT, Kind.MISSING) for kind in found)


def is_usual(cells: Sequence[str]) -> bool:
    """Whether one of the cells is made only of words that columns are often named by."""
    named = (words(cell)[:-1] or words(cell) if unit_in(cell) else words(cell) for cell in cells)
    return any(parts and all(map(_USUAL_NAME.fullmatch, parts)) for parts in named)


def _mentions_usual(cells: list[str]) -> bool:
    return any(_USUAL_NAME.fullmatch(word) for cell in cells for word in words(cell))
