"""Each thing on which XLA would abort in a fused call. A child runs them, in case it does."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxq
from jaxq.runtime import fusion
from jaxq.runtime.devices import on_platform
from jaxq.runtime.work import operations
from tests.contract_table import EVERY_PATH

SCRIPT = """
import jax, jax.numpy as jnp, numpy as np
from jaxq.runtime.kernels import one_kernel

def looped(step):
    return one_kernel(lambda x, other: jax.lax.fori_loop(0, 3, lambda _, x: step(x, other), x))

ones, add = np.ones(5000, "float32"), looped(jnp.add)
for function in [
    lambda x: add(x, ones),  # A constant argument.
    lambda x: add(x, np.float32(1)),
    lambda _: add(ones, ones),
    lambda x: looped(lambda x, other: x + 1)(x, x),  # An unused one.
    lambda x: looped(lambda x, other: x + 1 + 0 * other)(x, x.astype("int32")),
    lambda x: looped(lambda x, other: x + 1)(x, x[:0]),  # An empty one.
    lambda x: looped(lambda x, other: jnp.sort(x + other))(x, x),
    lambda x: looped(lambda x, other: x.at[jnp.arange(5000)].add(other))(x, x),
    lambda x: one_kernel(lambda x: x)(x) + 3,
]:
    np.testing.assert_array_equal(jax.jit(function)(ones), 4)
"""


def test_no_kernel_aborts():
    environment = os.environ | {"XLA_FLAGS": ""}
    done = subprocess.run([sys.executable, "-c", SCRIPT], env=environment, capture_output=True)
    assert done.returncode == 0, done.stderr[:2000]


def test_kernels_are_fused_only_where_jax_needs_it_and_only_for_a_cpu():
    traced = jax.jit(jaxq.Replay.solve).trace(jaxq.Replay(np.arange(50.0), 1.0))
    texts = (traced.lower(lowering_platforms=(kind,)).as_text() for kind in ("cpu", "cuda"))
    assert ["xla_cpu_small_call" in text for text in texts] == [fusion.NEEDED, False]


@pytest.mark.skipif(not fusion.NEEDED, reason="this JAX fuses loops by itself")
@pytest.mark.parametrize(
    "name",
    "link closed-mva closed-one-class time_varying network-long-recursion qbd-many-phases".split(),  # noqa: SIM905
)
def test_no_kernel_loses_its_fusion_to_an_operation_that_is_not_plain(name):
    row = EVERY_PATH[name]
    with on_platform("cpu"):
        jaxpr = jax.make_jaxpr(lambda: row.build(1, 1).solve(**row.solve))()
    kernels = [each.params["jaxpr"] for each in operations(jaxpr) if each.params.get("fuse")]
    used = {each.primitive.name for kernel in kernels for each in operations(kernel)}
    assert used
    assert used <= fusion.PLAIN_OPERATIONS
