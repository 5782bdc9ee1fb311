"""The tandem without jaxq: its chain customer by customer, and the approximations as printed."""

from types import SimpleNamespace

import mpmath
import numpy as np

from tests.models.lattice.oracle import stationary

METRICS = ("blocking", "orbit_blocking", "mean_number", "mean_orbit", "throughput")
PAPER = {
    "arrival_rate": [0.2, 0.01],
    "service_rate": [0.1, 0.02],
    "capacity": [20, 50],
    "forward": 0.6,
    "feedback": 0.3,
    "to_orbit": 0.05,
    "retrial_rate": 0.05,
    "orbit_capacity": 10,
}
SMALL = {
    "arrival_rate": [1.0, 0.5],
    "service_rate": [2.0, 1.5],
    "capacity": [3, 4],
    "forward": 0.5,
    "feedback": 0.2,
    "to_orbit": 0.1,
    "retrial_rate": 0.5,
    "orbit_capacity": 2,
}


def _network(fields):
    net = SimpleNamespace(**{"servers": [1, 1], "blocked_feedback": "repeat"} | fields)
    net.sizes = (*net.capacity, net.orbit_capacity)
    net.shape = tuple(size + 1 for size in net.sizes)
    net.leave = max(1 - net.feedback - net.to_orbit, 0)
    return net


def _events(net, state):
    """Each rate, with the place that a customer leaves and the one that it tries to enter."""
    one, two = (net.service_rate[k] * min(state[k], net.servers[k]) for k in (0, 1))
    yield from [(net.arrival_rate[0], None, 0), (net.arrival_rate[1], None, 1)]
    yield from [(one * net.forward, 0, 1), (one * (1 - net.forward), 0, None)]
    yield from [(two * net.to_orbit, 1, 2), (two * net.leave, 1, None)]
    if state[0] < net.capacity[0] or net.blocked_feedback == "lost":
        yield two * net.feedback, 1, 0
    yield state[2] * net.retrial_rate, 2, 0


def rate_matrix(fields):
    net = _network(fields)
    matrix = np.zeros((np.prod(net.shape),) * 2)
    for row, state in enumerate(np.ndindex(net.shape)):
        for rate, source, target in _events(net, state):
            after = list(state)
            if rate and source is not None:
                after[source] -= 1
            if target is not None and state[target] < net.sizes[target]:
                after[target] += 1
            matrix[row, np.ravel_multi_index(after, net.shape)] += rate
    np.fill_diagonal(matrix, 0)
    return matrix


def exact(fields):
    """The joint law in the long run, from an empty network."""
    matrix = rate_matrix(fields)
    reached = np.arange(len(matrix)) == 0
    while (more := matrix[reached].any(0) & ~reached).any():
        reached |= more
    law = np.zeros(len(matrix))
    law[reached] = stationary(matrix[reached][:, reached])
    return law.reshape(_network(fields).shape)


def metrics(fields, joint):
    net = _network(fields)
    n = np.indices(joint.shape)
    busy = [(np.minimum(n[k], net.servers[k]) * joint).sum() for k in (0, 1)]
    return {
        "blocking": np.array([joint[-1].sum(), joint[:, -1].sum()]),
        "orbit_blocking": joint[-1, :, 1:].sum(),
        "mean_number": np.array([(n[0] * joint).sum(), (n[1] * joint).sum()]),
        "mean_orbit": (n[2] * joint).sum(),
        "throughput": np.multiply(net.service_rate, busy),
    }


def _queue(arrival, service, servers, capacity, service_when_full=None):
    """An M/M/c/K law. With arrivals and no service, the states below are left for good."""
    weights = [mpmath.mpf(1)]
    for n in range(1, capacity + 1):
        rate = service if n < capacity or service_when_full is None else service_when_full
        if arrival and not rate:
            weights = [0 * weight for weight in weights] + [mpmath.mpf(1)]
        else:
            weights.append(weights[-1] * arrival / (rate * min(n, servers) or 1))
    return np.array(weights) / sum(weights)


def _busy(law, servers):
    return sum(min(n, servers) * p for n, p in enumerate(law))


def _orbit(net, second):
    arrival = net.service_rate[1] * net.to_orbit * _busy(second, net.servers[1])
    return _queue(arrival, net.retrial_rate, np.inf, net.orbit_capacity)


def merged(fields, fast_node):
    """Formulas (9) to (14), or (15) to (16), with busy servers for 1 - rho(0)."""
    net, lost = _network(fields), fields.get("blocked_feedback") == "lost"
    (l1, l2), (m1, m2), (c1, c2) = net.arrival_rate, net.service_rate, net.servers
    (r1, r2), theta1 = net.capacity, 1 - net.forward
    if fast_node == 0:
        free, blocked = _queue(l1, m1 * theta1, c1, r1), _queue(l1, m1, c1, r1)
        room = [1 if lost else law[:-1].sum() for law in (free, blocked)]
        down = [m2 * (net.leave + net.feedback * share) for share in room]
        slow = _queue(l2 + m1 * net.forward * _busy(free, c1), down[0], c2, r2, down[1])
        plane = np.column_stack([free] * r2 + [blocked]) * slow
    else:
        free = _queue(l2, m2 * net.leave, c2, r2)
        blocked = _queue(l2, m2 * (net.leave + lost * net.feedback), c2, r2)
        down = [m1 * (law[-1] + theta1 * law[:-1].sum()) for law in (free, blocked)]
        slow = _queue(l1 + m2 * net.feedback * _busy(free, c2), down[0], c1, r1, down[1])
        plane = np.vstack([free] * r1 + [blocked]) * slow[:, None]
    return (plane[..., None] * _orbit(net, plane.sum(0))).astype(float)


def decomposed(fields, joint):
    """Each station's law when it is fed by the other two as they stand in `joint`."""
    net = _network(fields)
    one, two, orbit = joint.sum((1, 2)), joint.sum((0, 2)), joint.sum((0, 1))
    (m1, m2), (c1, c2) = net.service_rate, net.servers
    returning = m2 * net.feedback * _busy(two, c2) + net.retrial_rate * _busy(orbit, np.inf)
    first = _queue(net.arrival_rate[0] + returning, m1, c1, net.capacity[0])
    leaving = net.leave + net.to_orbit + net.feedback * one[:-1].sum()
    service = m2 if net.blocked_feedback == "lost" else m2 * leaving
    arrival = net.arrival_rate[1] + m1 * net.forward * _busy(one, c1)
    second = _queue(arrival, service, c2, net.capacity[1])
    return (first[:, None, None] * second[:, None] * _orbit(net, two)).astype(float)
