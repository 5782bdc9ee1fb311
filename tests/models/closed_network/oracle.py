"""The product form by its defining sums, in many digits. It shares no code with jaxq."""

import itertools

import mpmath
import numpy as np


def solve(population, demand, think_time, speed):
    """Throughputs and mean numbers. `speed(station, n)` is the total speed with n present."""
    points = list(itertools.product(*(range(n + 1) for n in population)))
    full = tuple(population)

    def weights(needs, rate):
        scale = list(
            itertools.accumulate(
                range(1, sum(full) + 1),
                lambda x, n: x * n / mpmath.mpf(rate(n)),
                initial=mpmath.mpf(1),
            )
        )
        return {
            n: scale[sum(n)]
            * mpmath.fprod(
                mpmath.mpf(d) ** k / mpmath.factorial(k) for d, k in zip(needs, n, strict=True)
            )
            for n in points
        }

    def splits(n):
        for part in itertools.product(*(range(k + 1) for k in n)):
            yield part, tuple(a - b for a, b in zip(n, part, strict=True))

    def joined(tables):
        total, *others = tables
        for table in others:
            total = {n: mpmath.fsum(table[a] * total[b] for a, b in splits(n)) for n in points}
        return total

    stations = [weights(row, lambda n, i=i: speed(i, n)) for i, row in enumerate(demand)]
    thinking = weights(think_time, lambda n: n)
    whole, numbers = joined([thinking, *stations]), []
    for i, own in enumerate(stations):
        rest = joined([thinking, *stations[:i], *stations[i + 1 :]])
        law = {a: own[a] * rest[b] / whole[full] for a, b in splits(full)}
        numbers.append([sum(a[k] * p for a, p in law.items()) for k in range(len(full))])
    fewer = (tuple(full - step) for step in np.eye(len(full), dtype=int))
    return np.array([whole.get(n, 0) / whole[full] for n in fewer], float), np.array(numbers, float)
