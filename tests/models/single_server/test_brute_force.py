"""Every combination of arrivals, room and vacations against one explicit Markov chain."""

import itertools

import jax
import numpy as np
import pytest

import jaxq
from tests.models.single_server import oracle

close = np.testing.assert_allclose
TIMES = np.array([0.0, 0.3, 2.0, 9.0])
DEEP = 170
"""A room that no test's unbounded queue reaches."""


def arrivals_of(kind, rng, rate):
    if kind == "poisson":
        return jaxq.Poisson(rate), np.array([[[-rate]], [[rate]]])
    if kind == "batch":
        probs = rng.dirichlet(np.ones(3))
        rate /= probs @ [1, 2, 3]
        return jaxq.BatchPoisson(rate, probs), rate * np.append(-1, probs).reshape(4, 1, 1)
    matrices = oracle.random_matrices(rng, 2, 1 if kind == "mmpp" else 3, rate)
    if kind == "bmap":
        return jaxq.BMAP(matrices), matrices
    matrices = oracle.balanced([matrices[0], np.diag(np.diag(matrices[1]))])
    matrices *= rate / oracle.customer_rate(matrices)
    return jaxq.MMPP(matrices.sum(axis=0), np.diag(matrices[1])), matrices


def compare(solution, chain, size, times=TIMES, rtol=1e-8):
    assert solution.ok
    for name, value in chain.means().items():
        close(getattr(solution, name), value, rtol, 1e-14 * (chain.room == DEEP), err_msg=name)
    for name, pmf in chain.pmfs().items():
        close(getattr(solution, name)(size), pmf[:size], rtol, err_msg=name)
    close(solution.wait_probability, 1 - chain.wait_cdf([0.0])[0], rtol, 1e-14)
    if len(times):
        close(solution.wait_cdf(times), chain.wait_cdf(times), rtol, 1e-10)


def combinations():
    quick = {("bmap", 4, True), ("batch", None, True)}
    for case in itertools.product(("poisson", "batch", "mmpp", "bmap"), (0, 1, 4, None), (0, 1)):
        if case[1:] != (0, True):
            yield pytest.param(*case, marks=() if case in quick else pytest.mark.slow)


@pytest.mark.parametrize(("kind", "room", "vacations"), list(combinations()))
def test_phase_type_queues(kind, room, vacations):
    for seed, load in enumerate((0.2, 0.5) if room is None else (0.05, 0.6, 1.0, 3.0)):
        rng = np.random.default_rng(seed)
        arrivals, matrices = arrivals_of(kind, rng, load)
        service = oracle.random_stages(rng, 2, 1.0)
        vacation = oracle.random_stages(rng, 2, 1.5) if vacations else None
        queue = jaxq.SingleServerQueue(
            arrivals, jaxq.PhaseType(*service), room, vacation and jaxq.PhaseType(*vacation)
        )
        chain = oracle.Chain(matrices, service, DEEP if room is None else room, vacation)
        compare(queue.solve(), chain, 12 if room is None else room + 2)


@pytest.mark.slow
@pytest.mark.parametrize("room", [5, None])
@pytest.mark.parametrize("kind", ["batch", "bmap"])
def test_the_algorithms_for_general_laws(kind, room):
    """A gamma law of whole shape is an Erlang law that the solver does not know for one."""
    arrivals, matrices = arrivals_of(kind, np.random.default_rng(7), 0.5)
    queue = jaxq.SingleServerQueue(arrivals, jaxq.Gamma(1.0, 1 / 3), room, jaxq.Gamma(0.8, 1 / 2))
    chain = oracle.Chain(matrices, oracle.erlang(3, 1.0), room or DEEP, oracle.erlang(2, 0.8))
    compare(queue.solve(), chain, 7)


@pytest.mark.slow
@pytest.mark.parametrize("room", [6, None])
@pytest.mark.parametrize("law", [jaxq.Deterministic(1.0), jaxq.LogNormal(1.0, 2.0)], ids=type)
def test_one_phase_formulas_agree_with_the_matrix_algorithm(law, room):
    """Two phases with the same rates are batch Poisson arrivals."""
    special = jaxq.BatchPoisson(0.4, [0.5, 0.3, 0.2])
    switching = np.array([[-0.7, 0.7], [0.2, -0.2]])
    matrices = np.asarray(special.matrices) * np.eye(2)
    matrices[0] += switching
    one, two = (
        jaxq.SingleServerQueue(arrivals, law, room, jaxq.Uniform(0.5, 2.0)).solve()
        for arrivals in (special, jaxq.BMAP(matrices))
    )
    for name in ("mean_number", "mean_wait", "loss"):
        close(getattr(two, name), getattr(one, name), 1e-8)
    close(two.number_pmf(8), one.number_pmf(8), 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("room", "vacation", "law"),
    [
        (4, None, jaxq.Gamma(1.0, 0.5)),
        (None, 1.5, jaxq.Erlang(2, 1.0)),
    ],
)
def test_the_law_of_the_response(room, vacation, law):
    arrivals, matrices = arrivals_of("bmap", np.random.default_rng(0), 0.3)
    solution = jaxq.SingleServerQueue(
        arrivals, law, room, vacation and jaxq.Exponential(vacation)
    ).solve()
    chain = oracle.Chain(
        matrices,
        oracle.erlang(2, 1.0),
        90 if room is None else room,
        vacation and oracle.erlang(1, vacation),
    )
    close(solution.response_cdf(TIMES), chain.wait_cdf(TIMES, own=1), 1e-8, 1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(
    "law",
    [
        jaxq.Deterministic(1.0),
        jaxq.Mixture([0.6, 0.4], [0.5, jaxq.Shifted(jaxq.Exponential(1.0), 0.75)]),
    ],
    ids=type,
)
def test_responses_with_point_masses_agree_with_a_replay(law):
    arrivals = jaxq.BatchPoisson(0.3, [0.5, 0.3, 0.2])
    services = np.asarray(law.sample(jax.random.key(1), 10**6))
    walk = np.r_[0, np.cumsum(services - arrivals.sample_gaps(jax.random.key(2), 10**6))[:-1]]
    responses = walk - np.minimum.accumulate(walk) + services
    solution = jaxq.SingleServerQueue(arrivals, law).solve()
    levels = np.array([0.1, 0.25, 0.6, 0.9])
    close(solution.response_quantile(levels), np.quantile(responses, levels), 0.015)
    times = np.array([0.5, 0.75, 1.0, 2.0])
    close(solution.response_cdf(times), (responses[:, None] <= times + 1e-6).mean(axis=0), 0, 3e-3)


@pytest.mark.slow
def test_renewal_arrivals_of_any_law():
    """A gamma law of whole shape is an Erlang law that the solver does not know for one."""
    service = oracle.random_stages(np.random.default_rng(0), 2, 1.0)
    gaps = jaxq.Renewal(jaxq.Gamma(2.0, 0.5))
    solution = jaxq.SingleServerQueue(gaps, jaxq.PhaseType(*service)).solve()
    chain = oracle.Chain([[[-1, 1], [0, -1]], [[0, 0], [1, 0]]], service, DEEP)
    compare(solution, chain, 7)
    close(chain.wait_cdf([float(solution.response_quantile(0.99))], own=1), 0.99, 1e-9)
    with pytest.raises(ValueError, match="Fit a phase-type law to the gaps"):
        jaxq.SingleServerQueue(gaps, jaxq.PhaseType(*service), 5)


@pytest.mark.slow
def test_quantiles_invert_the_law_and_differentiate():
    matrices = oracle.random_matrices(np.random.default_rng(3), 2, 2, 0.8)

    def quantile(mean):
        queue = jaxq.SingleServerQueue(jaxq.BMAP(matrices), jaxq.Erlang(2, mean), 8)
        return queue.solve().wait_quantile(0.95)

    def cdf(mean, time):
        return oracle.Chain(matrices, oracle.erlang(2, mean), 8).wait_cdf([time])[0]

    time, slope = map(float, jax.value_and_grad(quantile)(1.0))
    close(cdf(1.0, time), 0.95, 1e-9)
    by_mean, by_time = cdf(1 + 1e-5, time) - cdf(1 - 1e-5, time), cdf(1, time + 1e-5)
    close(slope, -by_mean / (by_time - cdf(1, time - 1e-5)), 1e-6)
