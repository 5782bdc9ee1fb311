"""Compiling a program for blocks of points.

A chunk is the points solved side by side by `vmap`; on a CPU it is sized to stay in the cache. A
block is the chunks of one call, which loops over them, each device taking its share. The sizes
follow from shapes alone, never from timing, so the same sweep always gives the same bits.
"""

import functools
import hashlib
import math
import weakref
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxq.core.arrays import float_dtype
from jaxq.core.programs import make_room, releasable
from jaxq.studies.sweeps.program import Answer, Program

CPU_CHUNK_BYTES, CPU_CHUNK_POINTS = 2**20, 2**10
ACCELERATOR_CHUNK_BYTES, ACCELERATOR_CHUNK_POINTS = 2**29, 2**20
MOST_ROWS = 64
FEWEST_BLOCKS = 8
"""Blocks are what threads and workers share out, and what a checkpoint saves."""

_SPREAD = PartitionSpec(None, "points")
_EXECUTABLES: dict[Any, Any] = releasable({})
_BY_KERNEL: weakref.WeakKeyDictionary["Kernel", Any] = releasable(weakref.WeakKeyDictionary())
"""Not kept on the kernels: one sweep may have more of them than a process can hold compiled."""


class Layout(NamedTuple):
    """The points in a chunk, and in a block."""

    chunk: int
    block: int


class Staged(NamedTuple):
    """A block that is ready to run: the executable, and its last two arguments."""

    executable: Any
    inputs: Any
    rows: np.int32


def choose_layout(points: int, footprint: int, chunk_size: int | None) -> Layout:
    """The layout for a group of points that each work on `footprint` bytes."""
    devices = jax.local_devices()
    if devices[0].platform == "cpu":
        fitting = min(CPU_CHUNK_BYTES // footprint, CPU_CHUNK_POINTS)
        shares = max(2, len(devices))
    else:
        fitting = min(ACCELERATOR_CHUNK_BYTES // footprint, ACCELERATOR_CHUNK_POINTS)
        shares = len(devices)
    # Powers of two, so that sweeps of about the same length share a compilation.
    chunk = min(_power_above(fitting + 1) // 2 or 1, _power_above(points / shares))
    chunk = min(chunk_size, points) if chunk_size else chunk
    row = chunk * len(devices)
    rows = min(_power_above(points / row / FEWEST_BLOCKS / 2), MOST_ROWS)
    return Layout(chunk, row * (rows if devices[0].platform == "cpu" else 1))


def _power_above(size: float) -> int:
    return 1 << max(math.ceil(size) - 1, 0).bit_length()


class Kernel:
    """A program traced for one layout on this process's devices, and compiled on first use."""

    def __init__(self, program: Program, layout: Layout, shared: Any, inputs: Any) -> None:
        devices = jax.local_devices()
        self._mesh = Mesh(np.array(devices), ("points",)) if len(devices) > 1 else None
        self._width = layout.chunk * len(devices)
        self._rows = -(-layout.block // self._width)
        block = functools.partial(_solve_block, program, layout.chunk, self._rows)
        if self._mesh:
            specs = (PartitionSpec(), _SPREAD, PartitionSpec())
            block = jax.shard_map(
                block, mesh=self._mesh, in_specs=specs, out_specs=_SPREAD, check_vma=False
            )
        shape = (self._rows, self._width)
        inputs = jax.tree.map(lambda x: jax.ShapeDtypeStruct(shape + x.shape[1:], x.dtype), inputs)
        self._traced = jax.jit(block, keep_unused=True).trace(shared, inputs, np.int32(0))
        self.outputs: Answer = self._traced.out_info

    def executable(self) -> Any:
        """The compiled block. Programs that lower to the same text share one."""
        if (found := _BY_KERNEL.get(self)) is None:
            make_room()
            found = _BY_KERNEL[self] = self._compile()
        return found

    def _compile(self) -> Any:
        lowered = self._traced.lower()
        text = lowered.as_text()
        signature = text[text.index("@main(") :].partition("\n")[0]
        if signature.count("%arg") != len(jax.tree.leaves(lowered.args_info)):
            return lowered.compile()  # JAX holds some constants outside the text.
        key = (hashlib.sha256(text.encode()).digest(), lowered.in_tree, lowered.out_tree)
        if (found := _EXECUTABLES.get(key)) is None:
            if len(_EXECUTABLES) >= 64:
                _EXECUTABLES.clear()
            found = _EXECUTABLES[key] = lowered.compile()
        return found

    def stage(self, inputs: Any, count: int) -> Staged:
        """Compile if need be, and put a block of `count` points on the devices."""

        def filled(values: np.ndarray) -> np.ndarray:
            if missing := self._rows * self._width - count:
                values = np.concatenate([values, np.repeat(values[-1:], missing, axis=0)])
            return values.reshape(self._rows, self._width, *values.shape[1:])

        where = NamedSharding(self._mesh, _SPREAD) if self._mesh else None
        rows = np.int32(-(-count // self._width))
        return Staged(self.executable(), jax.device_put(jax.tree.map(filled, inputs), where), rows)

    def finish(self, shared: Any, staged: Staged, count: int) -> Answer:
        """Run a staged block and fetch its answer. Any thread may call it."""

        def fetched(values: jax.Array) -> np.ndarray:
            return np.asarray(values).reshape(self._rows * self._width, *values.shape[2:])[:count]

        return jax.tree.map(fetched, staged.executable(shared, staged.inputs, staged.rows))


def get_kernel(program: Program, layout: Layout, shared: Any, inputs: Any) -> Kernel:
    """The kernel for arguments of these shapes; `inputs` holds any number of points."""
    if program.calls_user_code:
        # A function may read variables that have changed since the last sweep: trace it again.
        return Kernel(program, layout, shared, inputs)
    leaves, structure = jax.tree.flatten((shared, jax.tree.map(lambda x: x[:1], inputs)))
    shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
    return _cached_kernel(program, layout, structure, shapes, float_dtype())


@functools.lru_cache(maxsize=64)
def _cached_kernel(program: Program, layout: Layout, structure: Any, shapes: Any, _: Any) -> Kernel:
    leaves = [jax.ShapeDtypeStruct(*shape) for shape in shapes]
    return Kernel(program, layout, *jax.tree.unflatten(structure, leaves))


def _solve_block(
    program: Program, chunk: int, rows: int, shared: Any, inputs: Any, filled_rows: jax.Array
) -> Answer:
    @jax.jit
    def solve_chunk(shared: Any, inputs: Any) -> Answer:
        if chunk > 1:
            return jax.vmap(program.point, (None, 0), axis_size=chunk)(shared, inputs)
        # Without vmap, a solver's branches and loops cost only what this point needs.
        answer = program.point(shared, jax.tree.map(lambda x: x[0], inputs))
        return jax.tree.map(lambda x: x[None], answer)

    def solve_row(row: Any) -> Answer:
        return solve_chunk(shared, jax.tree.map(lambda x: x[row], inputs))

    def store(row: jax.Array, answers: Answer) -> Answer:
        return jax.tree.map(lambda x, new: x.at[row].set(new), answers, solve_row(row))

    if rows == 1:
        return jax.tree.map(lambda x: x[None], solve_row(0))
    shapes = jax.eval_shape(solve_row, 0)
    empty = jax.tree.map(lambda x: jnp.zeros((rows, *x.shape), x.dtype), shapes)
    return lax.fori_loop(0, filled_rows, store, empty)
