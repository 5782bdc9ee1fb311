"""Columns of timestamps, as whole seconds and nanoseconds, so that no digit is lost."""

import re
from typing import NamedTuple

import numpy as np
import polars as pl

from jaxq.core.text import brief
from jaxq.io.tables.dates import (
    COMPACT,
    ORDERS,
    TIMESTAMP,
    Suffix,
    read_date,
    read_suffix,
    shared_name_offset,
)
from jaxq.io.tables.table import Column

_DAY = 86400
_BATCH = 250_000
_UNREADABLE = "is not a date and time, such as 2024-03-14 09:30:00.25"


class Moments(NamedTuple):
    """A column's whole seconds under each order of day and month that fits it, and nanoseconds."""

    readings: dict[str, np.ndarray]
    nanoseconds: np.ndarray
    dated: bool

    def from_earliest(self, order: str) -> np.ndarray:
        """Seconds since the earliest moment, rounded once for spans of up to 100 days."""
        seconds = self.readings[order] - self.readings[order].min()
        nanoseconds = self.nanoseconds - self.nanoseconds[seconds == 0].min()
        return (seconds * 1e9 + nanoseconds) / 1e9


def read_moments(column: Column, date_order: str | None, timezone: str | None) -> Moments:
    """Parse every cell, or name the first that cannot be."""
    batches = (column.cells.slice(at, _BATCH) for at in range(0, len(column.cells), _BATCH))
    fields = pl.concat(map(_split, batches))
    texts, suffix_of = _distinct(fields["rest"])
    read = [read_suffix(text) for text in texts]
    column.refuse(np.array([suffix is None for suffix in read])[suffix_of], _UNREADABLE)
    suffixes = [suffix for suffix in read if suffix]
    clock = _time_of_day(column, fields, np.array([s.half for s in suffixes])[suffix_of])
    dates = fields["date"]
    if any(suffix.year for suffix in suffixes):  # As in "Thu Mar 14 09:30:00 2024".
        dates = dates + " " + pl.Series([suffix.year for suffix in suffixes]).gather(suffix_of)
    dated = bool(2 * (dates != "").sum() >= len(dates))
    if dated:
        days = _days(column, dates, date_order)
    else:
        shifted = np.array([bool(suffix.offset) for suffix in suffixes])[suffix_of]
        column.refuse(((dates != "") | (column.cells == "")).to_numpy() | shifted, "is not a time")
        days, timezone = {ORDERS[0]: np.zeros_like(clock)}, None
    readings = {
        order: _to_utc(column, _DAY * day + clock, suffixes, suffix_of, timezone)
        for order, day in days.items()
    }
    return Moments(readings, fields["nanosecond"].to_numpy(), dated)


def refuse_ambiguous(column: Column, moments: Moments) -> None:
    """Name a date on which the readings differ, and the option that settles it."""
    one, *_, other = moments.readings.values()
    row = int(np.argmax(one - one[0] != other - other[0]))
    choices = " or ".join(f"date_order={order!r}" for order in moments.readings)
    first = "year or day" if "ymd" in moments.readings else "day or month"
    raise ValueError(f"{column.describe(row)} is ambiguous: {first} first? Pass {choices}")


def _split(cells: pl.Series) -> pl.DataFrame:
    if cells.str.contains(COMPACT).any():
        cells = cells.str.replace(COMPACT, "${1} ${2}:${3}:${4}")
    fields = cells.str.extract_groups(TIMESTAMP).struct.unnest().with_columns(cell=cells)
    return fields.select(
        pl.col("hour", "minute", "second").cast(pl.Int32).fill_null(0),
        date=pl.when(pl.col("hour").is_null()).then("cell").otherwise("date").fill_null(""),
        nanosecond=pl.col("fraction").str.head(9).str.pad_end(9, "0").cast(pl.Int32).fill_null(0),
        rest=pl.col("rest").fill_null(""),
    )


def _distinct(cells: pl.Series) -> tuple[list[str], np.ndarray]:
    """The distinct cells, and the position among them of each cell."""
    distinct = cells.unique(maintain_order=True)
    return distinct.to_list(), cells.cast(pl.Enum(distinct)).to_physical().to_numpy()


def _time_of_day(column: Column, fields: pl.DataFrame, half: np.ndarray) -> np.ndarray:
    hour, minute, second = (fields[name].to_numpy() for name in ("hour", "minute", "second"))
    twelve = half != ""
    seconds = 3600 * np.where(twelve, hour % 12 + 12 * (half == "p"), hour) + 60 * minute + second
    wrong = (twelve & (hour > 12)) | (minute > 59) | (second > 60) | (seconds > _DAY)
    column.refuse(wrong, "has no such time of day")
    return seconds.astype(np.int64)


def _days(column: Column, dates: pl.Series, date_order: str | None) -> dict[str, np.ndarray]:
    """Days since 1970 under each order that fits the whole column and is not like another."""
    texts, date_of = _distinct(dates)
    read = []
    for position, text in enumerate(texts):
        read.append(read_date(text))
        if not read[-1]:
            column.refuse(date_of == position, _UNREADABLE)
    orders = (date_order,) if date_order else ORDERS
    misfits = {order: np.array([order not in days for days in read]) for order in orders}
    days = {o: np.array([one[o] for one in read]) for o in orders if not misfits[o].any()}
    if not days:
        closest = min(orders, key=lambda order: misfits[order][date_of].sum())
        reason = "date_order" if date_order else "the other dates"
        column.refuse(misfits[closest][date_of], f"is not in the order of {reason}, {closest!r}")
    if "dmy" in days and all(re.search(r"\d\. ?\d+\.", text) for text in texts):
        days.pop("mdy", None)  # Nobody writes the month first with dots.
    # 14/03/24 could be in 2014, but only a reading that spans fewer days is a real rival.
    if len(days) > 1 and "ymd" in days:
        spans = {order: np.ptp(day) for order, day in days.items()}
        if spans.pop("ymd") >= min(spans.values()):
            del days["ymd"]
    unlike = {day.tobytes(): order for order, day in reversed(days.items())}
    return {order: day[date_of] for order, day in days.items() if order in unlike.values()}


def _to_utc(
    column: Column, local: np.ndarray, suffixes: list[Suffix], of: np.ndarray, timezone: str | None
) -> np.ndarray:
    zones = {suffix.zone for suffix in suffixes}
    offsets = [
        shared_name_offset(s.zone, zones) if s.offset is None else s.offset for s in suffixes
    ]
    unknown = np.array([offset is None for offset in offsets])[of]
    seconds = local - np.array([offset or 0 for offset in offsets])[of]
    if not unknown.any():
        return seconds
    if len(zones) == 1 and "/" in suffixes[0].zone:
        timezone = suffixes[0].zone
    if timezone is None and len(zones) == 1 and unknown.all():
        return seconds  # One zone throughout drops out of the differences.
    if len(zones) > 1:
        named = np.array([bool(suffix.zone) for suffix in suffixes])[of]
        column.refuse(unknown & named, "names an unknown or ambiguous time zone. Write its offset")
    if timezone is None:
        column.refuse(unknown, "has no time zone, though other rows have one. Pass timezone=")
    return np.where(unknown, _from_zone(column, local, unknown, str(timezone)), seconds)


def _from_zone(column: Column, local: np.ndarray, used: np.ndarray, timezone: str) -> np.ndarray:
    """Clock times of a region, where the order of the rows tells a repeated hour's two passes."""
    naive = pl.Series(1000 * local).cast(pl.Datetime("ms"))
    try:
        early, late = (
            naive.dt.replace_time_zone(timezone, ambiguous=side, non_existent="null").dt.epoch("s")
            for side in ("earliest", "latest")
        )
    except pl.exceptions.PolarsError:
        example = "try one such as 'Europe/Berlin'"
        raise ValueError(f"unknown timezone {brief(timezone)}; {example}") from None
    column.refuse(used & early.is_null().to_numpy(), f"is skipped by the clocks of {timezone}")
    seconds, second_pass = (side.fill_null(0).to_numpy(writable=True) for side in (early, late))
    twice = np.flatnonzero(used & (seconds != second_pass))
    direction = 1 if local[-1] >= local[0] or len(twice) == len(local) else -1
    twice = twice[::direction]
    for rows in np.split(twice, np.flatnonzero(abs(np.diff(local[twice])) > _DAY) + 1):
        back = np.flatnonzero(np.diff(local[rows]) < 0)
        if len(rows) and len(back) != 1:
            raise ValueError(
                f"{column.describe(rows[0])} came twice in {timezone}, and the order of the rows "
                "does not tell which is meant. Write its offset"
            )
        later = rows[back[0] + 1 :] if len(rows) else rows
        seconds[later] = second_pass[later]
    return seconds
