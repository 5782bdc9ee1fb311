"""Releasing compiled programs before the process runs out of memory mappings.

On a CPU each program holds hundreds of mappings, and JAX keeps thousands of programs. Linux allows
a process `vm.max_map_count` mappings, often 65,530, and past that XLA aborts it.
"""

import gc
import weakref
from collections.abc import MutableMapping
from pathlib import Path
from typing import Any, TypeVar

Store = TypeVar("Store", bound=MutableMapping[Any, Any])

_stores: list[MutableMapping[Any, Any]] = []
jitted: weakref.WeakSet[Any] = weakref.WeakSet()
"""The functions that jaxq has given to `jax.jit`."""
_pinned = 0
"""The mappings that the last release did not free. Releasing again would not free them either."""


def releasable(store: Store) -> Store:
    """Register a cache of programs that are compiled ahead of time, out of JAX's own reach."""
    _stores.append(store)
    return store


def make_room(share: float = 0.75) -> None:
    """Drop jaxq's own programs if the process has over `share` of the mappings that it can have."""
    global _pinned
    try:
        limit, used = int(Path("/proc/sys/vm/max_map_count").read_text()), _mappings()
    except (OSError, ValueError):
        return  # Not Linux.
    _pinned = min(_pinned, used)
    if used - _pinned > share * (limit - _pinned):
        release()
        _pinned = _mappings()


def release() -> None:
    """Drop every program that jaxq has compiled, and none of the application's."""
    for store in _stores:
        store.clear()
    for function in list(jitted):
        function.clear_cache()
    gc.collect()


def _mappings() -> int:
    return Path("/proc/self/maps").read_bytes().count(b"\n")
