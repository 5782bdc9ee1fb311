"""Heavy load, slow phases, many phases, long batches, tiny losses and far tails."""

import re

import jax
import mpmath
import numpy as np
import pytest

import jaxq
from tests.models.single_server import oracle

close = np.testing.assert_allclose


@pytest.mark.parametrize("switching", [1.0, 1e-4])
@pytest.mark.parametrize("load", [0.5, 0.999])
@pytest.mark.parametrize(
    "service",
    [jaxq.Exponential(1.0), pytest.param(jaxq.Gamma(1.0, 1.0), marks=pytest.mark.slow)],
    ids=type,
)
def test_heavy_load_and_slow_phases(service, load, switching):
    generator, rates = switching * np.array([[-1, 1], [3, -3]]), load * np.array([0.5, 2.5])
    solution = jaxq.SingleServerQueue(jaxq.MMPP(generator, rates), service).solve()
    matrices = np.array([generator - np.diag(rates), np.diag(rates)])
    expected = oracle.unbounded_mean_number(matrices, oracle.erlang(1, 1.0))
    close(solution.check().mean_number, expected, 1e-7)


def test_phases_that_draw_newton_to_a_false_root():
    """Rates over five orders of magnitude, as fits to real traces have."""
    rng = np.random.default_rng(0)
    moves = (rng.dirichlet(np.full(4, 0.3), (100, 4)) + 1e-3) * 10 ** rng.uniform(
        -4, 0, (100, 4, 1)
    )
    batches = (moves + np.eye(4)) * 10 ** rng.uniform(-2.5, 2.5, (100, 4, 1))
    matrices = [oracle.balanced([0 * rates, rates]) for rates in batches]
    matrices = np.array([m / oracle.customer_rate(m) for m in matrices])
    queue = jaxq.SingleServerQueue(jaxq.BMAP(matrices[0]), jaxq.Exponential(0.6))
    numbers = jaxq.sweep(queue, {"arrivals.matrices": matrices}, ["mean_number"]).check()
    expected = [oracle.unbounded_mean_number(m, oracle.erlang(1, 0.6)) for m in matrices[:4]]
    close(numbers["mean_number"][:4], expected, 1e-7)


def test_no_batch_goes_to_lapack():
    """Such calls deadlock when several run at once; see jaxq/numerics/dense.py."""
    bursts = jaxq.MMPP(1 - 17 * np.eye(17), np.linspace(0, 1, 17))

    def tail(mean):
        return jaxq.SingleServerQueue(bursts, jaxq.Exponential(mean)).solve().wait_cdf(2.0)

    program = jax.jit(jax.vmap(tail)).lower(np.array([0.5, 0.7])).as_text()
    matrices = re.findall(r"@lapack_.* : \(tensor<([\dx]*)", program)
    assert matrices
    assert all(shape.count("x") == 2 for shape in matrices)


@pytest.mark.slow
@pytest.mark.parametrize(("phases", "batch", "room"), [(64, 2, 45), (2, 100, 1500)])
def test_many_phases_and_long_batches(phases, batch, room):
    matrices = oracle.random_matrices(np.random.default_rng(1), phases, batch, 0.3)
    chain = oracle.Chain(matrices, oracle.erlang(1, 1.0), room)
    assert chain.means()["loss"] < 1e-11
    for law in (jaxq.Exponential(1.0), jaxq.Gamma(1.0, 1.0)):
        solution = jaxq.SingleServerQueue(jaxq.BMAP(matrices), law).solve().check()
        close(solution.mean_wait, chain.means()["mean_wait"], 1e-8)
        close(solution.number_pmf(10), chain.pmfs()["number_pmf"][:10], 1e-8)


@pytest.mark.parametrize(("load", "room"), [(0.1, 54), (1e-5, 54), (1.0, 54), (1.3, 10_000)])
def test_loss_keeps_its_digits(load, room):
    weights = [mpmath.mpf(load) ** n for n in range(room + 2)]
    solution = jaxq.SingleServerQueue(jaxq.Poisson(load), jaxq.Exponential(1.0), room).solve()
    close(solution.loss, float(weights[-1] / sum(weights)), 1e-10)
    close(solution.mean_number, float(np.arange(room + 2) @ weights / sum(weights)), 1e-10)


def md1_tail(load, time):
    """Erlang's alternating sum, in enough digits to survive it."""
    with mpmath.workdps(400):
        spans = [mpmath.mpf(load) * (k - mpmath.mpf(time)) for k in range(int(time) + 1)]
        terms = (x**k / mpmath.factorial(k) * mpmath.exp(-x) for k, x in enumerate(spans))
        return float(1 - (1 - mpmath.mpf(load)) * sum(terms))


@pytest.mark.parametrize(("load", "far"), [(0.9, 66.0), (0.5, 10.5), (0.1, 3.6)])
def test_constant_service_at_its_kinks_and_in_the_tail(load, far):
    times = np.array([0.5, 1 - 1e-9, 1.0, 1.001, 2.0, far])
    solution = jaxq.SingleServerQueue(jaxq.Poisson(load), jaxq.Deterministic(1.0)).solve()
    close(1 - solution.wait_cdf(times), [md1_tail(load, time) for time in times], 1e-6)


def test_constant_service_has_three_digits_past_the_counted_services():
    times = np.array([127.5, 128.0, 128.5, 340.0])
    solution = jaxq.SingleServerQueue(jaxq.Poisson(0.98), jaxq.Deterministic(1.0)).solve()
    close(1 - solution.wait_cdf(times), [md1_tail(0.98, time) for time in times], 5e-4)


@pytest.mark.slow
def test_kinks_with_vacations():
    """The wait is that of M/D/1 plus what is left of a vacation (Fuhrmann and Cooper)."""
    law = jaxq.Deterministic(1.0)
    solution = jaxq.SingleServerQueue(jaxq.Poisson(0.5), law, None, jaxq.Deterministic(2.0)).solve()

    def tail(time):
        edges = sorted({time - 2, time, *range(int(np.ceil(time - 2)), int(time) + 1)})
        return mpmath.quad(lambda t: md1_tail(0.5, t) if t >= 0 else 1, edges) / 2

    times = np.array([0.4, 1.0, 2.0, 2.5, 3.0, 11.0])
    close(1 - solution.wait_cdf(times), [float(tail(time)) for time in times], 5e-4)


@pytest.mark.parametrize("rate", [1.0, 1 + 1e-9, 1e6])
def test_overload_is_unstable(rate):
    solution = jaxq.SingleServerQueue(jaxq.Poisson(rate), jaxq.Deterministic(1.0)).solve()
    assert solution.status == jaxq.Status.UNSTABLE
    assert solution.mean_wait == solution.mean_number == np.inf
    with pytest.raises(jaxq.SolveError, match="UNSTABLE"):
        solution.check()


def test_vacations_need_a_waiting_room():
    law = jaxq.Exponential(1.0)
    with pytest.raises(ValueError, match="waiting_room must be at least 1 with a vacation"):
        jaxq.SingleServerQueue(jaxq.Poisson(0.5), law, 0, law)


def test_a_load_near_one_has_six_digits_or_is_not_ok():
    def solve(load):
        return jaxq.SingleServerQueue(jaxq.Poisson(load / 3), jaxq.Exponential(3.0)).solve()

    np.testing.assert_allclose(solve(1 - 1e-9).mean_number, 1e9, 1e-6)
    assert solve(1 - 1.1e-12).status == jaxq.Status.NOT_CONVERGED
