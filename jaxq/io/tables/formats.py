"""Opening a data file of any format as a table: text, Excel, Parquet, JSON or a log.

A format is told from the content, not from the name. Typed cells are spelt out as text, so that one
strict reader of columns serves them all.
"""

import csv
import datetime
import functools
import io
import itertools
import json
import re
import zipfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypedDict

import numpy as np
import polars as pl

from jaxq.core.files import FileName
from jaxq.core.text import brief, naming, unknown
from jaxq.io import source
from jaxq.io.source import MAX_BYTES, MAX_COLUMNS, MAX_LINES, refuse_above
from jaxq.io.tables import logs
from jaxq.io.tables.cells import VALUES, Kind, kind_of, same_name
from jaxq.io.tables.columns import ColumnName, is_serial, recognise, refuse_doubtful
from jaxq.io.tables.layout import MAX_ROW_LENGTH, Row
from jaxq.io.tables.numbers import plain_numbers, to_floats
from jaxq.io.tables.table import HEAD_LINES, FieldTable, Table, TextTable, collect

MAX_SHEET_CELLS = 20_000_000
"""From A1 to the last cell of a sheet, all of which calamine holds in memory."""

_KEY_RECORDS = 5000
"""The JSON records in which keys are sought."""
_THREE_DECIMALS = r"^(-?\d{1,3}\.\d{3})$"
"""A typed number such as 1.234 gets one more 0, so that its point cannot be read as thousands."""
_BETWEEN_RECORDS = re.compile(r"(?:[\s,\[\]\ufeff\x1a\x1e]++|(?:#|//|```)[^\n]*+)*+")


class Dialect(TypedDict, total=False):
    """The options that all readers take. Each is found from the file if it is left out.

    Attributes:
        sheet: A workbook's sheet, by name or by position from 0.
        where: Read only the rows whose cell in each of these columns has this value, or one of
            this list of values.
        separator: The character between cells.
        decimal: The decimal mark, `"."` or `","`.
        encoding: Such as `"cp1251"`.
        skip_lines: The number of lines to leave out at the top.
        skip_footer: The number of rows to leave out at the end.
    """

    sheet: str | int | None
    where: Mapping[Any, Any] | None
    separator: str | None
    decimal: str | None
    encoding: str | None
    skip_lines: int
    skip_footer: int


def open_table(path: FileName, column: ColumnName, dialect: Mapping[str, Any]) -> Table:
    """The table in a file. `column` is the one that the user named, if any."""
    _check_dialect(dialect)
    data = source.read_bytes(path, MAX_BYTES)
    name = column if isinstance(column, str) else ""
    if source.is_workbook(data):
        table: Table = _workbook(data, name, dialect)
    elif dialect.get("sheet") is not None:
        raise ValueError("it is not a workbook, so leave out sheet=")
    elif data.startswith(b"PAR1") and b"\0" in data[:4096]:
        table = _parquet(data, dialect)
    else:
        table = _text(source.refuse_foreign(data), column, dialect)
    table.path = path
    for key, value in (dialect.get("where") or {}).items():
        several = isinstance(value, list | tuple | set | frozenset | range | np.ndarray)
        table.where[table.index_of(key)] = list(value) if several else [value]
    recognise(table)
    return table


def _check_dialect(dialect: Mapping[str, Any]) -> None:
    """Refuse an unknown option, or a bad value of one."""
    if not isinstance(dialect.get("where") or {}, Mapping):
        raise ValueError(f"where must be a dict of column: value; got {brief(dialect['where'])}")
    for name, value in dialect.items():
        if name not in Dialect.__annotations__:
            raise TypeError(unknown("option", name, Dialect.__annotations__))
        if name.startswith("skip") and not (isinstance(value, int) and 0 <= value <= MAX_LINES):
            raise ValueError(f"{name} must be a whole number, at least 0; got {brief(value)}")
    if dialect.get("decimal") not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ','; got {brief(dialect['decimal'])}")
    separator = dialect.get("separator")
    if separator is not None and not re.fullmatch(r'[^\w"\r\n\0]', str(separator)):
        raise ValueError(f"separator must be one character, such as ';'; got {brief(separator)}")


def _text(data: bytes, column: ColumnName, dialect: Mapping[str, Any]) -> Table:
    name = column if isinstance(column, str) else ""
    encoding = dialect.get("encoding") or source.detect_encoding(data, name)
    start = source.open_text(data, encoding).read(1 << 16)
    start = start.split("\n", dialect.get("skip_lines", 0))[-1].lstrip("\ufeff \t\n")
    objects = len(re.findall(r'(?m)^\{\s*"', start)) > start.count("\n") / 2
    is_json = objects or re.match(_BETWEEN_RECORDS.pattern + r'\{\s*"', start)
    if is_json and not dialect.get("separator"):
        return _json(functools.partial(_records, data, encoding, dialect), dialect)
    if re.match(r"<(\?xml|!doctype|html)", start, re.IGNORECASE):
        raise ValueError("it is XML or HTML, which is not read. Save it as CSV.")
    text = TextTable(data, encoding, name, dialect)
    by_position = column is not None and (not name or name.lstrip("-").isdigit())
    log = None if by_position or dialect.get("separator") else logs.as_log(text, dialect)
    return log or text.checked()


def _workbook(data: bytes, expected: str, dialect: Mapping[str, Any]) -> Table:
    """One sheet as tab-separated text, so that titles, headers and totals are found as in CSV."""
    import python_calamine as calamine

    try:
        has_errors = data.startswith(b"PK") and _measure_workbook(data)
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
        name = _choose_sheet(book, dialect.get("sheet"), expected)
        rows = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
    except (calamine.CalamineError, *source.DAMAGED) as error:
        raise ValueError(f"the Excel workbook is damaged or encrypted: {brief(error)}") from None
    # An error such as #N/A comes as an empty cell, which in a single column would be passed over.
    alone = has_errors and all(sum(cell != "" for cell in row) <= 1 for row in rows)
    writer = csv.writer(text := io.StringIO(), delimiter="\t", lineterminator="\n")
    for row in rows:
        cells = [_spell_cell(cell) for cell in row]
        writer.writerow(cells if any(cells) else ["#N/A"] * (alone and text.tell() > 0))
    with naming(f"sheet {brief(name)}"):
        options = {**dialect, "separator": dialect.get("separator") or "\t"}
        table = TextTable(text.getvalue().encode(), "utf-8", expected, options).checked()
    table.place = f"sheet {brief(name)}, row"
    table.remarks.append(f"sheet {brief(name)}")
    return table


def _measure_workbook(data: bytes) -> bool:
    """Refuse an .xlsx that would unpack past the limits. Returns whether a cell holds an error."""
    archive, unpacked = zipfile.ZipFile(io.BytesIO(data)), "bytes when unpacked"
    refuse_above(MAX_BYTES, size := sum(m.file_size for m in archive.infolist()), unpacked)
    lengths, uses, has_errors = np.zeros(1, int), [], False
    for member in archive.infolist():
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise zipfile.BadZipFile("it does not use the usual method, deflate")
        with archive.open(member) as stream:  # A misstated size fails its checksum here.
            xml = stream.read(member.file_size + 1)
        if member.filename.lower().endswith("sharedstrings.xml"):
            starts = [text.start() for text in re.finditer(rb"<(?:\w+:)?si\b|\Z", xml)]
            lengths = np.diff([*starts, len(xml)])
        if b"sheetData" in xml:
            letters = set(re.findall(rb"""\sr\s*=\s*["']([A-Za-z]+)""", xml)) or {b"A"}
            rows = set(re.findall(rb"""\sr\s*=\s*["'][A-Za-z]*(\d{1,18})""", xml)) or {b"1"}
            last = max(letters, key=lambda one: (len(one), one.upper())).upper()[:9]
            width = functools.reduce(lambda total, letter: 26 * total + letter - 64, last, 0)
            refuse_above(MAX_SHEET_CELLS, width * max(map(int, rows)), "cells in one sheet")
            uses += re.findall(rb"""t=["']s["'][^>]*>\s*<(?:\w+:)?v>(\d{1,9})""", xml)
            has_errors |= b't="e"' in xml
    # A text is stored once, however many cells show it.
    size += int(lengths.take(np.array(uses, int), mode="clip").sum())
    refuse_above(MAX_BYTES, size, unpacked)
    return has_errors


def _choose_sheet(book: Any, sheet: Any, expected: str) -> str:
    """The sheet that is asked for, or the only visible one with data and the expected column."""
    names = book.sheet_names
    if sheet is not None:
        found = [name for name in names if name == sheet]
        found = found or [name for name in names if same_name(name, str(sheet))]
        if isinstance(sheet, int) or (not found and re.fullmatch("[0-9]{1,9}", str(sheet))):
            found = names[int(sheet) :][:1]
        if not found:
            raise ValueError(unknown("sheet", sheet, names))
        return found[0]
    visible = [s.name for s in book.sheets_metadata if str(s.visible).endswith(".Visible")]
    filled, named = [], []
    for name in visible if len(visible) > 1 else ():
        rows = book.get_sheet_by_name(name).to_python(nrows=HEAD_LINES)
        cells = {_spell_cell(cell) for row in rows for cell in row}
        if any(kind_of(cell) in VALUES for cell in cells):
            filled.append(name)
            named += [name] * any(same_name(cell, expected) for cell in cells)
    found = named or filled or visible
    if len(found) != 1:
        listed = brief(found or names, 500)
        raise ValueError(f"several sheets could be meant: {listed}. Pass sheet=")
    return found[0]


def _spell_cell(cell: Any) -> str:
    if isinstance(cell, float):
        whole = cell.is_integer() and abs(cell) < 1e19
        return str(int(cell)) if whole else _spell_number(repr(cell))
    if isinstance(cell, datetime.timedelta):
        minutes, rest = divmod(abs(cell), datetime.timedelta(minutes=1))
        sign = "-" * (cell.days < 0)
        return f"{sign}{minutes // 60}:{minutes % 60:02}:{rest.total_seconds():09.6f}"
    return " ".join(str(cell).split())


def _spell_number(text: str) -> str:
    return text + "0" if text[-4:-3] == "." and re.match(_THREE_DECIMALS, text) else text


def _parquet(data: bytes, dialect: Mapping[str, Any]) -> Table:
    """Only the columns that are needed are unpacked."""

    def run(query: Callable[[pl.LazyFrame], Any]) -> Any:
        try:
            return query(pl.scan_parquet(io.BytesIO(data)))
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
            raise ValueError(f"the Parquet file is damaged: {brief(str(error), 200)}") from None

    refuse_above(MAX_BYTES, _unpacked_size(data), "bytes when unpacked")
    refuse_above(MAX_LINES, run(lambda frame: frame.select(pl.len()).collect().item()), "rows")
    schema = run(lambda frame: frame.collect_schema())
    fields = [f for at, name in enumerate(schema) for f in _fields(name, pl.nth(at), schema[name])]
    refuse_above(MAX_COLUMNS, len(fields), "columns")
    skip = dialect.get("skip_lines", 0)

    def read(indices: Sequence[int], most: int | None) -> tuple[pl.Series, np.ndarray]:
        chosen = [fields[index][1].alias(str(at)) for at, index in enumerate(indices)]
        frame = run(lambda frame: frame.slice(skip, most).select(chosen).collect())
        size = sum(column.str.len_bytes().cast(pl.Int64).sum() for column in frame)
        refuse_above(MAX_BYTES, size, "bytes when unpacked")
        return FieldTable.interleave(frame), skip + 1 + np.arange(len(frame))

    return FieldTable([name for name, _ in fields], read, dialect, place="row")


def _unpacked_size(data: bytes) -> int:
    """The bytes that a Parquet footer gives for its row groups, which Polars does not tell.

    The footer is in Thrift's compact protocol: field 4 lists the groups, and their field 2 is it.
    """
    footer = iter(data[-8 - int.from_bytes(data[-8:-4], "little") : -8])

    def varint() -> int:
        number = 0
        for shift in range(0, 70, 7):
            number |= ((byte := next(footer)) & 127) << shift
            if byte < 128:
                break
        return number

    def read(kind: int) -> Any:
        if kind in (4, 5, 6):
            return varint() >> 1
        if kind in (9, 10):
            size, inner = divmod(next(footer), 16)
            return [read(max(inner, 3)) for _ in range(varint() if size == 15 else size)]
        if kind == 12:
            fields, key = {}, 0
            while byte := next(footer):
                key = key + (byte >> 4) if byte >> 4 else varint() >> 1
                fields[key] = read(byte & 15) if byte & 15 > 2 else None
            return fields
        for _ in range(varint() if kind == 8 else {3: 1, 7: 8}[kind]):
            next(footer)

    try:
        return sum(group[2] for group in read(12)[4])
    except (StopIteration, LookupError, TypeError, RecursionError):
        raise ValueError("the Parquet file is damaged: its footer cannot be read") from None


def _fields(name: str, column: pl.Expr, kind: Any) -> Iterator[tuple[str, pl.Expr]]:
    """The name and the text of a typed column, or of each field inside it. Lists are left out."""
    if isinstance(kind, pl.Struct):
        for at, field in enumerate(kind.fields):
            yield from _fields(f"{name}.{field.name}", column.struct[at], field.dtype)
    elif isinstance(kind, pl.Datetime):
        yield name, column.dt.to_string("%Y-%m-%d %H:%M:%S%.f" + "%:z" * bool(kind.time_zone))
    elif isinstance(kind, pl.Duration):
        whole = column.dt.total_seconds().abs()
        digits = {"ms": 3, "us": 6, "ns": 9}[kind.time_unit]
        part = column.to_physical().abs() % 10**digits
        sign = pl.when(column.to_physical() < 0).then(pl.lit("-")).otherwise(pl.lit(""))
        padded = ((whole // 60 % 60, 2), (whole % 60, 2), (part, digits))
        minute, second, fraction = (n.cast(pl.String).str.zfill(width) for n, width in padded)
        hours = (whole // 3600).cast(pl.String)  # `pl.format` would panic on Polars 1.35.
        yield name, sign + hours + ":" + minute + ":" + second + "." + fraction
    elif kind == pl.Time:
        yield name, column.dt.to_string("%H:%M:%S%.f")
    elif kind.is_numeric():
        text = column.cast(pl.String).str.strip_suffix(".0")
        yield name, text.str.replace(_THREE_DECIMALS, "${1}0")
    elif not kind.is_nested() and kind != pl.Binary:
        yield name, column.cast(pl.String)


def _json(records: Callable[[], Iterator[tuple[int, Any]]], dialect: Mapping[str, Any]) -> Table:
    """A row for each object, and a column for each key, with dots between nested ones."""
    first = itertools.islice(records(), _KEY_RECORDS)
    paths = list(dict.fromkeys(path for _, record in first for path in _keys(record, ())))
    refuse_above(MAX_COLUMNS, len(paths), "keys")
    if not paths:
        raise ValueError("the JSON holds no records. Write one object a line, or a list of objects")

    def read(indices: Sequence[int], most: int | None) -> tuple[pl.Series, np.ndarray]:
        some = itertools.islice(records(), most)
        rows: Iterator[Row] = ((n, [_lookup(r, paths[at]) for at in indices]) for n, r in some)
        return collect(rows, len(indices))

    return FieldTable([".".join(path) for path in paths], read, dialect)


def _records(data: bytes, encoding: str, dialect: Mapping[str, Any]) -> Iterator[tuple[int, Any]]:
    """Each object of JSON Lines, or of one list, with its line. Numbers keep all their digits."""
    decoder = json.JSONDecoder(parse_float=_spell_number, parse_int=str, parse_constant=str)
    stream, line = source.open_text(data, encoding), 1 + dialect.get("skip_lines", 0)
    for _ in itertools.islice(stream, line - 1):
        pass
    text, at = "", 0
    for count in itertools.count(1):
        if len(text) - at < MAX_ROW_LENGTH and (more := stream.read(2 * MAX_ROW_LENGTH)):
            text, at = text[at:] + more, 0
        start = _BETWEEN_RECORDS.match(text, at).end()  # type: ignore[union-attr]
        line, at = line + text.count("\n", at, start), start
        may_be_cut = len(text) - at < MAX_ROW_LENGTH // 2 and len(more) == 2 * MAX_ROW_LENGTH
        if at == len(text) or may_be_cut:
            if not more:
                return
            continue
        refuse_above(MAX_LINES, count, "records")
        try:
            record, at = decoder.raw_decode(text, start)
        except (json.JSONDecodeError, RecursionError):
            cut, _, rest = text[start:].partition("\n")
            if rest.strip() or not dialect.get("skip_footer"):
                raise ValueError(
                    f"line {line} is not valid JSON, or is above the limit of {MAX_ROW_LENGTH:,} "
                    f"characters: {brief(cut)}. Mend it, or pass skip_lines= or skip_footer=1"
                ) from None
            record, at = {}, len(text)
        yield line, record
        line += text.count("\n", start, at)


def _keys(value: Any, path: tuple[str, ...]) -> Iterator[tuple[str, ...]]:
    if isinstance(value, dict) and len(path) < 32:
        for key, inner in value.items():
            yield from _keys(inner, (*path, key))
    elif path and isinstance(value, str | bool):
        yield path


def _lookup(value: Any, path: tuple[str, ...]) -> str:
    for key in path:
        value = value.get(key) if isinstance(value, dict) else None
    text = "" if value is None else str(value)
    return text if text.isascii() else text.encode(errors="replace").decode()


def read_array(path: FileName, rank: int, count: Callable[[int], None]) -> np.ndarray:
    """A model's vector or matrix, from a CSV file. `count` is first told its size."""
    data = source.refuse_foreign(source.read_bytes(path, MAX_BYTES))
    table = TextTable(data, source.detect_encoding(data), "", {}).checked()
    if rank == 1 and len(table.layout.sample) > 1:
        refuse_doubtful(table, "Put a name above the column, or use decimal points")
    count(table.most_cells())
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
