"""Shifts files: kinds of shift with their start windows, lengths, breaks and costs, as TOML."""

import dataclasses
import datetime
import itertools
import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxq.core.checks import within_limit
from jaxq.core.files import FileName
from jaxq.core.text import brief, unknown
from jaxq.io.model_files import documents
from jaxq.io.source import file_name, naming, read_bytes, refuse_foreign

FORMAT = 1
MAX_BYTES = 1_000_000
MAX_SHIFTS = 5_000
"""The combinations of a start and breaks that one file may allow."""
MAX_CELLS = 20_000_000
"""The intervals that all the shifts of all the days work in."""

DAY = 86400
_CLOCK = re.compile(r"(\d\d?):([0-5]\d)(?::00)?")
_SPAN = re.compile(r"(?:(\d{1,2}(?:\.\d+)?) ?h)? ?(?:(\d{1,4}) ?m(?:in)?)?")


@dataclasses.dataclass(frozen=True)
class Shift:
    """One way to work a day. Times are in seconds since the midnight before its start."""

    name: str
    start: int
    end: int
    breaks: tuple[tuple[int, int], ...]
    cost: float

    def worked_by(self, times: np.ndarray) -> np.ndarray:
        """The seconds that it has worked up to each time."""
        rested = sum(np.clip(times, *pause) - pause[0] for pause in self.breaks)
        return np.clip(times, self.start, self.end) - self.start - rested

    def __str__(self) -> str:
        breaks = " ".join(f"{clock(start)}-{clock(end)}" for start, end in self.breaks)
        hours = f"{self.name} {clock(self.start)}-{clock(self.end)}"
        return f"{hours} (off {breaks})" if breaks else hours


def clock(seconds: float) -> str:
    """A time of day, as 09:30."""
    minutes, rest = divmod(round(seconds) % DAY, 60)
    return f"{minutes // 60:02}:{minutes % 60:02}" + f":{rest:02}" * bool(rest)


def read_shifts(path: FileName) -> list[Shift]:
    """Every shift that a file allows: each kind at each of its starts, with each set of breaks."""
    with naming(name := file_name(path)):
        document = documents.parse(refuse_foreign(read_bytes(name, MAX_BYTES)), Path(name).suffix)
        version = document.get("format", FORMAT)
        if type(version) is not int or version != FORMAT:
            raise ValueError(f"this jaxq reads shifts of format {FORMAT}; got {brief(version)}")
        _check_keys(document, ("shift",), ("format", "step"))
        if not isinstance(kinds := document["shift"], list) or not kinds:
            raise ValueError("each kind of shift must start with the line [[shift]]")
        step = _length("step", document.get("step", "30min"))
        shifts: list[Shift] = []
        for place, kind in enumerate(kinds, 1):
            with naming(f"shift {place}"):
                shifts += _expand(kind, step, f"shift {place}", MAX_SHIFTS - len(shifts))
        if len({"cost" in kind for kind in kinds}) > 1:
            raise ValueError("give every shift a cost, or none: the default is in hours")
        return shifts


def _expand(kind: Any, step: int, default_name: str, room: int) -> Iterator[Shift]:
    _check_keys(kind, ("start", "length"), ("name", "breaks", "cost"))
    length = _length("length", kind["length"])
    cost, name = kind.get("cost", length / 3600), kind.get("name", default_name)
    if type(cost) not in (int, float) or not 0 <= cost < 1e15:
        raise ValueError(f"cost must be a number from 0 to 1e15; got {brief(cost)}")
    if not isinstance(name, str) or not name.isprintable() or len(name) > 60:
        raise ValueError(f"name must be a short text; got {brief(name)}")
    if not isinstance(pauses := kind.get("breaks", []), list):
        raise ValueError('breaks must be a list, as in [{ after = "4h", length = "30min" }]')
    starts = _window("start", kind["start"], step)
    choices = [_break_times(pause, step, length) for pause in pauses]
    if len(starts) * math.prod(map(len, choices)) > room:
        raise ValueError(
            f"the file allows over {MAX_SHIFTS:,} combinations of a start and breaks. Narrow the "
            "windows, or lengthen step"
        )
    plans = [sorted(plan) for plan in itertools.product(*choices)]
    plans = [plan for plan in plans if all(a[1] <= b[0] for a, b in itertools.pairwise(plan))]
    if not plans:
        raise ValueError("its breaks overlap, wherever they start")
    for start, plan in itertools.product(starts, plans):
        breaks = tuple((start + begin, start + end) for begin, end in plan)
        yield Shift(name, start, start + length, breaks, float(cost))


def _break_times(pause: Any, step: int, shift_length: int) -> list[tuple[int, int]]:
    """The start and end that a break may have, since the start of its shift."""
    with naming("breaks"):
        _check_keys(pause, ("after", "length"), ())
        length, starts = _length("length", pause["length"]), _window("after", pause["after"], step)
        if starts[-1] + length > shift_length:
            raise ValueError("a break must end within its shift. after counts from its start")
        return [(start, start + length) for start in starts]


def _window(key: str, value: Any, step: int) -> list[int]:
    """One time, or those from the first of a pair to the last. A start may pass midnight."""
    ends = value if isinstance(value, list) else [value]
    if len(ends) not in (1, 2):
        raise ValueError(f"{key} must be one time, or [earliest, latest]; got {brief(value)}")
    first, last = (_seconds(key, end, span=key != "start") for end in (ends[0], ends[-1]))
    last += DAY * (key == "start" and last < first)
    if last < first:
        raise ValueError(f"{key} must give the earliest time first; got {brief(value)}")
    return list(dict.fromkeys(time % DAY for time in [*range(first, last, step), last]))


def _length(key: str, value: Any) -> int:
    if not (seconds := _seconds(key, value, span=True)):
        raise ValueError(f"{key} must be at least a minute; got {brief(value)}")
    return seconds


def _seconds(key: str, value: Any, *, span: bool) -> int:
    text = str(value).strip().lower() if isinstance(value, str | datetime.time) else ""
    match = _CLOCK.fullmatch(text) or (_SPAN.fullmatch(text) if span and text else None)
    if match and (minutes := round(60 * float(match[1] or 0)) + int(match[2] or 0)) <= 1440:
        return 60 * minutes
    wanted = 'up to 24 hours, such as "8h" or "30min"' if span else 'of day, such as "07:30"'
    raise ValueError(f"{key} must be a time {wanted}; got {brief(value)}")


def _check_keys(table: Any, needed: Sequence[str], optional: Sequence[str]) -> None:
    if not isinstance(table, dict):
        raise ValueError(f"expected a table with {' and '.join(needed)}; got {brief(table)}")
    for key in table:
        if key not in (valid := (*needed, *optional)):
            raise ValueError(unknown("key", key, valid))
    for key in needed:
        if key not in table:
            raise ValueError(f"the key {key} is missing")


def lay_out(
    shifts: Sequence[Shift], starts: np.ndarray, length: float, period: float | None
) -> tuple[Any, np.ndarray, np.ndarray]:
    """Offer every shift on every day of some intervals, whose `starts` are in order.

    With a `period` the intervals repeat, so a shift that passes their end works at their start.

    Returns:
        The sparse array of `schedule`, and for each of its rows, the position in `shifts` and the
        first interval in which it works.
    """
    from scipy import sparse

    days = np.unique(np.r_[starts // DAY - 1, starts // DAY, (starts + length - 1) // DAY])
    cells = len(days) * sum(int((shift.end - shift.start) / length) + 1 for shift in shifts)
    instead = "Schedule fewer days, narrow the windows, or use longer intervals."
    within_limit("the number of intervals that all shifts work in", cells, MAX_CELLS, instead)
    blocks, kinds, firsts = [], [], []
    for midnight in np.unique(days * DAY % period if period else days * DAY):
        since = (starts % period if period else starts) - midnight
        since = np.r_[since, since + period, since - period] if period else since
        near = np.flatnonzero((since > -length) & (since < 2 * DAY))
        if not near.size:
            continue
        near = near[since[near].argsort()]
        edges = np.stack([since[near], since[near] + length])
        shares = np.concatenate([np.diff(one.worked_by(edges), axis=0) for one in shifts]) / length
        used = np.flatnonzero(shares.any(axis=1))
        rows, columns = np.nonzero(shares[used])
        places = rows, near[columns] % len(starts)
        blocks.append(
            sparse.coo_array((shares[used][rows, columns], places), (len(used), len(starts)))
        )
        kinds.append(used)
        firsts.append(near[(shares[used] > 0).argmax(axis=1)] % len(starts))
    return sparse.vstack(blocks, format="csr"), np.concatenate(kinds), np.concatenate(firsts)
