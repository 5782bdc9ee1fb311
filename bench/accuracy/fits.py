"""The mean waits of `fit_arrivals` over those of a replay, for logs of many kinds.

Run `python -m bench.accuracy.fits [FILE ...]`; each FILE is one more log. No pool here is the one
that the fit was made for. The fit's waits are exact, and the replay shares no code with jaxq.
"""

import heapq
import sys
import time
import warnings
from collections.abc import Callable, Iterator

import jax
import numpy as np
from numpy.random import Generator

import jaxq

LOADS = (0.3, 0.5, 0.7)
POOLS = {"D/1": (1, 0.0), "H2/1": (1, 4.0), "E2/4": (4, 0.5), "M/16": (16, 1.0)}
"""The servers, and the squared coefficient of variation of the service."""
SHORTEST = 0.02
"""Where both waits are below this many service times, their ratio is left out."""


def on_off_sources(
    random: Generator, size: int = 1_000_000, sources: int = 12, shape: float = 1.3
) -> np.ndarray:
    """Pareto on and off times, which make traffic self-similar (Willinger and others, 1997)."""
    times = []
    for _ in range(sources):
        trains = np.ceil(2 * random.pareto(shape, size // sources)).clip(1, 50_000).astype(int)
        gaps = random.uniform(0.5, 1.5, trains.sum())
        gaps[np.cumsum(trains) - trains] += 30 * (1 + random.pareto(shape, len(trains)))
        times.append(np.cumsum(gaps))
    merged = np.sort(np.concatenate(times))
    return merged[merged < min(each[-1] for each in times)][: size + 1]


def daily_cycle(random: Generator, size: int = 100_000, days: int = 5) -> np.ndarray:
    times = np.sort(random.uniform(0, days, 2 * size))
    return times[random.random(2 * size) < (1 + 0.9 * np.sin(2 * np.pi * times)) / 2]


def spells(random: Generator, gaps: list[float], length: int, count: int) -> np.ndarray:
    return np.cumsum(
        np.concatenate([random.exponential(g, random.geometric(1 / length)) for g in gaps * count])
    )


def logs() -> Iterator[tuple[str, np.ndarray]]:
    random, size = np.random.default_rng(0), 50_000
    yield "Poisson", np.cumsum(random.exponential(size=size))
    yield "Poisson, 300 arrivals", np.cumsum(random.exponential(size=300))
    yield "Erlang gaps", np.cumsum(random.gamma(4, size=size))
    yield "Lognormal gaps", np.cumsum(random.lognormal(0, 2, size))
    yield "Pareto gaps", np.cumsum(random.pareto(1.3, size))
    yield "Two rates", spells(random, [1, 0.1], 40, 500)
    yield "Two rates, 400 arrivals", spells(random, [1, 0.1], 20, 10)
    changing = np.repeat(random.lognormal(0, 0.7, 100), 500)
    yield "Regular at a changing rate", np.cumsum(random.gamma(10, changing))
    yield "Daily cycle", daily_cycle(random)
    yield "Whole seconds, 5 a second", np.floor(np.cumsum(random.exponential(0.2, size)))
    yield "Bursts in whole seconds", np.floor(spells(random, [1, 0.05], 100, 200))
    yield "Bursts of batches of 4", np.repeat(spells(random, [1, 0.3], 30, 200), 4)
    yield "Pareto on/off sources", on_off_sources(random)


def service_law(scv: float, mean: float) -> tuple[jaxq.Distribution, Callable]:
    if scv > 1:
        first = (1 + np.sqrt((scv - 1) / (scv + 1))) / 2
        probs = np.array([first, 1 - first])
        means = mean / 2 / probs
        return jaxq.Hyperexponential(
            probs=probs, means=means
        ), lambda random, n: random.exponential(random.choice(means, n, p=probs))
    if scv == 0:
        return jaxq.Deterministic(mean), lambda _, n: np.full(n, mean)
    return jaxq.Erlang(round(1 / scv), mean), lambda random, n: random.gamma(1 / scv, mean * scv, n)


def replay(times: list[float], durations: np.ndarray, servers: int) -> float:
    free, total = [times[0]] * servers, 0.0
    for now, duration in zip(times, durations.tolist(), strict=True):
        start = free[0] if free[0] > now else now
        heapq.heapreplace(free, start + duration)
        total += start - now
    return total / len(times)


def ratios(times: np.ndarray, fit: jaxq.BMAP, servers: int, scv: float) -> Iterator[float]:
    random, listed = np.random.default_rng(1), times.tolist()
    for load in LOADS:
        mean = load * servers * np.diff(times).mean()
        law, draw = service_law(scv, mean)
        runs = range(-(-100_000 // len(times)))
        replayed = np.mean([replay(listed, draw(random, len(times)), servers) for _ in runs])
        solved = float(jaxq.Queue(fit, law, servers).solve("exact").mean_wait)
        if max(solved, replayed) > SHORTEST * mean:
            yield solved / replayed if replayed else np.inf


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("always", jaxq.FitWarning)
    print("| Log | Arrivals | Phases | Seconds |", " | ".join(POOLS), "|")
    for name, times in [*((path, jaxq.read_trace(path)) for path in sys.argv[1:]), *logs()]:
        start = time.process_time()
        fit = jaxq.fit_arrivals(times)
        cells = [
            name,
            f"{len(times):,}",
            fit.matrices.shape[1],
            f"{time.process_time() - start:.1f}",
        ]
        for pool in POOLS.values():
            found = list(ratios(times, fit, *pool))
            cells.append(f"{min(found):.2f} to {max(found):.2f}" if found else "no wait")
        print("|", " | ".join(map(str, cells)), "|", flush=True)


if __name__ == "__main__":
    main()
