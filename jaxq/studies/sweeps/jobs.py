"""A job is a group of points with the program and the layout that will solve it."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxq.core.metrics import Metric
from jaxq.core.model import Model, plan, split_options
from jaxq.studies.sweeps.grid import Grid
from jaxq.studies.sweeps.groups import Group, make_groups
from jaxq.studies.sweeps.kernel import Kernel, Layout, choose_layout, get_kernel
from jaxq.studies.sweeps.program import Program


class Request(NamedTuple):
    """What to compute at each point. No `metrics` stands for all the summary ones."""

    metrics: tuple[tuple[str, Metric], ...] | None
    gradients: tuple[str, ...]
    method: str | None
    options: Mapping[str, Any]
    chunk_size: int | None


@dataclasses.dataclass(frozen=True, eq=False)
class Job:
    group: Group
    program: Program
    layout: Layout
    shared: tuple[Model | None, dict[str, Any]]
    kernel: Kernel
    footprint: int

    def blocks(self) -> Iterator["Block"]:
        for start in range(0, self.group.size, self.layout.block):
            yield self.block(np.arange(start, min(start + self.layout.block, self.group.size)))

    def block(self, members: np.ndarray) -> "Block":
        return Block(self, *self.group.take(members))


class Block(NamedTuple):
    """One call's work: where its points are in the flattened grid, and their inputs."""

    job: Job
    points: np.ndarray
    inputs: Any


def make_jobs(grid: Grid, request: Request) -> list[Job]:
    """Trace every group, so that whatever is wrong with a sweep shows before any work is done."""
    groups = make_groups(grid, pad=True)
    try:
        return [_job(group, request) for group in groups]
    except (TypeError, ValueError, AttributeError):
        if not any(group.sizes for group in groups):
            raise
    # A metric may need the true shapes. Any other fault is raised again, from these.
    return [_job(group, request) for group in make_groups(grid, pad=False)]


def _job(group: Group, request: Request) -> Job:
    _, inputs = group.take(np.zeros(1, int))
    if isinstance(group.source, Model):
        model, build, sample = group.source, None, group.source
    else:
        model, build = None, group.source
        sample = jax.eval_shape(build, **{name: x[0] for name, x in inputs[0].items()})
    static, arrays = split_options(request.options)
    recipe = None
    if model is not None and not group.leaves and not group.sizes:
        recipe, arrays = plan(model, request.method, request.options)
    program = Program(
        build,
        tuple(group.leaves),
        request.metrics,
        request.gradients,
        request.method,
        static,
        recipe,
    )
    method = request.method if request.method in sample.methods else sample.methods[0]
    swept = sum(values.nbytes for values in jax.tree.leaves(inputs))
    footprint = max(sample._footprint(method), swept, 1) * (3 if request.gradients else 1)
    if model is not None and sum(x.nbytes for x in jax.tree.leaves(model)) > footprint:
        footprint = min(footprint, 2**14)  # Long chunks repay the work on what they share.
    layout = choose_layout(group.size, int(footprint), request.chunk_size)
    shared = (model, arrays)
    kernel = get_kernel(program, layout, shared, inputs)
    return Job(group, program, layout, shared, kernel, int(footprint) * layout.chunk)
