"""Wording and layout shared by messages and printed results."""

import contextlib
import difflib
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from tabulate import tabulate

WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")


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


def plain(value: Any) -> Any:
    """Mappings, named tuples, sequences and arrays as plain Python numbers, lists and dicts."""
    if isinstance(fields := getattr(value, "_asdict", lambda: value)(), Mapping):
        return {key: plain(entry) for key, entry in fields.items()}
    if isinstance(value, list | tuple):
        return [plain(entry) for entry in value]
    return value.tolist() if hasattr(value, "tolist") else value


def table(headers: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """A plain-text table, with numbers formatted by `number`."""
    cells = [[cell if isinstance(cell, str) else number(cell) for cell in row] for row in rows]
    return tabulate(cells, headers=headers, disable_numparse=True)


@contextlib.contextmanager
def naming(place: str | os.PathLike[str]) -> Iterator[None]:
    """Start the message of every `ValueError` raised inside with a file or key, if not empty."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{os.fspath(place)}: {error}" if place else str(error)) from None


def span(seconds: float) -> str:
    """A length of time as people say it."""
    return f"{seconds / 60:g} min" if seconds >= 300 and seconds % 60 == 0 else f"{seconds:g} s"


def weekday(word: str) -> int | None:
    """0 for Monday or Mon, up to 6 for Sunday."""
    word = word.strip(" .").lower()
    return next((n for n, day in enumerate(WEEKDAYS) if word[1:] and day.startswith(word)), None)
