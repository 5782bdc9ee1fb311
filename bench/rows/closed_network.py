"""Closed networks against loops of mean value analysis, and against LINE."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxq
from bench.harness import Baseline, Row

Call = Callable[[], Any]
USERS, THINK, POINTS = 1000, 500.0, 1024
DEMANDS = np.random.default_rng(0).uniform(0.1, 1, (POINTS, 20))
SERVERS = np.append(np.random.default_rng(1).integers(1, 33, 19), 32)
METRICS = ["throughput", "mean_response", "mean_number", "residence_time", "utilization"]


def single_servers() -> Call:
    network = jaxq.ClosedNetwork(USERS, DEMANDS[0], THINK)
    return lambda: jaxq.sweep(network, {"demand": DEMANDS}, ["throughput"])["throughput"]


def one_class_loop() -> Call:
    import numba

    @numba.njit(fastmath=True)
    def throughputs(demands: np.ndarray) -> np.ndarray:
        found, number = np.empty(len(demands)), np.empty(demands.shape[1])
        for point, demand in enumerate(demands):
            number[:], throughput = 0.0, 0.0
            for users in range(1, USERS + 1):
                cycle = THINK
                for i in range(len(demand)):
                    number[i] = demand[i] * (1 + throughput * number[i])
                    cycle += number[i]
                throughput = users / cycle
            found[point] = throughput
        return found

    return lambda: throughputs(DEMANDS)


def many_servers() -> Call:
    demands = DEMANDS[:128] * SERVERS
    network = jaxq.ClosedNetwork(USERS, demands[0], THINK, SERVERS)
    return lambda: jaxq.sweep(network, {"demand": demands}, METRICS)["throughput"]


def line_many_servers() -> Call:
    from line_solver.api.pfqn import pfqn_ncld

    demand = (DEMANDS[0] * SERVERS)[:, None]
    speeds = np.minimum(np.arange(1.0, USERS + 1), SERVERS[:, None])

    def log_constant(users: int) -> float:
        population, think = np.array([users]), np.array([THINK])
        return pfqn_ncld(demand, population, think, speeds[:, :users], {"method": "exact"}).lG

    return lambda: [np.exp(log_constant(USERS - 1) - log_constant(USERS))]


def classes(count: int, stations: int) -> jaxq.ClosedNetwork:
    demand = np.random.default_rng(0).uniform(0.1, 1, (stations, count))
    return jaxq.ClosedNetwork([20] * count, demand, 5.0)


def solved(count: int, stations: int, method: str) -> Call:
    network = classes(count, stations)
    return lambda: network.solve(method).throughput


def line(name: str, count: int, stations: int) -> Call:
    from line_solver.api import pfqn

    network = jax.tree.map(np.array, classes(count, stations))
    inputs = network.demand, np.array(network.population), network.think_time
    return lambda: np.ravel(getattr(pfqn, name)(*inputs)[0])


def three_class_loop() -> Call:
    import numba

    @numba.njit(fastmath=True)
    def throughputs(demand: np.ndarray) -> np.ndarray:
        stations, side = demand.shape[1], 21
        numbers, residence, found = np.zeros((side**3, stations)), np.empty(stations), np.zeros(3)
        strides = np.array([1, side, side * side])
        for state in range(1, side**3):
            for k, stride in enumerate(strides):
                users = state // stride % side
                if users > 0:
                    cycle = 5.0
                    for i in range(stations):
                        residence[i] = demand[k, i] * (1 + numbers[state - stride, i])
                        cycle += residence[i]
                    found[k] = users / cycle
                    for i in range(stations):
                        numbers[state, i] += found[k] * residence[i]
        return found

    demand = np.array(classes(3, 10).demand.T, order="C")
    return lambda: throughputs(demand)


def within(rtol: float) -> Callable[[Any, Any], None]:
    return lambda ours, theirs: np.testing.assert_allclose(ours, theirs, rtol)


def total_throughput(*, gradient: bool) -> Call:
    network = jaxq.ClosedNetwork([300, 50], DEMANDS[:2, :10].T, 7.0, SERVERS[:10])

    def value(model: jaxq.ClosedNetwork) -> jax.Array:
        return model.solve(max_servers=32).throughput.sum()

    run = jax.jit(jax.value_and_grad(value) if gradient else lambda model: (value(model),))
    return lambda: run(network)[0]


ROWS = [
    Row(
        "closed-single",
        "Closed: 20 single servers, 1,000 users, 1,024 points",
        single_servers,
        [Baseline("loop", 3, one_class_loop, POINTS)],
        POINTS,
    ),
    Row(
        "closed-many",
        "Closed: 20 stations of 1 to 32 servers, 1,000 users, every metric, 128 points",
        many_servers,
        [Baseline("LINE pfqn_ncld, throughput only", 300, line_many_servers)],
        128,
    ),
    Row(
        "closed-classes",
        "Closed: 3 classes of 20, 10 stations, one call",
        lambda: solved(3, 10, "exact"),
        [
            Baseline("LINE pfqn_mva", 1000, lambda: line("pfqn_mva", 3, 10), compare=within(1e-8)),
            Baseline("loop", 1, three_class_loop, compare=within(1e-8)),
        ],
    ),
    Row(
        "closed-approximate",
        "Closed, approximate: 10 classes of 20, 50 stations, one call",
        lambda: solved(10, 50, "approximate"),
        # These are two different approximations.
        [Baseline("LINE pfqn_aql", 500, lambda: line("pfqn_aql", 10, 50), compare=within(5e-3))],
    ),
    Row(
        "closed-gradient",
        "Closed: gradient in all parameters, 300 and 50 users, 10 stations of many servers",
        lambda: total_throughput(gradient=True),
        [Baseline("the value alone", 1 / 5, lambda: total_throughput(gradient=False))],
    ),
]
