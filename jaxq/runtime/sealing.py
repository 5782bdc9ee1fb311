"""A call that keeps the `custom_jvp` rules inside it.

When JAX differentiates a `scan`, it drops those rules from the loop's body. A second derivative
would then reach a kernel that has none of its own. JAX does not look inside an unknown primitive.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.extend.core as jex
from jax.interpreters import ad, batching, mlir


def sealed(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` of arrays, which closes over no traced value."""

    def call(*arrays: Any) -> Any:
        jaxpr, shapes = jax.make_jaxpr(jax.jit(function), return_shape=True)(*arrays)
        results = _sealed_p.bind(*jax.tree.leaves(arrays), jaxpr=jaxpr)
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return call


def _evaluate(*arrays: Any, jaxpr: Any) -> Any:
    return jex.jaxpr_as_fun(jaxpr)(*arrays)


def _tangent(primals: Sequence[Any], tangents: Sequence[Any], *, jaxpr: Any) -> Any:
    moving = [k for k, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]

    def varied(*moved: Any) -> Any:
        arrays = dict(enumerate(primals)) | dict(zip(moving, moved, strict=True))
        return _evaluate(*arrays.values(), jaxpr=jaxpr)

    results, changes = jax.jvp(varied, [primals[k] for k in moving], [tangents[k] for k in moving])
    return results, [
        ad.Zero(jax.typeof(change)) if change.dtype == jax.dtypes.float0 else change
        for change in changes
    ]


def _batch(_: Any, arrays: Sequence[Any], axes: Sequence[Any], *, jaxpr: Any) -> Any:
    if all(axis is None for axis in axes):
        return _sealed_p.bind(*arrays, jaxpr=jaxpr), [None] * len(jaxpr.out_avals)
    results = sealed(jax.vmap(functools.partial(_evaluate, jaxpr=jaxpr), tuple(axes)))(*arrays)
    return results, [0] * len(results)


_sealed_p = jex.Primitive("jaxq_sealed")
_sealed_p.multiple_results = True
_sealed_p.def_impl(_evaluate)
# From jax 0.12, some of what is inside must be rewritten before it is lowered.
_sealed_p.to_lojax = _evaluate  # type: ignore[method-assign]
_sealed_p.def_abstract_eval(lambda *_, jaxpr: jaxpr.out_avals)
mlir.register_lowering(_sealed_p, mlir.lower_fun(_evaluate), cacheable=False)
ad.primitive_jvps[_sealed_p] = _tangent
batching.fancy_primitive_batchers[_sealed_p] = _batch
