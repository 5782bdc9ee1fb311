"""Elementary functions and inverted laws, optimised: `python -m tests.as_users.functions`.

A compiler's vector code can be wrong where its scalar code is right, as arctan is in jaxlib 0.10.2.
"""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special

import jaxq
from jaxq.runtime.compiling import FULL

SOURCE = "".join(path.read_text() for path in Path(jaxq.__file__).parent.rglob("*.py"))
USED = {name for name in re.findall(r"jnp\.(\w+)\(", SOURCE) if hasattr(np, name)}


def functions():
    """Each of NumPy's functions of floats that jaxq calls in JAX, and its special functions."""
    for name in sorted(USED):
        kinds = getattr(plain := getattr(np, name), "types", ())
        if {"d->d", "dd->d"} & set(kinds) and name != "matmul":
            yield name, getattr(jnp, name), plain
    for name in ("gammaln", "log_ndtr", "ndtr", "ndtri"):
        yield name, getattr(jax.scipy.special, name), getattr(scipy.special, name)


def check_functions():
    points = [np.linspace(0.01, 0.99, size, dtype=kind) for size in (50, 1003) for kind in "df"]
    for name, ours, plain in functions():
        given = [(x, x[::-1] + 1)[: plain.nin] for x in points]
        each = jax.jit(lambda sets, f=ours: [f(*x) for x in sets], compiler_options=dict(FULL))
        for found, x in zip(each(given), given, strict=True):
            np.testing.assert_allclose(found, plain(*x), 1e-4, 1e-5, err_msg=name)


def check_laws():
    """One class at three servers is M/M/3, whose response has a closed form."""
    times, chance = np.array([1.0, 4.0]), jaxq.erlang_c(3, 2.4)
    tail = np.exp(-times) + chance * (np.exp(-0.6 * times) - np.exp(-times)) / 0.4
    solution = jaxq.PriorityQueue([2.4], jaxq.Exponential(1.0), 3).solve()
    np.testing.assert_allclose(solution.response_quantile(1 - tail)[:, 0], times, 1e-6)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    check_functions()
    check_laws()
