"""Tiered compilation: a function is compiled cheaply at first, and fully once its runs repay that.

Compiling a small model takes thousands of times longer than solving it. So a plain call starts with
the least effort that suits its work, and without its rare branches. Under a user's `jit` or `vmap`
none of this applies: there the function is ordinary `jax.jit`.

JAX refuses compiler options under `grad`. So a plain `jax.grad` gets its forward and backward
passes as two more tiered functions, joined by a linear primitive.
"""

import contextlib
import contextvars
import dataclasses
import functools
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.extend.core as jex
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.interpreters import ad, batching, mlir

from jaxq.core.arrays import is_traced
from jaxq.core.compiling import (
    Assumptions,
    Effort,
    assuming,
    lacks_branches,
    platform,
    without_collection,
)
from jaxq.core.programs import jit, releasable

LIMITS = 5e8, 3e10
"""The most estimated work for the least and the middle effort: a second or so of running."""
REPAID = 0.1
"""A function is compiled fully once its runs have taken this share of its first call's time."""
CALL_SECONDS, LEAST_SHARE = 5e-4, 0.01
"""A run that takes longer than a call's own overhead counts as at least this share."""
SEARCH_PATIENCE = 20
"""The runs of a search count this much less. It soon ends, and compiling fully would delay it."""
MOST_SIGNATURES = 4096

_searching = contextvars.ContextVar("searching", default=False)
_TIERS: dict[Any, "_Tier"] = releasable({})


@dataclasses.dataclass
class _Tier:
    """How one function is run at one signature."""

    effort: Effort
    assumptions: Assumptions
    first_call: float
    repaid: float = 0.0


@contextlib.contextmanager
def searching() -> Iterator[None]:
    """The calls inside are the trials of one search, and no sign of many more to come."""
    token = _searching.set(True)
    try:
        yield
    finally:
        _searching.reset(token)


class Tiered:
    """`jax.jit` of a function whose first `static` arguments are static, compiled in tiers.

    `watched` picks the part of the result in which a NaN means that a rare branch was needed.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        static: int = 0,
        watched: Callable[[Any], Any] = lambda result: result,
    ) -> None:
        functools.update_wrapper(self, function)
        self._static, fixed = static, tuple(range(static))
        self.whole = jit(function, static_argnums=fixed)

        def program(assumptions: Assumptions, *args: Any) -> tuple[Any, Any]:
            with assuming(assumptions):
                traced, result = self.whole.trace(*args), self.whole(*args)
            return result, _has_nan(watched(result)) if lacks_branches(traced.jaxpr) else None

        program.__name__ = function.__name__
        self._traced = jit(program, static_argnums=(*fixed, static))
        self._at = functools.cache(
            lambda effort: jit(
                self._traced, static_argnums=(*fixed, static), compiler_options=effort.options
            )
        )

    def __call__(self, *args: Any) -> Any:
        transformations = _transformations()
        disabled = getattr(jax.config, "jax_disable_jit", False)
        if disabled or transformations not in ([], ["LinearizeTrace"]):
            return self.whole(*args)
        if transformations:
            return _differentiated(self, args[: self._static], args[self._static :])
        leaves, structure = jax.tree.flatten(args[self._static :])
        # An array that its owner has placed may be on another kind of device than the default.
        if any(getattr(leaf, "committed", False) for leaf in leaves):
            return self.whole(*args)
        shapes = tuple(getattr(leaf, "shape", ()) for leaf in leaves)
        key = self, args[: self._static], structure, shapes, jax.enable_x64.value, platform()
        if (tier := _TIERS.get(key)) is None:
            result, incomplete = self._first_call(key, True, args)
        elif tier.effort is Effort.FULL:
            result, incomplete = self._at(Effort.FULL)(tier.assumptions, *args)
        else:
            result, incomplete = self._timed_call(tier, args)
        return self._first_call(key, False, args)[0] if incomplete else result

    def _first_call(self, key: Any, optimistic: bool, args: Sequence[Any]) -> tuple[Any, Any]:
        # Looking for a NaN would make the caller wait for an accelerator.
        assumptions = Assumptions(platform(), optimistic and platform() == "cpu")
        start = time.perf_counter()
        with without_collection():
            effort = Effort.enough_for(self._traced.trace(assumptions, *args).jaxpr, LIMITS)
            found = self._at(effort)(assumptions, *args)
        if len(_TIERS) >= MOST_SIGNATURES:
            _TIERS.clear()
        _TIERS[key] = _Tier(effort, assumptions, time.perf_counter() - start)
        return found

    def _timed_call(self, tier: _Tier, args: Sequence[Any]) -> tuple[Any, Any]:
        start = time.perf_counter()
        found = jax.block_until_ready(self._at(tier.effort)(tier.assumptions, *args))
        seconds = time.perf_counter() - start
        share = max(seconds / tier.first_call, LEAST_SHARE * (seconds > CALL_SECONDS))
        tier.repaid += seconds / tier.first_call / SEARCH_PATIENCE if _searching.get() else share
        if tier.repaid >= REPAID:
            tier.effort = Effort.FULL
        return found


def _has_nan(tree: Any) -> jax.Array:
    floats = [jnp.ravel(leaf) for leaf in jax.tree.leaves(tree) if _is_float(leaf)]
    return jnp.isnan(jnp.concatenate([jnp.zeros(0), *floats])).any()


def _is_float(leaf: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)


def _transformations() -> list[str]:
    """The kinds of JAX's traces that are under way, innermost first. An unknown kind is safe."""
    names, trace = [], jex.find_top_trace(())
    while trace is not None and (name := type(trace).__name__) != "EvalTrace":
        names.append(name)
        trace = getattr(trace, "parent_trace", None)
    return names


@dataclasses.dataclass(frozen=True)
class _Partial:
    """A tiered function with all arguments held fixed but the leaves that `move`.

    It returns the floating-point leaves of the result, and the whole result.
    """

    function: Tiered
    static: tuple[Any, ...]
    structure: Any
    move: tuple[bool, ...]

    def __call__(self, leaves: Sequence[Any], *moved: Any) -> tuple[list[Any], Any]:
        new = iter(moved)
        leaves = [next(new) if moves else x for x, moves in zip(leaves, self.move, strict=True)]
        result = self.function.whole(*self.static, *jax.tree.unflatten(self.structure, leaves))
        return list(filter(_is_float, jax.tree.leaves(result))), result

    def moving(self, leaves: Sequence[Any]) -> list[Any]:
        return [leaf for leaf, moves in zip(leaves, self.move, strict=True) if moves]


def _differentiated(function: Tiered, static: tuple[Any, ...], args: tuple[Any, ...]) -> Any:
    """The call under a plain `jax.grad`, where the values are concrete."""
    leaves, structure = jax.tree.flatten(args)

    def value(*leaves: Any) -> Any:
        with jax.core.eval_context():
            return function(*static, *jax.tree.unflatten(structure, leaves))

    def rule(primals: Sequence[Any], tangents: Sequence[Any]) -> tuple[Any, Any]:
        move = tuple(not isinstance(tangent, SymbolicZero) for tangent in tangents)
        partial = _Partial(function, static, structure, move)
        with jax.core.eval_context():
            result, linear = _forward(partial, primals)
        point = partial.moving(primals)
        changes = iter(
            _linear_p.bind(
                *partial.moving(tangents),
                apply=lambda *moves: jax.jvp(lambda *x: partial(primals, *x)[0], point, [*moves])[
                    1
                ],
                transpose=lambda wanted, weights: _backward(wanted, linear, point, weights),
                types=tuple(jax.typeof(x) for x in jax.tree.leaves(result) if _is_float(x)),
            )
        )
        return result, jax.tree.map(
            lambda x: next(changes) if _is_float(x) else np.zeros(x.shape, jax.dtypes.float0),
            result,
        )

    if not is_traced(leaves):
        return value(*leaves)
    call = jax.custom_jvp(value)
    call.defjvp(rule, symbolic_zeros=True)
    return call(*leaves)


def _linearize(partial: _Partial, leaves: Sequence[Any]) -> tuple[Any, Any]:
    function = functools.partial(partial, leaves)
    _, linear, result = jax.linearize(function, *partial.moving(leaves), has_aux=True)
    return result, linear


def _pull_back(wanted: tuple[int, ...], linear: Any, point: list[Any], weights: list[Any]) -> Any:
    """Only the `wanted` results are transposed: zero times another's infinite slope is NaN."""

    def chosen(*moves: Any) -> list[Any]:
        changes = linear(*moves)
        return [changes[index] for index in wanted]

    return jax.linear_transpose(chosen, *point)(weights)


_forward = Tiered(_linearize, 1, watched=lambda pair: pair[0])
_backward = Tiered(_pull_back, 1, watched=lambda _: ())


def _apply(*moves: Any, apply: Callable[..., Any], **_: Any) -> Any:
    return apply(*moves)


def _transpose(weights: Sequence[Any], *_: Any, transpose: Callable[..., Any], **__: Any) -> Any:
    wanted = tuple(i for i, weight in enumerate(weights) if not isinstance(weight, ad.Zero))
    return transpose(wanted, [weights[index] for index in wanted])


def _batch(_: Any, moves: Sequence[Any], axes: Sequence[Any], **params: Any) -> tuple[Any, Any]:
    if all(axis is None for axis in axes):
        return _linear_p.bind(*moves, **params), [None] * len(params["types"])
    changes = jax.vmap(params["apply"], tuple(axes))(*moves)
    return changes, [0] * len(changes)


_linear_p = jex.Primitive("jaxq_linear")
_linear_p.multiple_results = True
_linear_p.def_impl(_apply)
_linear_p.def_abstract_eval(lambda *_, types, **__: types)
mlir.register_lowering(_linear_p, mlir.lower_fun(_apply), cacheable=False)
ad.deflinear2(_linear_p, _transpose)
batching.fancy_primitive_batchers[_linear_p] = _batch
