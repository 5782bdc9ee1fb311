"""Phases that switch millions of times in one service, under laws that are not phase-type."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

import jaxq
from jaxq.numerics import anderson
from tests.models.single_server import oracle

close = np.testing.assert_allclose
ROOM = 5


def matrices(speed, load):
    found = oracle.balanced([[[0, speed], [17 * speed, 0]], np.diag([1, 9]), np.diag([0.5, 0])])
    return oracle.balanced([found[0], *found[1:] * load / oracle.customer_rate(found)])


def queue(speed, load, law, room=ROOM):
    return jaxq.SingleServerQueue(jaxq.BMAP(matrices(speed, load)), law, room)


@pytest.mark.parametrize("load", [1e-6, 0.8, 7000.0])
@pytest.mark.parametrize("speed", [1.0, 1e3, 1e6, 1e12])
def test_a_density_agrees_with_the_chain(speed, load):
    solution = queue(speed, load, jaxq.Gamma(1.0, 0.5)).solve()
    chain = oracle.Chain(matrices(speed, load), oracle.erlang(2, 1.0), ROOM)
    for name, value in chain.means().items():
        close(getattr(solution, name), value, 1e-9, err_msg=name)


@pytest.mark.slow
def test_the_levels_of_an_unbounded_room():
    solution = queue(1e4, 0.1, jaxq.Gamma(1.0, 0.5), None).solve()
    expected = oracle.Chain(matrices(1e4, 0.1), oracle.erlang(2, 1.0), 60).pmfs()
    close(solution.number_pmf(7), expected["number_pmf"][:7], 1e-9)
    close(jax.jit(lambda s: s.departure_pmf(7))(solution), expected["departure_pmf"][:7], 1e-9)


def departures(blocks, durations):
    """The law that departures leave behind, from matrix exponentials in 40 digits."""
    levels = np.arange(ROOM + 1)
    steps = [np.minimum(levels + size, ROOM)[:, None] == levels for size in range(len(blocks))]
    with mpmath.workdps(40):
        rates = mpmath.matrix(sum(map(np.kron, steps, blocks)).tolist())
        rates -= mpmath.diag(rates * mpmath.ones(len(rates), 1))
        served = sum(mpmath.expm(rates * time) for time in durations) / len(durations)
    start = np.kron(np.eye(ROOM + 1, k=-1), np.eye(2))
    start[:2, :4] = np.linalg.solve(-blocks[0], np.hstack(blocks[1:]))
    return oracle.stationary(start @ np.array(served.tolist(), float)).reshape(-1, 2).sum(axis=1)


@pytest.mark.slow
@pytest.mark.parametrize("load", [1e-4, 0.8, 30.0])
@pytest.mark.parametrize("law", [jaxq.Deterministic(0.7), jaxq.Empirical([0.0, 0.31, 2.9])])
def test_discrete_laws_agree_with_mpmath(law, load):
    blocks = oracle.balanced([[[0, 0.3], [4e7, 0]], np.diag([load, 3e7]), np.diag([load, 0])])
    found = jaxq.SingleServerQueue(jaxq.BMAP(blocks), law, ROOM).solve().departure_pmf(ROOM + 1)
    close(found, departures(blocks, np.ravel(getattr(law, "samples", 0.7))), 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    "law", [jaxq.Deterministic(1.0), jaxq.LogNormal(1.0, 4.0), jaxq.Uniform(0.3, 1.7)]
)
def test_endless_switching_is_poisson(law):
    def loss(arrivals, mean):
        model = jaxq.SingleServerQueue(arrivals, law, 30)
        return jaxq.replace(model, {"service.mean": mean}).solve().loss

    fast = jaxq.MMPP(generator=[[-1e13, 1e13], [1e13, -1e13]], rates=[0.1, 0.3])
    both = jax.value_and_grad(loss, 1)
    close(both(fast, 1.0), both(jaxq.Poisson(0.2), 1.0), 1e-8)


@pytest.mark.slow
def test_a_batch_of_slow_fast_and_invalid_points_with_derivatives():
    def wait(law, speed):
        arrivals = jaxq.MMPP(speed * jnp.array([[-1.0, 1.0], [2.0, -2.0]]), jnp.array([0.3, 1.2]))
        return jaxq.SingleServerQueue(arrivals, law, ROOM, law).solve().mean_wait

    def derivatives(family):
        def both(mean, speed):
            return jax.value_and_grad(lambda mean: wait(family(mean), speed))(mean)

        means, speeds = jnp.array([1.0, 1.0, -1.0]), jnp.array([0.1, 1e8, 1e8])
        return jax.vmap(lambda m, s: jax.jvp(lambda m: both(m, s), (m,), (1.0,)))(means, speeds)

    found = np.array(derivatives(lambda mean: jaxq.Gamma(mean, 0.5)))
    expected = np.array(derivatives(lambda mean: jaxq.Erlang(2, mean)))
    close(found[..., :2], expected[..., :2], 1e-7)
    assert np.isnan(found[0, 0, 2])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:JAX is in 32-bit mode")
def test_32_bit_floats():
    expected = oracle.Chain(matrices(1e6, 0.8), oracle.erlang(2, 1.0), ROOM).means()
    with jax.enable_x64(False):
        solution = queue(1e6, 0.8, jaxq.Gamma(1.0, 0.5)).solve()
        close([solution.loss, solution.mean_wait], [expected["loss"], expected["mean_wait"]], 5e-3)


@pytest.mark.slow
def test_too_many_levels_for_strides_are_refused():
    solution = queue(1e6, 0.8, jaxq.Deterministic(1.0), 1001).solve()
    assert solution.status == jaxq.Status.TRUNCATED
    with pytest.raises(jaxq.SolveError, match=r"262,144 steps.*1,000 levels.*phase-type"):
        solution.check()


def test_newton_takes_over_in_a_batch_where_acceleration_stalls(monkeypatch):
    """The five phases all have one rate, so this is M/M/1."""
    monkeypatch.setattr(anderson, "ACCELERATED_STEPS", 2)

    def number(rate):
        arrivals = jaxq.MMPP(1 - 5 * np.eye(5), rate * np.ones(5))
        return jaxq.SingleServerQueue(arrivals, jaxq.Exponential(1.0)).solve().mean_number

    rates = np.array([0.3, 0.9])
    found = jax.jit(jax.vmap(jax.value_and_grad(number)))(rates)
    np.testing.assert_allclose(found, [rates / (1 - rates), (1 - rates) ** -2], 1e-8)
