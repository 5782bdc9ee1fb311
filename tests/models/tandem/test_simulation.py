"""The exact method against Ciw, where the orbit is a node with a server for each place."""

import ciw
import numpy as np
import pytest

import jaxq
from tests.models.tandem.oracle import SMALL
from tests.simulation import assert_within_interval, replicate

HORIZON = 6_000


class Onward(ciw.routing.Probabilistic):
    """A customer sent to a full node is lost, or with `repeat` stays where it is."""

    def __init__(self, destinations, probs, repeat=False):
        super().__init__(destinations, probs)
        self.repeat = repeat

    def next_node(self, ind):
        node, leave = super().next_node(ind), self.simulation.nodes[-1]
        if node is leave or node.number_of_individuals < node.node_capacity:
            return node
        return None if self.repeat and node.id_number == 1 else leave


class Repeating(ciw.Node):
    """Ciw would block a customer who re-enters its own full node, so its service starts again."""

    def finish_service(self):
        customer = self.decide_between_simultaneous_individuals()
        if (node := self.next_node(customer)) is None:
            customer.service_end_date += self.get_service_time(customer)
            customer.server.next_end_service_date = customer.service_end_date
        else:
            customer.destination = node.id_number
            customer.server.next_end_service_date = float("inf")
            self.release(customer, node)


@pytest.mark.slow
@pytest.mark.parametrize("rule", ["repeat", "lost"])
def test_against_ciw(rule):
    fields = SMALL | {"arrival_rate": [1.5, 1.5], "servers": [1, 2], "feedback": 0.4}

    def describe():
        onward = (
            Onward([2], [0.5]),
            Onward([1, 3], [0.4, 0.1], rule == "repeat"),
            Onward([1], [1.0]),
        )
        return ciw.create_network(
            arrival_distributions=[ciw.dists.Exponential(1.5), ciw.dists.Exponential(1.5), None],
            service_distributions=[ciw.dists.Exponential(rate) for rate in (2.0, 1.5, 0.5)],
            number_of_servers=[1, 2, 2],
            queue_capacities=[2, 2, 0],
            routing=ciw.routing.NetworkRouting(list(onward)),
        )

    def measure(_, run):
        law = run.statetracker.state_probabilities(observation_period=(HORIZON / 10, HORIZON))
        return sum(p * np.array([*state, state[0] == 3, state[1] == 4]) for state, p in law.items())

    options = {"tracker": ciw.trackers.NodePopulation, "node_class": lambda: Repeating}
    solution = jaxq.Tandem(**fields, blocked_feedback=rule).solve()
    values = [*solution.mean_number, solution.mean_orbit, *solution.blocking]
    assert_within_interval(values, replicate(describe, measure, HORIZON, **options))
