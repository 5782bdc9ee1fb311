"""How wide must a link be to carry 120 television channels and some video on demand?

Channel popularity follows Zipf's law. No channel may be refused more than 0.1% of the time, and no
film more than 1%. A unit of capacity is 1 Mbit/s.
"""

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxq

jax.config.update("jax_enable_x64", True)

rank = np.arange(1, 121)
popularity = rank**-1.0 / (rank**-1.0).sum()
bit_rate = np.select([rank <= 5, rank <= 40], [16, 8], 3)  # UHD, HD, and standard definition.
link = jaxq.Link(
    capacity=500,
    multicast=jaxq.Traffic(demand=bit_rate, load=100 * popularity),  # 100 viewers on average.
    unicast=jaxq.Traffic(demand=[8], load=[6.0]),
)
bounds = {"multicast_blocking": 1e-3, "unicast_blocking": 1e-2}
answer = jaxq.dimension(link, "capacity", at_most=bounds)
capacity = int(answer.value)
print(f"Buy {capacity} Mbit/s. All the channels at once take {bit_rate.sum()}, before any film.")

capacities = np.arange(capacity - 100, capacity + 50)
result = jaxq.sweep(link, {"capacity": capacities}, list(bounds)).check()
figure, ax = plt.subplots(figsize=(6.5, 4), layout="constrained")
for (metric, bound), name in zip(bounds.items(), ("worst channel", "films"), strict=True):
    (line,) = ax.semilogy(capacities, result[metric].max(axis=1), label=name)
    ax.axhline(bound, color=line.get_color(), linestyle=":", label=f"limit for {name}")
ax.axvline(capacity, color="black", linewidth=1, label=f"{capacity} Mbit/s")
ax.set(xlabel="capacity (Mbit/s)", ylabel="blocking probability")
ax.grid(alpha=0.3)
ax.legend(loc="lower left")
figure.savefig("iptv_link.png", dpi=100)
