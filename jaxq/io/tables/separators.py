"""Choosing the separator: lay the first lines out under each, and see which makes sense of them."""

import dataclasses
import re
from collections.abc import Sequence

from jaxq.io.tables.cells import VALUES, Kind, kind_of, number_pattern, unit_in
from jaxq.io.tables.layout import Layout, is_usual, lay_out
from jaxq.io.tables.records import ONE_COLUMN, SPACES, Line


def find_layout(
    head: Sequence[Line], separator: str | None, decimal: str | None, expected: str
) -> Layout:
    """The layout of a file from its first lines. `expected` is a name sought in the header."""
    if declared := re.fullmatch(r'"?sep=([^\w"])"?\W*', head[0][1], re.IGNORECASE):
        head, separator = head[1:], separator or declared[1]

    def under(marks: Sequence[str]) -> list[Layout]:
        return [lay_out(head, mark, expected) for mark in marks]

    if separator not in (None, " "):
        return lay_out(head, separator, expected)
    text = "".join(line for _, line in head)
    spaced = filter(_is_split, under(list(SPACES) if " " in text or separator else []))
    plain = _settle_spaces(
        list(spaced), lay_out(head, ONE_COLUMN, expected), forced=bool(separator)
    )
    marks = [mark for mark in "\t;|," if mark in text and not separator]
    lines = dict(head)
    delimited = [layout for layout in under(marks) if _is_split(layout, lines)]
    if not delimited:
        return plain
    best = max(delimited, key=lambda layout: (_has_header(layout, lines), _digits_read(layout)))
    return _settle_commas(best, plain, decimal, lines) if best.separator == "," else best


def _is_split(layout: Layout, lines: dict[int, str] | None = None) -> bool:
    """Whether the separator stands in most rows, and leaves values there."""
    split = sum(
        layout.separator in lines[number] if lines else len(cells) > 1
        for number, cells in layout.sample
    )
    return _digits_read(layout) > 0 and 2 * split >= len(layout.sample)


def _digits_read(layout: Layout, start: int = 0) -> int:
    rows = (cells for number, cells in layout.sample if number >= start)
    values = (cell for cells in rows for cell in cells if kind_of(cell) in VALUES)
    return sum(sum(map(str.isdigit, cell)) for cell in values)


def _has_header(layout: Layout, lines: dict[int, str]) -> bool:
    """A title such as `Calls, March` may fit the columns too, but has a space that rows lack."""
    if not layout.fits_header or any(re.search(r"[;\t]\s*\d", name) for name in layout.names):
        return False
    prose = layout.separator + " "
    spaced = sum(prose in lines[number] for number, _ in layout.sample)
    plain = all(is_usual([name]) or " " not in name for name in layout.names)
    return prose not in lines[layout.header_line] or 2 * spaced >= len(layout.sample) or plain


def _settle_spaces(spaced: list[Layout], whole: Layout, *, forced: bool) -> Layout:
    """Spaces separate cells unless the lines are values as they stand."""
    start = max((layout.sample[0][0] for layout in spaced), default=0)
    best = max(spaced, key=lambda one: (_digits_read(one, start), one.fits_header), default=whole)
    values = sum(kind_of(cells[0]) in VALUES for _, cells in whole.sample)
    if forced or not 2 * values >= len(whole.sample) > 0:
        return best
    # `1 250` is one number only under a name that is one column's.
    two_names = best.fits_header and not unit_in(best.names[-1])
    return best if whole.kinds == (Kind.NUMBER,) and (two_names or not whole.names) else whole


def _settle_commas(
    split: Layout, joined: Layout, decimal: str | None, lines: dict[int, str]
) -> Layout:
    """Choose between commas that separate cells and commas that stand inside values."""
    inside = [cell for _, cells in joined.sample for cell in cells if "," in cell]
    values = sum(kind_of(cell) in VALUES for cell in inside)
    # Bad cells must not outvote a column of decimals: each would be read without its fraction.
    alone = sum(len(cells) == 1 and kind_of(cells[0]) in VALUES for _, cells in split.sample)
    decimals = _may_be_decimals(split, joined, decimal)
    outvoted = not values or (2 * values + alone <= len(inside) and not decimals)
    if all(len(cells) == 1 for _, cells in split.sample):
        return split  # The commas are inside quotes, or end the rows.
    if outvoted or (split.fits_header and _loses_rows(joined, split)):
        return split
    if split.width > 1 and _has_header(split, lines) and split.header_line >= joined.header_line:
        return split
    if joined.width > 1 or decimal == "," or (decimal and values == len(inside)):
        return joined
    tails = [cell.rpartition(",")[2] for cell in inside]
    fraction = joined.kinds[0] is Kind.NUMBER or len(set(map(len, tails))) == 1
    one_name = joined.header_line > split.header_line or (decimals and len(split.names) == 1)
    if one_name and _is_name(joined, fraction):
        return joined
    if values < len(inside):
        return dataclasses.replace(split, doubtful=decimals)
    # No column of numbers has a leading zero, as in 1,05, or a zone, as in 09:00:00,5Z.
    no_column = any(re.fullmatch(r"0\d+", t) or kind_of(t) is not Kind.NUMBER for t in tails)
    if no_column or len(inside) < len(joined.sample):
        return joined
    milliseconds = fraction and len(tails[0]) >= 3
    return dataclasses.replace(split, doubtful=joined.kinds[0] is Kind.NUMBER or milliseconds)


def _may_be_decimals(split: Layout, joined: Layout, decimal: str | None) -> bool:
    """Whether some line is one number with a comma in it, and no header names several columns."""
    if joined.width > 1 or (split.fits_header and split.width > 1):
        return False
    rows = [cells for _, cells in split.sample]
    if all(len(row) == split.width and set(map(kind_of, row)) == {Kind.NUMBER} for row in rows):
        return False  # No cell is bad.
    pattern = "|".join(map(number_pattern, decimal or ".,"))
    return any("," in cells[0] and re.match(pattern, cells[0]) for _, cells in joined.sample)


def _is_name(whole: Layout, fraction: bool) -> bool:
    """Whether the line above is the name of one column, rather than a title above two."""
    adjacent = whole.header_line == whole.sample[0][0] - 1
    return is_usual(whole.names) or (adjacent and (fraction or " " not in whole.names[0]))


def _loses_rows(layout: Layout, rival: Layout) -> bool:
    """Whether it takes for a title or header a row in which its rival finds a value."""
    above = (cells for number, cells in rival.sample if number < layout.sample[0][0])
    return any(kind_of(cell) in VALUES for cells in above for cell in cells)
