"""Columns of numbers, with either decimal mark, and of durations such as 1:02:03."""

import re

import numpy as np
import polars as pl

from jaxq.io.tables.cells import ELAPSED, number_pattern
from jaxq.io.tables.table import Column, Table

SECONDS_IN = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1, "min": 60, "h": 3600, "d": 86400}

_NAMES = {".": "point", ",": "comma"}


def plain_numbers(column: Column, table: Table, *, whole: bool = False) -> pl.Series:
    """The cells as text with a decimal point and nothing between the thousands."""
    decimal = table.decimal or _decimal_mark(column, table, whole)
    fits = column.cells.str.contains(number_pattern(decimal))
    if not fits.all():
        other = "," if decimal == "." else "."
        mixed = re.match(number_pattern(other), column.cells[int(np.argmin(fits.to_numpy()))])
        column.refuse(~fits, "is not a number" + f" with a decimal {_NAMES[decimal]}" * bool(mixed))
    gaps = "[ '\u2019,]" if decimal == "." else "[ '\u2019.]"
    return column.cells.str.replace_all(gaps, "").str.replace(",", ".", literal=True)


def to_floats(column: Column, plain: pl.Series) -> np.ndarray:
    """The values of `plain_numbers`, each the nearest float64."""
    values = plain.cast(pl.Float64, strict=False).to_numpy(writable=True)
    column.refuse(~np.isfinite(values), "is too large")
    return values


def _decimal_mark(column: Column, table: Table, whole: bool) -> str:
    cells = column.cells
    point, comma = (cells.str.contains(number_pattern(mark)) for mark in ".,")
    if (point != comma).any():
        return "." if (point & ~comma).sum() >= (comma & ~point).sum() else ","
    # What is left is 1,234 or 1.234, where the mark may as well stand between thousands.
    marked = {mark: point & cells.str.contains(mark, literal=True) for mark in ".,"}
    shown = _marks_in_sample(table)
    semicolons = table.layout.separator == ";"
    if marked[","].any():
        everywhere = (marked[","] == point).all()
        if not whole and everywhere and (shown == {","} or (semicolons and not shown)):
            return ","
        doubt = marked[","]
    else:
        bare = (marked["."] != point).any()
        if not (bare and (whole or shown == {","} or (semicolons and not shown))):
            return "."
        doubt = marked["."]
    column.refuse(
        doubt,
        "is ambiguous: the mark may be decimal, or stand between thousands. "
        "Pass decimal=',' or decimal='.'",
    )
    return "."


def _marks_in_sample(table: Table) -> set[str]:
    """The decimal marks that the first rows show beyond doubt, in any column."""
    patterns = {mark: re.compile(number_pattern(mark)) for mark in ".,"}
    cells = {cell for _, row in table.layout.sample for cell in row}
    fitting = ([mark for mark in patterns if patterns[mark].match(cell)] for cell in cells)
    return {marks[0] for marks in fitting if len(marks) == 1}


def in_seconds(values: np.ndarray, unit: str) -> np.ndarray:
    """Dividing by 1000 rounds once, where multiplying by 0.001 would round twice."""
    factor = SECONDS_IN[unit]
    with np.errstate(over="ignore"):
        return values * factor if factor >= 1 else values / round(1 / factor)


def from_smallest(plain: pl.Series, values: np.ndarray) -> np.ndarray:
    """Each number less the smallest. A float64 near 1.7e9 has lost the nanoseconds of its text."""
    if abs(values.min()) >= 0.01 and np.abs(values).max() < 1e19:  # Else 18 decimals do not fit.
        exact = plain.cast(pl.Decimal(38, 18), strict=False)
        if not exact.has_nulls():
            gaps = exact.to_frame().select(pl.first() - pl.first().min()).to_series()
            return gaps.cast(pl.String).cast(pl.Float64).to_numpy(writable=True)
    with np.errstate(over="ignore"):
        return values - values.min()


def elapsed_seconds(column: Column, unit: str | None) -> np.ndarray:
    """Durations as h:mm:ss. With two fields, `unit` is that of the first."""
    fields = column.cells.str.extract_groups(ELAPSED).struct.unnest()
    column.refuse(fields["first"].is_null(), "is not a duration such as 1:02:03")
    short = fields["third"].is_null().to_numpy()
    if unit not in ("h", "min") and short.all() and fields["fraction"].is_null().all():
        column.refuse(
            short, "is ambiguous. Pass unit='min' if it is m:ss, or unit='h' if it is h:mm"
        )
    days, first, second, third = (
        fields[name].cast(pl.Int64).fill_null(0).to_numpy()
        for name in ("days", "first", "second", "third")
    )
    in_minutes = short & (unit != "h")
    whole = np.where(in_minutes, 60 * first + second, 3600 * first + 60 * second + third)
    text = pl.Series(86400 * days + whole).cast(pl.String) + "." + fields["fraction"].fill_null("0")
    column.refuse(short & ~in_minutes & fields["fraction"].is_not_null().to_numpy(), "is not h:mm")
    return text.cast(pl.Float64).to_numpy(writable=True)
