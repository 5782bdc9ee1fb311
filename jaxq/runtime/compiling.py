"""Compiling: once for each shape, with one of two efforts; and releasing what was compiled.

Compiling a small model takes thousands of times longer than solving it. So on a CPU a program with
little work is compiled without LLVM's optimiser. Under a user's transformation none of this
applies: JAX takes the compiler's options only from the outermost `jit`.

On a CPU each program holds hundreds of memory mappings, and JAX keeps thousands of programs. Linux
allows a process `vm.max_map_count` mappings, often 65,530, and past that XLA aborts it.
"""

import contextlib
import functools
import gc
import weakref
from collections.abc import Callable, MutableMapping
from pathlib import Path
from typing import Any, TypeVar

import jax
import jax.extend.core as jex

from jaxq.runtime.devices import on_platform, platform, with_solver_settings
from jaxq.runtime.sealing import ignoring_mesh
from jaxq.runtime.work import estimated_work, operations

Store = TypeVar("Store", bound=MutableMapping[Any, Any])
T = TypeVar("T")
Options = tuple[tuple[str, Any], ...]

FULL: Options = (("xla_cpu_prefer_vector_width", 512),)
QUICK: Options = (
    *FULL,
    ("xla_backend_optimization_level", 0),
    ("xla_cpu_use_fusion_emitters", False),
    ("xla_cpu_parallel_codegen_split_count", 2),
)
"""A CPU's two efforts. The quick one compiles up to four times sooner, and computes far slower."""
LITTLE_WORK = 2e5
"""The most numbers that a program computes for the quick effort."""
MOST_SIGNATURES = 4096

_refused: set[str] = set()
_stores: list[MutableMapping[Any, Any]] = []
_jitted: weakref.WeakSet[Any] = weakref.WeakSet()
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
    for function in list(_jitted):
        function.clear_cache()
    gc.collect()


def _mappings() -> int:
    return Path("/proc/self/maps").read_bytes().count(b"\n")


_CHOSEN: dict[Any, Any] = releasable({})


def as_in_a_solver(function: Callable[..., T]) -> Callable[..., T]:
    """`function`, blind to its caller's mesh and settings."""
    return with_solver_settings(ignoring_mesh(function))


def jit(function: Callable[..., Any], **options: Any) -> Any:
    """`jax.jit` of `as_in_a_solver`. It makes room whenever it traces."""

    @functools.wraps(function)
    def traced(*args: Any, **kwargs: Any) -> Any:
        make_room()
        return as_in_a_solver(function)(*args, **kwargs)

    _jitted.add(compiled := jax.jit(traced, **options))
    return compiled


def effort_for(jaxpr: Any, runs: float = 1) -> Options:
    """A CPU's effort for so many runs of a program."""
    with contextlib.suppress(AttributeError, LookupError):  # A JAX whose jaxprs have changed.
        # One seed should give the same bits in a plain call as in a batch.
        draws = any(equation.primitive.name == "random_bits" for equation in operations(jaxpr))
        if not draws and runs * estimated_work(jaxpr) < LITTLE_WORK:
            return QUICK
    return FULL


def with_effort(effort: Options, attempt: Callable[[dict[str, Any]], T]) -> T:
    """`attempt(options)`, with those of the options that this XLA does not refuse."""
    while True:
        options = {name: value for name, value in effort if name not in _refused}
        try:
            return attempt(options)
        except (RuntimeError, ValueError) as error:
            if not (named := {name for name in options if name in str(error)}):
                raise
            _refused.update(named)


class Compiled:
    """`jit` of a function whose first `static` arguments are static, at the effort that suits."""

    def __init__(self, function: Callable[..., Any], static: int = 0) -> None:
        functools.update_wrapper(self, function)
        self._static, self._anywhere = static, jit(function, static_argnums=range(static))

        def on_one_platform(kind: str, *args: Any) -> Any:
            with on_platform(kind):
                return self._anywhere(*args)

        on_one_platform.__name__ = function.__name__
        placed = functools.partial(jit, on_one_platform, static_argnums=range(static + 1))
        self._jit = functools.cache(lambda options: placed(compiler_options=dict(options)))

    def __call__(self, *args: Any) -> Any:
        if jax.debug_nans.value:  # A NaN is an answer here. It trips that check where it is used.
            with jax.debug_nans(False):
                return self(*args)
        if not is_plain_call():
            return self._anywhere(*args)
        leaves, structure = jax.tree.flatten(args[self._static :])
        shapes, kind = tuple(getattr(leaf, "shape", ()) for leaf in leaves), platform(leaves)
        key = self, args[: self._static], structure, shapes, jax.enable_x64.value, kind
        if (chosen := _CHOSEN.get(key)) is not None:
            return chosen(kind, *args)

        def first_call(options: dict[str, Any]) -> Any:
            result = (compiled := self._jit(tuple(options.items())))(kind, *args)
            _CHOSEN[key] = compiled
            return result

        if len(_CHOSEN) >= MOST_SIGNATURES:
            _CHOSEN.clear()
        if kind != "cpu":
            return first_call({})
        return with_effort(effort_for(self._jit(()).trace(kind, *args).jaxpr), first_call)


def is_plain_call() -> bool:
    """Whether no transformation is under way, and no mesh is set that would choose the device."""
    try:
        state = jex.get_opaque_trace_state()
        with jax.core.eval_context():
            untraced = state == jex.get_opaque_trace_state()
    except (AttributeError, TypeError):  # A JAX that no longer tells.
        return False
    return untraced and jax.sharding.get_abstract_mesh().empty
