"""Laws that no finite chain can express, against Ciw."""

import ciw
import numpy as np
import pytest

import jaxq
from tests.simulation import assert_within_interval, replicate

pytestmark = pytest.mark.slow
LAWS = {
    "deterministic": (jaxq.Deterministic(1.0), ciw.dists.Deterministic(1.0)),
    "lognormal": (jaxq.LogNormal(1.0, 1.0), ciw.dists.Lognormal(-np.log(2) / 2, np.log(2) ** 0.5)),
}
GENERATOR, RATES = np.array([[-0.1, 0.1], [0.3, -0.3]]), np.array([0.3, 1.2])


def arrivals_of(kind):
    if kind == "batch":
        ours = jaxq.BatchPoisson(0.35, [0.5, 0.3, 0.2])
        return ours, lambda: {
            "arrival_distributions": [ciw.dists.Exponential(0.35)],
            "batching_distributions": [ciw.dists.Pmf([1, 2, 3], [0.5, 0.3, 0.2])],
        }
    return jaxq.MMPP(GENERATOR, RATES), lambda: {"arrival_distributions": [Modulated()]}


class Modulated(ciw.dists.Distribution):
    phase = 0

    def sample(self, t=None, ind=None):
        gap = 0.0
        while True:
            total = RATES[self.phase] - GENERATOR[self.phase, self.phase]
            gap += ciw.rng.exponential(1 / total)
            if ciw.rng.random() * total < RATES[self.phase]:
                return gap
            self.phase = 1 - self.phase


@pytest.mark.parametrize("room", [3, None])
@pytest.mark.parametrize("kind", ["batch", "mmpp"])
@pytest.mark.parametrize("law", LAWS)
def test_against_ciw(law, kind, room):
    (service, theirs), (arrivals, settings) = LAWS[law], arrivals_of(kind)
    times = np.array([0.5, 2.5])

    def describe():
        return ciw.create_network(
            service_distributions=[theirs],
            number_of_servers=[1],
            queue_capacities=[room or float("inf")],
            **settings(),
        )

    def measure(records, _):
        waits = np.array([r.waiting_time for r in records if r.record_type == "service"])
        return [waits.mean(), len(waits) / len(records), *(waits <= times[:, None]).mean(axis=1)]

    solution = jaxq.SingleServerQueue(arrivals, service, room).solve()
    values = [solution.mean_wait, 1 - solution.loss, *solution.wait_cdf(times)]
    assert_within_interval(values, replicate(describe, measure, 20_000))
