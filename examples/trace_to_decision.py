"""From a log of requests to the speed that a server needs, with the textbook's answer beside it.

The log is generated here: mostly quiet, with bursts. 99% of requests must start within 2 seconds.
"""

from pathlib import Path

import jax
import numpy as np

import jaxq

jax.config.update("jax_enable_x64", True)

random = np.random.default_rng(0)
spells = [random.exponential(gap, random.geometric(1 / 40)) for gap in [1.0, 0.1] * 150]
moments = np.datetime64("2026-01-05T09:00") + (np.concatenate(spells).cumsum() * 1e6).astype(
    "m8[us]"
)
Path("requests.csv").write_text("\n".join(["timestamp", *moments.astype(str)]))

times = jaxq.read_trace("requests.csv")
arrivals = jaxq.fit_arrivals(times, phases=2)
report = jaxq.fit_report(times, arrivals, unit="s")
report.plot("trace_to_decision.png")
print(report, end="\n\n")

for name, process in (("the fit", arrivals), ("Poisson", jaxq.Poisson(arrivals.customer_rate))):
    queue = jaxq.SingleServerQueue(process, jaxq.Deterministic(0.1))
    slowest = float(jaxq.dimension(queue, "service.mean", at_least={"wait_cdf(2)": 0.99}).value)
    wait, late = 0.0, 0
    for gap in np.diff(times):
        wait = max(wait + slowest - gap, 0.0)
        late += wait > 2
    print(f"By {name}, serve in {slowest:.3f} s. In a replay, {late / len(times):.1%} wait longer.")
