"""The arrivals in each interval: from a column of counts, a log of calls, or a column a day."""

import dataclasses
import math
import warnings

import numpy as np

from jaxq.core.files import FileName
from jaxq.core.text import span
from jaxq.io.measured import counts_in, durations_in, refuse_lost_dates, tell
from jaxq.io.tables import columns, intervals
from jaxq.io.tables.cells import Kind
from jaxq.io.tables.columns import ColumnName, choose_column
from jaxq.io.tables.table import Column, Table
from jaxq.io.tables.timestamps import Times, read_moments, read_times


@dataclasses.dataclass(frozen=True)
class Intervals:
    """The arrivals in each of a row of intervals.

    Attributes:
        counts: The arrivals in each.
        labels: The label of each, or `None` if the file has none.
        length: The seconds that one lasts: from its start to its end if the file gives both, else
            the usual step between the times. `None` if there are no times, or they are uneven.
        handling_time: The mean in each, in seconds, if a `handling_column` was named.
        path: The file that they were read from.
        date_order: The order of day and month in the labels, if it was given.
    """

    counts: np.ndarray
    labels: list[str] | None
    length: float | None
    handling_time: np.ndarray | None = None
    path: FileName = dataclasses.field(default="", repr=False)
    date_order: str | None = dataclasses.field(default=None, repr=False)

    def calendar(self) -> intervals.Calendar:
        """The day and the time of day at which each interval starts, from the labels."""
        if self.labels is None:
            raise ValueError("the intervals need times of day for this. Pass time_column=")
        return intervals.read_calendar(self.labels, self.date_order)


COUNT_THE_ROWS = (
    "it is a log of one row a call. Pass aggregate=1800, or another length, to count the calls "
    "into intervals; or column= if one holds counts"
)


@dataclasses.dataclass
class Reading:
    """The steps of `read_intervals`, which note in `taken` what they did."""

    table: Table
    label: int | None
    unit: str | None
    date_order: str | None
    timezone: str | None
    taken: list[str] = dataclasses.field(default_factory=list)
    cells: Column = dataclasses.field(init=False)
    log: Times | None = None
    """The time of each call, if the file is a log of them."""
    repeats: int = 0
    times: Times | None = None
    """The time of each count, if it is not that of a row."""

    def _times(self) -> Times:
        if self.times:
            return self.times
        if self.label is None:
            raise ValueError("no column seems to hold times to count by. Pass time_column=")
        return read_times(self.table, self.label, self.unit, self.date_order, self.timezone)

    def calls(self, length: float | None) -> Intervals:
        """A count of 1 for each row."""
        if length is None:
            raise ValueError(COUNT_THE_ROWS)
        self.log = times = self._times()
        refuse_lost_dates(self.table, self.label or 0, times)
        if times.remedy and np.diff(times.seconds).min(initial=0) < -intervals.DAY / 2:
            raise ValueError("the times of day go back. Add the dates if they pass midnight")
        steps = np.diff(np.unique(times.seconds))
        step = steps.min() if steps.size else intervals.DAY * (times.start % intervals.DAY == 0)
        if step > length and len(steps) + 1 <= len(times.seconds) / 2 and not (steps % step).any():
            raise ValueError(
                f"the times in {times.cells.titles[0]} are rounded to {span(step)}, so calls "
                f"cannot be counted in less. Pass aggregate={step:g}, or time_column="
            )
        self.cells = times.cells
        self.taken.append(f"one call a row, at the time in {times.cells.titles[0]} {times.form}")
        return Intervals(np.ones(len(times.seconds), np.int64), None, None)

    def rows(self, column: ColumnName, whole: bool) -> Intervals:
        """The count and the label in each row."""
        table, label = self.table, self.label
        (self.cells,) = table.columns([choose_column(table, column, columns.COUNTS)])
        counts = counts_in(table, self.cells, whole=whole)
        self.taken.append(f"counts from {self.cells.titles[0]}")
        if label is None:
            return Intervals(counts, None, None)
        labels, length = intervals.read_labels(table, label, self.unit), None
        if table.layout.kinds[label] is not Kind.NUMBER and intervals.is_time(table, label):
            length = intervals.interval_length(table, label, labels, self.date_order)
        elif self.unit or intervals.is_time(table, label):
            length = intervals.usual_step(self._times().seconds)
        if length and (len(labels.cells[0]) > 9 or labels.cells[0] in labels.cells[1:2]):
            self.repeats = len(counts) - labels.cells.n_unique()
        self.taken.append(
            f"labels from {labels.titles[0]}" + (f", {span(length)} each" if length else "")
        )
        return Intervals(counts, labels.cells.to_list(), length)

    def with_handling(self, found: Intervals, index: int, unit: str | None) -> Intervals:
        """Add each row's handling time: NaN where a call has none, and 0 where there is no call."""
        (cells,) = self.table.columns([index])
        blank = cells.blank() & ((found.counts == 0) | bool(self.log))
        blank &= ~blank.all()
        seconds = np.where(found.counts == 0, 0.0, np.nan)
        try:
            seconds[~blank], form = durations_in(self.table, index, cells.take(~blank), unit)
        except ValueError as error:
            raise ValueError(str(error).replace(" unit=", " handling_unit=")) from None
        empty = f" ({blank.sum():,} empty cells left out)" * bool(blank.any())
        self.taken.append(f"handling times from {cells.titles[0]} {form}{empty}")
        return dataclasses.replace(found, handling_time=seconds)

    def summed(self, found: Intervals, length: float) -> Intervals:
        """Sum the counts into intervals of `length`, and weight the handling times by them."""
        if not self.log and not (
            found.length
            and abs(math.remainder(length, found.length)) < 1e-6 < length / found.length
        ):
            known = f"rows of {span(found.length)}" if found.length else "rows of unknown length"
            raise ValueError(f"{known} cannot be summed into intervals of {span(length)}")
        of, labels = intervals.group(self.log or self._times(), length, every=bool(self.log))
        counts, handling = np.bincount(of, found.counts), found.handling_time
        if handling is not None:
            weights = found.counts * ~np.isnan(handling)
            work, timed = (
                np.bincount(of, weights * np.nan_to_num(handling)),
                np.bincount(of, weights),
            )
            # An interval whose calls were all abandoned gets the mean of the whole file.
            mean = work.sum() / (timed.sum() or 1)
            handling = np.divide(work, timed, out=np.full(len(work), mean), where=work > 0)
        if found.length and (short := np.bincount(of) < round(length / found.length)).any():
            warnings.warn(
                f"{short.sum():,} of the intervals, first {labels[short.argmax()]}, are only "
                "partly covered by the file's rows, so their load is understated",
                stacklevel=3,
            )
        self.taken.append(f"summed into {len(labels):,} intervals of {span(length)}")
        return Intervals(counts.astype(found.counts.dtype), labels, float(length), handling)


def counts_by_day(
    path: FileName, table: Table, whole: bool, aggregate: float | None
) -> Intervals | None:
    """One day after another, if the table has a row for each slot and a column for each day."""
    if (sheet := intervals.day_columns(table)) is None:
        return None
    index, slots, named = sheet
    (clock,) = read_moments(slots, None, None).readings.values()
    slots.refuse(np.r_[False, np.diff(clock) <= 0], "is not later than the row above it")
    filled = [(day, cells, ~cells.blank()) for day, cells in named]
    if blank := sum((~rows).sum() for *_, rows in filled):
        warnings.warn(f"{path}: {blank:,} empty cells were left out, as closed", stacklevel=3)
    if not (filled := [entry for entry in filled if entry[2].any()]):
        raise ValueError("every day's column is empty")
    counts = [counts_in(table, cells.take(rows), whole=whole) for _, cells, rows in filled]
    labels = [f"{day} {slot}" for day, _, rows in filled for slot in slots.take(rows).cells]
    length = intervals.interval_length(table, index, slots, None)
    found = Intervals(np.concatenate(counts), labels, length)
    seconds = np.concatenate([n * intervals.DAY + clock[e[2]] for n, e in enumerate(filled)])
    times = Times(slots, seconds - seconds[0], seconds[0], False, "as times of day")
    reading = Reading(table, index, None, None, None, times=times)
    reading.taken.append(f"counts from a column for each of {len(filled):,} days")
    if aggregate:
        if intervals.DAY % aggregate:
            raise ValueError(f"a day is not a whole number of intervals of {span(aggregate)}")
        found = reading.summed(found, aggregate)
        parts = [(label.split()[-2:-1] or ["1"], label.split()[-1]) for label in found.labels or ()]
        labels = [f"{filled[int(day[0]) - 1][0]} {time}" for day, time in parts]
    tell(path, table, slots, "; ".join(reading.taken))
    return dataclasses.replace(found, labels=labels)
