"""Letting go of compiled programs before the process runs out of memory mappings.

On a CPU each program holds hundreds of mappings, and JAX keeps thousands of programs. Linux allows
a process `vm.max_map_count` mappings, often 65,530, and past that XLA aborts it.
"""

import functools
import gc
from collections.abc import Callable, MutableMapping
from pathlib import Path
from typing import Any, TypeVar

import jax

Store = TypeVar("Store", bound=MutableMapping[Any, Any])

_stores: list[MutableMapping[Any, Any]] = []
_pinned = 0
"""The mappings that the last release did not free. Releasing again would not free them either."""


def releasable(store: Store) -> Store:
    """Register a cache of programs that are compiled ahead of time, out of JAX's own reach."""
    _stores.append(store)
    return store


def make_room(share: float = 0.75) -> None:
    """Drop every cached program if they fill over `share` of the mappings that they can have."""
    global _pinned
    try:
        limit, used = int(Path("/proc/sys/vm/max_map_count").read_text()), _mappings()
    except (OSError, ValueError):
        return  # Not Linux.
    _pinned = min(_pinned, used)
    if used - _pinned > share * (limit - _pinned):
        for store in _stores:
            store.clear()
        jax.clear_caches()
        gc.collect()
        _pinned = _mappings()


def _mappings() -> int:
    return Path("/proc/self/maps").read_bytes().count(b"\n")


def jit(function: Callable[..., Any], **options: Any) -> Any:
    """`jax.jit` that makes room whenever it traces. A call that is cached pays nothing."""

    @functools.wraps(function)
    def traced(*args: Any, **kwargs: Any) -> Any:
        make_room()
        return function(*args, **kwargs)

    return jax.jit(traced, **options)
