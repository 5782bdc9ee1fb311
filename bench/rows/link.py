"""The link against compiled loops of the same recursions, and against teletraffic."""

from collections.abc import Callable
from typing import Any

import numpy as np

import jaxq
from bench.harness import Baseline, Growth, Row

Call = Callable[[], Any]
MULTICAST_POINTS, UNICAST_POINTS = 1024, 4096


def channels(services: int, points: int) -> tuple[np.ndarray, np.ndarray]:
    """Demands of 2, 4 and 8 units, and loads from light to twice what the link carries."""
    random = np.random.default_rng(0)
    scale = np.geomspace(0.3, 6, points)[:, None]
    return random.choice([2, 4, 8], services), scale * random.uniform(0.1, 1, (points, services))


def calls(capacity: int, points: int) -> tuple[np.ndarray, np.ndarray]:
    """Demands of 1 to 20 units, offered from half to 1.5 times the capacity."""
    demand, shares = np.arange(1, 21), np.random.default_rng(0).uniform(0.5, 1.5, (points, 20))
    return demand, np.linspace(0.5, 1.5, points)[:, None] * shares * capacity / 20 / demand


def swept(kind: str, capacity: int, demand: np.ndarray, loads: np.ndarray, **more: Any) -> Call:
    link = jaxq.Link(capacity, **{kind: jaxq.Traffic(demand, loads[0])})
    metric = more.pop("metric", f"{kind}_blocking")
    return lambda: jaxq.sweep(link, {f"{kind}.load": loads}, [metric], **more)[metric]


def multicast_loop(capacity: int, demand: np.ndarray, loads: np.ndarray) -> np.ndarray:
    """Forward and backward convolution of on-probabilities. These loads need no tilt."""
    size, order = capacity + 1, np.argsort(demand)
    blocking, before = np.empty_like(loads), np.zeros((len(demand) + 1, size))
    before[0, 0] = 1.0
    # after[n]: the later services hold capacity - n units. near[n]: its sum over one demand.
    after, near, spare, other = np.zeros((4, size + demand.max()))
    for point in range(len(loads)):
        ons, offs = -np.expm1(-loads[point]), np.exp(-loads[point])
        for rank, m in enumerate(order):
            old, new, units, on, off = before[rank], before[rank + 1], demand[m], ons[m], offs[m]
            upper, same = new[units:], old[units:]
            for n in range(units):
                new[n] = off * old[n]
            for n in range(size - units):
                upper[n] = off * same[n] + on * old[n]
        total, summed = before[-1].sum(), 0
        after[:] = 0.0
        after[capacity] = 1.0
        for rank in range(len(order) - 1, -1, -1):
            m = order[rank]
            old, units, on, off, near_full = before[rank], demand[m], ons[m], offs[m], 0.0
            if summed != (summed := units):
                for n in range(size):
                    near[n] = after[n : n + units].sum()
            far_after, far_near = after[units:], near[units:]
            for n in range(size):
                near_full += old[n] * near[n]
            for n in range(size):
                spare[n] = off * after[n] + on * far_after[n]
            for n in range(size):
                other[n] = off * near[n] + on * far_near[n]
            blocking[point, m] = off * near_full / total
            after, near, spare, other = spare, other, after, near
    return blocking


def unicast_loop(capacity: int, demand: np.ndarray, loads: np.ndarray) -> np.ndarray:
    """Kaufman and Roberts, rescaled when the weights grow large."""
    top = demand.max()
    blocking, weights = np.empty_like(loads), np.zeros(top + capacity + 1)
    back = (top - demand).astype(np.uint64)
    for point in range(len(loads)):
        offered = loads[point] * demand
        weights[top] = 1.0
        for n in range(1, capacity + 1):
            new, window = 0.0, weights[n:]
            for k in range(len(demand) - 1, -1, -1):
                new += offered[k] * window[back[k]]
            weights[top + n] = new * (1 / n)
            if new > 1e250:
                weights[: top + n + 1] *= 1e-250
        total = weights.sum()
        for k in range(len(demand)):
            blocking[point, k] = weights[len(weights) - demand[k] :].sum() / total
    return blocking


def compiled(loop: Callable[..., np.ndarray], *arguments: Any, fastmath: bool) -> Call:
    import numba

    fast = numba.njit(loop, fastmath=fastmath, error_model="numpy")
    return lambda: fast(*arguments)


def teletraffic() -> Call:
    from teletraffic import VM_VMl_V_L_an

    demand, loads = calls(1000, UNICAST_POINTS)
    return lambda: VM_VMl_V_L_an(list(loads[0]), demand.tolist(), 1, 1000).vloss


def same_six_digits(ours: np.ndarray, theirs: list[float]) -> None:
    """teletraffic rounds its results to six significant digits."""
    np.testing.assert_allclose([float(f"{value:.6g}") for value in ours[0]], theirs, rtol=1e-12)


def first_blocking(gradient: bool) -> Call:
    more = {"gradients": ["multicast.load"]} if gradient else {}
    return swept("multicast", 500, *channels(200, 256), metric="multicast_blocking[0]", **more)


ROWS = [
    Row(
        "link-multicast",
        "Multicast link: 200 services, capacity 500, 1,024 load vectors",
        lambda: swept("multicast", 500, *channels(200, MULTICAST_POINTS)),
        [
            Baseline(
                "loop",
                4,
                lambda: compiled(
                    multicast_loop, 500, *channels(200, MULTICAST_POINTS), fastmath=True
                ),
                MULTICAST_POINTS,
            )
        ],
        MULTICAST_POINTS,
    ),
    Row(
        "link-unicast",
        "Unicast link: demands 1 to 20, capacity 1,000, 4,096 load vectors",
        lambda: swept("unicast", 1000, *calls(1000, UNICAST_POINTS)),
        [
            Baseline(
                "loop",
                4,
                lambda: compiled(unicast_loop, 1000, *calls(1000, UNICAST_POINTS), fastmath=False),
                UNICAST_POINTS,
            ),
            Baseline("teletraffic", 250, teletraffic, compare=same_six_digits),
        ],
        UNICAST_POINTS,
    ),
    Row(
        "link-gradient",
        "Gradient of one service's blocking in 200 loads, 256 points",
        lambda: first_blocking(gradient=True),
        [Baseline("the value", 1 / 5, lambda: first_blocking(gradient=False), 256)],
        256,
    ),
]

GROWTH = [
    Growth(
        "link-capacity",
        "Unicast link: capacity",
        (1000, 10_000),
        lambda size: swept("unicast", size, *calls(size, 1024)),
    ),
    Growth(
        "link-services",
        "Multicast link: services",
        (200, 2000),
        lambda size: swept("multicast", 500, *channels(size, 256)),
    ),
]
