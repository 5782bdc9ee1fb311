"""What solving a closed network returns, and its plot against the number of users."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float

from jaxq.core.figures import new_axes, save_figure
from jaxq.core.files import FileName
from jaxq.core.solution import Solution, metric, state
from jaxq.core.status import Status

_BY_BOTH: dict[str, Any] = {"axes": "stations classes", "diverges": False}
_CURVE: dict[str, Any] = {
    "axes": "totals classes",
    "diverges": False,
    "sized": True,
    "default": None,
}


class ClosedNetworkSolution(Solution):
    """The means of a closed network. If `population` is a single number, no axis is for classes.

    If open classes overload a station, whoever visits it has an infinite response.

    Attributes:
        throughput: The cycles that each class completes per unit time.
        mean_response: The time of one cycle of each class, without its thinking.
        mean_number: The customers of each class (column) at each station.
        residence_time: The time of one cycle that each class (column) spends at each station.
        utilization: The share of each station's servers, or of its greatest speed, that is in use.
            It is 0 for infinite servers.
        open_number: The customers of each open class (column) at each station.
        open_response: The time that a customer of each open class spends in the network.
        users: With the exact method, the population at each total from 1 up. Several classes grow
            in proportion.
        throughput_curve: `throughput` at each of those populations.
        response_curve: `mean_response` at each of them; NaN while a class has no user.

    Examples:
        >>> import jaxq
        >>> print(jaxq.ClosedNetwork(3, demand=[1, 1]).solve().throughput_curve.round(3))
        [0.5   0.667 0.75 ]
    """

    throughput: Float[Array, "*classes"] = metric("per time", axes="classes")
    mean_response: Float[Array, "*classes"] = metric("time", axes="classes", diverges=False)
    mean_number: Float[Array, "stations *classes"] = metric("customers", **_BY_BOTH)
    residence_time: Float[Array, "stations *classes"] = metric("time", **_BY_BOTH)
    utilization: Float[Array, " stations"] = metric("fraction", axes="stations")
    open_number: Array | None = metric("customers", axes="stations open_classes", default=None)
    open_response: Array | None = metric("time", axes="open_classes", default=None)
    users: Array | None = metric("users", **_CURVE)
    throughput_curve: Array | None = metric("per time", **_CURVE)
    response_curve: Array | None = metric("time", **_CURVE)
    _bottleneck: Float[Array, " classes"] = state()
    _least_response: Float[Array, " classes"] = state()
    _think_time: Float[Array, " classes"] = state()

    def plot(self, path: FileName | None = None) -> Any:
        """Draw throughput and response against the number of users, with their asymptotic bounds.

        A class's bounds are those of having the network to itself (Denning and Buzen 1978).

        Args:
            path: The image file to write, if any.

        Returns:
            The Matplotlib figure.

        Raises:
            ValueError: The method was not `"exact"`, which alone gives the curves.
        """
        if self.users is None or self.status.ndim or not len(self.users):
            raise ValueError(
                'plot needs the curves of one network with users, solved by method="exact". '
                "Otherwise sweep the population."
            )
        curves = self.check().users, self.throughput_curve, self.response_curve
        users, throughput, response = (
            np.reshape(x, (len(self.users), -1)) for x in map(np.asarray, curves)
        )
        names, total, panels = dict(self._names).get("classes"), users.sum(axis=1), new_axes(2)
        for k, think in enumerate(np.asarray(self._think_time)):
            cycle = np.maximum(think + self._least_response[k], users[:, k] * self._bottleneck[k])
            label = names[k] if names else f"class {k}" if users.shape[1] > 1 else "exact"
            lines = (throughput[:, k], users[:, k] / cycle), (response[:, k], cycle - think)
            for panel, (curve, bound) in zip(panels, lines, strict=True):
                panel.plot(total, curve, color=f"C{k}", label=label)
                panel.plot(
                    total, bound, "--", color=f"C{k}", linewidth=0.8, label=None if k else "bound"
                )
        for panel, title in zip(
            panels, ("throughput (per time)", "mean response (time)"), strict=True
        ):
            panel.set(xlabel="users", ylabel=title, xlim=(0, None), ylim=(0, None))
            panel.legend()
        if path is not None:
            save_figure(panels[0].figure, path)
        return panels[0].figure

    def _advice(self, status: Status) -> str:
        if status == Status.UNSTABLE:
            names, full = dict(self._names).get("stations"), int(np.argmax(self.utilization))
            station = names[full] if names else f"{full} (counting from 0)"
            return f"the open classes overload station {station}. Lower open_rate or add servers."
        return {
            Status.TRUNCATED: "a station has more servers than the exact method was compiled for. "
            'Raise max_servers, make them inf if they never fill, or use method="approximate".',
            Status.UNRELIABLE: "the approximation overfills a station, or has a speedup, with "
            'which its error has not been measured. Use method="exact", merging alike classes.',
        }.get(status, super()._advice(status))
