"""The priority queue's approximation against simulation: `python -m bench.accuracy.priority`."""

import jax
import numba
import numpy as np
from tabulate import tabulate

import jaxq
from jaxq.core.padding import solve_masked

CASES, CUSTOMERS, CLASSES = 200, 600_000, 3


@numba.njit
def _responses(
    times: np.ndarray, kinds: np.ndarray, work: np.ndarray, servers: int, preemptive: bool
) -> np.ndarray:
    """Each customer's response. Those of a class start, and resume, in their order of arrival."""
    count, left = len(times), work.copy()
    ends, serving = np.full(servers, np.inf), np.full(servers, -1)
    queues, heads, tails = (
        np.empty((CLASSES, count), np.int64),
        np.zeros(CLASSES, np.int64),
        np.zeros(CLASSES, np.int64),
    )
    responses, arrived = np.empty(count), 0
    while arrived < count or serving.max() >= 0:
        server = ends.argmin()
        if arrived < count and times[arrived] < ends[server]:
            now, kind = times[arrived], kinds[arrived]
            queues[kind, tails[kind]], tails[kind], arrived = arrived, tails[kind] + 1, arrived + 1
            server = serving.argmin()
            if serving[server] >= 0:
                server = (kinds[serving] * count + serving).argmax()
                victim = serving[server]
                if not preemptive or kinds[victim] <= kind:
                    continue
                left[victim], heads[kinds[victim]] = ends[server] - now, heads[kinds[victim]] - 1
                queues[kinds[victim], heads[kinds[victim]]] = victim
        else:
            now = ends[server]
            responses[serving[server]] = now - times[serving[server]]
        ends[server], serving[server] = np.inf, -1
        for kind in range(CLASSES):
            if heads[kind] < tails[kind]:
                serving[server], heads[kind] = queues[kind, heads[kind]], heads[kind] + 1
                ends[server] = now + left[serving[server]]
                break
    return responses


def random_case(seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, int, bool]:
    """Rates, mean services, their scv, the servers, and whether it preempts."""
    random = np.random.default_rng(seed)
    servers = int(random.choice([2, 2, 3, 4, 8, 16, 40]))
    mean = random.choice([1, 2, 4, 10]) ** random.uniform(-1, 1, CLASSES)
    scv = random.choice([1, 2, 4, 12]) ** random.uniform(-1, 1, CLASSES)
    load = random.uniform(0.3, 0.92) * servers * random.dirichlet([3] * CLASSES)
    return load / mean, mean, scv, servers, bool(seed % 2)


def simulate(seed: int) -> np.ndarray:
    """The mean and the 99th percentile of each class's response, with gamma services."""
    (rate, mean, scv, servers, preemptive), random = random_case(seed), np.random.default_rng(seed)
    times = random.exponential(1 / rate.sum(), CUSTOMERS).cumsum()
    kinds = random.choice(CLASSES, CUSTOMERS, p=rate / rate.sum())
    found = _responses(
        times, kinds, random.gamma(1 / scv[kinds], (mean * scv)[kinds]), servers, preemptive
    )
    by_class = [found[(kinds == k) & (times > times[-1] / 50)] for k in range(CLASSES)]
    return np.array([(x.mean(), np.quantile(x, 0.99)) for x in by_class]).T


def measure(seed: int) -> tuple[bool, bool, float, float]:
    rate, mean, scv, servers, preemptive = random_case(seed)
    queue = jaxq.PriorityQueue(rate, list(map(jaxq.Gamma, mean, scv)), 64, preemptive)
    solution = solve_masked(queue, "approximate", {}, {"servers": np.int32(servers)})
    ours = np.array([solution.mean_response, solution.response_quantile(0.99)])
    return preemptive, bool(solution.ok), *abs(ours / simulate(seed) - 1).max(axis=1)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    preemptive, ok, *errors = np.array([measure(seed) for seed in range(2 * CASES)]).T
    rows = [
        [rule, status, chosen.sum()]
        + [f"{np.median(e[chosen]):.1%} / {e[chosen].max():.0%}" for e in errors]
        for rule, flag in (("No", 0), ("Yes", 1))
        for status, good in (("OK", 1), ("UNRELIABLE", 0))
        if (chosen := (preemptive == flag) & (ok == good)).any()
    ]
    print("The worst class's relative error, median / worst:")
    print(
        tabulate(
            rows, ["Preemptive", "Status", "Cases", "Mean response", "99th percentile"], "github"
        )
    )


if __name__ == "__main__":
    main()
