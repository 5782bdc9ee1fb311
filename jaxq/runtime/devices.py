"""Which devices a program is for, and the forms that a kernel takes on each kind.

A program inside a user's `jit` may run anywhere, so it holds every form. One that jaxq runs itself
knows its device and holds one, which traces sooner.
"""

import contextlib
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import jax
from jax import lax

T = TypeVar("T")

on_platform = jax.make_user_context(None)
"""`with on_platform("gpu")` traces for that kind of device alone. JAX keeps such traces apart."""


def devices_for(tree: Any = ()) -> tuple[Any, ...]:
    """This process's devices for work on these arrays.

    They are those that an array is committed to, or else those of `jax.set_mesh`, or else that of
    `jax.default_device`, or else all.
    """
    placed = [leaf.sharding.device_set for leaf in jax.tree.leaves(tree) if is_committed(leaf)]
    if placed:
        chosen = sorted(max(placed, key=len), key=lambda device: device.id)
    elif not (mesh := jax.sharding.get_mesh()).empty:
        chosen = list(mesh.devices.flat)
    elif (default := jax.default_device.value) is None or isinstance(default, str):
        return tuple(jax.local_devices(backend=default))
    else:
        chosen = [default]
    return tuple(device for device in chosen if device.process_index == jax.process_index())


def is_committed(leaf: Any) -> bool:
    """Whether a leaf is a concrete array that its owner has placed."""
    return isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer) and leaf.committed


def platform() -> str:
    """The kind of device on which JAX runs a program by default, such as `"cpu"` or `"tpu"`."""
    device = jax.default_device.value
    return on_platform.value or getattr(device, "platform", device) or jax.default_backend()


def advice_here(advice: str) -> str:
    """Advice as it holds on the device. A TPU has no true 64-bit floats to turn on."""
    return advice.replace("64-bit floats", "a CPU or GPU") if platform() == "tpu" else advice


def by_platform(*arrays: Any, default: Callable[..., T], **special: Callable[..., T]) -> T:
    """`lax.platform_dependent`, which traces only one branch where the platform is known."""
    if known := on_platform.value:
        return special.get(known, default)(*arrays)
    return lax.platform_dependent(*arrays, default=default, **special)


def free_memory(devices: Sequence[Any]) -> float:
    """The least bytes that a device reports free, or for a CPU that its host and container do."""
    reports = [device.memory_stats() or {} for device in devices]
    if all("bytes_limit" in stats for stats in reports):
        return min(stats["bytes_limit"] - stats.get("bytes_in_use", 0) for stats in reports)
    import psutil

    container = math.inf
    with contextlib.suppress(OSError, ValueError):  # Not Linux, or no limit.
        container = int(Path("/sys/fs/cgroup/memory.max").read_text()) // 2
    return min(psutil.virtual_memory().available, container)
