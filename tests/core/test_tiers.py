"""A function compiled in tiers answers as it would under `jax.jit`, however it is called."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxq
from jaxq.core import tiers
from jaxq.core.compiling import Effort, unless_optimistic

close = np.testing.assert_allclose


def capped(traced):
    """x ** 3 up to 2, where a rare branch takes over with 4 x. `traced` notes its tracing."""

    def function(x):
        def rescue(cube):
            traced.append(True)
            return jnp.where(x > 2, 4 * x, cube)

        return {"y": unless_optimistic(x > 2, rescue, x**3), "root": jnp.sqrt(0 * x), "big": x > 1}

    return tiers.Tiered(function)


def tier_of(function):
    return next(tier for key, tier in tiers._TIERS.items() if key[0] is function)


def test_a_rare_branch_is_traced_only_once_it_is_needed():
    function = capped(traced := [])
    assert (function(np.float64(1.5))["y"], traced) == (3.375, [])
    assert (function(np.float64(3))["y"], traced) == (12, [True])
    assert function(np.float64(1.5))["y"] == 3.375


def test_runs_that_repay_it_get_the_full_effort(monkeypatch):
    function = capped([])
    function(np.float64(1))
    function(np.float64(1))
    assert tier_of(function).effort is Effort.LEAST
    monkeypatch.setattr(tiers, "REPAID", 0)
    assert [function(np.float64(2))["y"] for _ in range(2)] == [8, 8]
    assert tier_of(function).effort is Effort.FULL


@pytest.mark.parametrize(
    "function",
    [
        lambda x: jax.lax.scan(lambda y, _: (y * y, None), x + jnp.zeros(10), length=10**10)[0],
        lambda x: x * jax.random.uniform(jax.random.key(0)),
    ],
)
def test_long_or_random_work_gets_the_full_effort_at_once(function):
    assert Effort.enough_for(jax.make_jaxpr(function)(1.0), tiers.LIMITS) is Effort.FULL


@pytest.mark.parametrize(("x", "slope", "curvature"), [(1.5, 6.75, 9), (3.0, 4, 0)])
def test_every_transformation(x, slope, curvature):
    """The slope of the root is infinite, and must not spoil that of the result that is used."""
    function = capped([])

    def y(x):
        return function(x)["y"]

    linear, pull_back = jax.linearize(y, x)[1], jax.vjp(y, x)[1]
    slopes = (
        jax.grad(y)(x),
        jax.jacrev(y)(x),
        jax.jacfwd(y)(x),
        jax.jit(jax.grad(y))(x),
        jax.vmap(jax.grad(y))(jnp.array([x]))[0],
        linear(1.0),
        jax.jit(linear)(1.0),
        jax.vmap(linear)(jnp.ones(2))[1],
        jax.grad(linear)(0.0),
        jax.jacfwd(linear)(0.0),
        jax.jit(pull_back)(1.0)[0],
        jax.grad(lambda scale: scale * y(x) * slope / y(x))(1.0),
    )
    close(slopes, slope)
    close([jax.hessian(y)(x), jax.grad(jax.grad(y))(x)], curvature)


def test_a_sweep_runs_a_block_again_if_it_needs_a_rare_branch():
    """With huge loads that leave a gap, no tilt serves. The three states weigh 1, w and w."""
    link = jaxq.Link(5, multicast=jaxq.Traffic([3, 4], 1.0))
    loads = np.array([0.5, 400.0])
    found = jaxq.sweep(link, {"multicast.load:scale": loads}, ["multicast_blocking[0]"])
    close(found["multicast_blocking[0]"], 1 / (2 + 1 / np.expm1(loads)), 1e-9)
