"""Find the servers that a log of requests needs, by replay and by model."""

from __future__ import annotations

import dataclasses
import functools
import textwrap
import warnings
from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING, Any

import jaxq
from jaxq.cli import flags
from jaxq.cli.deferred import charts, inputs, np, tables, values, wording
from jaxq.cli.output import Report, Rows

if TYPE_CHECKING:
    from jaxq.studies.sizing import Answer, Sizing

USAGE = "LOG --at-most METRIC=BOUND"
HELP = """\
A duration is the time that a request takes alone at a server, without its wait.
Times in bounds and laws are in seconds.

examples:
  jaxq size requests.csv --duration latency --at-most 'response_quantile(0.99)=10'
  jaxq size requests.csv --duration '0.05 + 0.025 * tokens' --at-most mean_wait=1 \\
      --slowdown 1,1.15,1.3,1.45 --plot size.png
  jaxq size calls.csv --service 'LogNormal(mean=240, scv=1.5)' --at-least 'wait_cdf(20)=80%'
  jaxq size requests.csv --duration 200ms --waiting-room 50 --at-most loss=0.1%
"""

_GROWTH = (1.25, 1.5, 2.0)
_MOST_GROWTHS = 50
_MANY_TIES = 0.2
"""The share of equal timestamps above which their rounding matters."""
_POINTS = 20
"""The counts of servers on a plotted curve, besides the answers."""


def declare(parser: ArgumentParser) -> None:
    parser.add_argument("file", metavar="LOG", help="a table or log with a row for each request")
    either = parser.add_mutually_exclusive_group()
    about = "a column, a time, or a sum such as '0.05 + 0.025 * tokens' (default: found by name)"
    flags.one(either, "--duration --duration-column", "COLUMN", about)
    flags.one(either, "--service --law", "LAW", "or a law, such as 'Gamma(mean=2, scv=0.5)'")
    flags.many(parser, "--at-most", "METRIC=BOUND", "such as 'response_quantile(0.99)=10'")
    flags.many(parser, "--at-least", "METRIC=BOUND", "such as 'wait_cdf(20)=80%%'")
    about = "a server holds several requests, each this many times slower with 1, 2, ... there"
    flags.one(parser, "--slowdown", "LIST", about)
    flags.one(parser, "--waiting-room", "N", "the places to wait in (default: no bound)", type=int)
    flags.one(parser, "--growth", "LIST", "multiples of the traffic to size (default 1.25,1.5,2)")
    flags.one(parser, "--seed", "N", "of the fit, and of draws from a law", type=int, default=0)
    reading = flags.log(parser)
    flags.one(reading, "--time-column", "NAME", "the same as --column", dest="column")
    flags.one(reading, "--duration-unit", "UNIT", "of the numbers in the columns of --duration")
    flags.switch(reading, "--at-end", "each request was logged when it ended")
    flags.one(reading, "--spread", "TIME", "spread rounded timestamps at random over this time")
    flags.switch(reading, "--gaps", "the column holds the times between arrivals; needs --service")
    flags.output(parser, save="the fitted model, with the servers that the replay needs")


def run(args: Namespace) -> Report:
    from jaxq.studies.sizing import METHODS

    growth = sorted({1.0, *(values.flag(args, "growth", _multiples) or _GROWTH)})
    sizing = _sizing(args)
    try:
        saved = sizing.model("model", servers=sizing.needed)
    except jaxq.SolveError as error:
        raise jaxq.SolveError(f"in a replay of the log, {error}") from None
    answers = {m: [sizing.answer(m, x, up_to=growth[-1]) for x in growth] for m in METHODS}
    result = Sized(sizing, growth, answers, sizing.advice(answers["model"][growth.index(1)]), saved)
    result.prepare(curves=args.plot is not None)
    return result


def _multiples(text: str) -> list[float]:
    found = list(values.axis(text))
    if not found or not all(isinstance(x, int | float | np.number) and 0 < x < 1e6 for x in found):
        raise ValueError(f"expected positive numbers, such as 1,1.5,2; got {text}")
    return [float(x) for x in found]


def _sizing(args: Namespace) -> Sizing:
    from jaxq.io.source import naming
    from jaxq.studies.sizing import Sizing

    bounds: dict[str, Any] = {name: inputs.bounds(args, name) for name in ("at_most", "at_least")}
    if not any(bounds.values()):
        raise ValueError("give a bound, as in --at-most 'response_quantile(0.99)=10'")
    if len(values.flag(args, "growth", _multiples) or ()) > _MOST_GROWTHS:
        raise ValueError(f"--growth takes at most {_MOST_GROWTHS} values")
    pool = {"waiting_room": args.waiting_room}
    pool["slowdown"] = values.flag(args, "slowdown", _multiples)
    times, durations = _unrounded(args, *_log(args))
    with naming(f"cannot size {args.file}"):
        return Sizing.of(times, durations, bounds, args.seed, **pool)


def _unrounded(args: Namespace, times: np.ndarray, durations: Any) -> tuple[np.ndarray, Any]:
    """The log with its times spread out, if that was asked for; else a warning if it should be."""
    is_law = isinstance(durations, jaxq.Distribution)
    if (spread := values.flag(args, "spread", values.seconds)) is not None:
        if spread <= 0:
            raise ValueError(f"--spread must be a positive time, such as 1s; got {args.spread}")
        times = times + np.random.default_rng(args.seed).uniform(0, spread, len(times))
        order = np.argsort(times)
        return times[order], durations if is_law else durations[order]
    gaps, mean = np.diff(times), float(durations.mean if is_law else durations.mean())
    if gaps.any() and np.mean(gaps == 0) > _MANY_TIES:
        steps = gaps / (step := gaps[gaps > 0].min())
        if step > mean / 4 and np.allclose(steps, steps.round(), rtol=0, atol=1e-3):
            warnings.warn(
                f"the times seem rounded to {step:g} s, so {np.mean(gaps == 0):.0%} of requests "
                "come at the same instant as another, which overstates the waits. Unless they "
                f"truly come in batches, pass --spread {step:g}s",
                stacklevel=1,
            )
    return times, durations


def _log(args: Namespace) -> tuple[np.ndarray, Any]:
    """The arrival times, and their durations or the law of those."""
    from jaxq.io.request_logs import read_requests

    if args.service is None:
        if args.gaps:
            raise ValueError("--gaps needs a law, as in --service 'Exponential(mean=2)'")
        reading = inputs.given(args, "column", "duration", "unit", "duration_unit", "at_end")
        reading |= inputs.given(args, "date_order", "timezone", "sort")
        return read_requests(args.file, **reading, **inputs.dialect(args))
    if args.at_end or args.duration_unit:
        raise ValueError("--at-end and --duration-unit are for a --duration, not for a --service")
    if not isinstance(law := values.flag(args, "service"), jaxq.Distribution) or not law.mean > 0:
        raise ValueError(
            "--service takes a law with a positive mean, such as 'Gamma(mean=2, scv=0.5)', or a "
            f"file that holds one; got {args.service}. For a column or a time, use --duration"
        )
    return inputs.trace(args, gaps=args.gaps), law


@dataclasses.dataclass
class Sized(Report):
    """Each method's answer at each multiple of the traffic."""

    sizing: Sizing
    growth: list[float]
    answers: dict[str, list[Answer]]
    advice: str
    saved: jaxq.Model
    counts: list[int] = dataclasses.field(default_factory=list)
    curves: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    """For each method, the bounded metrics (rows) at the `counts` of servers."""

    def prepare(self, *, curves: bool) -> None:
        """Replay the log at every method's answer, and for a plot solve them all around there."""
        found = {m: count for m in self.answers if (count := self._now(m).servers) is not None}
        counts = list(found.values())
        if curves:
            counts += np.linspace(
                max(1, 0.8 * min(counts)), 1.2 * max(counts) + 2, _POINTS
            ).tolist()
        self.counts = sorted({int(count) for count in counts})
        for method in found if curves else ["replay"]:
            self.curves[method] = self.sizing.metrics(method, self.counts, up_to=self.growth[-1])

    def _now(self, method: str) -> Answer:
        return self.answers[method][self.growth.index(1)]

    @property
    def _metrics(self) -> list[str]:
        return [reading.metric for reading in self._now("replay").readings]

    def _label(self, method: str) -> str:
        if method != "textbook":
            return {"replay": "replay", "model": "fitted model"}[method]
        if self.sizing.pool["slowdown"] is not None:
            return "M/M/c, shared"
        return "Erlang C" if self.sizing.pool["waiting_room"] is None else "M/M/c/K"

    def _title(self) -> str:
        replay = self._now("replay")
        bounds = (f"{r.metric} {r.relation} {wording.number(r.limit)}" for r in replay.readings)
        return f"{replay.servers:,} server{'s' * (replay.servers != 1)} for {' and '.join(bounds)}"

    def _summary(self, method: str) -> dict[str, Any]:
        """A method's servers, with the metrics that it predicts and that the replay shows there."""
        servers, readings, reason = self._now(method)
        if servers is None:
            return {"servers": None, "reason": reason}
        replayed = self.curves["replay"][:, self.counts.index(servers)].tolist()
        return {
            "servers": servers,
            "predicted": {reading.metric: float(reading.value) for reading in readings},
            "replayed": dict(zip(self._metrics, replayed, strict=True)),
        }

    def _by_growth(self) -> dict[str, list[Any]]:
        servers = {method: [a.servers for a in found] for method, found in self.answers.items()}
        return {"traffic": self.growth, **servers}

    def _traffic(self) -> str:
        sizing = self.sizing
        return (
            f"{len(sizing.times):,} requests, {sizing.rate:.4g} a second, of "
            f"{float(sizing.service.mean):.4g} s on average: a load of {sizing.load:.4g} Erlangs."
        )

    def _comparison(self) -> str:
        found = [self._summary(method) for method in self.answers]
        columns: dict[str, list[Any]] = {"method": [self._label(m) for m in self.answers]}
        columns["servers"] = [each["servers"] or "-" for each in found]
        for name in self._metrics:
            for key, words in (("predicted", "by that method"), ("replayed", "in the replay")):
                cells = (each.get(key, {}).get(name) for each in found)
                columns[f"{name}\n{words}"] = ["-" if x is None else f"{x:.4g}" for x in cells]
        return tables.readable(columns, {})

    def text(self) -> str:
        growth: dict[str, list[Any]] = {"traffic": [f"x {factor:g}" for factor in self.growth]}
        for method, found in self.answers.items():
            growth[self._label(method)] = [answer.servers or "-" for answer in found]
        notes = [self.advice]
        if reason := self._now("textbook").reason:
            notes.append(f"{self._label('textbook')} has no answer: {reason}")
        return "\n\n".join(
            [
                f"{self._title()}\n{self._traffic()}",
                self._comparison(),
                "\n".join(textwrap.fill(note, 80) for note in notes),
                f"Servers if the same requests come faster\n{tables.readable(growth, {})}",
            ]
        )

    def data(self) -> dict[str, Any]:
        sizing, replay = self.sizing, self._now("replay")
        return {
            "servers": replay.servers,
            **{method: self._summary(method) for method in self.answers},
            "advice": self.advice,
            "growth": self._by_growth(),
            "bounds": [
                {"metric": r.metric, "relation": r.relation, "limit": r.limit}
                for r in replay.readings
            ],
            "requests": len(sizing.times),
            "arrival_rate": sizing.rate,
            "mean_duration": float(sizing.service.mean),
            "unit": "s",
        }

    def rows(self) -> Rows:
        return tables.as_rows(self._by_growth())

    def plot(self, path: str) -> None:
        panels: list[Any] = [
            functools.partial(self._bound_panel, name) for name in dict.fromkeys(self._metrics)
        ]
        charts.draw(path, self._title(), [*panels, self._growth_panel])

    def _bound_panel(self, name: str, ax: Any) -> None:
        row, replay = self._metrics.index(name), self._now("replay")
        series = {self._label(method): curves[row] for method, curves in self.curves.items()}
        charts.lines(np.array(self.counts), series, ("servers", name), ax)
        for reading in (each for each in replay.readings if each.metric == name):
            limit = float(reading.limit)
            ax.axhline(limit, color="0.4", linestyle="--", label=f"{reading.relation} {limit:g}")
            if reading.relation == "at most" and 0 < 8 * limit < ax.get_ylim()[1]:
                ax.set_yscale("log")
                ax.set_ylim(bottom=max(limit / 100, 0.7 * np.nanmin([*series.values()])))
        ax.axvline(replay.servers, color="black", linestyle=":", label=f"answer: {replay.servers}")
        charts.legend(ax)

    def _growth_panel(self, ax: Any) -> None:
        found = self._by_growth()
        series = {self._label(m): np.array(found[m], float) for m in self.answers}
        charts.lines(np.array(self.growth), series, ("traffic, times the log's", "servers"), ax)
        ax.lines[1].set(linestyle="--", marker="x")  # So that it does not hide the replay.
        charts.legend(ax)
        ax.set_ylim(bottom=0)
        ax.yaxis.get_major_locator().set_params(integer=True)
