"""Running blocks in this process, on several threads: one XLA call mostly keeps to one core."""

import collections
import os
from collections.abc import Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor

import jax

from jaxq.studies.sweeps.jobs import Block
from jaxq.studies.sweeps.program import Answer

BYTES_IN_FLIGHT = 2**31
"""Points that work on more than this between them do not run side by side."""


def run_locally(blocks: Iterable[Block], footprint: int) -> Generator[tuple[Block, Answer]]:
    """Each block with its answer, in order. Only a few are in memory at a time."""
    threads = max(1, min(_threads(), BYTES_IN_FLIGHT // footprint))
    pool = ThreadPoolExecutor(threads, thread_name_prefix="jaxq-sweep")
    pending: collections.deque[tuple[Block, Future[Answer]]] = collections.deque()
    try:
        for block in blocks:
            # JAX's settings belong to a thread, so compile and convert in the caller's.
            kernel, count = block.job.kernel, len(block.points)
            staged = kernel.stage(block.inputs, count)
            pending.append((block, pool.submit(kernel.finish, block.job.shared, staged, count)))
            if len(pending) > 2 * threads:
                done, answer = pending.popleft()
                yield done, answer.result()
        for done, answer in pending:
            yield done, answer.result()
    finally:
        pool.shutdown(cancel_futures=True)


def _threads() -> int:
    devices = jax.local_devices()
    if devices[0].platform != "cpu":
        return 2  # One block is copied while another runs.
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return (cores or 1) // len(devices)
