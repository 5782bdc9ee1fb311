"""The settings of JAX under which every solver is traced, whatever its caller has set."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax

F = TypeVar("F", bound=Callable[..., Any])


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
