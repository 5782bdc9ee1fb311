"""The network's two approximations against simulation: `python -m bench.accuracy.network`."""

import heapq
import itertools
from typing import Any

import jax
import numba
import numpy as np
from tabulate import tabulate

import jaxq

CASES, VISITS, BATCHES = 600, 1_000_000, 20


FAMILIES = ("gamma", "hyperexponential", "lognormal")


@numba.njit
def _draw(family: int, mean: float, scv: float) -> float:
    """Hyperexponential laws have balanced means; below an scv of 1 they are shifted exponential."""
    if scv == 0:
        return mean
    if family == 0 or scv == 1:
        return np.random.gamma(1 / scv, mean * scv)
    if family == 2:
        return mean * np.random.lognormal(-np.log1p(scv) / 2, np.sqrt(np.log1p(scv)))
    if scv < 1:
        return mean * (1 + np.sqrt(scv) * (np.random.exponential() - 1))
    likely = (1 + np.sqrt((scv - 1) / (scv + 1))) / 2
    share = likely if np.random.random() < likely else 1 - likely
    return np.random.exponential(mean / (2 * share))


@numba.njit
def _simulate(
    gap: np.ndarray,
    gap_scv: np.ndarray,
    cumulative: np.ndarray,
    service: np.ndarray,
    service_scv: np.ndarray,
    servers: np.ndarray,
    span: float,
    seed: int,
    family: int,
) -> np.ndarray:
    """The mean wait at each node in each batch of length `span`, after one batch of warm-up.

    Service is first come first served, so an arrival's departure is known at once: only arrivals
    are events.
    """
    np.random.seed(seed)
    nodes = len(gap)
    free_at = np.zeros((nodes, servers.max()))
    waited, arrived = np.zeros((BATCHES + 1, nodes)), np.zeros((BATCHES + 1, nodes))
    # An event is a time and a node, counted from `nodes` up if the arrival is from outside.
    events = [(np.inf, nodes)]
    for node in np.flatnonzero(gap < np.inf):
        heapq.heappush(events, (gap[node] * np.random.random(), nodes + node))
    while True:
        now, code = heapq.heappop(events)
        node, batch = code % nodes, int(now / span)
        if batch > BATCHES:
            return waited[1:] / arrived[1:]
        if code >= nodes:
            heapq.heappush(events, (now + _draw(family, gap[node], gap_scv[node]), code))
        server = free_at[node, : servers[node]].argmin()
        start = max(now, free_at[node, server])
        free_at[node, server] = start + _draw(family, service[node], service_scv[node])
        waited[batch, node] += start - now
        arrived[batch, node] += 1
        target = np.searchsorted(cumulative[node], np.random.random())
        if target < nodes:
            heapq.heappush(events, (free_at[node, server], np.int64(target)))


def flows(network: Any) -> np.ndarray:
    return np.linalg.solve(np.eye(len(network.routing)) - network.routing.T, network.arrival_rate)


def simulate(model: jaxq.Network, seed: int, family: int = 0, visits: int = VISITS) -> np.ndarray:
    """The mean number at each node in each batch, with gaps and services of one family."""
    network = jax.tree.map(np.array, model)
    with np.errstate(divide="ignore"):
        arrivals = 1 / network.arrival_rate, network.arrival_scv
    service = network.mean_service, network.service_scv, network.servers.astype(int)
    span = visits / flows(network).sum() / BATCHES
    wait = _simulate(*arrivals, network.routing.cumsum(axis=1), *service, span, seed, family)
    return flows(network) * (wait + network.mean_service)


def random_network(seed: int) -> jaxq.Network:
    """A line of 1 to 8 nodes with random extra links, feedback among them."""
    random = np.random.default_rng(seed)
    nodes = random.choice([1, 1, 2, 3, 5, 8])
    routing = np.eye(nodes, k=1) + random.random((nodes, nodes)) * (
        random.random((nodes, nodes)) < random.choice([0, 0.15, 0.4])
    )
    stay = np.append(random.uniform(0.6, 1, nodes - 1), random.uniform(0, 0.5))
    routing *= (stay / np.maximum(routing.sum(axis=1), 1e-9))[:, None]
    arrivals = np.append(1, random.random(nodes - 1) * (random.random(nodes - 1) < 0.3))
    servers = random.choice([1, 1, 1, 2, 2, 3, 5, 10, 30, 100], nodes)
    utilization = random.uniform(0.05, 0.95) * np.append(1, random.uniform(0.4, 1, nodes - 1))
    flow = np.linalg.solve(np.eye(nodes) - routing.T, arrivals)
    service = random.permutation(utilization) * servers / flow
    spreads = random.choice([1, 2, 2, 5, 5, 20, 200], (2, 1))
    scv = spreads ** random.uniform(-1, 1, (2, nodes))
    scv *= (spreads <= 2) | (random.random((2, nodes)) > 0.1)
    return jaxq.Network(arrivals, routing, service, servers, *scv)


def check_against_ciw(model: jaxq.Network, horizon: float = 2_000.0, runs: int = 10) -> float:
    """The largest gap between this simulator and Ciw, in standard errors. It raises past 4.5."""
    import ciw

    def laws(means: np.ndarray, scvs: np.ndarray) -> list[Any]:
        pairs = zip(means.tolist(), scvs.tolist(), strict=True)
        return [ciw.dists.Gamma(1 / v, m * v) if m < np.inf else None for m, v in pairs]

    network, theirs = jax.tree.map(np.array, model), []
    for seed in range(runs):
        ciw.seed(seed)
        with np.errstate(divide="ignore"):
            description = ciw.create_network(
                arrival_distributions=laws(1 / network.arrival_rate, network.arrival_scv),
                service_distributions=laws(network.mean_service, network.service_scv),
                routing=network.routing.tolist(),
                number_of_servers=network.servers.astype(int).tolist(),
            )
        run = ciw.Simulation(description)
        run.simulate_until_max_time(horizon)
        records = [r for r in run.get_all_records() if 0.1 < r.arrival_date / horizon < 0.95]
        node, wait = np.array([(r.node - 1, r.waiting_time) for r in records]).T
        mean_wait = np.bincount(node.astype(int), wait) / np.bincount(node.astype(int))
        theirs.append(flows(network) * (mean_wait + network.mean_service))
    ours = simulate(model, 0)
    spread = np.sqrt(ours.var(axis=0, ddof=1) / BATCHES + np.var(theirs, axis=0, ddof=1) / runs)
    gap = float((abs(ours.mean(axis=0) - np.mean(theirs, axis=0)) / spread).max())
    if gap > 4.5:
        raise AssertionError(f"the simulator is {gap:.1f} standard errors from Ciw")
    return gap


def measure(seed: int) -> dict[str, float]:
    """One case's traits and errors, in the time through the network and at its worst node.

    Each error is against the family of laws that makes it largest.
    """
    network = random_network(seed)
    batches = np.array([simulate(network, seed, family) for family in range(len(FAMILIES))])
    number, totals = batches.mean(axis=1), batches.sum(axis=2)
    scv = np.append(network.service_scv, np.asarray(network.arrival_scv)[network.arrival_rate > 0])
    row = {
        "ok": bool(network.solve().ok),
        "mild": bool(((scv >= 0.5) & (scv <= 2)).all()),
        "noise": (totals.std(axis=1, ddof=1) / np.sqrt(BATCHES) / totals.mean(axis=1)).max(),
    }
    for method, options in (("decomposition", {}), ("recursion", {"initial": 5})):
        ours = np.asarray(network.solve(method, **options).mean_number)
        row[f"{method} sojourn"] = abs(ours.sum() / number.sum(axis=1) - 1).max()
        row[f"{method} node"] = abs(ours / number - 1).max()
    return row


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    mild = (n for n in map(random_network, range(CASES)) if len(n.routing) > 2 and _is_tame(n))
    gap = max(check_against_ciw(network) for network in itertools.islice(mild, 3))
    print(f"The simulator is within {gap:.1f} standard errors of Ciw at every node of 3 networks.")
    rows = [measure(seed) for seed in range(CASES)]
    found = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    ok, close = found["ok"], found["decomposition node"] < 0.1
    groups = {"OK": ok, "OK, every scv from 0.5 to 2": ok & found["mild"], "UNRELIABLE": ~ok}
    errors = [name for name in found if " " in name]
    table = [
        [name, chosen.sum()]
        + [f"{np.median(found[e][chosen]):.1%} / {found[e][chosen].max():.0%}" for e in errors]
        for name, chosen in groups.items()
    ]
    print("Relative error, median / worst:")
    print(tabulate(table, ["Status", "Cases", *errors], "github"))
    print(f"OK among the {close.sum()} within 10% at every node: {ok[close].mean():.0%}")
    noise = found["noise"][ok]
    print(f"Standard error of the sojourn, where OK: {np.median(noise):.1%} / {noise.max():.1%}")


def _is_tame(network: jaxq.Network) -> bool:
    """Whether a short run of Ciw settles: gamma laws exist, and no node has many servers."""
    scv = np.append(network.service_scv, network.arrival_scv)
    return bool(((scv > 0.1) & (scv < 5)).all() and network.servers.max() <= 10)


if __name__ == "__main__":
    main()
