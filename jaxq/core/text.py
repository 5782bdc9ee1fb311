"""Wording and layout shared by messages and printed results."""

import difflib
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from tabulate import tabulate


def unknown(what: str, name: object, valid: Iterable[str]) -> str:
    """The message for a misspelt name: the nearest valid one, then all of them."""
    names = list(valid)
    folded = {entry.casefold(): entry for entry in names}
    nearest = difflib.get_close_matches(str(name)[:100].casefold(), folded, n=1, cutoff=0.5)
    hint = f" Did you mean {folded[nearest[0]]!r}?" if nearest else ""
    listed = ", ".join(entry if entry.isprintable() else repr(entry) for entry in names)
    return f"unknown {what} {brief(name)}.{hint} Valid: {listed or 'none'}."


def brief(value: object, width: int = 80) -> str:
    """`repr` on one line, cut to fit in a message."""
    shown = " ".join(repr(value).split())
    return shown if len(shown) <= width else shown[: width - 3] + "..."


def number(value: Any, most: int = 8) -> str:
    """A scalar to six digits, or an array with its middle left out past `most` entries."""
    array = np.asarray(value)
    if array.ndim == 0:
        return f"{array.item():.6g}" if array.dtype.kind == "f" else str(array.item())
    if array.ndim > 1 and array.size > most:
        return f"array of shape {array.shape}"
    if len(array) <= most:
        return f"[{', '.join(map(number, array))}]"
    return f"[{', '.join(map(number, array[:3]))}, ..., {number(array[-1])}] ({len(array)} entries)"


def table(headers: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """A plain-text table, with numbers formatted by `number`."""
    cells = [[cell if isinstance(cell, str) else number(cell) for cell in row] for row in rows]
    return tabulate(cells, headers=headers, disable_numparse=True)
