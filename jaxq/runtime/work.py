"""The work of a program, estimated from its jaxpr before it is compiled."""

import math
from collections.abc import Iterator
from typing import Any

import jax.extend.core as jex

COUNTED_STEPS = 1000
"""The steps assumed of a loop that counts up to a number which the data decide."""
CONVERGING_STEPS = 5
"""The same for a loop that runs until it converges."""
GUARDED_STEPS = 2
"""The same for a loop of many possible steps, each of which is taken only if needed."""
PRODUCT_GAIN = 16
"""A library multiplies matrices this much faster than plain code, however a program is compiled."""

_FREE = {"broadcast_in_dim", "convert_element_type", "iota", "reshape", "slice", "squeeze", "split"}
_FREE |= {"stop_gradient", "optimization_barrier", "xla_metadata_value"}


def operations(jaxpr: Any) -> Iterator[Any]:
    """Every equation of a jaxpr and of those inside it."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jex.jaxprs_in_params(equation.params):
            yield from operations(inner)


def estimated_work(jaxpr: Any) -> float:
    """Roughly, the numbers that a run computes. Of several branches it counts the costliest."""
    return sum(map(_work, jaxpr.eqns))


def numbers_computed(equation: Any) -> int:
    """The work of an equation with none inside it. A product's is its multiplications."""
    name, atoms = equation.primitive.name, equation.outvars
    if name in _FREE:
        return 0
    if name == "dot_general":
        shape, summed = equation.invars[0].aval.shape, equation.params["dimension_numbers"][0][0]
        return atoms[0].aval.size * math.prod(shape[axis] for axis in summed)
    if name.startswith(("reduce", "arg")):
        atoms = equation.invars
    elif name.startswith(("dynamic_update_slice", "scatter")):
        atoms = equation.invars[1:]
    return max((getattr(atom.aval, "size", 0) for atom in atoms), default=0)


def _work(equation: Any) -> float:
    name, inner = equation.primitive.name, list(jex.jaxprs_in_params(equation.params))
    if not inner or name.startswith("scatter"):
        return numbers_computed(equation) / (PRODUCT_GAIN if name == "dot_general" else 1)
    steps = equation.params.get("length", 1)
    if name == "while":
        test = [inner.primitive.name for inner in equation.params["cond_jaxpr"].eqns]
        steps = COUNTED_STEPS if test == ["lt"] else CONVERGING_STEPS
    elif name == "scan" and _has_branch(inner[0]):
        steps = min(steps, GUARDED_STEPS)
    return steps * max(map(estimated_work, inner))


def _has_branch(body: Any) -> bool:
    """Whether a loop's body has a branch of its own, outside any inner loop."""
    calls = (e for e in body.eqns if e.primitive.name not in ("scan", "while"))
    return any(
        call.primitive.name == "cond" or any(map(_has_branch, jex.jaxprs_in_params(call.params)))
        for call in calls
    )
