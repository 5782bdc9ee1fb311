"""The points of a sweep: its axes, checked, and never multiplied out."""

import dataclasses
import inspect
import math
from collections.abc import Callable, Iterable, Mapping, Set, Sized
from typing import Any

import jax
import numpy as np

from jaxq.core.arrays import float_dtype, is_traced
from jaxq.core.checks import within_limit
from jaxq.core.component import Component
from jaxq.core.model import Model
from jaxq.core.paths import Path, replace, resolve
from jaxq.core.text import brief, unknown

Source = Model | Callable[..., Model]

MAX_POINTS = 500_000_000
SPLIT_IT = "Use a coarser grid, split the sweep, or let dimension or optimize search instead."


@dataclasses.dataclass(frozen=True, eq=False)
class Axis:
    """One swept parameter: a `path`, or if that is `None` an argument of a building function.

    `values` holds numbers, or objects such as laws and `None`. Those of a `traced` axis can vary
    inside one compiled program.
    """

    name: str
    values: np.ndarray
    dimension: int
    path: Path | None
    traced: bool

    def at(self, position: int) -> Any:
        value = self.values[position]
        return value if self.values.dtype == object else value.tolist()


@dataclasses.dataclass(frozen=True, eq=False)
class Grid:
    """A model or building function, and the axes over which it varies."""

    source: Source
    axes: tuple[Axis, ...]
    shape: tuple[int, ...]
    sample: Model | None
    """A model against which the paths resolve, if there are any."""

    @property
    def size(self) -> int:
        return math.prod(self.shape)


def make_grid(source: Source, values: Mapping[str, Any], *, paired: bool) -> Grid:
    """Check the arguments of a sweep, and find what can be traced."""
    if not isinstance(source, Model) and not callable(source):
        raise ValueError(
            f"model must be a jaxq model or a function that builds one; got {brief(source)}"
        )
    if not isinstance(values, Mapping) or not values:
        raise ValueError(f"give a dict of path: values, with at least one; got {brief(values)}")
    if is_traced((source, [v for v in values.values() if isinstance(v, jax.Array)])):
        raise ValueError("sweep returns NumPy arrays, so it cannot be traced; use jax.vmap there")
    arrays = {name: _as_array(name, given) for name, given in values.items()}
    shape = _shape(arrays, paired)
    arguments = {name: arrays[name] for name in _argument_names(source, arrays)}
    first = {name: Axis(name, a, 0, None, False).at(0) for name, a in arrays.items()}
    given = {name: first[name] for name in arguments}
    sample = build(source, given) if len(arguments) < len(arrays) else None
    axes = []
    for index, (name, array) in enumerate(arrays.items()):
        path, traced = None, array.dtype != object
        if sample is None or name in arguments:
            traced = traced and _can_trace(source, given, name)
        else:
            path = resolve(sample, name)
            traced = traced and not path.static
            if isinstance(first[name], Component):
                sample = replace(sample, {name: first[name]})  # Later paths may lead into it.
        axes.append(Axis(name, array, 0 if paired else index, path, traced))
    return Grid(source, tuple(axes), shape, sample)


def build(source: Source, arguments: Mapping[str, Any]) -> Model:
    """The model itself, or what the function builds from these arguments."""
    model = source if isinstance(source, Model) else source(**arguments)
    if not isinstance(model, Model):
        raise ValueError(f"the function must return a jaxq model; got {brief(model)}")
    return model


def _as_array(name: str, given: Any) -> np.ndarray:
    scalar = not isinstance(given, Iterable) or getattr(given, "ndim", 1) == 0
    if scalar or isinstance(given, str | bytes | Mapping | Set):
        raise ValueError(f"the values of {name!r} must be a list or array; got {brief(given)}")
    given = given if isinstance(given, Sized) else list(given)
    within_limit(f"the number of values of {name!r}", len(given), MAX_POINTS, SPLIT_IT)
    if not len(given):
        raise ValueError(f"the values of {name!r} must not be empty")
    if isinstance(given, range):
        return np.arange(given.start, given.stop, given.step)
    try:
        if (array := np.asarray(given)).dtype.kind in "iuf":
            return array
    except ValueError:
        pass  # Vectors of different lengths are swept one by one, like any other objects.
    return np.fromiter(given, object, len(given))


def _shape(arrays: Mapping[str, np.ndarray], paired: bool) -> tuple[int, ...]:
    shape = tuple(map(len, arrays.values()))
    if paired and len(set(shape)) > 1:
        lengths = ", ".join(f"{name} has {len(array)}" for name, array in arrays.items())
        raise ValueError(f"paired values must have the same length; {lengths}")
    shape = shape[:1] if paired else shape
    within_limit("the number of sweep points", math.prod(shape), MAX_POINTS, SPLIT_IT)
    return shape


def _argument_names(source: Source, names: Iterable[str]) -> list[str]:
    """The swept names that a building function takes. The rest are paths of what it builds."""
    if isinstance(source, Model):
        return []
    parameters = inspect.signature(source).parameters
    if any(p.kind is p.VAR_KEYWORD for p in parameters.values()):
        return list(names)
    for name, p in parameters.items():
        if p.default is p.empty and p.kind is not p.VAR_POSITIONAL and name not in names:
            raise ValueError(
                f"no values for the function's argument: {unknown('name', name, names)}"
            )
    return [name for name in names if name in parameters]


def _can_trace(source: Source, first: Mapping[str, Any], name: str) -> bool:
    """False if the argument fixes a shape, or goes through an `if` or NumPy."""
    shape = jax.ShapeDtypeStruct(np.shape(first[name]), float_dtype())
    try:
        jax.eval_shape(lambda value: build(source, {**first, name: value}), shape)
    except (TypeError, ValueError, IndexError, AttributeError):
        return False  # A real fault in the function shows when it gets concrete values.
    return True
