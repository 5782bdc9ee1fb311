"""What a sweep computes at one point: metrics, their derivatives and the status."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxq.core.fields import Real
from jaxq.core.metrics import Metric
from jaxq.core.model import Model, Recipe, plan, run
from jaxq.core.padding import true_sizes
from jaxq.core.paths import replace, resolve
from jaxq.core.solution import Solution, metric_fields
from jaxq.core.ties import valid_move

Values = dict[str, Any]


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Column:
    """A metric, or its derivative in `path`."""

    metric: str
    path: str | None = None
    unit: str = dataclasses.field(default="", compare=False)

    @property
    def name(self) -> str:
        return self.metric if self.path is None else f"d({self.metric})/d({self.path})"


class Answer(NamedTuple):
    """The status of some points, and an array for each of the columns."""

    status: Any
    arrays: tuple[Any, ...]
    columns: tuple[Column, ...]


@dataclasses.dataclass(frozen=True)
class Program:
    """The static description of a sweep's work. It is hashable, to be compiled only once.

    `recipe` is the plan of the solve if that could be made from concrete values, else `None`.
    """

    build: Callable[..., Model] | None
    leaves: tuple[str, ...]
    metrics: tuple[tuple[str, Metric], ...] | None
    gradients: tuple[str, ...]
    method: str | None
    options: tuple[tuple[str, Any], ...]
    recipe: Recipe | None

    @property
    def calls_user_code(self) -> bool:
        metrics = (metric.source for _, metric in self.metrics or ())
        return self.build is not None or any(map(callable, metrics))

    def point(self, shared: tuple[Any, Values], inputs: tuple[Values, Values, Values]) -> Answer:
        """Solve one point. `shared` is the model and array options; `inputs` is from its group."""
        arguments, leaves, sizes = inputs

        def solve(offsets: Values) -> tuple[tuple[Array, ...], Answer]:
            model = self._model(shared[0], arguments, leaves, offsets)
            recipe, arrays = self.recipe, shared[1]
            if recipe is None:
                recipe, arrays = plan(model, self.method, {**dict(self.options), **arrays})
            solution = run(model, recipe, arrays, true_sizes(model, sizes), isolate=False)
            answer = self._read(solution)
            return answer.arrays, answer

        if not self.gradients:
            return solve({})[1]
        swept = arguments | leaves
        model = self._model(shared[0], arguments, leaves, {})
        start = {name: swept.get(name, None) for name in self.gradients}
        start = {n: _leaf_at(model, n) if value is None else value for n, value in start.items()}
        return self._differentiate(solve, jax.tree.map(jnp.zeros_like, start))

    def _model(self, model: Any, arguments: Values, leaves: Values, offsets: Values) -> Model:
        def moved(values: Values, name: str) -> Array:
            return values[name] + offsets[name] if name in offsets else values[name]

        if self.build is not None:
            model = self.build(**{name: moved(arguments, name) for name in arguments})
        tied = {name for name in offsets.keys() - arguments.keys() if _is_tied(model, name)}
        model = replace(
            model,
            {name: leaves[name] if name in tied else moved(leaves, name) for name in self.leaves},
        )
        # One at a time, so that overlapping paths each keep their derivative.
        for name in sorted((offsets.keys() - arguments.keys() - leaves.keys()) | tied):
            model = _nudged(model, name, offsets[name])
        return model

    def _read(self, solution: Solution) -> Answer:
        summary = (n for n, value in metric_fields(solution, sized=False).items() if value.size)
        metrics = self.metrics or tuple((name, Metric(name)) for name in summary)
        columns = tuple(Column(name, None, metric.unit(solution)) for name, metric in metrics)
        arrays = tuple(metric(solution) for _, metric in metrics)
        return Answer(solution.status.astype(jnp.int8), arrays, columns)

    def _differentiate(self, solve: Callable[[Values], Any], zeros: Mapping[str, Array]) -> Answer:
        solve = jax.jit(solve)  # Traced once, for the shapes and for the derivative.
        outputs = sum(array.size for array in jax.eval_shape(solve, zeros)[0])
        forward = sum(zero.size for zero in zeros.values()) <= outputs
        slopes, answer = (jax.jacfwd if forward else jax.jacrev)(solve, has_aux=True)(zeros)
        arrays, columns = list(answer.arrays), list(answer.columns)
        for column, slope in zip(answer.columns, slopes, strict=True):
            for path in self.gradients:
                arrays.append(jnp.where(answer.status == 0, slope[path], jnp.nan))
                columns.append(Column(column.metric, path))
        return Answer(answer.status, tuple(arrays), tuple(columns))


def _leaf_at(model: Model, text: str) -> Array:
    path = resolve(model, text)
    if path.static or (value := path.read(model)) is None or isinstance(value, Mapping):
        raise ValueError(f"gradients: {text!r} is not a floating-point parameter of this model")
    return jnp.asarray(value, float)


def _is_tied(model: Model, text: str) -> bool:
    path = resolve(model, text)
    return isinstance(path.spec, Real) and path.spec.tie is not None and not path.scale


def _nudged(model: Model, text: str, offset: Array) -> Model:
    if not _is_tied(model, text):
        return replace(model, {text: _leaf_at(model, text) + offset})
    path = resolve(model, text)
    leaf = _leaf_at(model, path.field)
    move = jnp.zeros_like(leaf).at[path.index].set(offset)
    return replace(model, {path.field: leaf + valid_move(cast(Real, path.spec), leaf, move)})
