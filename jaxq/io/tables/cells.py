"""What a single cell looks like. This finds the layout; whole columns are then read strictly."""

import enum
import functools
import re
import unicodedata

from jaxq.io.tables.dates import COMPACT, TIMESTAMP, read_date, read_suffix


class Kind(enum.Enum):
    """`GARBLED` is mostly digits but no known value; `MISSING` is empty, or a mark such as n/a."""

    NUMBER = enum.auto()
    TIMESTAMP = enum.auto()
    DATE = enum.auto()
    CLOCK = enum.auto()
    GARBLED = enum.auto()
    MISSING = enum.auto()
    TEXT = enum.auto()


VALUES = frozenset({Kind.NUMBER, Kind.CLOCK, Kind.DATE, Kind.TIMESTAMP})

UNITS = {
    "ns": "ns nsec nanos nanoseconds",
    "us": "us μs usec micros microseconds",
    "ms": "ms msec millis milliseconds",
    "s": "s sec secs seconds",
    "min": "min mins minutes",
    "h": "h hr hrs hours",
    "d": "days",
}
"""Each unit of time, with its spellings in a column's name."""

ELAPSED = (
    r"^(?:(?P<days>[0-9]{1,6}) days?,? )?(?P<first>[0-9]{1,9}):(?P<second>[0-5][0-9])"
    r"(?::(?P<third>[0-5][0-9]))?(?:[.,](?P<fraction>[0-9]+))?$"
)
"""A duration as a stopwatch shows it."""

_MISSING = re.compile(r"[-?.]*|n/?a|n\.a\.|<na>|na[nt]|null|none|[+-]?inf(inity)?|#[a-z/0]+[!?a]")


def number_pattern(decimal: str) -> str:
    """A number with this decimal mark, and perhaps the other mark or spaces between thousands."""
    mark, other = (r"\.", ",") if decimal == "." else (",", r"\.")
    grouped = "|".join(rf"[1-9][0-9]{{0,2}}(?:{gap}[0-9]{{3}})+" for gap in (other, "[ '\u2019]"))
    return rf"^[+-]?(?:(?:[0-9]+|{grouped})(?:{mark}[0-9]*)?|{mark}[0-9]+)(?:[eE][+-]?[0-9]+)?$"


_NUMBER = re.compile(f"{number_pattern('.')}|{number_pattern(',')}")


@functools.lru_cache(maxsize=4096)
def _kind_of_short(cell: str) -> Kind:
    if _NUMBER.match(cell):
        return Kind.NUMBER
    if _MISSING.fullmatch(cell.lower()):
        return Kind.MISSING
    if re.match(ELAPSED, cell):
        return Kind.CLOCK
    if read_date(cell):
        return Kind.DATE
    match = re.match(TIMESTAMP, re.sub(COMPACT, r"\1 \2:\3:\4", cell))
    if match and (suffix := read_suffix(match["rest"] or "")):
        if not match["date"] and not suffix.offset:
            return Kind.CLOCK
        if read_date(f"{match['date']} {suffix.year}"):
            return Kind.TIMESTAMP
    digits, letters = sum(map(str.isdigit, cell)), sum(map(str.isalpha, cell))
    quantity = re.match(r"\W?\d", cell) and letters <= 3
    return Kind.GARBLED if digits > letters + 1 or quantity else Kind.TEXT


def kind_of(cell: str) -> Kind:
    """The kind of one trimmed cell."""
    if len(cell) > 100:
        return Kind.TEXT
    return _kind_of_short(unicodedata.normalize("NFKC", cell).replace("\u2212", "-"))


def words(name: str) -> list[str]:
    """`"ArrivalTime (ms)"` as `["arrival", "time", "ms"]`."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKC", name))
    return re.findall(r"[^\W_]+", spaced.casefold())


def same_name(one: str, other: str) -> bool:
    """Whether two names differ only in case, spaces and punctuation."""
    return "".join(words(one)) == "".join(words(other)) != ""


def unit_in(name: str) -> str | None:
    """The unit of time with which a column's name ends."""
    *before, last = words(name) or [""]
    if before[-1:] == ["per"] or (before and re.search(r"/\s*\w+\W*$", name) and len(last) > 3):
        return None
    return next((unit for unit, spellings in UNITS.items() if last in spellings.split()), None)
