"""Roberts's recursion and the reduced load, against the exact methods and a simulation.

Run `python -m bench.accuracy.loss`. A case's error is its largest relative one.
"""

from typing import Any

import jax
import numba
import numpy as np

import jaxq
from jaxq.core.padding import solve_masked

CASES, EVENTS, SAMPLED_EVERY = 120, 4_000_000, 100
CLASSES, CHANNELS = (1, 3), (1, 2, 3, 1, 2, 3)
SMALL = {
    "Trees of 3 links": ((0,), (0, 1), (0, 2)),
    "Meshes of 3 links": ((0,), (1,), (2,), (0, 1), (1, 2), (2, 0), (0, 1, 2)),
}
LARGE = {
    "Trees of 11 links": tuple((0, 1 + leaf // 4, 3 + leaf) for leaf in range(8)),
    "Meshes of 10 links": tuple(
        (a, (a + step) % 8, 8 + a % 2)[: 1 + step] for a in range(8) for step in range(3)
    ),
}


@numba.njit(inline="always")
def fits(links: Any, service: int, classes: int, demand: Any, free: Any, watching: Any) -> bool:
    room = True
    for link in links:
        is_on = service >= classes and watching[link, service] > 0
        room &= link < 0 or is_on or free[link] >= demand[service]
    return room


@numba.njit
def simulate(capacity: Any, hops: Any, demand: Any, load: Any, classes: int) -> Any:
    """Each route's and service's share of time blocked, by uniformisation. `hops` end at -1."""
    np.random.seed(0)
    services, free, arrivals = len(demand), capacity.copy(), np.cumsum(load)
    watching, blocked = np.zeros((len(free), services), np.int64), np.zeros(load.shape)
    slots = int(load.sum() + 8 * load.sum() ** 0.5 + 10)
    active, count, samples = np.empty(2 * slots, np.int64), 0, 0

    for event in range(EVENTS):
        pick, change, call = np.random.random() * (arrivals[-1] + slots), 0, 0
        if pick < arrivals[-1]:
            call = np.searchsorted(arrivals, pick)
            if fits(hops[call // services], call % services, classes, demand, free, watching):
                active[count], count, change = call, count + 1, 1
        elif pick - arrivals[-1] < count:
            slot = int(pick - arrivals[-1])
            call = active[slot]
            active[slot], count, change = active[count - 1], count - 1, -1
        service = call % services
        for link in hops[call // services]:
            if change and link >= 0:
                alone = watching[link, service] == (change < 0)
                free[link] -= change * demand[service] * (service < classes or alone)
                watching[link, service] += change
        if event % SAMPLED_EVERY == 0 and event > EVENTS // 50:
            samples += 1
            for route in range(len(hops)):
                for k in range(services):
                    if not fits(hops[route], k, classes, demand, free, watching):
                        blocked[route, k] += 1
    return blocked / samples


def draw(routes: Any, most: int, random: np.random.Generator) -> tuple[Any, Any]:
    """Capacities and loads. A quarter of the routes are idle, so the shapes differ."""
    uses = np.array([[link in r for link in range(max(map(max, routes)) + 1)] for r in routes])
    demand = np.array(CLASSES + CHANNELS)
    load = random.uniform(0.2, 1, (len(routes), len(demand))) / demand
    load[:, len(CLASSES) :] *= random.choice([0, 0.1, 0.4])
    load *= np.maximum(random.random((len(routes), 1)) > 0.25, np.eye(len(routes), 1, -1))
    load *= random.uniform(0.15, 0.7) * most / (uses.T @ load @ demand).max()
    offered = uses.T @ load
    offered[:, len(CLASSES) :] = -np.expm1(-offered[:, len(CLASSES) :])
    spare = random.uniform(0.3, 2.5) + random.uniform(0, 3, len(offered))
    capacity = offered @ demand + spare * np.sqrt(offered @ demand**2)
    return np.clip(np.ceil(capacity), 3, most).astype(int), load


def networks(routes: Any, exact: bool) -> tuple[np.ndarray, np.ndarray]:
    """The reduced load's errors in blocking above 1e-3, and which cases are OK.

    A simulation is precise enough only for a case's largest blocking, if that is above 0.02.
    """
    random, split = np.random.default_rng(len(routes)), len(CLASSES)
    cases = [draw(routes, 20 if exact else 150, random) for _ in range(CASES)]
    capacity, load = map(np.array, zip(*cases, strict=True))

    def solved(method: str) -> tuple[np.ndarray, np.ndarray]:
        """Each case is masked inside the largest network, so that all share one program."""
        found = []
        for units, erlangs in cases:
            traffic = map(jaxq.Traffic, (CLASSES, CHANNELS), np.hsplit(erlangs, [split]))
            model = jaxq.LossNetwork(capacity.max(axis=0), routes, *traffic)
            sizes = {f"capacity[{link}]": np.int32(size) for link, size in enumerate(units)}
            found.append(solve_masked(model, method, {}, sizes))
        blocking = [np.hstack([one.unicast_blocking, one.multicast_blocking]) for one in found]
        return np.array(blocking), np.array([one.ok for one in found])

    ours, ok = solved("approximate")
    if exact:
        truth = solved("exact")[0]
    else:
        hops, demand = np.array([[*r, -1, -1][:3] for r in routes]), np.array(CLASSES + CHANNELS)
        truth = np.array([simulate(c, hops, demand, a, split) for c, a in cases])
    judged = (truth > 1e-3) & (load > 0)
    if not exact:
        largest = np.where(judged, ours, 0).max(axis=(1, 2), keepdims=True)
        judged &= (ours == largest) & (largest > 0.02)
    return errors(ours, truth, judged, ok)


def reserves() -> tuple[np.ndarray, np.ndarray]:
    """Roberts's errors, in blocking above 1e-3, with holding times up to 30 times apart."""
    random, rows = np.random.default_rng(0), []
    for demand, capacity in ((1, 1), 40), ((1, 4), 60), ((2, 3), 100):
        share = random.dirichlet([2, 2], CASES) * random.uniform(0.6, 1.3, (CASES, 1))
        points = {
            "unicast.load": share * capacity / demand,
            "unicast.reserve": random.integers(1, 9, (CASES, 1))
            * random.permuted([[0, 1]] * CASES, axis=1),
            "unicast.mean_holding": 30 ** (random.random((CASES, 2)) * random.random((CASES, 1))),
        }
        link = jaxq.Link(capacity, unicast=jaxq.Traffic(demand, 1.0, None, 0, 1))
        ours, truth = (
            jaxq.sweep(link, points, ["unicast_blocking"], True, method=m)
            for m in ("approximate", "exact")
        )
        exact = truth["unicast_blocking"]
        rows.append(errors(ours["unicast_blocking"], exact, exact > 1e-3, ours.status == 0))
    found, ok = map(np.concatenate, zip(*rows, strict=True))
    return found, ok


def errors(ours: Any, truth: Any, judged: Any, ok: Any) -> tuple[np.ndarray, np.ndarray]:
    error = np.where(judged, abs(ours / np.where(judged, truth, 1) - 1), -1)
    worst = error.reshape(len(error), -1).max(axis=1)
    return worst[worst >= 0], ok[worst >= 0]


def report(name: str, error: np.ndarray, ok: np.ndarray) -> None:
    cells = (
        f"{np.median(e):.1%} / {e.max():.0%}" if e.size else "" for e in (error[ok], error[~ok])
    )
    print(f"| {name} | {len(error)} | {ok.mean():.0%} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print("| Family | Cases | OK | Median / worst if OK | If UNRELIABLE |\n|---|---|---|---|---|")
    report("Roberts's recursion", *reserves())
    for name, routes in (SMALL | LARGE).items():
        report(name, *networks(routes, name in SMALL))
