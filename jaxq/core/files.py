"""Writing files so that a crash loses nothing, and CSV so that a spreadsheet runs nothing."""

import contextlib
import csv
import os
import secrets
import shutil
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any

FileName = str | os.PathLike[str]


@contextlib.contextmanager
def atomic_write(path: FileName, *, binary: bool = False) -> Iterator[IO[Any]]:
    """Open a file that replaces `path` only once it is whole and on disk."""
    target = Path(os.path.realpath(path))
    mode: dict[str, Any] = {} if binary else {"encoding": "utf-8", "newline": ""}
    if Path(path).exists() and not Path(path).is_file():
        # A pipe or device must not be replaced by a file; a folder gets its error from open().
        with open(path, "wb" if binary else "w", **mode) as stream:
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
