"""What a program may assume while it is traced, and how hard XLA works to compile it.

A program inside a user's `jit` may run anywhere and must handle every case. One that jaxq runs
itself knows its device, and may leave out rare branches: it gives NaN where it needed one, and is
then run again whole. Smaller programs trace and compile sooner.
"""

import contextlib
import enum
import gc
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jaxq.core.work import estimated_work, operations

T = TypeVar("T")


class Assumptions(NamedTuple):
    """The platform that a program is for, if that is known, and whether no case is rare."""

    platform: str | None = None
    optimistic: bool = False


assuming = jax.make_user_context(Assumptions())
"""`with assuming(Assumptions(...))`. JAX keeps the traces under each value apart."""


def platform() -> str:
    """The kind of device on which JAX runs a program by default, such as `"cpu"` or `"tpu"`."""
    device = jax.default_device.value
    return assuming.value.platform or getattr(device, "platform", device) or jax.default_backend()


def advice_here(advice: str) -> str:
    """Advice as it holds on the device. A TPU has no true 64-bit floats to turn on."""
    return advice.replace("64-bit floats", "a CPU or GPU") if platform() == "tpu" else advice


def by_platform(*arrays: Any, default: Callable[..., T], **special: Callable[..., T]) -> T:
    """`lax.platform_dependent`, which traces only one branch where the platform is known."""
    if known := assuming.value.platform:
        return special.get(known, default)(*arrays)
    return lax.platform_dependent(*arrays, default=default, **special)


def unless_optimistic(needed: Bool[Array, ""], rescue: Callable[[T], T], usual: T) -> T:
    """`rescue(usual)`, which must change nothing unless `needed`; or else NaN where it is."""
    if not assuming.value.optimistic:
        return rescue(usual)
    return jax.tree.map(
        lambda x: left_out(needed, x) if jnp.issubdtype(x.dtype, jnp.inexact) else x, usual
    )


@jax.jit
def left_out(needed: Array, value: Array) -> Array:
    """Marks, by its name, the place of a branch that was left out."""
    return jnp.where(needed, jnp.nan, value)


def lacks_branches(jaxpr: Any) -> bool:
    """Whether a NaN from this program may only mean that it must be run again whole."""
    return any(equation.params.get("name") == "left_out" for equation in operations(jaxpr))


class Effort(enum.Enum):
    """How hard XLA optimises for a CPU."""

    LEAST = enum.auto()
    """LLVM does not optimise: about four times sooner, and far slower where arithmetic counts."""
    MIDDLE = enum.auto()
    """XLA's older code generator: about twice as soon, and seldom much slower."""
    FULL = enum.auto()

    @staticmethod
    def enough_for(jaxpr: Any, limits: tuple[float, float], runs: float = 1) -> "Effort":
        """The effort for so many runs, given the most work for `LEAST` and for `MIDDLE`."""
        if platform() != "cpu" or not any(limits):
            return Effort.FULL
        if any(equation.primitive.name == "random_bits" for equation in operations(jaxpr)):
            return Effort.FULL  # One seed should give the same bits at every call.
        work = runs * estimated_work(jaxpr)
        return (
            Effort.LEAST if work < limits[0] else Effort.MIDDLE if work < limits[1] else Effort.FULL
        )

    @property
    def options(self) -> dict[str, Any]:
        """The `compiler_options` of `jax.jit`."""
        if platform() != "cpu":
            return {}
        options: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
        if self is not Effort.FULL and jax.__version_info__[:2] == (0, 10):  # Later ones lack it.
            options["xla_cpu_use_fusion_emitters"] = False
        if self is Effort.LEAST:
            options |= {
                "xla_backend_optimization_level": 0,
                "xla_cpu_parallel_codegen_split_count": 2,
            }
        return options


@contextlib.contextmanager
def without_collection() -> Iterator[None]:
    """Tracing makes many objects and little garbage, so Python's collector only delays it."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()
