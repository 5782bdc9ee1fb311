"""Brute force that shares no code with jaxq: a dense generator, solved in many digits or by GTH."""

import itertools

import mpmath
import numpy as np
from scipy.sparse.csgraph import connected_components


def rate_matrix(shape, moves):
    """The rates between states, in row-major order, with a zero diagonal."""
    states = list(itertools.product(*map(range, shape)))
    number = {state: index for index, state in enumerate(states)}
    matrix = np.zeros((len(states), len(states)))
    for step, rates in moves.items():
        rates = np.broadcast_to(rates, shape)
        for state in states:
            end = tuple(n + s for n, s in zip(state, step, strict=True))
            if end in number:
                matrix[number[state], number[end]] += rates[state]
    return matrix


def closed_classes(matrix):
    count, labels = connected_components(matrix > 0, connection="strong")
    classes = [labels == label for label in range(count)]
    return [inside for inside in classes if not matrix[inside][:, ~inside].any()]


def stationary(matrix):
    """State reduction in extended precision, whose range is 1e4932, on the one closed class."""
    (inside,) = closed_classes(matrix)
    rates = matrix[inside][:, inside].astype(np.longdouble)
    for k in range(len(rates) - 1, 0, -1):
        rates[:k, k] /= rates[k, :k].sum()
        rows, columns = np.flatnonzero(rates[:k, k]), np.flatnonzero(rates[k, :k])
        rates[np.ix_(rows, columns)] += np.outer(rates[rows, k], rates[k, columns])
    weights = np.ones(len(rates), np.longdouble)
    for k in range(1, len(rates)):
        weights[k] = weights[:k] @ rates[:k, k]
    law = np.zeros(len(matrix))
    law[inside] = weights / weights.sum()
    return law


def law(shape, moves):
    return stationary(rate_matrix(shape, moves)).reshape(shape)


def slope(matrix, change, digits=120):
    """The derivative of the stationary law of `matrix + t * change` at t = 0, in many digits."""
    with mpmath.workdps(digits):
        system, moved = (_generator(rates).T for rates in (matrix, change))
        system[0, :], moved[0, :] = 1, 0
        law = mpmath.lu_solve(system, mpmath.unitvector(len(matrix), 1))
        return np.array([float(x) for x in mpmath.lu_solve(system, -moved * law)])


def evolved(matrix, start, time):
    with mpmath.workdps(50):
        row = mpmath.matrix(np.ravel(start).tolist()).T * mpmath.expm(_generator(matrix) * time)
        return np.array([float(x) for x in row])


def _generator(rates):
    generator = mpmath.matrix(rates.tolist())
    for row in range(len(rates)):
        generator[row, row] = -mpmath.fsum(rates[row].tolist())
    return generator


def random_moves(rng, shape, steps, decades=1, zeros=0.0):
    """Rates spread evenly over `decades` orders of magnitude, a share of them zero."""
    places = np.indices(shape)
    moves = {}
    for step in steps:
        ends = [place + s for place, s in zip(places, step, strict=True)]
        inside = np.all(
            [(end >= 0) & (end < n) for end, n in zip(ends, shape, strict=True)], axis=0
        )
        rates = 10.0 ** (decades * (rng.random(shape) - 0.5))
        moves[step] = rates * inside * (rng.random(shape) >= zeros)
    return moves
