"""The error of `Queue`'s approximation, against a Numba simulation that shares no code with jaxq.

Run `python -m bench.accuracy.queue [SEED]`. It prints the table of docs/models/queue.md.
"""

import heapq
import math
import sys
from typing import Any, NamedTuple

import jax
import numba
import numpy as np

import jaxq
from jaxq.core.padding import solve_masked

CASES = {"plain": 200, "room": 25, "patience": 25, "slowdown": 25, "heavy": 15, "large": 15}
PILOT, LONGEST = 1_000_000, 16_000_000
"""The customers of a first run, and the most of a second that aims at a standard error of 1%."""
PLACES = 8
SERVERS = {"slowdown": (1, 40), "large": (500, 4097)}
LOADS = {"room": (0.7, 1.3), "patience": (0.7, 1.3), "heavy": (0.95, 0.99), "large": (0.7, 0.99)}


class Case(NamedTuple):
    """A pool whose mean service time is 1. A law is a name and a shape."""

    family: str
    servers: int
    rate: float
    arrivals: tuple[Any, ...]
    service: tuple[str, float]
    room: int | None = None
    patience: tuple[tuple[str, float], float] | None = None
    slowdown: np.ndarray | None = None


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def random_law(rng: np.random.Generator, most: float = 20.0) -> tuple[str, float]:
    shapes = {
        "constant": 0.0,
        "gamma": log_uniform(rng, 0.05, most),
        "lognormal": log_uniform(rng, 0.1, most),
        "weibull": log_uniform(rng, 0.36 if most > 10 else 0.5, 3),
        "pareto": rng.uniform(2.1, 3.5),
        "empirical": log_uniform(rng, 0.5, most),
    }
    name = str(rng.choice(list(shapes), p=[0.08, 0.22, 0.3, 0.15, 0.12, 0.13]))
    return name, shapes[name]


def random_case(rng: np.random.Generator, family: str) -> Case:
    servers = int(log_uniform(rng, *SERVERS.get(family, (1, 501))))
    load = rng.uniform(*LOADS.get(family, (0.3, 0.95)))
    # Bursts: their rate over that between them, their share of the time, and their mean length.
    bursts = "bursts", log_uniform(rng, 1.5, 20), rng.uniform(0.05, 0.5), log_uniform(rng, 0.1, 30)
    if family in ("heavy", "large"):  # Long bursts would need far longer runs.
        bursts = "bursts", 1 + (bursts[1] - 1) / 8, bursts[2], bursts[3] / 20
    kinds = [
        ("poisson",),
        bursts,
        ("batches", rng.dirichlet(np.ones(3))),
        ("gaps", random_law(rng, 8)),
    ]
    arrivals = kinds[rng.choice(4, p=[0.2, 0.5, 0.1, 0.2])]
    case = Case(family, servers, load * servers, arrivals, random_law(rng))
    if family == "room":
        return case._replace(room=int(log_uniform(rng, 1, 65)) - 1)
    if family == "patience":
        return case._replace(patience=(random_law(rng, 4), log_uniform(rng, 0.2, 3)))
    if family == "slowdown":
        slowdown = 1 + log_uniform(rng, 0.03, 0.6) * np.arange(PLACES)
        return case._replace(rate=case.rate * PLACES / slowdown[-1], slowdown=slowdown)
    return case


def random_cases(seed: int) -> list[Case]:
    rng = np.random.default_rng(seed)
    return [random_case(rng, family) for family, count in CASES.items() for _ in range(count)]


def measured(scv: float) -> np.ndarray:
    """A thousand durations: a constant, and short or long lognormal times."""
    rng = np.random.default_rng(0)
    times = 0.2 + rng.lognormal(0, 0.6, 1000) * np.where(rng.random(1000) < 0.05, 6 * scv, 1)
    return times / times.mean()


def burst_rates(case: Case) -> tuple[np.ndarray, np.ndarray]:
    """The arrival rate and the mean stay, in a burst and between bursts."""
    _, ratio, share, length = case.arrivals
    rates = np.array([ratio, 1]) * case.rate / (share * ratio + 1 - share)
    return rates, length * np.array([1, (1 - share) / share])


def as_law(law: tuple[str, float], mean: float = 1.0) -> jaxq.Distribution:
    """The law as the only used part of a mixture, so that all laws share one compiled program."""
    shapes = {"gamma": 1.0, "lognormal": 1.0, "weibull": 1.0, "pareto": 3.0, "empirical": 1.0}
    shapes[law[0]] = law[1]
    laws = {
        "constant": jaxq.Deterministic(mean),
        "gamma": jaxq.Gamma(mean, shapes["gamma"]),
        "lognormal": jaxq.LogNormal(mean, shapes["lognormal"]),
        "weibull": jaxq.Weibull(mean, shapes["weibull"]),
        "pareto": jaxq.Pareto(mean, shapes["pareto"]),
        "empirical": jaxq.Empirical(mean * measured(shapes["empirical"])),
    }
    return jaxq.Mixture([float(name == law[0]) for name in laws], list(laws.values()))


def as_queue(case: Case) -> jaxq.Queue:
    kind = case.arrivals[0]
    arrivals: jaxq.ArrivalProcess = jaxq.MMPP([[-1, 1], [1, -1]], [case.rate] * 2)
    if kind == "bursts":
        rates, stays = burst_rates(case)
        arrivals = jaxq.MMPP(np.array([[-1, 1], [1, -1]]) / stays[:, None], rates)
    elif kind == "batches":
        arrivals = jaxq.BatchPoisson(case.rate / (case.arrivals[1] @ [1, 2, 3]), case.arrivals[1])
    elif kind == "gaps":
        arrivals = jaxq.Renewal(as_law(case.arrivals[1], 1 / case.rate))
    patience = case.patience and as_law(*case.patience)
    return jaxq.Queue(
        arrivals, as_law(case.service), case.servers, case.room, patience, case.slowdown
    )


def draw(rng: np.random.Generator, law: tuple[str, float], count: int) -> np.ndarray:
    name, shape = law
    if name == "gamma":
        return rng.gamma(1 / shape, shape, count)
    if name == "lognormal":
        return rng.lognormal(-math.log1p(shape) / 2, math.log1p(shape) ** 0.5, count)
    if name == "weibull":
        return rng.weibull(shape, count) / math.gamma(1 + 1 / shape)
    if name == "pareto":
        return (1 + rng.pareto(shape, count)) * (1 - 1 / shape)
    return rng.choice(measured(shape), count) if name == "empirical" else np.ones(count)


@numba.njit
def modulated(rng: Any, rates: np.ndarray, stays: np.ndarray, count: int) -> np.ndarray:
    times, now, phase, end, done = np.empty(count), 0.0, 1, 0.0, 0
    while done < count:
        now += rng.standard_exponential() / rates[phase]
        if now < end:
            times[done], done = now, done + 1
        else:
            now, phase = end, 1 - phase
            end += rng.standard_exponential() * stays[phase]
    return times


def arrival_times(rng: np.random.Generator, case: Case, count: int) -> np.ndarray:
    kind = case.arrivals[0]
    if kind == "bursts":
        return modulated(rng, *burst_rates(case), count)
    gaps = draw(rng, case.arrivals[1], count) if kind == "gaps" else rng.exponential(1, count)
    if kind != "batches":
        return gaps.cumsum() / case.rate
    sizes = rng.choice([1, 2, 3], count, p=case.arrivals[1])
    return np.repeat(gaps.cumsum() * (case.arrivals[1] @ [1, 2, 3]) / case.rate, sizes)[:count]


@numba.njit
def first_come(times: Any, work: Any, patience: Any, servers: int, room: int) -> np.ndarray:
    """Each response: NaN if refused, and minus the wait if abandoned. A room of -1 has no bound."""
    free, waiting, responses = [0.0] * servers, [np.inf], np.full(len(times), np.nan)
    for i, now in enumerate(times):
        wait = max(free[0] - now, 0.0)
        if room >= 0 and wait > 0:
            while waiting[0] <= now:
                heapq.heappop(waiting)
            if len(waiting) > room:
                continue
            heapq.heappush(waiting, now + wait)
        if wait > patience[i]:
            responses[i] = -patience[i]
        else:
            responses[i] = wait + work[i]
            heapq.heapreplace(free, now + responses[i])
    return responses


@numba.njit
def shared(times: Any, work: Any, servers: int, slowdown: Any) -> np.ndarray:
    """Each response, where servers hold several customers and slow down."""
    count, places = len(times), len(slowdown)
    left, who = np.zeros((servers, places)), np.zeros((servers, places), np.int64)
    held, since, ends = np.zeros(servers, np.int64), np.zeros(servers), np.full(servers, np.inf)
    responses, now, head, done = np.empty(count), 0.0, 0, 0
    while done < count:
        s, emptiest = ends.argmin(), held.argmin()
        starts = head < count and held[emptiest] < places and times[head] < ends[s]
        s, now = (emptiest, max(now, times[head])) if starts else (s, ends[s])
        for k in range(held[s]):
            left[s, k] -= (now - since[s]) / slowdown[held[s] - 1]
        if starts:
            left[s, held[s]], who[s, held[s]] = work[head], head
            held[s], head = held[s] + 1, head + 1
        else:
            k, last = left[s, : held[s]].argmin(), held[s] - 1
            responses[who[s, k]], done = now - times[who[s, k]], done + 1
            left[s, k], who[s, k], held[s] = left[s, last], who[s, last], last
        since[s] = now
        ends[s] = now + left[s, : held[s]].min() * slowdown[held[s] - 1] if held[s] else np.inf
    return responses


def simulate(case: Case, count: int = PILOT) -> np.ndarray:
    """The mean and 99th percentile of response, the mean's relative error, and the share lost."""
    rng = np.random.default_rng(count)
    times, work = arrival_times(rng, case, count), draw(rng, case.service, count)
    if case.slowdown is not None:
        responses = shared(times, work, case.servers, case.slowdown)
    else:
        law, mean = case.patience or (("constant", 0.0), np.inf)
        room = -1 if case.room is None else case.room
        responses = first_come(times, work, mean * draw(rng, law, count), case.servers, room)
    lost = np.mean(~(responses[count // 20 :] >= 0))
    responses = responses[count // 20 :][~np.isnan(responses[count // 20 :])]
    means = [abs(part).mean() for part in np.array_split(responses, 20)]
    error = np.std(means, ddof=1) / np.mean(means) / 20**0.5
    if count == PILOT and error > 0.007:
        return simulate(case, int(np.clip(PILOT * (error / 0.005) ** 2, 2 * PILOT, LONGEST)))
    return np.array([np.mean(means), np.quantile(responses[responses >= 0], 0.99), error, lost])


def approximate(case: Case) -> np.ndarray:
    """The same from jaxq, with `ok` in place of the error. Padding shares the compilations."""
    sizes = {"servers": case.servers} | ({} if case.room is None else {"waiting_room": case.room})
    most = {"slowdown": 64, "large": 4096, "plain": 4096, "heavy": 4096}.get(case.family, 512)
    padded = as_queue(case._replace(servers=most, room=None if case.room is None else 64))
    solution = solve_masked(padded, "approximate", {}, sizes)
    tail = solution.response_quantile(0.99)
    return np.array(
        [solution.mean_response, tail, solution.ok, solution.loss + solution.abandonment], float
    )


def report(cases: list[Case], ours: np.ndarray, truth: np.ndarray) -> None:
    errors, ok = abs(ours[:, :2] / truth[:, :2] - 1), ours[:, 2] == 1
    print("| Pools | Cases | `OK` | Mean: median, 95%, worst | 99th percentile | Standard error |")
    print("|---|---|---|---|---|---|")
    for family, count in CASES.items():
        chosen = np.array([case.family == family for case in cases]) & ok
        columns = [*errors[chosen].T, truth[chosen, 2]]
        cells = [", ".join(f"{x:.1%}" for x in np.quantile(e, [0.5, 0.95, 1])) for e in columns]
        print(f"| {family} | {count} | {chosen.sum()} | {' | '.join(cells)} |")
    sharp = ok & (truth[:, 2] < 0.02) & np.array([case.family == "plain" for case in cases])
    spread = np.quantile(errors[sharp], [0.5, 0.95, 1], axis=0).T
    print(f"The {sharp.sum()} plain cases with a standard error under 2%:", np.round(spread, 3))
    over = ok & (errors.max(axis=1) > 0.1)
    print(f"Off by over 10% and OK: {over.sum()}. Not OK:", np.round(errors[~ok, 0], 2))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    drawn = random_cases(int(sys.argv[1]) if sys.argv[1:] else 1)
    report(drawn, *(np.array([solve(case) for case in drawn]) for solve in (approximate, simulate)))
