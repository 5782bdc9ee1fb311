"""How many lines, and how fast, at each of 100 nodes, when all work passes a central node?

The network has the shape of Koluzaeva's example 2, with generated figures. Times are in seconds.
"""

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxq

jax.config.update("jax_enable_x64", True)

random = np.random.default_rng(0)
routing = np.zeros((100, 100))
routing[0, 1:] = 0.8 * random.dirichlet(np.full(99, 2.0))  # A fifth leave from the centre.
routing[1:, 0] = 1
network = jaxq.Network(
    arrival_rate=np.append(20, np.zeros(99)),
    routing=routing,
    mean_service=np.append(0.08, random.uniform(0.5, 3, 99)),
    service_scv=random.uniform(0.3, 2, 100),
)
prices = np.append(6, random.uniform(1, 3, 99))


def price_of_a_line(speed: np.ndarray) -> np.ndarray:
    return prices * (0.5 + 0.5 * speed**2)


terms = {"holding_cost": 2.0, "max_servers": 20, "at_most": {"mean_wait": 0.5}}
terms["method"] = "decomposition"  # Without it a simulation checks the answers, in some minutes.
standard = jaxq.allocate_servers(network, server_cost=prices, **terms)
tuned = jaxq.allocate_servers(network, server_cost=price_of_a_line, speed=(0.5, 3), **terms)
for name, plan in (("Standard lines", standard), ("Tuned speeds", tuned)):
    print(
        f"{name}: {plan.servers.sum()} lines, {plan.servers[0]} of them at the centre; "
        f"cost {plan.cost:.1f}, mean time through the network {plan.solution.mean_sojourn:.2f} s"
    )

load = standard.solution.throughput * network.mean_service
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
left.plot(load, standard.servers, "o", fillstyle="none", label="standard speed")
left.plot(load, tuned.servers, ".", label="tuned speed")
left.set(xlabel="load at standard speed (Erlangs)", ylabel="lines at the node")
left.legend()
right.plot(load, tuned.speed, "C1.")
right.set(xlabel="load at standard speed (Erlangs)", ylabel="tuned speed (times standard)")
figure.savefig("network_lines.png", dpi=100)
