"""The link from its definition, in 60 digits: products of polynomials in the busy units."""

import mpmath
import numpy as np


def _times(weights, factor, capacity):
    product = {}
    for busy, weight in weights.items():
        for more, term in factor.items():
            if busy + more <= capacity:
                product[busy + more] = product.get(busy + more, 0) + weight * term
    return product


def _weights(capacity, multicast, unicast):
    weights = {0: mpmath.mpf(1)}
    for demand, load in multicast:
        weights = _times(weights, {0: 1, demand: mpmath.expm1(load)}, capacity)
    for demand, load in unicast:
        calls = range(capacity // demand + 1)
        poisson = {n * demand: mpmath.mpf(load) ** n / mpmath.factorial(n) for n in calls}
        weights = _times(weights, poisson, capacity)
    return weights


def pairs(traffic):
    if traffic is None:
        return []
    return list(zip(traffic.demand, np.asarray(traffic.load).tolist(), strict=True))


@mpmath.workdps(60)
def solve(link):
    """Each metric by name. A multicast service is blocked when it is off and does not fit."""
    capacity, multicast, unicast = link.capacity, pairs(link.multicast), pairs(link.unicast)
    weights = _weights(capacity, multicast, unicast)
    total = sum(weights.values())

    def too_full(weights, demand):
        return sum(w for busy, w in weights.items() if busy + demand > capacity) / total

    def others(m):
        return _weights(capacity, multicast[:m] + multicast[m + 1 :], unicast)

    metrics = {
        "multicast_blocking": [too_full(others(m), d) for m, (d, _) in enumerate(multicast)],
        "unicast_blocking": [too_full(weights, demand) for demand, _ in unicast],
        "occupancy": [weights.get(busy, 0) / total for busy in range(capacity + 1)],
        "utilization": sum(busy * w for busy, w in weights.items()) / total / max(capacity, 1),
    }
    return {name: np.array(value, float) for name, value in metrics.items()}
