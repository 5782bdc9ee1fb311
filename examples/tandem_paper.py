"""Melikov, Ponomarenko and Rustamov's figures 4 to 8, with the exact answer beside their merging.

The two series differ in the service rate of node 1, and each varies that node's capacity.
"""

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxq

jax.config.update("jax_enable_x64", True)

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
rates, capacities = [0.1, 0.3], np.arange(2, 31, 2)
figures = {
    "blocking[0]": "probability that node 1 is full",
    "blocking[1]": "probability that node 2 is full",
    "orbit_blocking": "probability of orbit blocking",
    "mean_number[0]": "mean number at node 1",
    "mean_number[1]": "mean number at node 2",
}
grid = {"service_rate[0]": rates, "capacity[0]": capacities}
exact = jaxq.sweep(tandem, grid, list(figures)).check()
merged = jaxq.sweep(tandem, grid, list(figures), method="merge", options={"fast_node": 0}).check()

print("Node 1 holds 20\nservice rate  metric            merging     exact")
at = list(capacities).index(20)
for series, rate in enumerate(rates):
    for metric in figures:
        pair = merged[metric][series, at], exact[metric][series, at]
        print(f"{rate:12}  {metric:15} {pair[0]:9.4g} {pair[1]:9.4g}")

figure, axes = plt.subplots(2, 3, figsize=(10, 5.8), layout="constrained")
for ax, (metric, label) in zip(axes.flat, figures.items(), strict=False):
    for series, rate in enumerate(rates):
        name = f"service rate {rate} at node 1"
        ax.plot(capacities, exact[metric][series], f"C{series}", label=f"exact, {name}")
        ax.plot(capacities, merged[metric][series], f"C{series}--", label=f"merging, {name}")
    scale = "log" if metric in ("blocking[0]", "orbit_blocking") else "linear"
    ax.set(xlabel="capacity of node 1 (customers)", ylabel=label, yscale=scale)
    ax.grid(alpha=0.3)
axes[1, 2].axis("off")
axes[1, 2].legend(*axes[0, 0].get_legend_handles_labels(), loc="center")
figure.savefig("tandem_paper.png", dpi=100)
