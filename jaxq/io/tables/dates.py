"""The spellings of dates and time zones. A column has few distinct ones, read here one by one."""

import datetime
import re
from typing import NamedTuple

ORDERS = ("dmy", "mdy", "ymd")

_MONTHS = "january february march april may june july august september october november december"
_WEEKDAYS = "monday tuesday wednesday thursday friday saturday sunday"
_HOURS_EAST = {
    **dict.fromkeys(("Z", "UT", "UTC", "GMT", "WET"), 0),
    **{"WEST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "EET": 2, "EEST": 3, "MSK": 3},
    **{"JST": 9, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13},
    **{"EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7},
}
_BESIDE = {"CST": ("CDT", -6), "BST": ("GMT", 1), "IST": ("GMT", 1)}
"""Names that several countries use, with the other half of the year that tells which is meant."""

TIMESTAMP = (
    r"^\[?(?:(?P<date>.*?)[Tt _:])??(?P<hour>[0-9]{1,2}):(?P<minute>[0-9]{2})"
    r"(?::(?P<second>[0-9]{2})(?:[.,](?P<fraction>[0-9]+))?)?(?P<rest>[^0-9:.,].*)?$"
)
"""A clock time and what stands round it, in syntax that both `re` and Polars take."""

COMPACT = r"^([0-9]{8})[Tt_ -]?([0-9]{2})([0-9]{2})([0-9]{2})"
"""ISO 8601 without its hyphens and colons."""

_MONTH = "(?i:{})[a-z]*".format("|".join(name[:3] for name in _MONTHS.split()))
TIMESTAMP_IN_TEXT = (
    rf"(?:\d{{1,4}}[-/.]\w{{1,3}}[-/.]\d{{1,4}}|(?:\d\d? {_MONTH}|{_MONTH} \d\d?,?) \d{{4}})"
    r"(?:(?:T|,? )\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[AaPp][Mm])?"
    rf"(?: ?(?:{'|'.join([*_HOURS_EAST, *_BESIDE])}))?(?: ?[+-][01]\d:?[034][05])?)?"
)
"""A timestamp among other cells that only spaces set apart."""

_REST = re.compile(
    r"(?:(?P<half>[ap])\.?m\b\.?)? ?"
    r"(?P<name>(?!GET|PUT|POST)(?-i:[A-Z]{1,4}T|MES?Z|MSK)(?![a-z/])|z|utc|gmt)? ?"
    r"(?:(?P<sign>[+-])(?P<hours>[01]?\d)(?::?(?P<minutes>[0-5]\d))?)? ?"
    r"(?:(?<=\d )(?-i:[A-Z]{3,5})(?![a-z/])|\([\w ]+\))?"
    r"(?P<region>\[?[a-z]+(?:/[\w+-]+)+\]?)? ?(?P<year>\d{4})?\]?",
    re.IGNORECASE | re.ASCII,
)


class Suffix(NamedTuple):
    """What follows a clock time: "a" or "p", a zone's name, seconds east of UTC, and a year."""

    half: str
    zone: str
    offset: int | None
    year: str


def read_suffix(text: str) -> Suffix | None:
    """`" PM +01:00"` and the like, or `None` if it is something else."""
    match = _REST.fullmatch(" ".join(text.split()))
    if not match:
        return None
    zone = (match["region"] or "").strip("[]") or (match["name"] or "").upper()
    offset = 3600 * _HOURS_EAST[zone] if zone in _HOURS_EAST else None
    if match["sign"]:
        offset = 3600 * int(match["hours"]) + 60 * int(match["minutes"] or 0)
        offset *= -1 if match["sign"] == "-" else 1
    return Suffix((match["half"] or "").lower(), zone, offset, match["year"] or "")


def shared_name_offset(zone: str, zones: set[str]) -> int | None:
    """Seconds east of UTC for a name such as CST, if the other zones of the column settle it."""
    partner, hours = _BESIDE.get(zone, (None, 0))
    return 3600 * hours if partner in zones else None


def read_date(text: str) -> dict[str, int]:
    """Days since 1970 under each order of day, month and year that makes `text` a date."""
    text = text.lower().strip(" ,[]")
    if re.fullmatch("[0-9]{8}", text):
        text = f"{text[:4]}-{text[4:6]}-{text[6:]}"
    if len(text) > 50 or re.search(r"[^0-9a-z ,./年月日-]|^-", text):
        return {}
    tokens = re.findall(r"\d+|[a-z]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b|\b(of|at)\b", " ", text))
    tokens = [token for token in tokens if not _position(token, _WEEKDAYS)]
    if len(tokens) != 3:
        return {}
    days = {
        order: day
        for order in ORDERS
        if (day := _day(**dict(zip(order, tokens, strict=True)))) is not None
    }
    spelt_out = any(len(token) == 4 for token in tokens) and not (
        tokens[0].isdigit() and tokens[1].isdigit() and len(tokens[2]) == 4
    )
    # 2024-03-01 and 1 Mar 2024 mean the same, whatever order other dates are in.
    return dict.fromkeys(ORDERS, next(iter(days.values()))) if days and spelt_out else days


def _position(word: str, names: str) -> int:
    found = (n for n, name in enumerate(names.split(), 1) if name.startswith(word))
    return next(found, 0) if len(word) >= 3 else 0


def _day(d: str, m: str, y: str) -> int | None:
    if not (d.isdigit() and len(d) <= 2 and y.isdigit() and len(y) in (2, 4)):
        return None
    year = int(y) if len(y) == 4 else 1969 + (int(y) - 69) % 100  # The POSIX rule.
    month = int(m) if m.isdigit() and len(m) <= 2 else _position(m, _MONTHS)
    try:
        return (datetime.date(year, month, int(d)) - datetime.date(1970, 1, 1)).days
    except ValueError:
        return None
