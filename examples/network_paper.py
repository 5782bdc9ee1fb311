"""Koluzaeva's table 1, with the decomposition beside her recursion and her simulation."""

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxq

jax.config.update("jax_enable_x64", True)

routing = np.zeros((5, 5))
routing[0, 1:3], routing[1, 3], routing[2:4, 4] = 0.5, 1, 1
network = jaxq.Network(
    arrival_rate=[20, 0, 0, 0, 0],
    routing=routing,
    mean_service=[1 / 9, 0.09, 0.125, 0.08, 1 / 6],
    servers=[4, 2, 3, 2, 5],
    service_scv=[1, (0.05 / 0.09) ** 2, 1, (0.05 / 0.08) ** 2, 1],
)
columns = {
    "recursion": network.solve("recursion", initial=5, steps=100).check().mean_number,
    "decomposition": network.solve().check().mean_number,
    "paper's simulation": np.array([2.532, 1.118, 1.361, 0.992, 3.987]),
}

print("Mean number at each node\nnode" + "".join(f"{name:>20}" for name in columns))
for node in range(5):
    print(f"{node + 1:4}" + "".join(f"{values[node]:20.3f}" for values in columns.values()))

figure, ax = plt.subplots(figsize=(6.5, 4), layout="constrained")
for place, (name, values) in enumerate(columns.items()):
    ax.bar(np.arange(1, 6) + 0.27 * (place - 1), values, 0.27, label=name)
ax.set(xlabel="node", ylabel="mean number of customers")
ax.legend()
figure.savefig("network_paper.png", dpi=100)
