"""The servers that a log needs, three ways: by replay, by a fitted model, and by the textbook.

It is the study behind `jaxq size`.
"""

import bisect
import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxq.core.model import Model
from jaxq.core.padding import sizes_within
from jaxq.core.status import Status
from jaxq.models.queue import Queue
from jaxq.models.replay import Replay
from jaxq.processes import BMAP, Distribution, Empirical, Exponential, Poisson
from jaxq.studies.bounds import Limits, Reading, parse_bounds, readings, tie_slack
from jaxq.studies.dimensioning import dimension
from jaxq.studies.dimensioning.trials import Trial, Trials, failure, nothing_meets
from jaxq.studies.family import Family
from jaxq.studies.fitting import fit_arrivals

METHODS = ("replay", "model", "textbook")
AGREEMENT = 0.15
"""The model agrees with the replay if it is within this share of its servers, or one server."""
FEW_REQUESTS = 1000
"""A shorter log has too few requests in its tail for a replay to settle a percentile."""
_FURTHEST = 4
"""A search gives up at about this many times the servers that it began with."""
_MOST_SAMPLES = 100_000
"""The model's law of service is the means of this many quantile groups of a longer log."""


class Answer(NamedTuple):
    """The fewest servers by one method and the metrics there, or `None` and the reason."""

    servers: int | None
    readings: tuple[Reading, ...] = ()
    reason: str = ""


@dataclasses.dataclass(eq=False)
class _Counts(Trials):
    """Trials of the servers, in which all counts up to `top` are padded to one compiled program."""

    top: int = 1

    def _try(self, value: Any) -> Trial:
        large = self.family.pad({"servers": self.top}, {"servers": np.inf})
        true = self.family.build(self.values(value))
        if value <= large.values["servers"] and (sizes := sizes_within(true, large.model)):
            return self._solve(value, large._replace(true=true, sizes=sizes))
        return super()._try(value)

    def fewest(self, guess: int) -> Answer:
        """Step away from the guess by doublings until the edge is enclosed, and then bisect."""
        step, short, enough = 1, guess - 1, guess
        while not self.meets(self(enough)):
            if enough > _FURTHEST * (guess + 8):
                return Answer(None, reason=str(nothing_meets(self)))
            step, short, enough = 2 * step, enough, enough + step
        while short > 0 and self.meets(self(short)):
            step, short, enough = 2 * step, max(short - step, 0), short
        between = range(short + 1, enough)
        enough = short + 1 + bisect.bisect(between, False, key=lambda n: bool(self.meets(self(n))))
        if enough > 1 and self(enough - 1).failed:
            return Answer(None, reason=str(failure(self, self.log[enough - 1])))
        return Answer(enough, readings(self.bounds, self.log[enough].reached))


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

    @functools.cached_property
    def needed(self) -> int:
        """The fewest servers at which the replay meets the bounds, or an `InfeasibleError`."""
        at_most, at_least = self.bounds["at_most"], self.bounds["at_least"]
        return dimension(self.model("replay"), "servers", at_most, at_least, find="least").value

    def answer(self, method: str, growth: float = 1.0, *, up_to: float = 1.0) -> Answer:
        """The fewest servers that meet the bounds. Growths `up_to` one share a compiled program.

        Unlike `dimension` it takes more servers to be better, and so needs only a few solves.
        """
        try:
            trials = self._trials(method, growth, up_to)
            return trials.fewest(math.ceil(self.needed * growth**0.5))
        except ValueError as error:  # A pool too large, or a metric that it lacks.
            return Answer(None, reason=str(error))

    def metrics(self, method: str, counts: Sequence[int], *, up_to: float = 1.0) -> np.ndarray:
        """Each bound's metric (rows) at each count, and NaN where there is none to trust."""
        trials = self._trials(method, 1.0, up_to)
        missing = [np.nan] * len(trials.bounds)
        found = [
            trials.log[n].reached if trials(n).status == Status.OK else missing for n in counts
        ]
        return np.array(found, float).T

    def _trials(self, method: str, growth: float, up_to: float) -> "_Counts":
        family = Family.of(self.model(method, growth), ["servers"], None, None)
        bounds = parse_bounds(self.bounds["at_most"], self.bounds["at_least"])
        top = math.ceil(self.needed * max(up_to, 1 + AGREEMENT))
        return _Counts(family, family.describe("servers"), bounds, tie_slack(), top=top)

    def advice(self, model: Answer) -> str:
        """Which of the two answers to trust, and why."""
        slowdown = self.pool.get("slowdown") or [1]
        capacity = self.needed * len(slowdown) / slowdown[-1]
        if self.pool.get("waiting_room") is None and self.load >= capacity:
            return (
                f"Trust the model. At {self.needed} the pool cannot keep up with this traffic: the "
                "replay meets the bounds only because the log ends."
            )
        if model.servers is None:
            return f"Trust the replay. The model has no answer: {model.reason}"
        replay, short = self.needed, len(self.times) < FEW_REQUESTS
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
        trials = dataclasses.replace(
            self._trials("replay", 1.0, 1.0),
            family=Family.of(Replay(self.times, shuffled, **self.pool), ["servers"], None, None),
        )
        mixed = trials.fewest(replay).servers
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
