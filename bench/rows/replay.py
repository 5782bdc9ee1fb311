"""Replay against a Numba loop, and simulation against Ciw."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxq
from bench.harness import Baseline, Growth, Row

Call = Callable[[], Any]
CUSTOMERS, SERVERS = 1_000_000, range(1, 65)
SIMULATED, PEER_SIMULATED = 16 * 200_000, 20_000


def log(count: int, load: float) -> tuple[np.ndarray, np.ndarray]:
    """Poisson arrivals at rate 1, and two-stage hyperexponential durations with an scv of 4."""
    random, short = np.random.default_rng(0), (1 + 0.6**0.5) / 2
    means = load / 2 / np.where(random.uniform(size=count) < short, short, 1 - short)
    return np.cumsum(random.exponential(1, count)), random.exponential(means)


def swept(count: int = CUSTOMERS) -> Call:
    """The load is 0.9 at 32 servers, the middle of the range."""
    replay = jaxq.Replay(*log(count, 0.9 * 32))
    return lambda: jaxq.sweep(replay, {"servers": SERVERS}, ["mean_wait"])["mean_wait"]


def loop() -> Call:
    import numba

    @numba.njit(fastmath=True)
    def mean_wait(times: np.ndarray, durations: np.ndarray, servers: int) -> float:
        free, total = np.zeros(servers + 1), 0.0
        free[servers] = 1e300
        for i in range(len(times)):
            start = max(free[0], times[i])
            total += start - times[i]
            end, place = start + durations[i], 0
            while free[place + 1] < end:
                free[place] = free[place + 1]
                place += 1
            free[place] = end
        return total / len(times)

    times, durations = log(CUSTOMERS, 0.9 * 32)
    return lambda: [mean_wait(times, durations, servers) for servers in SERVERS]


def same_waits(ours: Any, theirs: Any) -> None:
    np.testing.assert_allclose(ours, theirs, rtol=1e-7, atol=1e-10)


def mean_wait(*, gradient: bool) -> Call:
    def value(model: jaxq.Replay) -> jax.Array:
        return model.solve().mean_wait

    replay = jaxq.Replay(*log(CUSTOMERS, 0.9 * 8), servers=8)
    compiled = jax.jit(jax.value_and_grad(value) if gradient else value)
    return lambda: jax.tree.leaves(jax.block_until_ready(compiled(replay)))[0]


def simulated() -> Call:
    queue = jaxq.Queue(jaxq.Renewal(jaxq.Erlang(2, 1.0)), jaxq.LogNormal(7.2, 4.0), servers=8)
    return lambda: queue.solve("simulation", customers=SIMULATED // 16).wait_probability


def ciw_run() -> Call:
    import ciw

    variance = np.log1p(4.0)
    service = ciw.dists.Lognormal(np.log(7.2) - variance / 2, variance**0.5)

    def run() -> float:
        ciw.seed(0)
        network = ciw.create_network(
            arrival_distributions=[ciw.dists.Gamma(2, 0.5)],
            service_distributions=[service],
            number_of_servers=[8],
        )
        simulation = ciw.Simulation(network)
        simulation.simulate_until_max_customers(PEER_SIMULATED)
        return float(np.mean([r.waiting_time > 0 for r in simulation.get_all_records()]))

    return run


def same_share(ours: Any, theirs: Any) -> None:
    """Within three standard deviations of so short a run."""
    np.testing.assert_allclose(ours, theirs, atol=0.12)


ROWS = [
    Row(
        "replay",
        "Replay of 1,000,000 customers at 1 to 64 servers, one sweep",
        swept,
        [Baseline("loop", 1, loop, len(SERVERS), same_waits)],
        len(SERVERS),
    ),
    Row(
        "replay-gradient",
        "Replay: gradient of mean_wait in 2,000,000 times and durations, 8 servers",
        lambda: mean_wait(gradient=True),
        [Baseline("the value alone", 1 / 5, lambda: mean_wait(gradient=False))],
    ),
    Row(
        "simulation",
        "Simulation of E2/LogNormal/8, with the draws, for each customer",
        simulated,
        [Baseline("Ciw", 600, ciw_run, PEER_SIMULATED, same_share)],
        SIMULATED,
    ),
]

GROWTH = [Growth("replay-customers", "Replay: customers", (100_000, 1_000_000), swept)]
