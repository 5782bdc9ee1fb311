"""Which buffer and which speed for a server that gets jobs in batches and does housekeeping?

Speed and buffer places cost money. At most one job in 10,000 may be lost, and the mean wait may be
at most 3 seconds.
"""

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxq

jax.config.update("jax_enable_x64", True)


def server(speed: float, places: int) -> jaxq.SingleServerQueue:
    arrivals = jaxq.BatchPoisson(rate=0.4, batch_probs=[0.5, 0.3, 0.2])
    housekeeping = jaxq.Erlang(stages=3, mean=2.0)
    return jaxq.SingleServerQueue(arrivals, jaxq.Erlang(2, 1 / speed), places, housekeeping)


def price(speed: jax.Array | np.ndarray, places: int | np.ndarray) -> jax.Array | np.ndarray:
    return 10 * speed + 0.4 * places


limits = {"loss": 1e-4, "mean_wait": 3.0}
best = jaxq.optimize(
    server(speed=1.0, places=10),
    lambda model, _: price(1 / model.service.mean, model.waiting_room),
    {"service.mean": (1 / 3, 1.25), "waiting_room": (10, 32)},
    at_most=limits,
)
assert best.converged, best.message
speed, places = 1 / best.values["service.mean"], best.values["waiting_room"]
print(f"Buy {speed:.3f} jobs per second and {places} places, for {best.cost:.2f}.")
print(f"The loss is {best.solution.loss:.2g} and the mean wait {best.solution.mean_wait:.2f} s.")

speeds, rooms = np.linspace(0.8, 3, 200), np.arange(10, 33)
grid = jaxq.sweep(server, {"speed": speeds, "places": rooms}, list(limits)).check()
allowed = np.all([grid[metric] <= limit for metric, limit in limits.items()], axis=0)
figure, ax = plt.subplots(figsize=(6.5, 4), layout="constrained")
mesh = ax.pcolormesh(rooms, speeds, np.where(allowed, price(speeds[:, None], rooms), np.nan))
ax.plot(places, speed, "r*", markersize=14, label="cheapest")
ax.set(xlabel="buffer (places)", ylabel="speed (jobs per second)", title="White breaks a limit")
ax.legend(loc="lower left")
figure.colorbar(mesh, label="price")
figure.savefig("batch_server.png", dpi=100)
