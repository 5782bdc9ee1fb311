"""How wide must each link of an access tree be, for television and video on demand?

A trunk feeds two switches, and each switch four streets. From end to end, no channel may be refused
more than 0.1% of the time, and no film more than 1%. A unit of capacity is 4 Mbit/s.
"""

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxq

jax.config.update("jax_enable_x64", True)

viewers = np.array([30, 18, 24, 12, 36, 15, 21, 27])  # On each street, in the busy hour.
rank = np.arange(1, 61)
popularity = rank**-1.0 / (rank**-1.0).sum()
tree = jaxq.LossNetwork(
    capacity=[1] * 11,  # The search chooses these.
    routes=[[0, 1 + street // 4, 3 + street] for street in range(8)],
    multicast=jaxq.Traffic(np.where(rank <= 10, 2, 1), load=np.outer(viewers, popularity)),
    unicast=jaxq.Traffic(demand=[2], load=viewers[:, None] / 6),
    links=["trunk", "west", "east", *(f"street{n}" for n in range(1, 9))],
)
bounds = {"multicast_blocking": 1e-3, "unicast_blocking": 1e-2}
# Leave out verify=False for a final design: a simulation then checks it, in a minute or two.
answer = jaxq.allocate_capacity(tree, cost=[5, 2, 2] + [1] * 8, at_most=bounds, verify=False)
print(answer)

ends = np.array([(3.5, 2), (1.5, 1), (5.5, 1), *((street, 0) for street in range(8))])
starts = np.array([(3.5, 2.9), ends[0], ends[0], *ends[[1] * 4 + [2] * 4]])
columns = answer.columns()
figure, ax = plt.subplots(figsize=(8, 4.5), layout="constrained")
for start, end, name, units, busy in zip(
    starts, ends, columns["link"], answer.capacity, columns["mean_busy"], strict=True
):
    for width, color in ((units, "lightsteelblue"), (busy, "tab:blue")):
        ax.plot(*zip(start, end, strict=True), color=color, lw=width / 9, solid_capstyle="round")
    label = {"ha": "center", "va": "center", "bbox": {"facecolor": "white", "edgecolor": "grey"}}
    ax.text(*end, f"{name}\n{busy:.0f} of {units}", **label)
ax.set(title="Mean busy units (dark) of each link's capacity (light)", ylim=(-0.3, 3.1))
ax.axis("off")
figure.savefig("iptv_tree.png", dpi=100)
