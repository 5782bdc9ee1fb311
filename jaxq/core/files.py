"""Writing files so that a crash loses nothing, and tables so that a spreadsheet runs nothing."""

import contextlib
import csv
import io
import itertools
import math
import os
import re
import secrets
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any

FileName = str | os.PathLike[str]

SHEET_ROWS, SHEET_COLUMNS = 1_048_576, 16_384
"""The size of an Excel sheet."""


def descriptor(path: FileName) -> int | None:
    """The open file of this process that a name such as /dev/stdout or /dev/fd/3 stands for."""
    name = os.path.abspath(path)
    for _ in range(40):  # As many links as Linux follows.
        name = os.path.join(os.path.realpath(os.path.dirname(name)), os.path.basename(name))
        if found := re.fullmatch(rf"/(?:dev|proc/{os.getpid()}(?:/task/\d+)?)/fd/(\d+)", name):
            return int(found[1])
        if not os.path.islink(name):
            break
        name = os.path.join(os.path.dirname(name), os.readlink(name))
    return None


@contextlib.contextmanager
def atomic_write(path: FileName, *, binary: bool = False) -> Iterator[IO[Any]]:
    """Open a file that replaces `path` only once it is whole and on disk."""
    target = Path(os.path.realpath(path))
    mode: dict[str, Any] = {} if binary else {"encoding": "utf-8", "newline": ""}
    held = descriptor(path)
    if held is not None or (Path(path).exists() and not Path(path).is_file()):
        # A pipe or device must not be replaced by a file; a folder gets its error from open().
        # An open file is not opened again, which would erase a log that the shell appends to.
        with open(
            path if held is None else os.dup(held), "wb" if binary else "w", **mode
        ) as stream:
            yield stream
        return
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"cannot write {path}: the folder {Path(path).parent} does not exist"
        )
    scratch = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.tmp")
    try:
        with open(scratch, "xb" if binary else "x", **mode) as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            shutil.copymode(target, scratch)
        os.replace(scratch, target)
    finally:
        scratch.unlink(missing_ok=True)


def write_table(path: FileName, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Write a table atomically: as Excel for `.xlsx`, as Parquet for `.parquet`, else as CSV."""
    render = {".xlsx": _workbook, ".parquet": _parquet}.get(Path(path).suffix.lower())
    with atomic_write(path, binary=render is not None) as stream:
        if render is None:
            write_csv(stream, header, rows)
        else:
            render(content := io.BytesIO(), header, (list(map(_plain, row)) for row in rows))
            stream.write(content.getbuffer())


def _plain(cell: Any) -> Any:
    """A cell as a Python number or text, or `None` if it is empty."""
    cell = cell.tolist() if hasattr(cell, "tolist") else cell
    return cell if cell is None or isinstance(cell, int | float) else str(cell) or None


def _workbook(stream: IO[bytes], header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """XlsxWriter keeps scratch files after a failure, so they get a folder that is removed."""
    import xlsxwriter

    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        settings = {"constant_memory": True, "tmpdir": folder, "use_zip64": True}
        book = xlsxwriter.Workbook(stream, settings)
        sheet = book.add_worksheet("jaxq")
        try:
            _fill_sheet(sheet, header, rows)
            book.close()
        except xlsxwriter.exceptions.FileCreateError as error:
            raise error.args[0] from None  # The OSError that it wraps.
        finally:
            with contextlib.suppress(OSError):
                sheet.row_data_fh.close()


def _fill_sheet(sheet: Any, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Text is written as text, never as a formula or a link. So are infinity and NaN."""
    sheet.freeze_panes(1, 0)
    for place, name in enumerate(header[:SHEET_COLUMNS]):
        sheet.set_column(place, place, max(len(name) + 2, 18))
    for line, row in enumerate(itertools.chain([header], rows)):
        if line >= SHEET_ROWS or len(row) > SHEET_COLUMNS:
            raise ValueError(
                f"an Excel sheet holds {SHEET_ROWS:,} rows of {SHEET_COLUMNS:,} columns, and "
                "this table is larger. Write a .parquet or .csv file."
            )
        for place, cell in enumerate(row):
            if isinstance(cell, int | float) and math.isfinite(cell):
                sheet.write(line, place, cell)
            elif cell is not None:
                sheet.write_string(line, place, str(cell))


def _parquet(stream: IO[bytes], header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """A column takes the type that holds all its cells."""
    import polars as pl

    frame = pl.DataFrame(rows, list(header), orient="row", infer_schema_length=None, strict=False)
    frame.write_parquet(stream)


def write_csv(stream: IO[str], header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Write a table. Numbers keep every digit; text that looks like a formula gets a `'`."""
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow(map(_inert, header))
    writer.writerows(map(_inert, row) for row in rows)


def _inert(cell: Any) -> Any:
    if not isinstance(cell, str):
        return cell
    cell = cell.replace("\r", " ")  # An unquoted carriage return would start a new row.
    risky = cell.startswith("\t") or cell.lstrip().startswith(("=", "+", "-", "@"))
    return "'" + cell if risky else cell


def printable(text: str) -> str:
    """Text on one line, without the control codes by which a file could steer a terminal."""
    return "".join(c if c.isprintable() else "?" for c in " ".join(text.split()))
