"""Optional dependencies, imported on use, and the figures that one of them draws."""

import importlib
import io
import math
import re
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jaxq.core.files import FileName, atomic_write

_UNNAMED = re.compile(r"|_nolegend_|_child\d+|_container\d+")
"""The labels that Matplotlib gives to what has none."""


def require(module: str, extra: str) -> Any:
    """Import an optional module, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"this needs {package}, from jaxq's {extra!r} extra: pip install {package}"
        ) from error


def new_figure(size: tuple[float, float], *, on_screen: bool) -> Any:
    """A figure of this many inches. Only one that may be shown is known to pyplot."""
    module, maker = ("pyplot", "figure") if on_screen else ("figure", "Figure")
    make = getattr(require(f"matplotlib.{module}", "plot"), maker)
    return make(figsize=size, layout="constrained")


def new_axes(count: int, *, on_screen: bool = False) -> list[Any]:
    """`count` panels of one figure, in a row or a near square."""
    columns = count if count < 4 else math.ceil(math.sqrt(count))
    rows = math.ceil(count / columns)
    figure = new_figure((1 + 5.5 * columns, 0.5 + 3.8 * rows), on_screen=on_screen)
    return [figure.add_subplot(rows, columns, place) for place in range(1, count + 1)]


def labelled(ax: Any) -> list[Any]:
    """What has a label in a panel. Matplotlib's own list omits names that start with `_`."""
    drawn = {*ax.lines, *ax.patches, *ax.collections}
    artists = [*(child for child in ax.get_children() if child in drawn), *ax.containers]
    return [artist for artist in artists if not _UNNAMED.fullmatch(artist.get_label() or "")]


def add_legend(ax: Any, **style: Any) -> None:
    """A legend of all that is `labelled`."""
    artists = labelled(ax)
    # Older Matplotlib drops a name that starts with `_` even if it is passed in.
    legend = ax.legend(artists, ["name"] * len(artists), **style)
    for text, artist in zip(legend.get_texts(), artists, strict=True):
        text.set_text(artist.get_label())


def finish_figure(axes: Sequence[Any], path: FileName | None, title: str = "") -> None:
    """End every plot: keep its words as plain text, and write it if there is a `path`.

    Matplotlib would read a name with two `$` as a formula. The format is that of the file's suffix,
    or else PNG.
    """
    figure = axes[0].figure
    if "$" in title:  # Matplotlib's own wrapping reads a formula, whatever `parse_math` says.
        title = textwrap.fill(title, int(9 * figure.get_figwidth()))
    texts = [figure.suptitle(title, wrap="$" not in title)] if title else []
    for ax in axes:
        bars = [mesh.colorbar.ax for mesh in ax.collections if mesh.colorbar]
        texts += [text for panel in (ax, *bars) for text in _words(panel)]
    for text in texts:
        text.set(parse_math=False, usetex=False)
    if path is not None:
        # In memory first, since Matplotlib's writers turn a full disk into errors of their own.
        figure.savefig(image := io.BytesIO(), format=Path(path).suffix[1:] or "png", dpi=130)
        with atomic_write(path, binary=True) as stream:
            stream.write(image.getbuffer())


def _words(ax: Any) -> list[Any]:
    """A panel's texts, but for the numbers of its scales, which may be formulas."""
    texts = [ax.title, *ax.texts, *(ax.get_legend().get_texts() if ax.get_legend() else ())]
    for axis in (ax.xaxis, ax.yaxis):
        named = isinstance(
            axis.get_major_locator(), require("matplotlib.ticker", "plot").FixedLocator
        )
        texts += [axis.label, *(axis.get_majorticklabels() if named else ())]
    return texts
