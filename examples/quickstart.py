"""The five models, on their papers' inputs where they give any; then a sweep and a gradient."""

import jax
import numpy as np

import jaxq

jax.config.update("jax_enable_x64", True)


def show(title: str, result: object) -> None:
    print(f"\n=== {title}\n{result}", flush=True)


# Plaksina and Samouylov, figure 4, at a total load of 1.
link = jaxq.Link(capacity=3, multicast=jaxq.Traffic(demand=[1, 2, 3], load=1 / 3))
show("Multicast link", link.solve())

# Melikov, Ponomarenko and Rustamov.
tandem = jaxq.Tandem(
    arrival_rate=[0.2, 0.01],
    service_rate=[0.1, 0.02],
    capacity=[20, 50],
    forward=0.6,
    feedback=0.3,
    to_orbit=0.05,
    retrial_rate=0.05,
    orbit_capacity=10,
)
show("Tandem with feedback and an orbit", tandem.solve())

# Koluzaeva, example 1.
network = jaxq.Network(
    arrival_rate=[20, 0, 0, 0, 0],
    routing=[
        [0, 0.5, 0.5, 0, 0],
        [0, 0, 0, 1, 0],
        [0, 0, 0, 0, 1],
        [0, 0, 0, 0, 1],
        [0, 0, 0, 0, 0],
    ],
    mean_service=[1 / 9, 0.09, 0.125, 0.08, 1 / 6],
    servers=[4, 2, 3, 2, 5],
    service_scv=[1, (0.05 / 0.09) ** 2, 1, (0.05 / 0.08) ** 2, 1],
)
show("Open network", network.solve())

# Denisova's model. The matrices hold the rates of no arrival, then of batches of 1, 2 and 3.
bursts = jaxq.BMAP(
    [[[-0.7, 0.1], [0.2, -0.4]], np.diag([0.3, 0.1]), np.diag([0.18, 0.06]), np.diag([0.12, 0.04])]
)
show("BMAP/G/1", jaxq.SingleServerQueue(bursts, jaxq.Deterministic(1.0)).solve())

# Samouylov and Sopin's model.
queue = jaxq.SingleServerQueue(
    arrivals=jaxq.BatchPoisson(rate=0.4, batch_probs=[0.5, 0.3, 0.2]),
    service=jaxq.Erlang(stages=2, mean=1.0),
    vacation=jaxq.Erlang(stages=3, mean=2.0),
    waiting_room=10,
)
show("Batch queue with vacations", queue.solve())

grid = {"arrivals.rate": [0.2, 0.4, 0.6], "waiting_room": [5, 10, 15]}
show("A sweep of that queue", jaxq.sweep(queue, grid, metrics=["loss", "mean_wait"]))

slopes = jax.grad(lambda model: model.solve().loss)(queue)
show(
    "The gradient of its loss",
    f"in arrivals.rate  {slopes.arrivals.rate:.6f}\n"
    f"in service.mean   {slopes.service.mean:.6f}\n"
    f"in vacation.mean  {slopes.vacation.mean:.6f}",
)
