"""Running blocks on the workers of a Dask cluster."""

import functools
import itertools
import math
import threading
from collections.abc import Generator, Iterable
from typing import Any

import jax
import numpy as np

from jaxq.core.arrays import float_dtype, to_host
from jaxq.core.extras import require
from jaxq.core.text import brief
from jaxq.runtime.devices import free_memory, platform
from jaxq.studies.evaluator import Evaluator


def check_client(client: Any) -> None:
    if not isinstance(client, require("distributed", "dask").Client):
        raise ValueError(f"client must be a dask.distributed.Client; got {brief(client)}")


def stream_on_cluster(tasks: Iterable[Any], client: Any) -> Generator[tuple[Any, Any]]:
    """As `evaluator.stream`, but in the order of finishing. Dask redoes a lost worker's blocks."""
    distributed, pickler = require("distributed", "dask"), require("cloudpickle", "dask")
    wide, waiting = float_dtype() == np.float64, iter(tasks)
    pending: dict[Any, Any] = {}
    finished = distributed.as_completed(loop=client.loop)

    @functools.lru_cache(maxsize=1)
    def packed(evaluator: Evaluator) -> Any:
        # As bytes, so that a worker unpacks arrays only once it has the caller's precision; as a
        # task's result, not scattered, so that it outlives any worker.
        function, shared, *rest = evaluator.arguments
        return client.submit(_Parcel, pickler.dumps((function, to_host(shared), *rest)), pure=False)

    def submit() -> None:
        room = 2 * max(2, sum(client.nthreads().values())) - len(pending)
        for tag, evaluator, *block in itertools.islice(waiting, max(room, 0)):
            future = client.submit(_Parcel.run, packed(evaluator), *block, wide, pure=False)
            pending[future] = tag
            finished.add(future)

    try:
        submit()
        for future in finished:
            yield pending.pop(future), future.result()
            future.release()
            submit()
    finally:
        if pending:
            client.cancel(list(pending))


class _Parcel:
    """An evaluator on its way to workers. Each sizes it to its own memory, and compiles once."""

    def __init__(self, packed: bytes) -> None:
        self._packed, self._lock = packed, threading.Lock()
        self._evaluator: Evaluator | None = None

    def __reduce__(self) -> tuple[type, tuple[bytes]]:
        return _Parcel, (self._packed,)

    def run(self, inputs: Any, count: int, wide: bool) -> Any:
        with jax.enable_x64(wide):  # For this thread alone.
            with self._lock:
                if self._evaluator is None:
                    worker = require("distributed", "dask").get_worker()
                    limit = (worker.memory_manager.memory_limit or math.inf) / 4
                    limit = limit if platform() == "cpu" else free_memory() / 2
                    memory = limit / worker.state.nthreads
                    arguments = require("cloudpickle", "dask").loads(self._packed)
                    self._evaluator = Evaluator(*arguments, memory=memory)  # type: ignore[misc]
                    return self._evaluator(inputs, count)
            return self._evaluator(inputs, count)
