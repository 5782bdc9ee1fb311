"""Finding the separator, the header and the first row of data, from the top of a file."""

import dataclasses
import itertools
import re
from collections import Counter
from collections.abc import Sequence

from jaxq.io.tables.cells import VALUES, Kind, kind_of, same_name, unit_in, words
from jaxq.io.tables.records import ONE_COLUMN, SPACES, Line, Row, split_line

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
    doubtful: bool = False

    @property
    def width(self) -> int:
        return len(self.kinds)

    @property
    def fits_header(self) -> bool:
        return len(self.names) == self.width > 0


def find_layout(
    head: Sequence[Line], separator: str | None, decimal: str | None, expected: str
) -> Layout:
    """The layout of a file from its first lines. `expected` is a name sought in the header."""
    if declared := re.fullmatch(r'"?sep=(.)"?\W*', head[0][1], re.IGNORECASE):
        head, separator = head[1:], separator or declared[1]

    def under(mark: str) -> Layout:
        return _layout(head, mark, expected)

    if separator not in (None, " "):
        return under(separator)
    text = "".join(line for _, line in head)
    whole = under(ONE_COLUMN)
    spaced = [under(mark) for mark in SPACES if " " in text or separator]
    plain = _best([layout for layout in spaced if layout.width > 1], whole)
    marks = [mark for mark in "\t;|," if mark in text and not separator]
    delimited = [layout for layout in map(under, marks) if _is_split(layout, head)]
    if not delimited:
        return plain
    best = max(delimited, key=lambda layout: (layout.fits_header, _digits_read(layout)))
    return _settle_commas(best, plain, decimal) if best.separator == "," else best


def _best(spaced: list[Layout], whole: Layout) -> Layout:
    """Spaces separate cells only if the lines are not values as they stand."""
    values = sum(kind_of(cells[0]) in VALUES for _, cells in whole.sample)
    named_apart = [layout for layout in spaced if layout.fits_header and _names_two_numbers(layout)]
    if 2 * values >= len(whole.sample) > 0 and not named_apart:
        return whole
    readable = [layout for layout in spaced if _digits_read(layout)]
    return max(readable, key=lambda one: (_digits_read(one), one.fits_header), default=whole)


def _names_two_numbers(layout: Layout) -> bool:
    """Whether a line such as `1 250` stands under two names that are each a column's."""
    return layout.kinds[0] is Kind.NUMBER and not unit_in(layout.names[-1])


def _is_split(layout: Layout, head: Sequence[Line]) -> bool:
    lines = dict(head)
    split = sum(layout.separator in lines[number] for number, _ in layout.sample)
    return _digits_read(layout) > 0 and 2 * split >= len(layout.sample)


def _digits_read(layout: Layout) -> int:
    values = (cell for _, cells in layout.sample for cell in cells if kind_of(cell) in VALUES)
    return sum(sum(map(str.isdigit, cell)) for cell in values)


def _settle_commas(split: Layout, joined: Layout, decimal: str | None) -> Layout:
    """Choose between commas that separate cells and commas that stand inside values."""
    inside = [cell for _, cells in joined.sample for cell in cells if "," in cell]
    values = sum(kind_of(cell) in VALUES for cell in inside)
    if (split.fits_header and split.width > 1) or 2 * values <= len(inside):
        return split
    if joined.width > 1 or decimal == "," or (decimal and values == len(inside)):
        return joined
    tails = [cell.rpartition(",")[2] for cell in inside]
    padded = any(re.fullmatch(r"0\d+", tail) for tail in tails)
    if joined.names and (joined.kinds[0] is Kind.NUMBER or values == len(inside)):
        return joined
    if values < len(inside):
        return split
    if padded or len(inside) < len(joined.sample):
        return joined
    milliseconds = len(set(map(len, tails))) == 1 and len(tails[0]) >= 3
    return dataclasses.replace(split, doubtful=joined.kinds[0] is Kind.NUMBER or milliseconds)


def _layout(head: Sequence[Line], separator: str, expected: str) -> Layout:
    split = ((number, split_line(line, separator)) for number, line in head)
    rows = [row for row in split if row[1]]
    filled = [cells for _, cells in rows if any(kind_of(cell) in VALUES for cell in cells)]
    kinds = _column_kinds(filled[len(filled) // 3 :] or [cells for _, cells in rows[1:]])
    first = next((n for n, (_, cells) in enumerate(rows) if _is_data(cells, kinds)), len(rows))
    header = _find_header(rows[: first + 1], first, kinds, separator, expected)
    if header is None:
        while first and _may_be_data(rows[first - 1][1]):
            first -= 1
        return Layout(separator, (), (), kinds, tuple(rows[first:]))
    names, body = _names(rows[header][1], separator), rows[header + 1 :]
    units: list[str] = []
    while body and _is_units(body[0][1], kinds):
        units, body = units or body[0][1], body[1:]
    kinds += (Kind.MISSING,) * (len(names) - len(kinds))
    return Layout(separator, tuple(names), tuple(units), kinds, tuple(body))


def _column_kinds(rows: list[list[str]]) -> tuple[Kind, ...]:
    """The commonest kind in each column, as far as half of the rows reach."""
    width = sorted(map(len, rows))[len(rows) // 2] if rows else 0
    kinds = []
    for column in itertools.islice(itertools.zip_longest(*rows, fillvalue=""), width):
        seen = Counter(kind for kind in map(kind_of, column) if kind is not Kind.MISSING)
        if seen[Kind.TIMESTAMP]:  # Some programs leave out a time of midnight.
            seen[Kind.TIMESTAMP] += seen.pop(Kind.DATE, 0)
        commonest = max(Kind, key=lambda kind: seen[kind])
        kinds.append(commonest if seen[commonest] else Kind.MISSING)
    return tuple(kinds)


def _is_data(cells: list[str], kinds: tuple[Kind, ...]) -> bool:
    """Whether the columns of values hold some values and no words, unlike `Rows exported,3`."""
    found = {kind_of(cell) for cell, kind in zip(cells, kinds, strict=False) if kind in VALUES}
    remark = len(cells) == 2 < len(kinds) and kind_of(cells[0]) is Kind.TEXT
    return bool(found & VALUES) and Kind.TEXT not in found and not remark


def _may_be_data(cells: list[str]) -> bool:
    return any(cell and kind_of(cell) is not Kind.TEXT for cell in cells)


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
        adjacent = rows[above][0] == rows[header][0] - 1
        if adjacent and _outranks(rows[above][1], rows[header][1], kinds):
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
    if _is_units(lower, kinds):
        return len(upper) > 1 or _mentions_usual(upper) or not _is_usual(lower)
    if _mentions_usual(lower) or upper[0].startswith("#"):
        return False
    distinct = len(set(upper) - {""}) == len(upper) == len(lower)
    return _is_usual(upper) or (distinct and not any(" " in cell for cell in upper))


def _is_header(cells: list[str], kinds: tuple[Kind, ...], separator: str) -> bool:
    if len(kinds) > 1 and (len(cells) < 2 or (separator in SPACES and len(cells) != len(kinds))):
        return False
    above = [cell for cell, kind in zip(cells, kinds, strict=False) if kind in VALUES] or cells
    found = [kind_of(cell) for cell in above if cell]
    if not found:
        return not _may_be_data(cells)
    return Kind.TEXT in found and all(kind in (Kind.TEXT, Kind.MISSING) for kind in found)


def _is_usual(cells: list[str]) -> bool:
    named = (words(cell) for cell in cells)
    return any(parts and all(map(_USUAL_NAME.fullmatch, parts)) for parts in named)


def _mentions_usual(cells: list[str]) -> bool:
    return any(_USUAL_NAME.fullmatch(word) for cell in cells for word in words(cell))
