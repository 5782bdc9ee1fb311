"""The steps of `staff` that need the day and time of each interval: history, backlog and shifts."""

import dataclasses
import logging
import warnings
from typing import Any

import numpy as np

import jaxq
from jaxq.io.shifts import DAY, Shift, clock, lay_out
from jaxq.io.tables.days import WEEKDAYS, Calendar, read_calendar, weekday
from jaxq.io.traces import Intervals
from jaxq.studies.staffing.history import forecast_from

WEEK = 7 * DAY
CLOSED = 3600
"""After so many seconds with no calls the centre is taken to have closed, and to open empty."""


def in_order(
    table: Intervals, date_order: str | None, only: list[str]
) -> tuple[Intervals, Calendar]:
    """The intervals in order of time, on `only` those weekdays if any are given."""
    if table.labels is None:
        raise ValueError("the intervals need times of day for this. Pass time_column=")
    calendar = read_calendar(table.labels, date_order)
    order = calendar.starts.argsort(kind="stable")
    if (again := np.flatnonzero(np.diff(calendar.starts[order]) == 0)).size:
        label = table.labels[order[again[0]]]
        raise ValueError(f"{label} comes twice. Pass aggregate= to sum such rows, or where=")
    if only:
        if None in (wanted := [weekday(word) for text in only for word in text.split(",")]):
            raise ValueError(f"--weekday takes names such as Mon; got {', '.join(only)}")
        order = order[np.isin(calendar.starts[order] // DAY % 7, np.array(wanted))]
        if not calendar.weekdays or not order.size:
            raise ValueError(f"no interval is known to be on {', '.join(only)}")
    handling = None if table.handling_time is None else table.handling_time[order]
    labels = [table.labels[place] for place in order]
    chosen = Intervals(table.counts[order], labels, table.length, handling)
    return chosen, calendar._replace(starts=calendar.starts[order])


def forecast(table: Intervals, calendar: Calendar) -> tuple[Intervals, Calendar, np.ndarray]:
    """The mean of each weekday and time of day, and its `forecast_cv`. Closed days are left out."""
    day = calendar.starts // DAY
    if not (kept := np.isin(day, day[table.counts > 0])).any():
        raise ValueError("the history has no calls")
    period, counts = WEEK if calendar.weekdays else DAY, table.counts[kept]
    starts, slots = np.unique(calendar.starts[kept] % period, return_inverse=True)
    mean, cv = forecast_from(counts, starts[slots])
    handling = table.handling_time
    if handling is not None:
        calls = np.bincount(slots, counts)
        handling = np.bincount(slots, counts * handling[kept]) / np.where(calls, calls, 1)
    names = [f"{name[:3].title()} " * calendar.weekdays for name in WEEKDAYS]
    labels = [names[int(start // DAY)] + clock(start) for start in starts]
    logging.getLogger("jaxq.io").info(
        "The forecast is the mean by %s of the %d days that have calls.",
        "weekday and time of day" if calendar.weekdays else "time of day (no weekday is known)",
        len(np.unique(day[kept])),
    )
    found = Intervals(mean, labels, table.length, handling)
    return found, Calendar(starts, calendar.weekdays, False), cv


def staff_each_opening(arguments: dict[str, Any], starts: np.ndarray | None) -> dict[str, Any]:
    """`staff`'s results. With `starts`, a backlog ends at a gap in them or when calls stop."""
    counts, length = arguments["counts"], arguments["interval"]
    edges = np.zeros(0, int)
    if starts is not None and arguments.get("carry_over"):
        busy = np.flatnonzero(counts)
        reopens = busy[1:][np.diff(starts[busy]) >= length + CLOSED]
        edges = np.union1d(np.flatnonzero(np.diff(starts) > 1.5 * length) + 1, reopens)
    found = [
        vars(jaxq.staff(**{n: v[part] if np.ndim(v) else v for n, v in arguments.items()}))
        for part in np.split(np.arange(len(counts)), edges)
    ]
    return {name: np.concatenate([part[name] for part in found]) for name in found[0]}


@dataclasses.dataclass
class Cover:
    """A schedule, and for each interval the shifts that begin their work in it."""

    schedule: jaxq.Schedule
    starting: list[list[tuple[int, Shift]]]


def cover(
    shifts: list[Shift],
    need: np.ndarray,
    table: Intervals,
    calendar: Calendar,
    length: float,
    **limit: float,
) -> Cover:
    """The cheapest shifts. A day or week that has no dates repeats."""
    period, starts = WEEK if calendar.weekdays else DAY, calendar.starts
    if (np.diff(starts) < length).any():
        raise ValueError("the intervals overlap, so no shifts can be laid on them. Check interval=")
    repeats = not calendar.dated and starts[-1] - starts[0] < period
    works, kinds, firsts = lay_out(shifts, starts, length, period if repeats else None)
    costs = np.array([shift.cost for shift in shifts])[kinds]
    found = jaxq.schedule(need, works, costs, labels=table.labels, **limit)
    if not found.optimal:
        warnings.warn(
            f"time ran out, and a roster up to {100 * found.gap:.2g}% cheaper may exist. "
            "Raise --time-limit to search on",
            stacklevel=1,
        )
    starting: list[list[tuple[int, Shift]]] = [[] for _ in need]
    for row in np.flatnonzero(found.counts):
        starting[firsts[row]].append((int(found.counts[row]), shifts[kinds[row]]))
    return Cover(found, starting)
