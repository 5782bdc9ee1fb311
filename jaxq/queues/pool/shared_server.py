"""The law of the response at one server that slows down as it is shared."""

from typing import Any, NamedTuple

from jaxq.numerics.quantiles import TimeLaw


class SharedServer(NamedTuple):
    chain: Any


def shared_response(server: SharedServer, scale: Any) -> TimeLaw:
    raise ValueError(
        'with a slowdown, the law of the response needs solve("approximate") or solve("simulation")'
    )
