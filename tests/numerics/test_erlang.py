"""Erlang's functions against mpmath."""

import jax
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxq

SIZE = 400


def exact_b(servers, load):
    servers, load = mpmath.mpf(servers), mpmath.mpf(load)
    if servers > 2e4:  # The series behind gammainc gives up here, so integrate.
        peak, width = max(servers - load, 0), mpmath.sqrt(servers)
        edges = sorted({0, *(max(peak + k * width, 0) for k in range(-12, 13, 2))})
        return 1 / mpmath.quad(lambda t: mpmath.exp(servers * mpmath.log1p(t / load) - t), edges)
    return load**servers * mpmath.exp(-load) / mpmath.gammainc(servers + 1, load)


def spread(seed):
    """Any servers with any load, small ones where the method changes, and loads near capacity."""
    random, part = np.random.default_rng(seed), SIZE // 4
    large = 10 ** random.uniform(0, 4, part)
    near = abs(large + 4 * np.sqrt(large) * random.normal(size=part))
    servers = 10 ** random.uniform(-3, 3.5, 2 * part), random.uniform(0, 15, part), large
    loads = 10 ** random.uniform(-6, 6, 2 * part), random.uniform(0, 15, part), near
    return np.concatenate(servers), np.concatenate(loads)


def padded(function, servers, load):
    """Reuse the one compiled shape."""
    return function(np.resize(servers, SIZE), np.resize(load, SIZE))[: len(servers)]


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(s, marks=pytest.mark.slow) for s in range(1, 10))]
)
@mpmath.workdps(40)
def test_b_and_c_keep_their_digits(seed):
    servers, load = spread(seed)
    lost = [exact_b(*pair) for pair in zip(servers, load, strict=True)]
    delayed = [
        min(b / (1 - a / s * (1 - b)), 1) if a < s else 1
        for s, a, b in zip(servers, load, lost, strict=True)
    ]
    assert_allclose(jaxq.erlang_b(servers, load), np.array(lost, float), 1e-12, 1e-300)
    assert_allclose(jaxq.erlang_c(servers, load), np.array(delayed, float), 1e-12, 1e-300)


@mpmath.workdps(40)
def test_millions_of_servers():
    servers = np.repeat([1e6, 3e7 + 0.5, 1e9], 3)
    load = servers + np.tile([-6, 0, 2], 3) * np.sqrt(servers)
    expected = [float(exact_b(*pair)) for pair in zip(servers, load, strict=True)]
    assert_allclose(padded(jaxq.erlang_b, servers, load), expected, 1e-10)


def test_edges():
    servers, load = [0, 0, 0, 1, 2.5, 5, 1e6, 1], [0, 0.5, 9, 0, 0, 1e300, 1e-300, 1e-300]
    assert_allclose(padded(jaxq.erlang_b, servers, load), [1, 1, 1, 0, 0, 1, 0, 1e-300], 1e-12)
    assert_allclose(padded(jaxq.erlang_c, servers, load), [1, 1, 1, 0, 0, 1, 0, 1e-300], 1e-12)


@mpmath.workdps(30)
def test_first_and_second_derivatives():
    def derivatives(point):
        slope = jax.jacfwd(lambda x: jaxq.erlang_b(*x))
        return slope(point), jax.jacfwd(slope)(point)

    points = np.array([[5, 5], [1, 1], [0, 0.5], [0.3, 7], [11, 2000], [200, 20], [1, 0], [2, 0.0]])
    slopes, curvatures = jax.jit(jax.vmap(derivatives))(points)
    for point, slope, curvature in zip(points[:6].tolist(), slopes, curvatures, strict=False):
        orders = [(1, 0), (0, 1), (2, 0), (1, 1), (1, 1), (0, 2)]
        expected = np.array([mpmath.diff(exact_b, point, order) for order in orders], float)
        assert_allclose(np.append(slope, curvature), expected, 1e-7, 1e-13 * abs(expected).max())
    # a / (1 + a), and a^2 / 2 to second order.
    assert_allclose([slopes[6:, 1], curvatures[6:, 1, 1]], [[1, 0], [-2, 1]], atol=1e-13)


def test_bad_arguments():
    with pytest.raises(ValueError, match=r"erlang_b: load must be finite and non-negative.*-1"):
        jaxq.erlang_b(3, [1, -1])
    with pytest.raises(ValueError, match="erlang_c: servers must be"):
        jaxq.erlang_c("many", 1)
    with pytest.raises(ValueError, match="must broadcast"):
        jaxq.erlang_c([1, 2], [1, 2, 3])
    traced = jax.jit(jaxq.erlang_b)(np.array([[-1.0], [1.0]]), np.array([1.0, np.nan]))
    assert_allclose(traced, [[np.nan, np.nan], [0.5, np.nan]])
