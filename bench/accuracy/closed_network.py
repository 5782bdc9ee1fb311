"""Linearizer against the exact method, and the product form against first come first served.

Run `python -m bench.accuracy.closed_network`.
"""

import itertools

import jax
import numpy as np
from tabulate import tabulate

import jaxq
from jaxq.core.padding import solve_masked

CASES = 300
SHAPES = ((3, (400,)), (6, (120, 60)), (4, (30, 20, 20)), (12, (8, 6, 6, 4)))
"""Stations, and the largest population of each class."""


def errors(seed: int, *, single: bool) -> tuple[float, float]:
    """Linearizer's error in the worst class's throughput and response, on one random network."""
    random = np.random.default_rng(seed)
    stations, largest = SHAPES[seed % len(SHAPES)]
    population = np.ceil(np.array(largest) ** random.uniform(0.3, 1, len(largest))).astype(int)
    servers = random.choice([1] if single else [1, 1, 2, 4, 8, 32], stations)
    demand = 10 ** random.uniform(-1, 0, (stations, len(largest))) * servers[:, None]
    demand[1:] *= random.random(demand[1:].shape) < 0.8
    # Think times that put the population around the knee of the curve, where errors are largest.
    knee = population.sum() * (demand / servers[:, None]).max(axis=0)
    think = knee * random.uniform(0, 1.5) * (random.random() < 0.8)
    need = random.uniform(0, 0.5, (stations, 1)) * servers[:, None]
    network = jaxq.ClosedNetwork(largest, demand, think, servers, [float(seed % 3 == 0)], need)
    sizes = {f"population[{k}]": np.int32(size) for k, size in enumerate(population)}
    exact = solve_masked(network, "exact", {"max_servers": 32}, sizes).check()
    ours = solve_masked(network, "approximate", {}, sizes).check()
    return (
        float(abs(ours.throughput / exact.throughput - 1).max()),
        float(abs(ours.mean_response / exact.mean_response - 1).max()),
    )


def in_turn(
    means: tuple[float, float], scv: float, users: int, horizon: float = 30_000
) -> np.ndarray:
    """Two classes' mean responses at one first-come-first-served server, by Ciw."""
    import ciw

    think = 0.5 * users * sum(means) * 2
    ciw.seed(0)
    names = ("short", "long")
    network = ciw.create_network(
        arrival_distributions={n: [ciw.dists.Sequential([1e-9, np.inf]), None] for n in names},
        batching_distributions={n: [ciw.dists.Deterministic(users)] * 2 for n in names},
        service_distributions={
            name: [ciw.dists.Exponential(1 / think), ciw.dists.Gamma(1 / scv, mean * scv)]
            for name, mean in zip(names, means, strict=True)
        },
        routing={name: [[0.0, 1.0], [1.0, 0.0]] for name in names},
        number_of_servers=[float("inf"), 1],
    )
    run = ciw.Simulation(network)
    run.simulate_until_max_time(horizon)
    visits = [r for r in run.get_all_records() if r.node == 2 and r.arrival_date > horizon / 20]
    simulated = [
        np.mean([r.exit_date - r.arrival_date for r in visits if r.customer_class == n])
        for n in names
    ]
    return (
        np.asarray(jaxq.ClosedNetwork([users] * 2, [means], think).solve().mean_response)
        / simulated
        - 1
    )


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    rows = []
    for name, single in (("One each", True), ("1 to 32", False)):
        found = np.array([errors(seed, single=single) for seed in range(CASES)])
        rows.append([name, CASES, *(f"{np.median(e):.2%} / {e.max():.1%}" for e in found.T)])
    print("Linearizer, median / worst:")
    print(tabulate(rows, ["Servers", "Cases", "Throughput", "Mean response"], "github"))
    rows = [
        [f"{means[0]} and {means[1]}", scv, *(f"{error:+.0%}" for error in in_turn(means, scv, 10))]
        for means, scv in itertools.product(((1.0, 1.0), (0.2, 1.8)), (0.1, 1.0, 4.0))
    ]
    print("\nThe product form's response against first come first served:")
    print(tabulate(rows, ["Mean service", "scv", "First class", "Second class"], "github"))


if __name__ == "__main__":
    main()
