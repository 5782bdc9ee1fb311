"""The work of a program, estimated from its jaxpr before it is compiled."""

import math
from collections.abc import Iterator
from typing import Any

import jax.extend.core as jex

LOOP_STEPS = 30
"""The steps assumed of a loop that runs until it converges."""
GUARDED_STEPS = 2
"""The same for a loop of many possible steps, each of which is taken only if needed."""
PRODUCT_GAIN = 16
"""A library multiplies matrices this much faster than plain code, however a program is compiled."""


def operations(jaxpr: Any) -> Iterator[Any]:
    """Every equation of a jaxpr and of those inside it."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jex.jaxprs_in_params(equation.params):
            yield from operations(inner)


def estimated_work(jaxpr: Any) -> float:
    """Roughly, the numbers that a run computes. Of several branches it counts the costliest."""
    return sum(map(_work, jaxpr.eqns))


def multiplications(product: Any) -> int:
    """Those of a `dot_general` equation."""
    shape, summed = product.invars[0].aval.shape, product.params["dimension_numbers"][0][0]
    return product.outvars[0].aval.size * math.prod(shape[axis] for axis in summed)


def _work(equation: Any) -> float:
    name, inner = equation.primitive.name, list(jex.jaxprs_in_params(equation.params))
    if name == "dot_general":
        return multiplications(equation) / PRODUCT_GAIN
    if not inner:
        moved = equation.invars[1:] if name == "dynamic_update_slice" else equation.outvars
        read = equation.invars if name.startswith(("reduce", "arg")) else moved
        return max((getattr(atom.aval, "size", 0) for atom in read), default=0)
    steps = LOOP_STEPS if name == "while" else equation.params.get("length", 1)
    if name == "scan" and _is_guarded(inner[0]):
        steps = min(steps, GUARDED_STEPS)
    return steps * max(map(estimated_work, inner))


def _is_guarded(body: Any) -> bool:
    """Whether a loop's body is `loops.repeat_while`'s: a branch on `xla.any_in_batch`."""
    while len(body.eqns) == 1 and (inner := list(jex.jaxprs_in_params(body.eqns[0].params))):
        body = inner[0]
    names = [equation.primitive.name for equation in body.eqns]
    return "cond" in names and "dynamic_update_slice" not in names and "dot_general" not in names
