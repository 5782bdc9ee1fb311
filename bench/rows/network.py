"""The network against LINE's mean value analysis, and the line-count search against a loop."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxq
from bench.harness import Baseline, Growth, Row

Call = Callable[[], Any]
NODES, POINTS, STEPS, COUNTS, INITIAL = 100, 1024, 50_000, 10, 5.0


def dense(nodes: int, *, jackson: bool = True) -> tuple[jaxq.Network, np.ndarray]:
    """A network with every link, its nodes 30% to 85% full, and arrival rates around its own."""
    random = np.random.default_rng(0)
    routing = random.uniform(size=(nodes, nodes))
    routing *= 0.8 / routing.sum(axis=1, keepdims=True)
    arrivals = random.uniform(0.5, 1.5, (POINTS, nodes))
    flow = np.linalg.solve(np.eye(nodes) - routing.T, np.ones(nodes))
    servers = random.integers(1, 5, nodes)
    service = random.uniform(0.3, 0.85, nodes) * servers / flow
    scv = 1 if jackson else random.uniform(0.1, 1, nodes)
    return jaxq.Network(arrivals[0], routing, service, servers, scv), arrivals


def swept(nodes: int, *, jackson: bool = True) -> Call:
    network, arrivals = dense(nodes, jackson=jackson)
    return lambda: jaxq.sweep(network, {"arrival_rate": arrivals}, ["mean_number"])["mean_number"]


def line_mva() -> Call:
    """Times the solver alone, on a model that is already built."""
    import line_solver as line

    network = jax.tree.map(np.asarray, dense(NODES)[0])
    model = line.Network("dense")
    source, sink = line.Source(model, "source"), line.Sink(model, "sink")
    queues = [line.Queue(model, f"node{i}", line.SchedStrategy.FCFS) for i in range(NODES)]
    jobs, routes = line.OpenClass(model, "jobs"), model.init_routing_matrix()
    source.set_arrival(jobs, line.Exp(total := float(network.arrival_rate.sum())))
    for i, queue in enumerate(queues):
        queue.set_service(jobs, line.Exp(1 / float(network.mean_service[i])))
        queue.set_number_of_servers(int(network.servers[i]))
        routes.set(jobs, jobs, source, queue, float(network.arrival_rate[i]) / total)
        routes.set(jobs, jobs, queue, sink, 1 - float(network.routing[i].sum()))
        for target, probability in zip(queues, network.routing[i].tolist(), strict=True):
            routes.set(jobs, jobs, queue, target, probability)
    model.link(routes)
    return lambda: np.reshape(line.SolverMVA(model, verbose=False).getAvgQLen(), (1, -1))[:, 1:]


def sojourn(*, gradient: bool) -> Call:
    network = dense(NODES, jackson=False)[0]

    def value(model: jaxq.Network) -> jax.Array:
        return model.solve().mean_sojourn

    compiled = jax.jit(jax.value_and_grad(value) if gradient else value)
    return lambda: jax.tree.leaves(compiled(network))[0]


def line_counts(steps: int) -> Call:
    network, options = dense(NODES, jackson=False)[0], {"initial": INITIAL, "steps": steps}
    return lambda: (
        jaxq.allocate_servers(network, 10, 1, COUNTS, method="recursion", options=options).cost
    )


def recursion_loop(
    steps: int, number: np.ndarray, load: np.ndarray, servers: np.ndarray, residual: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The last number and the sum of all, for pairs of a node and a count. It vectorises."""
    number, total = number.copy(), np.zeros(len(load))
    inverse, basic = 1 / servers, load <= 0.4 * servers
    for _ in range(steps):
        for i in range(len(load)):
            queue = number[i] - servers[i]
            rounds = np.floor(queue * inverse[i])
            delay = max(rounds - 1, 0.0) + ((queue + 1) * inverse[i] - rounds) * residual[i]
            delay = queue * inverse[i] if basic[i] else delay
            number[i] = load[i] + load[i] * (delay if queue > 0 else 0.0)
            total[i] += number[i]
    return number, total


def line_count_loop(*, skipping: bool) -> Call:
    """With `skipping`, the loop takes jaxq's shortcut: it sets drained nodes aside."""
    import numba

    compiled = numba.njit(recursion_loop, fastmath=True, error_model="numpy")
    network = jax.tree.map(np.asarray, dense(NODES, jackson=False)[0])

    def average(*pairs: np.ndarray) -> np.ndarray:
        load, first = pairs[0], 16 if skipping else STEPS
        number, total = compiled(first, np.full(len(load), INITIAL), *pairs)
        busy, more = number != load, (STEPS - first) * load
        number[busy], more[busy] = compiled(STEPS - first, *(x[busy] for x in (number, *pairs)))
        return (total + more + (INITIAL - number) / 2) / STEPS

    def search() -> float:
        flow = np.linalg.solve(np.eye(NODES) - network.routing.T, network.arrival_rate)
        load, servers, residual = np.broadcast_arrays(
            flow * network.mean_service,
            np.arange(1.0, COUNTS + 1)[:, None],
            (1 + network.service_scv) / 2,
        )
        stable, cost = load < servers, np.full(load.shape, np.inf)
        number = average(load[stable], servers[stable], residual[stable])
        cost[stable] = 10 * number + servers[stable]
        return cost.min(axis=0).sum()

    return search


ROWS = [
    Row(
        "network-sweep",
        "Network: 100 nodes, dense routing, 1,024 points",
        lambda: swept(NODES),
        [Baseline("LINE SolverMVA", 300, line_mva)],
        POINTS,
    ),
    Row(
        "network-line-counts",
        "Line-count search by recursion: 100 nodes, 1 to 10 servers, 50,000 steps",
        lambda: line_counts(STEPS),
        [
            Baseline("loop", 1, lambda: line_count_loop(skipping=False)),
            Baseline("loop that skips drained nodes", 1, lambda: line_count_loop(skipping=True)),
        ],
    ),
    Row(
        "network-gradient",
        "Network: gradient of mean_sojourn in all 10,500 parameters, one call",
        lambda: sojourn(gradient=True),
        [Baseline("the value alone", 1 / 5, lambda: sojourn(gradient=False))],
    ),
]

GROWTH = [
    Growth(
        "network-nodes",
        "Network: nodes, with dense routing",
        (NODES, 10 * NODES),
        lambda nodes: swept(nodes, jackson=False),
        order=2,
    ),
    Growth("network-steps", "Line-count search: steps", (STEPS, 10 * STEPS), line_counts),
]
