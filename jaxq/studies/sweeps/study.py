"""`sweep`: lay out the grid, run its groups through the evaluator, and gather the result."""

import contextlib
import dataclasses
import math
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from tqdm import tqdm

from jaxq.core.checks import whole_number, within_limit
from jaxq.core.fields import Real
from jaxq.core.files import FileName
from jaxq.core.metrics import Metric, MetricLike
from jaxq.core.model import Model, Recipe, plan, split_options
from jaxq.core.padding import chosen_method, run_masked, solve_planned
from jaxq.core.paths import replace, resolve
from jaxq.core.solution import Solution, metric_fields
from jaxq.core.status import has_numbers
from jaxq.core.text import brief
from jaxq.runtime.devices import on_chosen_devices
from jaxq.studies.evaluator import Evaluator, check_client, stream, stream_on_cluster
from jaxq.studies.family import Source, check_options, metric_names, with_fallback
from jaxq.studies.sweeps.checkpoints import Checkpoint, earlier_defaults
from jaxq.studies.sweeps.grid import SPLIT_IT, Grid, Group, make_grid, make_groups
from jaxq.studies.sweeps.result import Answer, Column, SweepResult
from jaxq.studies.unconstrained import valid_move

MAX_RESULT_VALUES = 1_000_000_000

_NOT_DONE = -1

Values = dict[str, Any]
Jobs = list[tuple[Group, Evaluator]]
Metrics = MetricLike | Iterable[MetricLike] | Mapping[str, MetricLike]


@on_chosen_devices
def sweep(
    model: Source,
    values: Mapping[str, Any],
    metrics: Metrics | None = None,
    paired: bool = False,
    *,
    method: str | None = None,
    options: Mapping[str, Any] | None = None,
    gradients: str | Iterable[str] | None = None,
    checkpoint: FileName | None = None,
    client: Any = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
) -> SweepResult:
    """Solve a model over a grid of values, in compiled chunks, on every local core and device.

    A point that fails has its status and NaN (or infinite) metrics; the others are untouched.

    Args:
        model: A model, or a function that builds one from keyword arguments.
        values: For each path (or argument of the function) its values, along their first axis.
        metrics: Names, functions of the solution, or a dict of either by the name to give it.
            By default, every metric that is not a whole distribution.
        paired: Take the values point by point, instead of every combination.
        method: The method of `solve`.
        options: The options of `solve`.
        gradients: Paths in which to differentiate every metric at every point.
        checkpoint: A folder that keeps finished work, from which the same call resumes.
        client: A `dask.distributed.Client`, whose workers then do the work.
        chunk_size: The points solved side by side; by default sized to the device.
        progress: Whether a long run shows a bar on standard error; by default, in a terminal.

    Returns:
        An array for each metric, with an axis for each path, and the status of each point.

    Raises:
        ValueError: A path, metric or static value is not valid, one path overwrites another, or
            the sweep is past a limit.

    Examples:
        >>> import jaxq
        >>> link = jaxq.Link(10, unicast=jaxq.Traffic(demand=[1], load=[5.0]))
        >>> grid = {"capacity": [8, 10], "unicast.load:scale": [1, 1.5, 2]}
        >>> jaxq.sweep(link, grid, ["unicast_blocking[0]"])["unicast_blocking[0]"].round(3)
        array([[0.07 , 0.207, 0.338],
               [0.018, 0.1  , 0.215]])
    """
    if client is not None:
        check_client(client)
    grid, options = make_grid(model, values, paired=paired), check_options(options)
    paths = _listed(() if gradients is None else gradients)
    if not all(isinstance(path, str) for path in paths):
        raise ValueError(f"gradients must be a list of paths; got {brief(gradients)}")
    chunk_size = None if chunk_size is None else whole_number("chunk_size", chunk_size, 1)
    named = {} if metrics is None else _named(metrics)
    if metrics is not None and not named:
        raise ValueError("metrics must not be empty; leave it out to get them all")
    program = Program(tuple(named.items()), tuple(dict.fromkeys(paths)))

    def evaluator(group: Group) -> Evaluator:
        return _evaluator(group, program, options, chunk_size)

    jobs = _jobs(grid, method, evaluator)
    if checkpoint is not None and not named and (kept := earlier_defaults(checkpoint, jobs)):
        program = Program(tuple((name, Metric(name)) for name in kept), program.gradients)
        jobs = _jobs(grid, method, evaluator)
    total = _allocate(grid, [evaluator.outputs for _, evaluator in jobs])
    identity = grid, jobs, named, method, options
    saved = None if checkpoint is None else Checkpoint(checkpoint, *identity)
    for points, answer in saved.saved() if saved else ():
        _store(total, points, answer)
    _run(jobs, total, saved, client, progress)
    return SweepResult.gather(grid, total, named)


def _listed(given: Any) -> list[Any]:
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def _named(metrics: Any) -> dict[str, Metric]:
    if isinstance(metrics, Mapping):
        return {str(name): Metric(source) for name, source in metrics.items()}
    named: dict[str, Metric] = {}
    for metric in dict.fromkeys(map(Metric, _listed(metrics))):
        name, copies = metric.name, 1
        while name in named:
            name = f"{metric.name}_{(copies := copies + 1)}"
        named[name] = metric
    return named


def _jobs(grid: Grid, method: str | None, evaluator: Callable[[Group], Evaluator]) -> Jobs:
    """Trace every group, so that whatever is wrong with a sweep shows before any work is done."""
    groups = make_groups(grid, method, pad=True)

    def unpadded(_: Exception) -> Jobs:
        return [(group, evaluator(group)) for group in make_groups(grid, method, pad=False)]

    fallback = unpadded if any(group.sizes for group in groups) else None
    return with_fallback(lambda: [(group, evaluator(group)) for group in groups], fallback)


def _evaluator(group: Group, program: "Program", options: Values, chunk_size: Any) -> Evaluator:
    model = group.source if isinstance(group.source, Model) else None
    if model is not None:
        varied = {resolve(model, path).names[0] for path in group.leaves}
        options = {**model._settled(group.method, varied), **options}
    static, arrays = split_options(options)
    recipe, sample = None, group.sample()
    if model is not None and not group.leaves and not group.sizes:
        recipe, arrays = plan(model, group.method, options)
    build: Any = group.source if model is None else None
    program = Program(
        program.metrics, program.gradients, build, tuple(group.leaves), group.method, static, recipe
    )
    point = jax.tree.map(lambda x: x[0], group.take(np.zeros(1, int))[1])
    method = chosen_method(sample, group.method if group.method in sample.methods else None)
    footprint = max(sample._footprint(method), sum(x.nbytes for x in jax.tree.leaves(point)))
    footprint = int(footprint) * (3 if program.gradients else 1)
    if model is not None and not program.calls_user_code:
        metrics = (metric.name for _, metric in program.metrics)
        model = model._lengthened([*program.leaves, *program.gradients, *metrics])
    batch = program, (model, arrays), point, group.size, footprint, chunk_size
    return Evaluator(*batch, program.calls_user_code, once=True, vectorised=sample._is_vectorised())


def _allocate(grid: Grid, outputs: list[Answer]) -> Answer:
    first, *others = outputs
    for other in others:
        if other.columns != first.columns:
            raise ValueError("the swept models have different metrics: name the ones to keep")
        for column, a, b in zip(first.columns, first.arrays, other.arrays, strict=True):
            if a.shape != b.shape:
                raise ValueError(
                    f"{column.name} has shape {a.shape} at one point and {b.shape} at "
                    "another. Ask for one entry of it, or for a function that summarises it."
                )
    count = grid.size * sum(math.prod(array.shape) for array in first.arrays)
    instead = f"Ask for fewer metrics. {SPLIT_IT}"
    within_limit("the number of values in the result", count, MAX_RESULT_VALUES, instead)
    arrays = tuple(np.empty((grid.size, *a.shape), a.dtype) for a in first.arrays)
    return Answer(np.full(grid.size, _NOT_DONE, np.int8), arrays, first.columns)


def _store(total: Answer, points: np.ndarray, answer: Answer) -> None:
    # A block's points ascend. If they are consecutive, a slice copies them faster.
    run = points[-1] - points[0] + 1 == len(points)
    where = slice(points[0], points[-1] + 1) if run else points
    for whole, part in zip(total.arrays, answer.arrays, strict=True):
        whole[where] = part
    total.status[where] = answer.status


def _run(
    jobs: Jobs, total: Answer, saved: Checkpoint | None, client: Any, progress: bool | None
) -> None:
    def tasks() -> Iterator[tuple[np.ndarray, Evaluator, Any, int]]:
        for group, evaluator in jobs:
            for start in range(0, group.size, evaluator.block):
                members = np.arange(start, min(start + evaluator.block, group.size))
                points, inputs = group.take(members)
                if not saved or (total.status[points] == _NOT_DONE).any():
                    yield points, evaluator, inputs, len(points)

    answers = stream(tasks()) if client is None else stream_on_cluster(tasks(), client)
    with contextlib.ExitStack() as stack:
        stack.enter_context(contextlib.closing(answers))
        bar = None
        if (sys.stderr is not None and sys.stderr.isatty()) if progress is None else progress:
            done = int(np.count_nonzero(total.status != _NOT_DONE))
            style: dict[str, Any] = {"unit": " points", "unit_scale": True, "leave": False}
            style["delay"] = 0 if progress else 1
            bar = stack.enter_context(tqdm(total=len(total.status), initial=done, **style))
        for points, answer in answers:
            _store(total, points, answer)
            if saved:
                saved.save(points, answer)
            if bar is not None:
                bar.update(len(points))
    if saved:
        saved.tidy()


@dataclasses.dataclass(frozen=True)
class Program:
    """What a sweep computes at one point: metrics, their derivatives and the status.

    No `metrics` stands for all that are not whole distributions. `recipe` is the plan of the solve,
    if that could be made from concrete values.
    """

    metrics: tuple[tuple[str, Metric], ...]
    gradients: tuple[str, ...]
    build: Callable[..., Model] | None = None
    leaves: tuple[str, ...] = ()
    method: str | None = None
    options: tuple[tuple[str, Any], ...] = ()
    recipe: Recipe | None = None

    @property
    def calls_user_code(self) -> bool:
        return self.build is not None or any(callable(m.source) for _, m in self.metrics)

    def __call__(self, shared: tuple[Any, Values], inputs: tuple[Values, Values, Values]) -> Answer:
        """Solve one point. `shared` is the model and array options; `inputs` is from its group."""
        arguments, leaves, sizes = inputs

        def solve(offsets: Values) -> tuple[tuple[Array, ...], Answer]:
            model = self._model(shared[0], arguments, leaves, offsets)
            options = {**dict(self.options), **shared[1]}
            planned = (self.recipe, shared[1]) if self.recipe else plan(model, self.method, options)
            solver = solve_planned if self.gradients or self.calls_user_code else run_masked
            solution = solver(model, planned[0], planned[1], sizes)
            answer = self._read(solution)
            return answer.arrays, answer

        if not self.gradients:
            return solve({})[1]
        swept = arguments | leaves
        model = self._model(shared[0], arguments, leaves, {})
        start = {n: swept[n] if n in swept else _leaf_at(model, n) for n in self.gradients}
        return self._differentiate(solve, jax.tree.map(jnp.zeros_like, start))

    def _model(self, model: Any, arguments: Values, leaves: Values, offsets: Values) -> Model:
        def moved(values: Values, name: str) -> Array:
            return values[name] + offsets[name] if name in offsets else values[name]

        if self.build is not None:
            model = self.build(**{name: moved(arguments, name) for name in arguments})
        tied = {name for name in offsets.keys() - arguments.keys() if _is_tied(model, name)}
        changes = {n: leaves[n] if n in tied else moved(leaves, n) for n in self.leaves}
        model = replace(model, changes)
        # One at a time, so that overlapping paths each keep their derivative.
        for name in sorted((offsets.keys() - arguments.keys() - leaves.keys()) | tied):
            model = _nudged(model, name, offsets[name])
        return model

    def _read(self, solution: Solution) -> Answer:
        summary = (n for n, value in metric_fields(solution, sized=False).items() if value.size)
        metrics = self.metrics or tuple((name, Metric(name)) for name in summary)
        arrays = tuple(metric(solution) for _, metric in metrics)
        columns = tuple(
            Column(name, None, metric.unit(solution), metric_names(metric, solution, array.shape))
            for (name, metric), array in zip(metrics, arrays, strict=True)
        )
        return Answer(solution.status.astype(jnp.int8), arrays, columns)

    def _differentiate(self, solve: Callable[[Values], Any], zeros: Mapping[str, Array]) -> Answer:
        outputs = sum(array.size for array in jax.eval_shape(solve, zeros)[0])
        forward = sum(zero.size for zero in zeros.values()) <= outputs
        slopes, answer = (jax.jacfwd if forward else jax.jacrev)(solve, has_aux=True)(zeros)
        arrays, columns = list(answer.arrays), list(answer.columns)
        for column, value, slope in zip(answer.columns, answer.arrays, slopes, strict=True):
            known = has_numbers(answer.status) & jnp.isfinite(value)
            for path in self.gradients:
                mask = known.reshape(known.shape + (1,) * zeros[path].ndim)
                arrays.append(jnp.where(mask, slope[path], jnp.nan))
                columns.append(Column(column.metric, path, "", column.entries))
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
