"""Running blocks on the workers of a Dask cluster."""

import contextlib
import functools
import itertools
import threading
from collections.abc import Generator, Iterable, Iterator
from typing import Any

import jax
import numpy as np

from jaxq.core.arrays import float_dtype, to_host
from jaxq.core.extras import require
from jaxq.core.text import brief
from jaxq.studies.sweeps.jobs import Block, Job
from jaxq.studies.sweeps.kernel import Kernel, get_kernel
from jaxq.studies.sweeps.program import Answer


def check_client(client: Any) -> None:
    if not isinstance(client, require("distributed", "dask").Client):
        raise ValueError(f"client must be a dask.distributed.Client; got {brief(client)}")


def run_on_cluster(blocks: Iterable[Block], client: Any) -> Generator[tuple[Block, Answer]]:
    """Each block with its answer, as they finish. Dask runs a lost worker's blocks again."""
    distributed, pickler = require("distributed", "dask"), require("cloudpickle", "dask")
    wide = float_dtype() == np.float64
    pending: dict[Any, Block] = {}
    finished = distributed.as_completed(loop=client.loop)

    @functools.lru_cache(maxsize=1)
    def packed(job: Job) -> Any:
        # As bytes, so that a worker unpacks arrays only once it has the caller's precision; as a
        # task's result, not scattered, so that it outlives any worker.
        parcel = pickler.dumps((job.program, job.layout, to_host(job.shared)))
        return client.submit(_Parcel, parcel, pure=False)

    def submit(count: int) -> None:
        for block in itertools.islice(waiting, max(count, 0)):
            work = (packed(block.job), block.inputs, len(block.points), wide)
            pending[future := client.submit(_solve_on_worker, *work, pure=False)] = block
            finished.add(future)

    waiting = iter(blocks)
    try:
        submit(_window(client))
        for future in finished:
            yield pending.pop(future), future.result()
            future.release()
            submit(_window(client) - len(pending))
    finally:
        if pending:
            client.cancel(list(pending))


def _window(client: Any) -> int:
    return 2 * max(2, sum(client.nthreads().values()))


class _Parcel:
    """A job on its way to workers. Each one unpacks and compiles it once."""

    def __init__(self, packed: bytes) -> None:
        self._packed, self._lock = packed, threading.Lock()
        self._opened: tuple[Kernel, Any] | None = None

    def __reduce__(self) -> tuple[type, tuple[bytes]]:
        return _Parcel, (self._packed,)

    def open(self, inputs: Any) -> tuple[Kernel, Any]:
        with self._lock:
            if self._opened is None:
                program, layout, shared = require("cloudpickle", "dask").loads(self._packed)
                self._opened = get_kernel(program, layout, shared, inputs), shared
                self._opened[0].executable()
            return self._opened


def _solve_on_worker(parcel: _Parcel, inputs: Any, count: int, wide: bool) -> Answer:
    with _PRECISION.held(wide):
        kernel, shared = parcel.open(inputs)
        return kernel.finish(shared, kernel.stage(inputs, count), count)


class _Precision:
    """A worker's precision: the caller's while any of its blocks run, then what it was."""

    def __init__(self) -> None:
        self._turn = threading.Condition()
        self._running, self._before = 0, False

    @contextlib.contextmanager
    def held(self, wide: bool) -> Iterator[None]:
        with self._turn:
            self._turn.wait_for(lambda: not self._running or jax.enable_x64.value == wide)
            if not self._running:
                self._before = jax.enable_x64.value
                jax.config.update("jax_enable_x64", wide)
            self._running += 1
        try:
            yield
        finally:
            with self._turn:
                self._running -= 1
                if not self._running:
                    jax.config.update("jax_enable_x64", self._before)
                    self._turn.notify_all()


_PRECISION = _Precision()
