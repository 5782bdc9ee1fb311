"""The servers that a log needs, three ways: by replay, by a fitted model, and by the textbook.

It is the study behind `jaxq size`, and only joins `dimension`, `fit_arrivals` and `sweep`.
"""

import dataclasses
import math
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxq.core.model import Model
from jaxq.core.status import SolveError
from jaxq.models.queue import Queue
from jaxq.models.replay import Replay
from jaxq.processes import BMAP, Distribution, Empirical, Exponential, Poisson
from jaxq.studies.bounds import Limits, Reading
from jaxq.studies.dimensioning import dimension
from jaxq.studies.fitting import fit_arrivals
from jaxq.studies.sweeps import sweep

METHODS = ("replay", "model", "textbook")
AGREEMENT = 0.15
"""The model agrees with the replay if it is within this share of its servers, or one server."""
FEW_REQUESTS = 1000
"""A shorter log has too few requests in its tail for a replay to settle a percentile."""
_MOST_SAMPLES = 100_000
"""The model's law of service is this many order statistics of a longer log."""


class Answer(NamedTuple):
    """The fewest servers by one method and the metrics there, or `None` and the reason."""

    servers: int | None
    readings: tuple[Reading, ...] = ()
    reason: str = ""


@dataclasses.dataclass(frozen=True, eq=False)
class Sizing:
    """A log, its fitted arrivals, and the bounds that a pool must meet. Build it with `of`.

    Attributes:
        times: The arrival times.
        durations: The duration of each request: the log's own, or draws from `service`.
        service: The model's law of service.
        arrivals: The model's arrival process.
        pool: The fields that all the pools share: `waiting_room` and `slowdown`.
        bounds: The `at_most` and `at_least` of `dimension`.
    """

    times: np.ndarray
    durations: np.ndarray
    service: Distribution
    arrivals: BMAP
    pool: dict[str, Any]
    bounds: dict[str, Limits | None]

    @classmethod
    def of(
        cls,
        times: np.ndarray,
        durations: np.ndarray | Distribution,
        bounds: dict[str, Limits | None],
        seed: int = 0,
        **pool: Any,
    ) -> "Sizing":
        """Fit the model. The `seed` chooses its starts, and the durations if they are a law."""
        arrivals = fit_arrivals(times, seed=seed)
        if isinstance(durations, Distribution):
            drawn = np.asarray(durations.sample(jax.random.key(seed), len(times)))
            return cls(times, drawn, durations, arrivals, pool, bounds)
        if not durations.any():
            raise ValueError("the durations are all 0")
        groups = np.array_split(np.sort(durations), min(len(durations), _MOST_SAMPLES))
        samples = durations if len(groups) == len(durations) else [each.mean() for each in groups]
        return cls(times, durations, Empirical(np.asarray(samples)), arrivals, pool, bounds)

    @property
    def rate(self) -> float:
        return float(1 / np.diff(self.times).mean())

    @property
    def load(self) -> float:
        """The offered load, in Erlangs."""
        return self.rate * float(self.service.mean)

    def model(self, method: str, growth: float = 1.0, servers: int | None = None) -> Model:
        """The pool, where the same requests come `growth` times as fast."""
        pool = {**self.pool, "servers": servers or math.floor(growth * self.load) + 1}
        if method == "replay":
            return Replay(self.times / growth, self.durations, **pool)
        if method == "model":
            return Queue(BMAP(np.asarray(self.arrivals.matrices) * growth), self.service, **pool)
        return Queue(Poisson(self.rate * growth), Exponential(float(self.service.mean)), **pool)

    def answer(self, method: str, growth: float = 1.0) -> Answer:
        """The fewest servers that meet the bounds."""
        at_most, at_least = self.bounds["at_most"], self.bounds["at_least"]
        try:
            found = dimension(self.model(method, growth), "servers", at_most, at_least)
        except SolveError as error:
            return Answer(None, reason=str(error))
        except ValueError as error:
            if method == "replay":
                raise
            return Answer(None, reason=str(error))  # A pool too large, or a metric that it lacks.
        return Answer(found.value, found.readings)

    def metrics(self, method: str, names: Sequence[str], counts: Sequence[int]) -> np.ndarray:
        """Each metric (rows) at each count of servers, and NaN where there is none to trust."""
        with warnings.catch_warnings(action="ignore"):
            found = sweep(self.model(method), {"servers": list(counts)}, list(names))
        return np.array([np.where(found.ok, found[name], np.nan) for name in names])

    def advice(self, replay: int, model: Answer) -> str:
        """Which of the two answers to trust, and why."""
        if model.servers is None:
            return f"Trust the replay. The model has no answer: {model.reason}"
        short = len(self.times) < FEW_REQUESTS
        if _agree(replay, model.servers):
            caution = f" But {len(self.times):,} requests are few: use a longer log if you can."
            return "The replay and the model agree." + caution * short
        if short:
            return (
                f"The replay and the model disagree, and {len(self.times):,} requests are too few "
                f"to settle it. Take the larger, {max(replay, model.servers)}, or a longer log."
            )
        return f"The replay and the model disagree. {self._cause(replay, model.servers)}"

    def _cause(self, replay: int, model: int) -> str:
        shuffled = np.random.default_rng(0).permutation(self.durations)
        mixed = dataclasses.replace(self, durations=shuffled).answer("replay").servers
        if mixed is not None and abs(mixed - model) < abs(mixed - replay):
            return (
                "Trust the replay: the model takes the durations as independent, and in this log "
                f"their order matters. With them shuffled, the replay needs {mixed}."
            )
        if model < replay:
            return "Trust the replay: the log has bursts that the model makes too light."
        return (
            "Trust the replay for traffic like this log's. The model's bursts have random lengths, "
            f"so some outlast any in the log: its {model} allows for a worse period than this one."
        )


def _agree(replay: int, model: int) -> bool:
    return abs(model - replay) <= max(1, AGREEMENT * replay)
