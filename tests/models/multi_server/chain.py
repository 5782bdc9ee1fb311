"""The multi-server queue state by state, in many digits. It shares nothing with jaxq."""

import mpmath
import numpy as np
from scipy.linalg import expm


class Chain:
    """Whole servers. An unbounded room is cut off where the states no longer matter."""

    @mpmath.workdps(60)
    def __init__(self, arrival_rate, mean_service, servers, waiting_room=None, mean_patience=None):
        rate, mu = mpmath.mpf(arrival_rate), 1 / mpmath.mpf(mean_service)
        theta = 1 / mpmath.mpf(mean_patience) if mean_patience else 0
        weights, last = [mpmath.mpf(1)], np.inf if waiting_room is None else servers + waiting_room
        peak = 0
        while (n := len(weights)) <= last:
            weights.append(
                weights[-1] * rate / (min(n, servers) * mu + max(n - servers, 0) * theta)
            )
            peak = max(peak, weights[-1]) if n >= servers else 0
            if waiting_room is None and n > servers and weights[-1] <= 1e-25 * peak:
                break
        total = mpmath.fsum(weights)
        law = [weight / total for weight in weights]
        loss = 0 if waiting_room is None else law[-1]
        busy = mpmath.fsum(min(n, servers) * p for n, p in enumerate(law))
        queue = mpmath.fsum(j * p for j, p in enumerate(law[servers:]))
        admitted = mpmath.fsum(law[:-1])
        metrics = {
            "mean_number": busy + queue,
            "mean_queue": queue,
            "mean_wait": queue / (rate * admitted),
            "mean_response": (busy + queue) / (rate * admitted),
            "utilization": busy / servers,
            "loss": loss,
            "throughput": busy * mu,
            "wait_probability": mpmath.fsum(law[servers:-1]) / admitted,
            "abandonment": theta * queue / rate,
        }
        self.metrics = {name: float(value) for name, value in metrics.items()}
        self.law, self.served = np.array(law, float), float(busy * mu / rate)
        self.servers, self.service_rate, self.theta = servers, float(servers * mu), float(theta)

    def service_level(self, t):
        """Follow one arrival: state j + 1 is j others ahead of it, and state 0 is service."""
        found = self.law[self.servers : -1]
        forward = self.service_rate + self.theta * np.arange(len(found))
        generator = np.diag(forward, -1) - np.diag(np.append(0, forward + self.theta))
        return self.law[: self.servers].sum() + found @ expm(generator * t)[1:, 0]

    def response_cdf(self, t):
        """The same chain, with the end of the arrival's own service as a further state."""
        found = self.law[self.servers : -1]
        own = self.service_rate / self.servers
        forward = np.append(own, self.service_rate + self.theta * np.arange(len(found)))
        leaving = np.r_[0, own, forward[1:] + self.theta]
        ended = expm((np.diag(forward, -1) - np.diag(leaving)) * t)[1:, 0]
        return np.append(self.law[: self.servers].sum(), found) @ ended / self.served
