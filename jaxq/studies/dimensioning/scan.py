"""The search along a static count, such as a capacity, on which a metric need not be monotone.

A survey of a few values in each doubling finds an edge, or that there is none. The values short of
the edge are then tried one by one, because on a link one more unit can raise the blocking.
"""

import dataclasses
import itertools
from collections.abc import Iterable

import numpy as np

from jaxq.core.padding import ceiling
from jaxq.core.status import Status
from jaxq.numerics.tolerances import epsilon
from jaxq.studies.dimensioning.trials import Probe, Trials
from jaxq.studies.dimensioning.walk import Edge
from jaxq.studies.search import bisect

MAX_COUNT = 1 << 24
SAMPLES = 8
"""The values surveyed in each doubling."""
ALWAYS_TRIED = 128
"""Up to this many values short of the edge are all tried, if they share compiled programs."""
TRIED_IF_NOT_MONOTONE = 8192
"""The same limit, once the trials show that the metrics are not monotone."""
SPREAD = 512
"""Past that limit, the values sampled from the rest, and also those tried next to the edge."""


@dataclasses.dataclass(eq=False)
class Scan:
    """Searches the whole numbers of a parameter's range. `direction` is -1, 1, or 0 for either."""

    trials: Trials
    direction: int
    exhaustive: bool

    def __post_init__(self) -> None:
        parameter = self.trials.parameter
        self.low, self.high = int(parameter.low), int(min(parameter.high, MAX_COUNT))

    def find(self, start: float, patient_until: float) -> Edge | None:
        """The edge, or `None` if no value meets the bounds."""
        self._survey(patient_until)
        if not self._met() and self.low <= start <= self.high and self._try(int(start)):
            self._survey(start)
        if not self._met():
            self._fill(range(self.low, int(self._probes()[-1].value) + 1))
        self._zoom()
        if not self._met():
            return None
        edge = self._close()
        if edge.direction < 0:
            short = range(self.low, int(edge.inner.value))
        else:
            short = range(int(self._probes()[-1].value), int(edge.inner.value), -1)
        self._fill(short)
        return self._close()

    def tried_all_below(self, value: float) -> bool:
        return all(count in self.trials.log for count in range(self.low, int(value)))

    def _try(self, value: int) -> bool:
        return bool(self.trials.meets(self.trials(int(value))))

    def _probes(self) -> list[Probe]:
        return [trial.probe for _, trial in sorted(self.trials.log.items())]

    def _met(self) -> bool:
        return any(map(self.trials.meets, self._probes()))

    def _survey(self, patient_until: float) -> None:
        """Go up by doublings until the bounds come to be met, or more would change nothing."""
        first = min(max(self.low, 1), self.high)
        # Zero compiles apart, so it waits until it can matter.
        broken = (self.direction < 0 or self._try(first)) and not self._try(self.low)
        blocks: list[np.ndarray] = []
        while first <= self.high:
            last = min(int(ceiling(first)), self.high)
            values = range(first, last + 1) if last <= ceiling(1) else _spread(first, last, SAMPLES)
            if self.direction < 0 and self._met():
                return
            for value in values:
                met = self._try(value)
                if self.trials(value).failed or (met and self._ends_survey(broken)):
                    return
                broken |= not met
            trials = [self.trials.log[value] for value in values]
            sound = [trial.margins for trial in trials if trial.probe.status == Status.OK]
            if blocks and trials[-1].probe.status == Status.INVALID:
                return
            blocks += [np.array(sound)] if sound else []
            if sound and last >= patient_until and self._is_decided(blocks, last):
                return
            first = last + 1

    def _ends_survey(self, broken: bool) -> bool:
        """Whether meeting the bounds, after a value that did not if `broken`, gives the edge."""
        sound = any(p.status != Status.INVALID and not self.trials.meets(p) for p in self._probes())
        return self.direction < 0 or (self.direction == 0 and broken and sound)

    def _is_decided(self, blocks: list[np.ndarray], last: int) -> bool:
        """Whether larger values would fare as the last block did. A block is [values, bounds]."""
        latest = blocks[-1]
        settled = _has_settled(blocks) & (last >= 64)
        if (latest <= self.trials.slack).all():
            easing = (np.diff(latest, axis=0) <= 0).all(axis=0) & (self.direction <= 0)
            return bool((settled | easing).all())
        hopeless = settled | (_is_diverging(blocks) & (last >= 256))
        return bool((hopeless & (latest.min(axis=0) > self.trials.slack)).any())

    def _zoom(self) -> None:
        """Close in on the nearest miss: the range that meets two bounds can be narrow."""
        while not self._met():
            probes = self._probes()
            best = min(range(len(probes)), key=lambda index: probes[index].score)
            around = [int(probe.value) for probe in probes[max(best - 1, 0) : best + 2]]
            middles = [(a + b) // 2 for a, b in itertools.pairwise(around) if b - a > 1]
            if not middles or probes[best].score == np.inf or best == len(probes) - 1:
                return
            for middle in middles:
                self._try(middle)

    def _edge(self) -> Edge:
        """The edge that the trials so far show. Some trial meets the bounds."""
        probes, meets = self._probes(), self.trials.meets
        nothing = Probe(np.nan, Status.INVALID, np.inf, np.inf)
        beside = zip([nothing, *probes[:-1]], probes, [*probes[1:], nothing], strict=True)
        met = [row for row in beside if meets(row[1])]
        lower = [Edge(probe, below, -1) for below, probe, _ in met if not meets(below)]
        upper = Edge(met[-1][1], met[-1][2], 1)
        if self.direction:
            return lower[0] if self.direction < 0 else upper
        edges = (*lower, upper)
        return next((edge for edge in edges if edge.outer.status != Status.INVALID), lower[0])

    def _close(self) -> Edge:
        while abs((edge := self._edge()).outer.value - edge.inner.value) > 1:
            bisect(self._try, edge.outer.value, edge.inner.value, lambda a, b: (a + b) // 2)
        return edge

    def _fill(self, short: range) -> None:
        """Try the values short of the edge, farthest first: all of them, where that matters."""
        thrift = 1 if self.trials.shares_programs else 8
        if self.exhaustive or len(short) <= ALWAYS_TRIED // thrift:
            self._try_until_met(short)
            return
        # Above an edge the farthest values are the largest models, and the slowest by far.
        cheapest = short[: ALWAYS_TRIED // thrift] if short.step > 0 else ()
        if not self._try_until_met(cheapest) and self._is_not_monotone(short):
            most, some = TRIED_IF_NOT_MONOTONE // thrift**2, SPREAD // thrift**2
            if not self._try_until_met(short[:most]) and len(short) > most:
                self._try_until_met(short[i] for i in _spread(most, len(short) - 1, some))
                if self._met():
                    inner = int(self._close().inner.value)
                    self._try_until_met(range(short.start, inner, short.step)[-some:])

    def _try_until_met(self, values: Iterable[int]) -> bool:
        """Whether one of the values not yet tried meets the bounds."""
        return any(self._try(value) for value in values if value not in self.trials.log)

    def _is_not_monotone(self, short: range) -> bool:
        """Whether the worst margin fails to fall at every step towards the edge."""
        scores = [p.worst for p in self._probes()[:: short.step] if int(p.value) in short]
        finite = [score for score in scores if score < np.inf]
        return not (np.diff(finite) < 0).all()


def _spread(first: int, last: int, count: int) -> list[int]:
    """Up to `count` values that end at `last`, unevenly spaced so as to miss no remainder."""
    step = max((last - first + 1) // count, 1)
    values = (last - index * step - (index * index) % step for index in range(count))
    return sorted({value for value in values if value >= first})


def _has_settled(blocks: list[np.ndarray]) -> np.ndarray:
    """For each bound, whether its margin has moved, and has all but stopped, far from zero.

    One that has never moved may yet: a link blocks every call until the demand fits.
    """
    with np.errstate(invalid="ignore"):
        moves = np.array([np.ptp(block, axis=0) for block in blocks])
    if len(moves) < 2:
        return np.zeros(moves.shape[1], bool)
    distance = abs(blocks[-1]).min(axis=0)
    noise = 100 * epsilon() * np.maximum(distance, 1)
    slowing = (moves[-1] <= np.maximum(0.6 * moves[-2], noise)) & (moves[:-1] > 10 * noise).any(0)
    return slowing & (moves[-1] <= 1e-3 * np.minimum(distance, 1))


def _is_diverging(blocks: list[np.ndarray]) -> np.ndarray:
    """For each bound, whether its excess has grown by a third in each of three doublings."""
    least = np.array([block.min(axis=0) for block in blocks[-4:]])
    with np.errstate(invalid="ignore"):
        return np.asarray((np.diff(least, axis=0) > 0.3).all(axis=0) & (len(least) == 4))
