"""Plaksina and Samouylov's figure 4: what it costs to treat multicast services as unicast calls.

Three services of 1, 2 and 3 units share a link of 3 units, and the load equally.
"""

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxq

jax.config.update("jax_enable_x64", True)

services = jaxq.Traffic(demand=[1, 2, 3], load=1 / 3)
loads = np.linspace(0, 10, 101)


def first_blocking(kind: str) -> np.ndarray:
    link, metric = jaxq.Link(capacity=3, **{kind: services}), f"{kind}_blocking[0]"
    return jaxq.sweep(link, {f"{kind}.load:scale": loads}, [metric]).check()[metric]


exact, erlang = first_blocking("multicast"), first_blocking("unicast")

print("Blocking of the first service\ntotal load  multicast  as unicast  error")
for at in (5, 10, 20, 50, 100):
    error = erlang[at] / exact[at] - 1
    print(f"{loads[at]:10g}  {exact[at]:9.4f}  {erlang[at]:10.4f}  {error:+5.0%}")

figure, ax = plt.subplots(figsize=(6.5, 4), layout="constrained")
ax.plot(loads, exact, label="multicast (exact)")
ax.plot(loads, erlang, "--", label="taken as unicast (Kaufman-Roberts)")
ax.set(xlabel="total load (Erlangs)", ylabel="blocking probability of the first service")
ax.grid(alpha=0.3)
ax.legend()
figure.savefig("link_paper.png", dpi=110)
