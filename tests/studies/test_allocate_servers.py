"""The line-count search against trying every allocation."""

import itertools

import jax
import numpy as np
import pytest

import jaxq

close = np.testing.assert_allclose
ROUTING = [[0, 0.5, 0.3], [0.1, 0, 0.4], [0.2, 0, 0]]
HOLDING, PRICE = np.array([9.0, 4.0, 20.0]), np.array([1.0, 2.0, 1.5])
EVERY = np.array(list(itertools.product(range(1, 8), repeat=3)))
RECURSION = {"method": "recursion", "options": {"initial": 5, "steps": 50}}


def network(scv=1.0):
    return jaxq.Network([2, 0.5, 0], ROUTING, [1.0, 0.7, 0.6], service_scv=scv, arrival_scv=scv)


@pytest.mark.parametrize(
    "limits", [{}, {"budget": 13.0}, {"at_most": {"utilization": [0.45, 1, 1]}}], ids=str
)
@pytest.mark.parametrize(
    ("scv", "how"),
    [
        (1.0, {}),
        ([4.0, 0.1, 2.0], {"method": "decomposition"}),
        pytest.param(0.5, RECURSION, marks=pytest.mark.slow),
    ],
    ids=["jackson", "coupled", "recursion"],
)
def test_equals_brute_force(scv, how, limits):
    number = "average_number" if how is RECURSION else "mean_number"
    tried = jaxq.sweep(network(scv), {"servers": EVERY}, [number, "utilization"], **how)
    allowed = np.isin(tried.status, (jaxq.Status.OK, jaxq.Status.UNRELIABLE)) & (
        limits.get("budget", np.inf) >= EVERY @ PRICE
    )
    allowed &= (tried["utilization"] <= limits.get("at_most", {}).get("utilization", 1)).all(1)
    costs = np.where(allowed, tried[number] @ HOLDING + EVERY @ PRICE, np.inf)
    result = jaxq.allocate_servers(network(scv), HOLDING, PRICE, 7, **limits, **how)
    assert result.servers.tolist() == EVERY[costs.argmin()].tolist()
    close(result.cost, costs.min(), 1e-10)
    assert result.solution.status == tried.status[costs.argmin()]


def test_an_unreliable_answer_is_refused_unless_it_is_verified_or_named():
    with pytest.raises(jaxq.SolveError, match=r"UNRELIABLE.*method='decomposition'") as caught:
        jaxq.allocate_servers(network([4.0, 0.1, 2.0]), HOLDING, PRICE, 7, verify=False)
    assert not isinstance(caught.value, jaxq.InfeasibleError)


def test_speeds_are_tuned_with_the_counts():
    speeds = np.geomspace(0.5, 3, 2001)
    grid = {"servers": np.arange(1, 8)[:, None] * np.ones(3), "mean_service:scale": 1 / speeds}
    # Nodes of a Jackson network are independent, so one node's overload does not matter to another.
    number = jaxq.sweep(network(), grid, ["mean_number"])["mean_number"]
    costs = number * HOLDING + (np.arange(1, 8)[:, None] * speeds**2)[..., None] * PRICE
    result = jaxq.allocate_servers(network(), HOLDING, lambda s: PRICE * s**2, 7, speed=(0.5, 3))
    close(result.node_cost, costs.min(axis=(0, 1)), 1e-5)
    assert result.cost <= costs.min(axis=(0, 1)).sum() * (1 + 1e-9)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"max_servers": 2}, r"node 0 \(counting from 0\)"),
        ({"budget": 3}, "budget"),
        ({"holding_cost": [1, 2]}, "holding_cost"),
        ({"at_most": {"mean_wiat": 1}}, "mean_wait"),
    ],
)
def test_refusals_name_their_cause(arguments, words):
    usual = {"holding_cost": HOLDING, "server_cost": PRICE, "max_servers": 7}
    with pytest.raises(ValueError, match=words):
        jaxq.allocate_servers(network(), **usual | arguments)


def cheapest_by_enumeration(network, most, cost, meets):
    rows = np.array(list(itertools.product(range(1, most + 1), repeat=len(network.servers))), float)
    solution = jax.vmap(lambda servers: jaxq.replace(network, {"servers": servers}).solve())(rows)
    return rows[np.where(solution.ok & meets(solution), cost(rows, solution), np.inf).argmin()]


@pytest.mark.slow
@pytest.mark.parametrize("limit", [1.75, 2.0, 3.0])
def test_an_end_to_end_bound(limit):
    line = jaxq.Network([4, 0, 0], np.eye(3, k=1), [0.6, 0.2, 0.9], stations=["web", "app", "db"])
    plan = jaxq.allocate_servers(line, 0, [2, 3, 1.1], 9, at_most={"mean_sojourn": limit})
    best = cheapest_by_enumeration(
        line, 9, lambda rows, _: rows @ [2, 3, 1.1], lambda found: found.mean_sojourn <= limit
    )
    assert (plan.servers.tolist(), plan.optimal) == (best.tolist(), True)
    assert "web" in str(plan)
    with pytest.raises(jaxq.InfeasibleError, match=r"nearest found is mean_sojourn = 1\.7"):
        jaxq.allocate_servers(line, 0, 1, 9, at_most={"mean_sojourn": 1.0})


@pytest.mark.slow
def test_a_closed_network():
    site = jaxq.ClosedNetwork([20, 6], [[0.3, 0.2], [0.1, 0.9], [0.4, 0.1]], [2.0, 3.0])
    plan = jaxq.allocate_servers(site, 0.2, [2, 3, 1.1], 8, at_most={"mean_response": [0.9, 1.5]})
    best = cheapest_by_enumeration(
        site,
        8,
        lambda rows, found: rows @ [2, 3, 1.1] + 0.2 * found.mean_number.sum(axis=(1, 2)),
        lambda found: (found.mean_response <= np.array([0.9, 1.5])).all(axis=1),
    )
    assert (plan.servers.tolist(), plan.optimal) == (best.tolist(), True)
    with pytest.raises(jaxq.InfeasibleError, match="budget of 9 is too small"):
        jaxq.allocate_servers(site, 0, [2, 3, 1.1], 8, 9, at_least={"throughput[0]": 6.8})
