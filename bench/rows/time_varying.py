"""A day of quarter hours against SciPy's banded LSODA and a compiled loop of uniformisation."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxq
from bench.harness import Baseline, Row

LENGTH, SERVICE, PATIENCE, STATES = 900.0, 240.0, 180.0, 256
LOADS = 90 - 25 * np.cos(2 * np.pi * np.arange(96) / 96)
SERVERS = np.round(LOADS / 0.9)


def day() -> jaxq.TimeVaryingQueue:
    return jaxq.TimeVaryingQueue(LOADS / SERVICE, LENGTH, SERVICE, SERVERS, None, PATIENCE)


def mean_queue(model: jaxq.TimeVaryingQueue) -> jax.Array:
    return model.solve(max_number=STATES - 1).mean_queue


def value() -> Callable[[], Any]:
    model = day()
    return lambda: mean_queue(model)


def gradient() -> Callable[[], Any]:
    model, both = day(), jax.jit(jax.value_and_grad(lambda m: mean_queue(m).sum()))
    return lambda: both(model)


def chains() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """By interval and state: the births and deaths in one interval, and the number waiting."""
    number = np.arange(STATES)
    queue = np.maximum(number - SERVERS[:, None], 0)
    births = LOADS[:, None] / SERVICE * (number < STATES - 1)
    return LENGTH * births, LENGTH * ((number - queue) / SERVICE + queue / PATIENCE), queue


def lsoda() -> Callable[[], Any]:
    """The integral x of the law obeys x' = law(0) + x Q, which is banded too."""
    from scipy.integrate import odeint

    def slope(x: np.ndarray, _: float, start: np.ndarray, bands: np.ndarray) -> np.ndarray:
        flows = bands * x
        change = start + flows[1]
        change[:-1] += flows[0, 1:]
        change[1:] += flows[2, :-1]
        return change

    def solve() -> list[float]:
        law, found = np.eye(STATES)[0], []
        options = {"ml": 1, "mu": 1, "rtol": 1e-8, "atol": 1e-12, "mxstep": 10**5}
        for births, deaths, queue in zip(*chains(), strict=True):
            given = law, np.stack([deaths, -births - deaths, births])
            average = odeint(slope, 0 * law, [0, 1], given, lambda *a: a[3], **options)[1]
            law = slope(average, 1, *given)
            found.append(average @ queue)
        return found

    return solve


def loop() -> Callable[[], Any]:
    import numba

    @numba.njit(fastmath=True)
    def solve(births: np.ndarray, deaths: np.ndarray, queue: np.ndarray) -> np.ndarray:
        law, spare, found = np.zeros(STATES + 2), np.zeros(STATES + 2), np.zeros(len(queue))
        law[1] = 1
        for t in range(len(queue)):
            mean = (births[t] + deaths[t]).max()
            below, above = np.roll(births[t], 1) / mean, np.roll(deaths[t], -1) / mean
            stay = 1 - (births[t] + deaths[t]) / mean
            visits, final, average = np.zeros(STATES), np.zeros(STATES), np.zeros(STATES)
            first, weight = int(mean - 9 * mean**0.5), 1.0
            for k in range(int(mean + 9 * mean**0.5 + 30)):
                for n in range(STATES):
                    visits[n] += law[n + 1]
                    spare[n + 1] = below[n] * law[n] + stay[n] * law[n + 1] + above[n] * law[n + 2]
                if k >= first:
                    share = weight / (k + 1)
                    for n in range(STATES):
                        final[n] += weight * law[n + 1]
                        average[n] += share * visits[n]
                    weight = share * mean
                law, spare = spare, law
            law[1:-1] = final / final.sum()
            found[t] = (average * queue[t]).sum() / average.sum()
        return found

    given = chains()
    return lambda: solve(*given)


def agree(ours: Any, theirs: Any) -> None:
    np.testing.assert_allclose(ours, theirs, rtol=1e-5, atol=1e-9)


def same_total(ours: Any, theirs: Any) -> None:
    agree(ours[0], theirs.sum())


ROWS = [
    Row(
        "day",
        "Time-varying queue: 96 quarter hours, about 100 agents",
        value,
        [
            Baseline("SciPy banded LSODA", 30, lsoda, compare=agree),
            Baseline("loop of uniformisation", 1, loop, compare=agree),
        ],
    ),
    Row(
        "day-gradient",
        "The same day: the gradient of its mean queue in every field",
        gradient,
        [Baseline("the value alone", 0.2, value, compare=same_total)],
    ),
]
