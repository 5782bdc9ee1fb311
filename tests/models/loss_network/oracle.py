"""Loss networks and links with admission rules, by brute force. Nothing here comes from jaxq."""

import itertools
import math

import numpy as np


def enumerated(capacity, routes, demand, load, classes):
    """Blocking [routes, services] and utilisation, from every state of the product form.

    The first `classes` services are unicast. A state counts the calls of each on each route, and
    says which routes watch each of the others.
    """
    uses = np.array([[link in route for link in range(len(capacity))] for route in routes])
    demand, shared = np.array(demand), np.arange(len(demand)) >= classes
    most = [
        1 if on else min(np.take(capacity, r)) // d
        for r in routes
        for d, on in zip(demand, shared, strict=True)
    ]
    blocked, busy_sum, total = np.zeros(np.shape(load)), 0.0, 0.0
    for state in itertools.product(*(range(n + 1) for n in most)):
        state = np.reshape(state, blocked.shape)
        held = uses.T @ state
        busy = np.where(shared, held > 0, held) @ demand
        if (busy <= capacity).all():
            weight = math.prod(
                math.expm1(load[r][k]) ** n if shared[k] else load[r][k] ** n / math.factorial(n)
                for (r, k), n in np.ndenumerate(state)
            )
            refuses = (busy[:, None] + demand > np.array(capacity)[:, None]) & ~(
                shared & (held > 0)
            )
            blocked += weight * (uses @ refuses)
            busy_sum, total = busy_sum + weight * busy, total + weight
    return blocked / total, busy_sum / total / capacity


def reserved(capacity, demand, load, reserve, holding, sources):
    """The blocked share of each class's requests on one link, from the dense generator."""
    counts = itertools.product(*(range(capacity // d + 1) for d in demand))
    states = [n for n in counts if np.dot(n, demand) <= capacity and np.all(np.array(n) <= sources)]
    place, rates = {n: i for i, n in enumerate(states)}, np.zeros((len(states), len(states)))
    offered, refused = np.zeros((2, len(states), len(demand)))
    for (n, i), (k, step) in itertools.product(
        place.items(), enumerate(np.eye(len(demand), dtype=int))
    ):
        offered[i, k] = load[k] / holding[k] * (1 if sources[k] == np.inf else sources[k] - n[k])
        if np.dot(n, demand) + demand[k] + reserve[k] > capacity:
            refused[i, k] = offered[i, k]
        elif offered[i, k]:
            rates[i, place[tuple(n + step)]] = offered[i, k]
        if n[k]:
            rates[i, place[tuple(n - step)]] = n[k] / holding[k]
    balance = (rates - np.diag(rates.sum(axis=1))).T
    balance[0] = 1
    law = np.linalg.solve(balance, np.eye(len(states))[0])
    return law @ refused / (law @ offered)
