"""Calls by interval: their days and times, and a forecast from past ones."""

import contextlib
import dataclasses
import datetime
import logging
import os
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxq.core.fields import Real, concrete
from jaxq.core.text import WEEKDAYS, brief, span, weekday
from jaxq.studies.scheduling import DAY, clock, seconds_in

WEEK = 7 * DAY
CLOSED = 3600
"""After so many seconds with no calls the centre is taken to have closed, and to open empty."""
NEARBY = 3600
"""Slots that start within so many seconds pool their variances, since one slot's is noisy."""
FEWEST_DEGREES = 8
"""Where those have fewer degrees of freedom, the error is that of all slots together."""


@dataclasses.dataclass(frozen=True)
class Calls:
    """The calls of each interval, with what is known of its time.

    Attributes:
        length: The seconds that an interval lasts.
        calendar: Gives `starts`, `weekdays` and `dated`. Only `in_order` calls it, since a file's
            labels need not be times until then.
        timed: Whether the labels are known to be times.
        starts: The seconds since a midnight: that of a Monday, if the `weekdays` are known.
        dated: Whether the dates are known too.
    """

    counts: np.ndarray
    labels: list[str] | None
    length: float
    handling_time: np.ndarray | None
    calendar: Callable[[], tuple[np.ndarray, bool, bool]]
    timed: bool
    starts: Any = None
    weekdays: bool = False
    dated: bool = False
    forecast_cv: np.ndarray | None = None

    @classmethod
    def of(cls, calls: Any, interval: Any, handling_time: Any, starts: Any) -> "Calls":
        """From the arguments of `roster`, whose `calls` are an array or a file's `Intervals`."""
        if isinstance(calls, str | os.PathLike):
            raise ValueError(f"roster: calls must be counts. Read {calls} with read_intervals")
        from_file = hasattr(calls, "calendar")
        counts = concrete("roster", "calls", calls.counts if from_file else calls, Real())
        if counts.ndim not in (1, 2) or not counts.size:
            raise ValueError(
                f"roster: calls must be [intervals] or [days, intervals]; got shape {counts.shape}"
            )
        if interval is not None:
            concrete("roster", "interval", interval, Real(strict=True))
        if not from_file:
            labels, step, calendar = _dated(starts, counts.shape, interval)
        elif starts is None:
            labels, step, calendar = calls.labels, calls.length, calls.calendar
        else:
            raise ValueError("roster: a file's labels give the times, so leave out starts=")
        if not (length := interval or step):
            raise ValueError("roster: pass interval=, the seconds that an interval lasts")
        if step and step != length and from_file:
            raise ValueError(
                f"roster: interval= is {span(length)}, but the file's rows are {span(step)} long. "
                "Leave it out, or sum the rows by passing aggregate= to read_intervals"
            )
        handling = _handling(handling_time, getattr(calls, "handling_time", None), counts.shape)
        timed = bool(step) and not "".join(labels or ()).isdigit()
        return cls(counts.ravel(), labels, length, handling, calendar, timed)

    @property
    def period(self) -> int:
        """The seconds after which the pattern of calls comes again."""
        return WEEK if self.weekdays else DAY

    def in_order(self, only: str | Sequence[str]) -> "Calls":
        """The intervals with their `starts`, in order, and on `only` these weekdays if any."""
        starts, weekdays, dated = self.calendar()
        order, labels = starts.argsort(kind="stable"), self.labels or []
        if (again := np.flatnonzero(np.diff(starts[order]) == 0)).size:
            label = labels[order[again[0]]]
            raise ValueError(f"{label} comes twice. Pass aggregate= to sum such rows, or where=")
        if only:
            names = ", ".join(map(str, np.atleast_1d(only)))
            if None in (wanted := [weekday(word) for word in names.split(",")]):
                raise ValueError(f"weekday= takes names such as Mon; got {names}")
            order = order[np.isin(starts[order] // DAY % 7, np.array(wanted))]
            if not weekdays or not order.size:
                raise ValueError(f"no interval is known to be on {names}")
        return dataclasses.replace(
            self,
            counts=self.counts[order],
            labels=[labels[place] for place in order],
            handling_time=None if self.handling_time is None else self.handling_time[order],
            starts=starts[order],
            weekdays=weekdays,
            dated=dated,
        )

    def forecast(self) -> "Calls":
        """The mean of each weekday and time of day, and its error. Closed days are left out."""
        day = self.starts // DAY
        if not (kept := np.isin(day, day[self.counts > 0])).any():
            raise ValueError("the history has no calls")
        counts, handling = self.counts[kept], self.handling_time
        starts, slots = np.unique(self.starts[kept] % self.period, return_inverse=True)
        mean, cv = forecast_from(counts, starts[slots])
        if handling is not None:
            calls = np.bincount(slots, counts)
            handling = np.bincount(slots, counts * handling[kept]) / np.where(calls, calls, 1)
        names = [f"{name[:3].title()} " * self.weekdays for name in WEEKDAYS]
        logging.getLogger("jaxq.io").info(
            "The forecast is the mean by %s of the %d days that have calls.",
            "weekday and time of day" if self.weekdays else "time of day (no weekday is known)",
            len(np.unique(day[kept])),
        )
        return dataclasses.replace(
            self,
            counts=mean,
            labels=[names[int(start // DAY)] + clock(start) for start in starts],
            handling_time=handling,
            starts=starts,
            dated=False,
            forecast_cv=cv,
        )

    def openings(self) -> np.ndarray:
        """The intervals that start with no backlog: after a gap in the times, or in the calls."""
        if self.starts is None:
            return np.zeros(0, int)
        busy = np.flatnonzero(self.counts)
        reopens = busy[1:][np.diff(self.starts[busy]) >= self.length + CLOSED]
        return np.union1d(np.flatnonzero(np.diff(self.starts) > 1.5 * self.length) + 1, reopens)


def _dated(starts: Any, shape: tuple[int, ...], interval: Any) -> tuple[Any, Any, Any]:
    """The labels of an array of calls, the step between their times, and their `calendar`."""

    def unknown() -> None:
        raise ValueError("roster: this needs the intervals' times. Pass starts=, such as '08:00'")

    if starts is None and len(shape) == 2:
        unknown()
    if starts is None or (isinstance(starts, str | datetime.time) and interval is None):
        return None, None, unknown
    if isinstance(starts, str | datetime.time):
        if len(shape) == 2 and shape[1] * interval > DAY:
            raise ValueError(f"roster: {shape[1]} intervals of {span(interval)} exceed a day")
        days, slots = np.divmod(np.arange(np.prod(shape)), shape[-1])
        seconds = seconds_in("starts", starts, span=False) + DAY * days + interval * slots
        several = bool(seconds[-1] >= DAY)
        labels = [f"day {int(start // DAY) + 1} " * several + clock(start) for start in seconds]
        return labels, interval, lambda: (seconds, False, False)
    moments = _wall_clock(starts)
    if moments.shape != shape or np.isnat(moments).any():
        raise ValueError(
            f"roster: starts must be a time of day, or dates and times of shape {shape}; got "
            f"{brief(starts)}"
        )
    seconds = (moments.ravel() - np.datetime64("1969-12-29")).astype(np.int64)  # A Monday.
    if not (steps := np.diff(np.sort(seconds))).all():
        raise ValueError("roster: starts must all differ. Sum the calls that share one")
    labels = [f"{str(at)[:10]} {clock(s)}" for at, s in zip(moments.flat, seconds, strict=True)]
    return labels, float(steps.min()) if steps.size else None, lambda: (seconds, True, True)


def _wall_clock(starts: Any) -> np.ndarray:
    """Dates and times as `datetime64`, or NaT. A zone is dropped: shifts follow local time."""
    with contextlib.suppress(ValueError):
        if (given := np.asarray(starts)).dtype.kind in "OU":
            moments = (datetime.datetime.fromisoformat(str(start)) for start in given.flat)
            local = [moment.replace(tzinfo=None) for moment in moments]
            given = np.array(local, "datetime64[s]").reshape(given.shape)
        if given.dtype.kind == "M":
            return given.astype("datetime64[s]")
    return np.array("NaT", "datetime64[s]")


def _handling(given: Any, read: np.ndarray | None, shape: tuple[int, ...]) -> np.ndarray | None:
    """Each interval's handling time, or `None` if one is given for all."""
    if given is None and read is None:
        raise ValueError("roster: pass handling_time=, the mean seconds that a call takes an agent")
    if given is None or not (given := concrete("roster", "handling_time", given, Real())).ndim:
        return read if given is None else None
    if given.shape not in (shape, shape[-1:]):
        raise ValueError(
            f"roster: handling_time must be one number or have shape {shape}; got {given.shape}"
        )
    return np.broadcast_to(given, shape).ravel()


def forecast_from(counts: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean count, and its `forecast_cv`, at each distinct time of the week or day, in order.

    This is the method of moments (Jongbloed and Koole 2001). Counts that are Poisson at a random
    rate have the variance mean + (cv * mean) ** 2. A forecast that is the mean of n of them adds
    its own error: their variance over n.
    """
    starts, slots, days = np.unique(times, return_inverse=True, return_counts=True)
    if days.max() < 2:
        raise ValueError(
            "no weekday and time of day comes twice, so the history cannot show the error of a "
            "forecast. Give at least two weeks, or pass the forecast itself and forecast_cv="
        )
    mean = np.bincount(slots, counts) / days
    variance = np.bincount(slots, (counts - mean[slots]) ** 2) / np.maximum(days - 1, 1)
    excess = variance * (1 + 1 / days) - mean
    terms = (days - 1) * np.stack([excess, mean**2, mean > 0])
    totals = np.pad(terms.cumsum(axis=1), ((0, 0), (1, 0)))
    near = totals[:, np.searchsorted(starts, starts + NEARBY, "right")]
    near -= totals[:, np.searchsorted(starts, starts - NEARBY)]
    excess, square, _ = np.where(near[2] < FEWEST_DEGREES, totals[:, -1:], near)
    return mean, np.sqrt(np.maximum(excess, 0) / np.where(square > 0, square, np.inf))
