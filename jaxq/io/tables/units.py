"""The unit of a column of numbers, from its header or from the word after each, as in `120 ms`."""

import unicodedata

from jaxq.io.tables.cells import UNITS, Kind, words
from jaxq.io.tables.records import SPACES
from jaxq.io.tables.table import Table

_SPELLINGS = {word: unit for unit, spellings in UNITS.items() for word in spellings.split()}
_SPELLINGS |= {word[:-1]: unit for word, unit in _SPELLINGS.items() if word.endswith("seconds")}
_SPELLINGS |= {"minute": "min", "hour": "h", "day": "d", "d": "d"}
_UNCLEAR = ("m", "w", "week", "weeks")


def unit_of(table: Table, index: int) -> str | None:
    """The unit of time that the file gives a column. All its rows must agree."""
    unit = table.unit(index)
    if not _has_units_beside(table, index):
        return unit
    (beside,) = table.columns([index + 1])
    known = {cell: _SPELLINGS.get(_word(cell), "") for cell in beside.cells.unique()}
    found = beside.cells.replace_strict(known)
    unit = unit or found[0]
    problem = f"is not {unit!r}, the unit above it" if unit else "is not a unit that is understood"
    beside.refuse(
        (found != unit) | (found == ""),
        f"{problem}. Write every row in one unit; unit= passes over these cells",
    )
    return unit


def _has_units_beside(table: Table, index: int) -> bool:
    layout = table.layout
    if layout.kinds[index] is not Kind.NUMBER or index + 1 == layout.width:
        return False
    if layout.separator not in SPACES and not {"unit", "units"} & {*words(table.name(index + 1))}:
        return False
    after = (_word(cell) for _, cells in layout.sample for cell in cells[index + 1 : index + 2])
    return any(word in _SPELLINGS or word in _UNCLEAR for word in after)


def _word(cell: str) -> str:
    """One or two capitals are a code, such as a size or a country, and so are left as they are."""
    word = unicodedata.normalize("NFKC", cell).strip(" .")
    return word.lower() if len(word) > 2 else word
