"""Making and saving Matplotlib figures. One that only goes to a file needs no display."""

import math
from pathlib import Path
from typing import Any

from jaxq.core.extras import require
from jaxq.core.files import FileName, atomic_write


def new_axes(count: int, *, on_screen: bool = False) -> list[Any]:
    """`count` panels of one figure, in a row or a near square."""
    columns = count if count < 4 else math.ceil(math.sqrt(count))
    rows = math.ceil(count / columns)
    module, maker = ("pyplot", "figure") if on_screen else ("figure", "Figure")
    make = getattr(require(f"matplotlib.{module}", "plot"), maker)
    figure = make(figsize=(1 + 5.5 * columns, 0.5 + 3.8 * rows), layout="constrained")
    return [figure.add_subplot(rows, columns, place) for place in range(1, count + 1)]


def save_figure(figure: Any, path: FileName) -> None:
    """Write it atomically, in the format that the name's suffix gives, or else as PNG."""
    with atomic_write(path, binary=True) as stream:
        figure.savefig(stream, format=Path(path).suffix[1:] or "png", dpi=130)
