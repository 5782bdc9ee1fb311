"""From a log of requests to the servers that it needs, with the textbook's answer beside it.

The log is generated here: mostly quiet, with bursts. 99% of requests must end within 5 seconds.
`jaxq size` does the same from a file.
"""

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxq

jax.config.update("jax_enable_x64", True)

random = np.random.default_rng(0)
spells = [random.exponential(gap, random.geometric(1 / 80)) for gap in [1, 0.05] * 100]
times = np.concatenate(spells).cumsum()
durations = 0.05 + 0.02 * random.gamma(2, 20, len(times)).astype(int)

arrivals = jaxq.fit_arrivals(times)
pools = {
    "replay": jaxq.Replay(times, durations),
    "fitted model": jaxq.Queue(arrivals, jaxq.Erlang(2, durations.mean())),
    "Erlang C": jaxq.Queue(
        jaxq.Poisson(arrivals.customer_rate), jaxq.Exponential(durations.mean())
    ),
}
metric, bound, servers = "response_quantile(0.99)", 5, np.arange(2, 17)
curves = {name: jaxq.sweep(pools[name], {"servers": servers}, [metric])[metric] for name in pools}

for name, curve in curves.items():
    fewest = np.argmax(curve <= bound)
    print(f"By {name}, {servers[fewest]} servers. A replay there: {curves['replay'][fewest]:.3g} s")
    plt.semilogy(servers, curve, "o-", label=name)
plt.axhline(bound, color="0.4", linestyle="--", label=f"at most {bound} s")
plt.xlabel("servers")
plt.ylabel("99th percentile of response (s)")
plt.legend()
plt.savefig("trace_to_decision.png", dpi=110, bbox_inches="tight")
