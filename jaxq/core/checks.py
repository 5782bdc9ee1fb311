"""What users are told: the conditions on their input, and the wording of messages and tables.

A condition is written once, for concrete values (an error) and for traced ones (`INVALID`).
"""

import contextlib
import difflib
import math
import os
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from tabulate import tabulate

from jaxq.core.arrays import float_dtype, is_traced


class Requirement(NamedTuple):
    """`field` must be `allowed`, and is wherever `holds` is true.

    `value` is quoted in the error. If it has the shape of `holds`, the first entry that fails is.

    Attributes:
        field: The name of what is checked.
        allowed: The rule in words, to follow "must".
        holds: Whether it holds, as a Boolean or an array of them.
        value: What to quote in the error.

    Examples:
        >>> import jaxq
        >>> jaxq.Requirement("high", "be at least low", holds=2 >= 1, value=2).describe()
        'high must be at least low'
    """

    field: str
    allowed: str
    holds: Any
    value: Any = None

    def describe(self) -> str:
        return f"{self.field} must {self.allowed}"

    def enforce(self, owner: str) -> None:
        """Raise `ValueError` if the condition is concrete and false."""
        if is_traced(self.holds) or np.all(self.holds):
            return
        message = f"{owner}: {self.describe()}"
        if self.value is None or is_traced(self.value):
            raise ValueError(message)
        value = np.asarray(self.value)
        if value.ndim == 0 or value.shape != np.shape(self.holds):
            raise ValueError(f"{message}; got {_exact(value)}")
        index = np.argwhere(~np.asarray(self.holds))[0].tolist()
        raise ValueError(f"{message}; got {_exact(value[tuple(index)])} at index {index}")


def _exact(value: np.ndarray) -> str:
    # Six digits would show a sum of 1.0000001 as 1.
    return f"{value.item():.12g}" if value.ndim == 0 else number(value)


def rounding_slack() -> float:
    """How far a sum may be from its target, relative to its terms, and still count as rounding."""
    return max(1e-8, 32 * float(np.finfo(float_dtype()).eps))


def whole_number(name: str, value: Any, low: int = 0, high: float = math.inf) -> int:
    """`value` as an int, for a size or count that must be known when compiling."""
    if is_traced(value):
        raise ValueError(
            f"{name} fixes an array shape, so it cannot be traced by jit, vmap or grad. "
            "Pass a Python int; jaxq.sweep can vary it."
        )
    plain = value.item() if hasattr(value, "item") and np.ndim(value) == 0 else value
    if isinstance(plain, float) and plain.is_integer():
        plain = int(plain)
    if isinstance(plain, bool) or not isinstance(plain, int) or plain < low:
        raise ValueError(f"{name} must be a whole number, at least {low}; got {brief(plain)}")
    if plain > high:
        raise ValueError(f"{name} must be at most {high:,}; got {brief(plain)}")
    return plain


def within_limit(what: str, size: int, limit: int, instead: str) -> None:
    """Refuse a problem that is too large, before anything of its size is allocated."""
    if size > limit:
        raise ValueError(f"{what} is {size:,}, above the limit of {limit:,}. {instead}")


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
