"""Erlang B against most-queue's recursion."""

from collections.abc import Callable
from typing import Any

import numpy as np

import jaxq
from bench.harness import Baseline, Growth, Row

Call = Callable[[], Any]
POINTS, PEER_POINTS = 100_000, 100


def loads(servers: int, points: int) -> np.ndarray:
    return servers * np.random.default_rng(0).uniform(0.7, 1.3, points)


def losses(servers: int, waiting_room: int = 0, points: int = POINTS) -> Call:
    queue, rates = jaxq.MultiServerQueue(1, 1, servers, waiting_room), loads(servers, points)
    return lambda: jaxq.sweep(queue, {"arrival_rate": rates}, ["loss"])["loss"]


def most_queue() -> Call:
    from most_queue.theory.fifo.erlang import erlang_b_formula

    offered = loads(1000, POINTS)[:PEER_POINTS].tolist()
    return lambda: [erlang_b_formula(load, 1000) for load in offered]


ROWS = [
    Row(
        "erlang-b",
        "Erlang B: 1,000 servers, 100,000 loads",
        lambda: losses(1000),
        [Baseline("most-queue", 200, most_queue, PEER_POINTS, rtol=1e-10)],
        POINTS,
    )
]

GROWTH = [
    Growth("erlang-servers", "Erlang B: servers", (1_000, 10_000), losses, order=0),
    Growth(
        "erlang-waiting-room",
        "M/M/c/K: waiting room",
        (100, 1_000),
        lambda room: losses(100, room, 4096),
    ),
]
