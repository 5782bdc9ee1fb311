"""A vector or a matrix of a model file, from a CSV file."""

from pathlib import Path

import numpy as np

from jaxq.core.text import brief
from jaxq.io.source import read_bytes, refuse_foreign
from jaxq.io.tables.cells import Kind
from jaxq.io.tables.columns import is_serial, refuse_doubtful
from jaxq.io.tables.numbers import plain_numbers, to_floats
from jaxq.io.tables.table import MAX_BYTES, Table, TextTable


def open_array(path: Path, rank: int) -> TextTable:
    """The file's table, whose size can be checked before its numbers are read."""
    table = TextTable(refuse_foreign(read_bytes(path, MAX_BYTES)), "", {}).checked()
    if rank == 1 and len(table.layout.sample) > 1:
        refuse_doubtful(table, "Put a name above the column, or use decimal points")
    return table


def numbers_in(table: TextTable, rank: int) -> np.ndarray:
    """The array of this rank, without its labels."""
    columns = _without_labels(table)
    cells = table.block(columns)
    array = to_floats(cells, plain_numbers(cells, table)).reshape(-1, len(columns))
    if rank == 1 and 1 not in array.shape:
        rows, width = array.shape
        raise ValueError(f"expected one row or one column; got {rows} rows of {width}")
    return array.ravel() if rank == 1 else array


def _without_labels(table: Table) -> list[int]:
    """All the columns but one of labels at the left, and a named one of words at the right."""
    layout = table.layout
    columns = list(range(layout.width))
    labels = []
    if len(columns) > 1 and (layout.kinds[0] is Kind.TEXT or is_serial(table, 0)):
        labels.append(columns.pop(0))
    if len(columns) > 1 and layout.names and layout.kinds[-1] is Kind.TEXT:
        labels.append(columns.pop())
    # Labels are not matched up, so a matrix whose rows were sorted would be read wrongly.
    names = [table.name(index) for index in columns]
    for name, (line, cells) in zip(names, layout.sample, strict=False):
        label = cells[labels[0]] if labels and labels[0] < len(cells) else ""
        if label and label != name and label in names:
            raise ValueError(
                f"line {line}: the row of {brief(label)} stands where that of {brief(name)} "
                "should. Put the rows in the same order as the columns"
            )
    return columns
