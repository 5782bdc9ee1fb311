"""Optional dependencies, imported on use, and the figures that one of them draws."""

import importlib
import math
from pathlib import Path
from typing import Any

from jaxq.core.files import FileName, atomic_write


def require(module: str, extra: str) -> Any:
    """Import an optional module, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"this needs {package}, from jaxq's {extra!r} extra: pip install {package}"
        ) from error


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
