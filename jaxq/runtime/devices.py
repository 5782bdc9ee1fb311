"""The devices and the settings of JAX under which a solver is traced and run.

A program inside a user's `jit` may run anywhere, so it holds a kernel's form for every platform.
One that jaxq runs itself knows its device and holds one, which traces sooner.
"""

import contextlib
import contextvars
import functools
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
from jax import lax

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])

on_platform = jax.make_user_context(None)
"""`with on_platform("gpu")` traces for that kind of device alone. JAX keeps such traces apart."""

_chosen = contextvars.ContextVar[tuple[Any, ...]]("devices", default=())


def on_chosen_devices(study: F) -> F:
    """Run a study's batches where its arrays are committed, or else on the mesh that is set.

    Inside no mesh is set, and no argument lies on one, since each batch makes its own. Types are
    promoted as by default.
    """

    @functools.wraps(study)
    def call(*args: Any, **kwargs: Any) -> Any:
        chosen: list[Any] = []
        args, kwargs = _gathered(args, chosen), _gathered(kwargs, chosen)
        with contextlib.ExitStack() as stack:
            stack.enter_context(jax.numpy_dtype_promotion("standard"))
            with contextlib.suppress(ValueError):  # Under a transformation the mesh must stay.
                if not (mesh := jax.sharding.get_mesh()).empty:
                    stack.enter_context(jax.set_mesh(None))
                    chosen = chosen or list(mesh.devices.flat)
            if local := tuple(d for d in chosen if d.process_index == jax.process_index()):
                stack.enter_context(jax.default_device(local[0]))
                stack.callback(_chosen.reset, _chosen.set(local))
            return study(*args, **kwargs)

    return cast(F, call)


def _gathered(given: Any, devices: list[Any]) -> Any:
    """The same arguments with no array committed. `devices` becomes the most that one was on."""
    if type(given) is dict:  # In its own order, which `jax.tree.map` would not keep.
        return {key: _gathered(value, devices) for key, value in given.items()}
    if type(given) is tuple:
        return tuple(_gathered(value, devices) for value in given)
    if not isinstance(given, jax.Array | eqx.Module):
        return given
    if not (placed := _committed_to(jax.tree.leaves(given))):
        return given
    if len(placed) > len(devices):
        devices[:] = placed
    return jax.tree.map(lambda x: jax.device_get(x) if _committed_to([x]) else x, given)


def batch_devices() -> tuple[Any, ...]:
    """Those that share a batch: a study's chosen ones, that of `jax.default_device`, or all."""
    default = jax.default_device.value
    if default is None or isinstance(default, str):
        return tuple(jax.local_devices(backend=default))
    return _chosen.get() or (default,)


def _committed_to(leaves: Sequence[Any]) -> list[Any]:
    """The devices of the most widely placed of those arrays that their owner has placed."""
    arrays = (leaf for leaf in leaves if not isinstance(leaf, jax.core.Tracer))
    placed = [array.sharding.device_set for array in arrays if getattr(array, "committed", False)]
    return sorted(max(placed, key=len, default=()), key=lambda device: device.id)


def platform(leaves: Sequence[Any] = ()) -> str:
    """The kind of device on which JAX runs a program of these arrays, such as `"cpu"`."""
    device = next(iter(_committed_to(leaves)), jax.default_device.value)
    return on_platform.value or getattr(device, "platform", device) or jax.default_backend()


def advice_here(advice: str) -> str:
    """Advice as it holds on the device. A TPU has no true 64-bit floats to turn on."""
    return advice.replace("64-bit floats", "a CPU or GPU") if platform() == "tpu" else advice


def by_platform(*arrays: Any, default: Callable[..., T], **special: Callable[..., T]) -> T:
    """`lax.platform_dependent`, which traces only one branch where the platform is known."""
    if known := on_platform.value:
        return special.get(known, default)(*arrays)
    return lax.platform_dependent(*arrays, default=default, **special)


def free_memory() -> float:
    """The least bytes that a device reports free, or for a CPU that its host and container do."""
    reports = [device.memory_stats() or {} for device in batch_devices()]
    if all("bytes_limit" in stats for stats in reports):
        return min(stats["bytes_limit"] - stats.get("bytes_in_use", 0) for stats in reports)
    import psutil

    container = math.inf
    with contextlib.suppress(OSError, ValueError):  # Not Linux, or no limit.
        container = int(Path("/sys/fs/cgroup/memory.max").read_text()) // 2
    return min(psutil.virtual_memory().available, container)


def with_solver_settings(function: F) -> F:
    """Promote ranks and types as NumPy does, and multiply matrices at full precision, not TF32.

    JAX calls a custom derivative or batching rule later, so such a rule needs this too.
    """

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        with (
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
            jax.default_matmul_precision("highest"),
        ):
            return function(*args, **kwargs)

    return cast(F, call)
