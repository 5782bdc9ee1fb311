"""What a benchmark row is, and how one is measured."""

import dataclasses
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

LONG_TURN = 5.0


@dataclasses.dataclass(frozen=True)
class Baseline:
    """Something to beat. `prepare()` imports and sets up, and returns the call to time.

    That call solves `points` points. `compare(ours, theirs)` raises if the answers differ; by
    default theirs must match the first `points` of ours. An `ImportError` marks a missing peer.
    The ratio is their time a point over ours, and meets the target if it is at least as large.
    A target of `None` makes the baseline a yardstick only.
    """

    name: str
    target: float | None
    prepare: Callable[[], Callable[[], Any]]
    points: int = 1
    compare: Callable[[Any, Any], None] | None = None
    rtol: float = 1e-8


@dataclasses.dataclass(frozen=True)
class Row:
    """A workload. `prepare()` returns the jaxq call to time, which solves `points` points."""

    name: str
    title: str
    prepare: Callable[[], Callable[[], Any]]
    baselines: Sequence[Baseline]
    points: int = 1
    note: Callable[[Any], str] | None = None
    """More to report, from jaxq's answer: sweeps or a residual."""


@dataclasses.dataclass(frozen=True)
class Growth:
    """A workload at two sizes. The algorithm needs time in proportion to `size ** order`."""

    name: str
    title: str
    sizes: tuple[int, int]
    prepare: Callable[[int], Callable[[], Any]]
    order: float = 1


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    """The seconds that one call takes to finish, and its result."""
    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return time.perf_counter() - start, result


def fewest(samples: list[list[float]]) -> int:
    """Three turns, unless one is so long that it averages the machine's spells by itself."""
    return 1 if sum(map(sum, samples)) > LONG_TURN else 3


def median_times(calls: Sequence[Callable[[], Any]], seconds: float = 1.0) -> list[float]:
    """The median time of each call. They take turns, so a slow spell of the machine hits all."""
    samples: list[list[float]] = [[] for _ in calls]
    deadline = time.perf_counter() + seconds * len(calls)
    while len(samples[0]) < (200 if time.perf_counter() < deadline else fewest(samples)):
        for call, times in zip(calls, samples, strict=True):
            times.append(timed(call)[0])
    return [float(np.median(times)) for times in samples]


def check_answers(baseline: Baseline, ours: Any, theirs: Any) -> None:
    """Raise `AssertionError` unless jaxq and the baseline agree."""
    if baseline.compare:
        baseline.compare(ours, theirs)
    else:
        shared = np.asarray(ours)[: baseline.points] if np.ndim(ours) else ours
        np.testing.assert_allclose(shared, theirs, rtol=baseline.rtol, atol=1e-290)
