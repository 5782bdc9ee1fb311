"""Splitting a grid into groups of points that share one compiled program.

A static value needs its own program, unless the model can pad it: then a few rounded-up sizes
serve all the values, and the true one is an input.
"""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxq.core.arrays import float_dtype
from jaxq.core.checks import within_limit
from jaxq.core.model import Model
from jaxq.core.padding import SMALLEST_CEILING, can_pad
from jaxq.core.paths import replace, resolve
from jaxq.studies.sweeps.grid import Axis, Grid, Source, build

MAX_GROUPS = 100_000


class Feed(NamedTuple):
    """The values of one input of the program, along one dimension of the grid."""

    dimension: int
    values: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Group:
    """The product of `positions` (one array a dimension; `None` for all), and its program's inputs.

    `arguments` go to the building function, `leaves` to paths, and `sizes` to padded fields.
    """

    source: Source
    grid_shape: tuple[int, ...]
    positions: tuple[np.ndarray | None, ...]
    arguments: dict[str, Feed]
    leaves: dict[str, Feed]
    sizes: dict[str, Feed]

    @property
    def shape(self) -> tuple[int, ...]:
        pairs = zip(self.grid_shape, self.positions, strict=True)
        return tuple(length if chosen is None else len(chosen) for length, chosen in pairs)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def take(self, members: np.ndarray) -> tuple[np.ndarray, tuple[dict[str, np.ndarray], ...]]:
        """Where some of the group's points are in the flattened grid, and their inputs."""
        within = np.unravel_index(members, self.shape) if len(self.shape) > 1 else (members,)
        at = [i if p is None else p[i] for i, p in zip(within, self.positions, strict=True)]

        def gather(feeds: dict[str, Feed], dtype: Any) -> dict[str, np.ndarray]:
            return {
                n: f.values[at[f.dimension]].astype(dtype, copy=False) for n, f in feeds.items()
            }

        points = np.ravel_multi_index(at, self.grid_shape) if len(at) > 1 else at[0]
        floats = (gather(feeds, float_dtype()) for feeds in (self.arguments, self.leaves))
        return points, (*floats, gather(self.sizes, np.int32))

    def find(self, points: np.ndarray) -> np.ndarray:
        """The group's own numbers for those of these points that are in it."""
        at, inside = list(np.unravel_index(points, self.grid_shape)), np.ones(len(points), bool)
        for dimension, chosen in enumerate(self.positions):
            if chosen is not None:
                inside &= np.isin(at[dimension], chosen)
                at[dimension] = np.searchsorted(chosen, at[dimension])
        return np.ravel_multi_index([index[inside] for index in at], self.shape)


class _Bucket(NamedTuple):
    """Values of static axes that share a program: its settings, and the sizes that it is fed."""

    arguments: dict[str, Any]
    changes: dict[str, Any]
    sizes: dict[str, Feed]


def make_groups(grid: Grid, *, pad: bool) -> list[Group]:
    """The groups that cover the grid. A static value that is not allowed is refused here."""
    tables = {a.name: _size_table(grid.sample, a) if pad else {} for a in grid.axes if not a.traced}
    # Each further level doubles a size, and levels multiply across fields: at most 8 programs.
    levels = 3 if sum(map(len, tables.values())) == 1 else 2
    splits = [list(_split(grid, d, tables, levels)) for d in range(len(grid.shape))]
    _limit_groups(math.prod(map(len, splits)))
    return [_group(grid, *zip(*parts, strict=True)) for parts in itertools.product(*splits)]


def _limit_groups(count: int) -> None:
    instead = "Each is built and solved on its own: sweep floating-point paths instead."
    within_limit("the number of different static values", count, MAX_GROUPS, instead)


def _size_table(sample: Model | None, axis: Axis) -> dict[str, np.ndarray]:
    """For a paddable field, the size of each of its entries at each position; 0 where unfit."""
    if sample is None or axis.path is None or axis.path.field not in sample.paddable:
        return {}
    whole = resolve(sample, axis.name.strip().removesuffix(":scale"))
    base = whole.read(sample)
    names = [f"{whole.field}[{i}]" for i in range(len(base))] if np.ndim(base) else [whole.text]
    values = axis.values
    if values.dtype == object:
        values = np.array([v if type(v) is int and v < 2**31 else 0 for v in values])
    spread = axis.path.scale or whole.spec.broadcast
    if values.shape[1:] != np.shape(base) and not (spread and values.ndim == 1):
        return {}
    table = values.reshape(len(values), -1) * (np.ravel(base) if axis.path.scale else 1)
    table = np.broadcast_to(table, (len(values), len(names)))
    fit = ((table >= 1) & (table < 2**31) & (table == np.floor(table))).all(axis=1, keepdims=True)
    if not all(can_pad(sample, resolve(sample, name), 1) for name in names):
        return {}
    return dict(zip(names, np.where(fit, table, 0).astype(np.int32).T, strict=True))


def _split(
    grid: Grid, dimension: int, tables: Mapping[str, dict[str, np.ndarray]], levels: int
) -> Iterator[tuple[np.ndarray | None, _Bucket]]:
    """The positions along one dimension, split by the program that they need."""
    axes = [axis for axis in grid.axes if axis.dimension == dimension and not axis.traced]
    if not axes:
        yield None, _Bucket({}, {}, {})
        return
    code = np.zeros(grid.shape[dimension], np.int64)
    for axis in axes:
        own = _distinct(_codes(axis, tables[axis.name], levels))
        code = _distinct(code * (own.max() + 1) + own)
    _limit_groups(int(code.max()) + 1)
    order = np.argsort(code, kind="stable")
    for positions in np.split(order, np.cumsum(np.bincount(code))[:-1]):
        yield positions, _bucket(axes, tables, positions)


def _distinct(values: np.ndarray) -> np.ndarray:
    return np.unique(values, axis=0 if values.ndim > 1 else None, return_inverse=True)[1].ravel()


def _codes(axis: Axis, table: dict[str, np.ndarray], levels: int) -> np.ndarray:
    """A number for each position, equal where two can share a program."""
    exact = np.arange(len(axis.values)) if axis.values.dtype == object else _distinct(axis.values)
    if not table:
        return exact
    padded = np.zeros_like(exact)
    for sizes in table.values():
        below_top = max(sizes.max(), SMALLEST_CEILING) // np.maximum(sizes, SMALLEST_CEILING)
        padded = padded * levels + np.minimum(np.log2(below_top).astype(int), levels - 1)
    return np.where(sizes > 0, -1 - padded, exact)


def _bucket(
    axes: list[Axis], tables: Mapping[str, dict[str, np.ndarray]], positions: np.ndarray
) -> _Bucket:
    bucket = _Bucket({}, {}, {})
    for axis in axes:
        table = tables[axis.name]
        if not table or not all(sizes[positions[0]] for sizes in table.values()):
            settings = bucket.changes if axis.path else bucket.arguments
            settings[axis.name] = axis.at(positions[0])
            continue
        for name, sizes in table.items():
            bucket.changes[name] = int(sizes[positions].max())
            if sizes[positions].min() < bucket.changes[name]:
                bucket.sizes[name] = Feed(axis.dimension, sizes)
    return bucket


def _group(grid: Grid, positions: tuple[Any, ...], buckets: tuple[_Bucket, ...]) -> Group:
    fixed = {name: value for b in buckets for name, value in b.arguments.items()}
    changes = {name: value for b in buckets for name, value in b.changes.items()}
    sizes = {name: feed for b in buckets for name, feed in b.sizes.items()}
    traced = [(axis, Feed(axis.dimension, axis.values)) for axis in grid.axes if axis.traced]
    arguments = {axis.name: feed for axis, feed in traced if axis.path is None}
    leaves = {axis.name: feed for axis, feed in traced if axis.path is not None}
    source = grid.source

    def built(**values: Any) -> Model:
        return replace(build(source, {**fixed, **values}), changes)

    if arguments:
        return Group(built, grid.shape, positions, arguments, leaves, sizes)
    model = built()
    # The padded model passed the checks on structure; so must the smallest that it stands for.
    replace(model, {n: int(f.values[positions[f.dimension]].min()) for n, f in sizes.items()})
    return Group(model, grid.shape, positions, arguments, leaves, sizes)
