"""The services that are offered to a link, or to the routes of a network."""

import dataclasses
from typing import Any

import numpy as np

from jaxq.core.component import Component
from jaxq.core.fields import Count, Counts, OptionalReals, Reals, declare, real

EXAMPLE = "jaxq.Traffic(demand=[1, 4], load=[10.0, 2.0])"


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Units(Count):
    def convert(self, name: str, value: Any) -> Any:
        try:
            return super().convert(name, value)
        except ValueError as error:
            hint = ". For a fraction, count capacity and demands in a smaller unit"
            raise ValueError(f"{error}{hint * ('whole number' in str(error))}") from None


class Traffic(Component):
    """Services that each hold `demand` units of capacity and are offered `load` Erlangs.

    `sources`, `reserve` and `mean_holding` are for the unicast classes of a `Link`.

    Args:
        demand: The whole units that each service holds.
        load: Each one's rate of requests times its mean holding time, in Erlangs. In a
            `LossNetwork` it has a row for each route.
        sources: The subscribers of each class, or `inf` for Poisson requests. `load` is then that
            of each idle one (Engset).
        reserve: The units that must stay free after a request of each class is admitted. A fraction
            is a chance of needing one more.
        mean_holding: The mean time that each class holds its units; 1 if it is not given. It
            matters only with a reserve.

    Raises:
        ValueError: A demand is no positive whole number, or another field is out of range.

    Examples:
        >>> import jaxq
        >>> print(jaxq.Traffic(demand=[1, 4], load=2.5).load)
        [2.5 2.5]
    """

    demand: Counts = declare(
        _Units(axes=("services",), low=1, broadcast=True, unit="units"), static=True
    )
    load: Reals = real("routes services", broadcast=True, unit="Erlangs")
    sources: OptionalReals = real(
        "services", default=None, low=1, broadcast=True, whole=True, infinite=True, unit="sources"
    )
    reserve: OptionalReals = real(
        "services", default=None, broadcast=True, whole=True, unit="units"
    )
    mean_holding: OptionalReals = real(
        "services", default=None, broadcast=True, strict=True, unit="time"
    )

    def _absent_axes(self) -> tuple[str, ...]:
        return ("routes",) if np.ndim(self.load) < 2 else ()

    def refuse_admission_rules(self, what: str) -> None:
        """Raise `ValueError` if it has sources or a reserve, which `what` cannot have."""
        if self.sources is not None or self.reserve is not None:
            raise ValueError(
                f"sources and reserve are for a Link's unicast traffic, not for {what}"
            )
