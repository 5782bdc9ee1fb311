"""Denisova's BMAP/G/1: the law that departures see, beside the law over time.

The paper has no numerical example and stops at departures. With bursts and batches the two laws
differ, and a Poisson stream of the same rate is far from both.
"""

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxq

jax.config.update("jax_enable_x64", True)

# A busy and a quiet phase: the rates of no arrival, then of batches of 1, 2 and 3.
bursts = jaxq.BMAP(
    [[[-0.7, 0.1], [0.2, -0.4]], np.diag([0.3, 0.1]), np.diag([0.18, 0.06]), np.diag([0.12, 0.04])]
)
service = jaxq.Deterministic(1.0)
solution = jaxq.SingleServerQueue(bursts, service).solve().check()
poisson = jaxq.SingleServerQueue(jaxq.Poisson(bursts.customer_rate), service).solve().check()

print("Waits, in service times    mean   99th percentile")
for name, result in (("BMAP", solution), ("Poisson of the same rate", poisson)):
    print(f"{name:24} {result.mean_wait:6.2f} {result.wait_quantile(0.99):17.2f}")

figure, ax = plt.subplots(figsize=(6.5, 4), layout="constrained")
ax.semilogy(solution.departure_pmf(21), "o-", label="left by a departure (the paper)")
ax.semilogy(solution.number_pmf(21), "s-", label="over time")
ax.semilogy(poisson.number_pmf(21), "--", label="Poisson arrivals of the same rate")
ax.set(xlabel="customers in the system", ylabel="probability", xticks=range(0, 21, 5))
ax.grid(alpha=0.3)
ax.legend()
figure.savefig("bmap_paper.png", dpi=100)
