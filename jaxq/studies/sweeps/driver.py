"""`sweep`: check the request, run the blocks that are not done yet, and gather the result."""

import contextlib
import math
import sys
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from tqdm import tqdm

from jaxq.core.checks import whole_number, within_limit
from jaxq.core.files import FileName
from jaxq.core.metrics import Metric, MetricLike
from jaxq.core.text import brief
from jaxq.studies.sweeps.checkpoints import Checkpoint
from jaxq.studies.sweeps.cluster import check_client, run_on_cluster
from jaxq.studies.sweeps.grid import SPLIT_IT, Grid, Source, make_grid
from jaxq.studies.sweeps.jobs import Job, Request, make_jobs
from jaxq.studies.sweeps.local import run_locally
from jaxq.studies.sweeps.program import Answer
from jaxq.studies.sweeps.result import SweepResult

MAX_RESULT_VALUES = 1_000_000_000
_NOT_DONE = -1

Metrics = MetricLike | Iterable[MetricLike] | Mapping[str, MetricLike]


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
        model: a model, or a function that builds one from keyword arguments.
        values: for each path (or argument of the function) its values, along their first axis.
        metrics: names, functions of the solution, or a dict of either by the name to give it.
            By default, every metric that is not a whole distribution.
        paired: take the values point by point, instead of every combination.
        method, options: passed to `solve`.
        gradients: paths in which to differentiate every metric at every point.
        checkpoint: a folder that keeps finished work, from which the same call resumes.
        client: a `dask.distributed.Client`, whose workers then do the work.
        chunk_size: the points solved side by side; by default sized to the device.
        progress: whether a long run shows a bar on standard error; by default, in a terminal.

    >>> import jaxq
    >>> link = jaxq.Link(10, unicast=jaxq.Traffic(demand=[1], load=[5.0]))
    >>> grid = {"capacity": [8, 10], "unicast.load:scale": [1, 1.5, 2]}
    >>> jaxq.sweep(link, grid, ["unicast_blocking[0]"])["unicast_blocking[0]"].round(3)
    array([[0.07 , 0.207, 0.338],
           [0.018, 0.1  , 0.215]])
    """
    if client is not None:
        check_client(client)
    grid = make_grid(model, values, paired=paired)
    request = _request(metrics, gradients, method, options, chunk_size)
    jobs = make_jobs(grid, request)
    total = _allocate(grid, jobs)
    saved = None if checkpoint is None else Checkpoint(checkpoint, grid, request, jobs)
    for points, answer in saved.saved() if saved else ():
        _store(total, points, answer)
    _run(jobs, total, saved, client, progress)
    return SweepResult.gather(grid, total, dict(request.metrics or ()))


def _request(metrics: Any, gradients: Any, method: Any, options: Any, chunk_size: Any) -> Request:
    if not isinstance(options := {} if options is None else options, Mapping):
        raise ValueError(f"options must be a dict of solve()'s options; got {brief(options)}")
    paths = _listed(() if gradients is None else gradients)
    if not all(isinstance(path, str) for path in paths):
        raise ValueError(f"gradients must be a list of paths; got {brief(gradients)}")
    chunk_size = None if chunk_size is None else whole_number("chunk_size", chunk_size, 1)
    named = None if metrics is None else tuple(_named(metrics).items())
    if named == ():
        raise ValueError("metrics must not be empty; leave it out to get them all")
    return Request(named, tuple(dict.fromkeys(paths)), method, options, chunk_size)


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


def _allocate(grid: Grid, jobs: list[Job]) -> Answer:
    first, *others = (job.kernel.outputs for job in jobs)
    for other in others:
        if other.columns != first.columns:
            raise ValueError("the swept models have different metrics: name the ones to keep")
        for column, a, b in zip(first.columns, first.arrays, other.arrays, strict=True):
            if a.shape[2:] != b.shape[2:]:
                raise ValueError(
                    f"{column.name} has shape {a.shape[2:]} at one point and {b.shape[2:]} at "
                    "another. Ask for one entry of it, or for a function that summarises it."
                )
    count = grid.size * sum(math.prod(array.shape[2:]) for array in first.arrays)
    instead = f"Ask for fewer metrics. {SPLIT_IT}"
    within_limit("the number of values in the result", count, MAX_RESULT_VALUES, instead)
    arrays = tuple(np.empty((grid.size, *a.shape[2:]), a.dtype) for a in first.arrays)
    return Answer(np.full(grid.size, _NOT_DONE, np.int8), arrays, first.columns)


def _store(total: Answer, points: np.ndarray, answer: Answer) -> None:
    # A block's points ascend, so this tests for a run of them, which copies faster.
    run = points[-1] - points[0] + 1 == len(points)
    where = slice(points[0], points[-1] + 1) if run else points
    for whole, part in zip(total.arrays, answer.arrays, strict=True):
        whole[where] = part
    total.status[where] = answer.status


def _run(
    jobs: list[Job], total: Answer, saved: Checkpoint | None, client: Any, progress: bool | None
) -> None:
    blocks = (block for job in jobs for block in job.blocks())
    if saved:
        blocks = (block for block in blocks if (total.status[block.points] == _NOT_DONE).any())
    if client is None:
        answers = run_locally(blocks, max(job.footprint for job in jobs))
    else:
        answers = run_on_cluster(blocks, client)
    with contextlib.ExitStack() as stack:
        stack.enter_context(contextlib.closing(answers))
        bar = None
        if (sys.stderr is not None and sys.stderr.isatty()) if progress is None else progress:
            done = int(np.count_nonzero(total.status != _NOT_DONE))
            style: dict[str, Any] = {"unit": " points", "unit_scale": True, "leave": False}
            style["delay"] = 0 if progress else 1
            bar = stack.enter_context(tqdm(total=len(total.status), initial=done, **style))
        for block, answer in answers:
            _store(total, block.points, answer)
            if saved:
                saved.save(block.points, answer)
            if bar is not None:
                bar.update(len(block.points))
    if saved:
        saved.tidy()
