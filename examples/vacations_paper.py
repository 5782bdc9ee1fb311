"""Samouylov and Sopin's batch queue: the loss against the waiting room, with and without vacations.

The paper has no numerical example. Its formula (19) takes the loss as one minus a sum, which
rounding spoils below 1e-15; jaxq adds up the lost customers instead.
"""

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxq

jax.config.update("jax_enable_x64", True)

arrivals = jaxq.BatchPoisson(rate=0.3, batch_probs=[0.5, 0.3, 0.2])
queue = jaxq.SingleServerQueue(arrivals, jaxq.Erlang(2, 1.0), 10, vacation=jaxq.Erlang(3, 2.0))
vacations, rooms = [0, 2, 20], np.arange(1, 201)
grid = {"vacation.mean": vacations, "waiting_room": rooms}
result = jaxq.sweep(queue, grid, ["loss", "throughput"]).check()
subtracted = 1 - result["throughput"][1] / float(arrivals.customer_rate)

print("With vacations of mean 2\nwaiting room       loss   as one minus the share served")
for room in (10, 50, 100, 200):
    print(f"{room:12} {result['loss'][1, room - 1]:10.3g} {subtracted[room - 1]:12.3g}")

figure, ax = plt.subplots(figsize=(6.5, 4), layout="constrained")
for mean, loss in zip(vacations, result["loss"], strict=True):
    ax.semilogy(rooms, loss, label=f"vacations of {mean} service times" if mean else "no vacations")
ax.semilogy(rooms, abs(subtracted), "k.", markersize=3, label="vacations of 2, by subtraction")
ax.set(xlabel="waiting room (customers)", ylabel="share of customers lost")
ax.grid(alpha=0.3)
ax.legend()
figure.savefig("vacations_paper.png", dpi=100)
