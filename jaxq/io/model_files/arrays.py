"""The numbers of a model file: written in place, or in a CSV file beside it."""

import math
import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from jaxq.core.fields import Count, Spec
from jaxq.core.files import FileName
from jaxq.core.text import brief
from jaxq.io.model_files.documents import MAX_NESTING
from jaxq.io.source import refuse_above

MAX_CSV_FILES = 20_000
MAX_CSV_ENTRIES = 30_000_000
"""The numbers in all the CSV files of one model."""

_SUFFIXES = (".csv", ".tsv", ".txt", ".gz", ".zip")
_READER_OPTIONS = re.compile(r"(, or pass|\. Pass|\. To pass)[a-z ,]* [a-z_]+=.*")
"""Advice that names an option of the data readers, which a model file cannot give."""


class ArrayReader:
    """Checks the numeric fields of one model, and reads the CSV files that they name.

    `absent` are the axes that the fields of this kind of model do not have.
    """

    def __init__(self, folder: FileName | None, absent: tuple[str, ...] = ()) -> None:
        self._absent = absent
        self._folder = None if folder is None else Path(os.path.realpath(folder))
        self._files = self._entries = 0

    def read(self, value: Any, spec: Spec, path: str, rank: int = 1) -> Any:
        """What to pass for a field. `rank` is the number of its axes if its spec does not say."""
        if spec.axes is not None:
            rank = sum(axis not in self._absent for axis in spec.axes)
        return self._numbers(value, spec, path, rank, 0)

    def _numbers(self, value: Any, spec: Spec, path: str, rank: int, depth: int) -> Any:
        if isinstance(value, np.ndarray | np.generic):
            value = value.tolist()
        if isinstance(value, list | tuple) and depth < MAX_NESTING:
            if set(map(type, value)) == {float} and math.isfinite(sum(value)):
                return value
            return [
                self._numbers(entry, spec, f"{path}[{index}]", rank - 1, depth + 1)
                for index, entry in enumerate(value)
            ]
        if isinstance(value, str) and rank > 0 and value.lower().endswith(_SUFFIXES):
            try:
                return self._csv(self._locate(value), rank)
            except ValueError as error:
                problem = _READER_OPTIONS.sub("", str(error))
                raise ValueError(f"{path}: {brief(value, 200)[1:-1]}: {problem}") from None
        return _number(value, spec, path, rank)

    def _locate(self, name: str) -> Path:
        """A model from someone else must not read, and quote in an error, a file from elsewhere."""
        if self._folder is None:
            raise ValueError("no folder was given in which to look for this file")
        path = Path(os.path.realpath(self._folder / name.replace("\\", "/")))
        if os.path.isabs(name) or not path.is_relative_to(self._folder):
            raise ValueError(
                "a CSV file must be given by a relative name, and not lie outside the model's "
                "folder. Copy it there."
            )
        if not os.path.isfile(path):
            raise ValueError(f"there is no such file in {self._folder}")
        return path

    def _csv(self, path: Path, rank: int) -> np.ndarray:
        if rank > 2:
            raise ValueError(f"a CSV file has two axes, not {rank}. List one file for each matrix")
        self._files += 1
        refuse_above(MAX_CSV_FILES, self._files, "CSV files")
        # Imported here, since Polars takes a tenth of a command's time to load.
        from jaxq.io.model_files import csv_arrays

        table = csv_arrays.open_array(path, rank)
        self._entries += table.most_cells()
        refuse_above(MAX_CSV_ENTRIES, self._entries, "numbers, with the model's other CSV files")
        return csv_arrays.numbers_in(table, rank)


def _number(value: Any, spec: Spec, path: str, rank: int) -> float:
    if getattr(spec, "infinite", False) and value in (math.inf, "inf", "Infinity"):
        return math.inf
    # NumPy would read true as 1 among numbers.
    if isinstance(value, bool) or not isinstance(value, int | float):
        wanted = "a whole number" if isinstance(spec, Count) else "a number"
        wanted += ", an array or the name of a CSV file" * (rank > 0)
        raise ValueError(f"{path} must be {wanted}; got {brief(value)}{_advice(value, spec)}")
    if not abs(value) <= np.finfo(np.float64).max.item():
        raise ValueError(f"{path} must be finite; got {brief(value)}{_advice(value, spec)}")
    return value if isinstance(spec, Count) else float(value)


def _advice(value: Any, spec: Spec) -> str:
    if spec.optional and str(value).lower() in ("inf", "infinity", "none", "null", "unbounded", ""):
        return ". For none, or for no bound, leave the key out"
    quoted = isinstance(value, str) and value.strip().replace(".", "", 1).isdigit()
    return ". Write it without quotes" * quoted
