"""The models that a study chooses from: one model varied at paths, or a function's results."""

import dataclasses
import inspect
import math
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxq.core.arrays import float_dtype, is_traced, namespace, to_host
from jaxq.core.fields import Count, Real
from jaxq.core.model import Model, Recipe, plan, run
from jaxq.core.padding import ceiling, true_sizes
from jaxq.core.paths import replace, resolve
from jaxq.core.programs import jit
from jaxq.core.text import brief, unknown

Source = Model | Callable[..., Model]
Values = Mapping[str, Any]

COARSE_FOOTPRINT = 4_000_000


class Parameter(NamedTuple):
    """What a study may vary: its present value, if any, and the range that the model allows."""

    name: str
    value: np.ndarray | None = None
    low: float = 0.0
    high: float = math.inf
    strict: bool = False
    whole: bool = False
    static: bool = False
    unit: str = ""

    @property
    def shape(self) -> tuple[int, ...]:
        return () if self.value is None else self.value.shape


@dataclasses.dataclass(frozen=True, eq=False)
class Family:
    """A model or a function that builds one, and how its members are solved."""

    source: Source
    method: str | None
    options: Values

    @staticmethod
    def of(source: Any, names: Collection[str], method: str | None, options: Any) -> "Family":
        """Check a study's arguments. `names` are paths, or the function's keyword arguments."""
        if not isinstance(source, Model):
            _check_arguments(source, names)
        return Family(source, method, check_options(options))

    def describe(self, name: str) -> Parameter:
        if isinstance(self.source, Model):
            return _describe_path(self.source, name)
        default = getattr(inspect.signature(self.source).parameters.get(name), "default", None)
        numeric = not is_traced(default) and np.asarray(default).dtype.kind in "iuf"
        return Parameter(name, np.asarray(default, float) if numeric else None)

    def build(self, values: Values) -> Model:
        if isinstance(self.source, Model):
            return replace(self.source, values)
        model = self.source(**values)
        if not isinstance(model, Model):
            raise TypeError(f"the function must return a jaxq model; got {brief(model)}")
        return model

    def tracing_error(self, fixed: Values, shapes: Mapping[str, Any]) -> Exception | None:
        """Why the arguments in `shapes` cannot be traced, if they cannot."""
        abstract = {name: jax.ShapeDtypeStruct(s, float_dtype()) for name, s in shapes.items()}
        try:
            jax.eval_shape(lambda traced: self.build({**fixed, **traced}), abstract)
        except (TypeError, ValueError, IndexError, AttributeError) as error:
            return error
        return None

    def pad_coarsely(self, values: Values, ceilings: Callable[[bool], Values]) -> "Padded":
        """`pad` to `ceilings(coarse=True)` while the model is small, and compiling is the cost."""
        coarse = self.pad(values, ceilings(True))
        method = self.method or coarse.model.methods[0]
        if coarse.sizes and coarse.model._footprint(method) <= COARSE_FOOTPRINT:
            return coarse
        return self.pad(values, ceilings(False))

    def pad(self, values: Values, ceilings: Values) -> "Padded":
        """The member at `values`, inside one built at as many of the `ceilings` as can hold it."""
        true = self.build(values)
        padded = Padded(true, true, values, {})
        for name, size in ceilings.items():
            larger = {**padded.values, name: size}
            try:
                model = self.build(larger)
            except (ValueError, LookupError):
                continue  # The ceiling is past a limit that the value itself is not.
            if (sizes := _sizes_within(true, model)) is not None:
                padded = Padded(true, model, larger, sizes)
        return padded

    def solve(self, model: Model, sizes: Values | None = None) -> Any:
        """Solve a member, or with `sizes` the smaller one inside it."""
        if not sizes:
            return model.solve(self.method, **self.options)
        return _solve_padded(model, *plan(model, self.method, self.options), dict(sizes))


class Padded(NamedTuple):
    """`true` is solved as `model`, built from `values`, masked to `sizes`; with none, as it is."""

    true: Model
    model: Model
    values: Values
    sizes: Values


def rounded_up(value: float, coarse: bool) -> int:
    """The size that a count is padded to: a power of two, and if `coarse` 64 or 256 at least."""
    size = ceiling(int(value))
    return 0 if not value else max(size, 64 if size <= 64 else 256) if coarse else size


def check_options(options: Any) -> dict[str, Any]:
    if options is not None and not isinstance(options, Mapping):
        raise ValueError(f"options must be a dict of options for solve(); got {brief(options)}")
    return dict(options or {})


def filled(value: Any, parameter: Parameter) -> Any:
    """One number for every entry of a parameter."""
    shape = parameter.shape
    return namespace(value).broadcast_to(value, shape) if shape else value


def _run_padded(model: Model, recipe: Recipe, arrays: Values, sizes: Values) -> Any:
    return run(model, recipe, arrays, true_sizes(model, sizes), isolate=False)


_solve_padded = jit(_run_padded, static_argnums=1)


def _check_arguments(function: Any, names: Collection[str]) -> None:
    if not callable(function):
        raise ValueError(
            f"model must be a jaxq model or a function that builds one; got {brief(function)}"
        )
    signature = inspect.signature(function)
    try:
        signature.bind(**dict.fromkeys(names))
    except TypeError as error:
        stray = [name for name in names if name not in signature.parameters]
        cause = unknown("argument", stray[0], signature.parameters) if stray else error
        raise ValueError(f"the function that builds the model: {cause}") from None


def _describe_path(model: Model, text: str) -> Parameter:
    path = resolve(model, text)
    spec, value = path.spec, path.read(model)
    if not isinstance(spec, Real | Count) or isinstance(value, Mapping):
        raise ValueError(f"{text!r} is not a number or an array of numbers, so it cannot be varied")
    tie = getattr(spec, "tie", None)
    if tie == "sum_to_one" or (tie == "generator" and (path.index or not path.scale)):
        raise ValueError(
            f"{text!r} cannot vary freely, because the entries of {path.field} have a fixed sum. "
            "In place of the model, pass a function that builds it from free parameters."
        )
    if is_traced(value):
        value = np.full(np.shape(value), np.nan)
    present = None if value is None else np.asarray(value, float)
    if path.scale:
        return Parameter(text, present, static=path.static, whole=path.static, unit="times")
    if isinstance(spec, Count):
        return Parameter(text, present, spec.low, spec.high, False, True, True, spec.unit)
    return Parameter(text, present, spec.low, spec.high, spec.strict, spec.whole, False, spec.unit)


def _sizes_within(true: Model, padded: Model) -> dict[str, np.int32] | None:
    """The sizes that mask `padded` to `true`, or `None` if they differ in anything else."""
    if type(true) is not type(padded) or is_traced((true, padded)):
        return None
    own = {name: getattr(true, name) for name in true.paddable}
    structure: Any
    leaves, structure = jax.tree.flatten(to_host(true))
    others, restored = jax.tree.flatten(to_host(padded._changed(own, check=False)))
    if structure != restored or not all(map(np.array_equal, leaves, others)):
        return None
    sizes, room = _entries(true), _entries(padded)
    if sizes.keys() != room.keys() or any(sizes[key] > room[key] for key in sizes):
        return None
    return {key: np.int32(size) for key, size in sizes.items()}


def _entries(model: Model) -> dict[str, int]:
    """Each paddable entry by its path, but for zero and `None`, which are part of the structure."""
    found: dict[str, int] = {}
    for name in model.paddable:
        value = getattr(model, name)
        if isinstance(value, tuple):
            found |= {f"{name}[{index}]": entry for index, entry in enumerate(value)}
        else:
            found[name] = value
    return {path: size for path, size in found.items() if size}
