"""The largest batch for an inference server: 20 ms a batch, and 2.5 ms for each request in it."""

import jax
import numpy as np

import jaxq

jax.config.update("jax_enable_x64", True)

# 200 requests a second on average, in spells of 150 and 300.
arrivals = jaxq.MMPP([[-1.0, 1.0], [2.0, -2.0]], rates=[150, 300])
print("largest batch  mean batch  mean response (ms)  99th percentile (ms)")
for largest in (12, 16, 24):
    queue = jaxq.BatchQueue(arrivals, batch_time=0.020 + 0.0025 * np.arange(1, largest + 1))
    solution = queue.solve()
    mean, tail = 1000 * solution.mean_response, 1000 * solution.response_quantile(0.99)
    print(f"{largest:13} {solution.mean_batch:11.1f} {mean:19.0f} {tail:21.0f}")
