"""The kinds of flag, and the groups of flags that commands share."""

from argparse import ArgumentParser
from typing import Any


def one(group: Any, flags: str, value: str, about: str, **more: Any) -> None:
    """A flag that takes a value. `flags` holds its spellings, with spaces between them."""
    group.add_argument(*flags.split(), metavar=value, help=about, **more)


def many(group: Any, flags: str, value: str, about: str, **more: Any) -> None:
    """A flag that may be repeated, and gives a list."""
    one(group, flags, value, f"{about} (repeatable)", action="append", default=[], **more)


def switch(group: Any, flag: str, about: str) -> None:
    """A flag that is true if it is given."""
    group.add_argument(flag, action="store_true", help=about)


def choice(group: Any, flag: str, name: str, value: Any, about: str) -> None:
    """A flag that sets `name` to `value`."""
    group.add_argument(flag, dest=name, action="store_const", const=value, help=about)


def model(parser: ArgumentParser) -> None:
    """The model file and how to solve it, for `inputs.model` and `inputs.solver`."""
    parser.add_argument("file", metavar="MODEL", help="a TOML or JSON model file")
    group = parser.add_argument_group("the model")
    many(group, "--set", "PATH=VALUE", "override a field, such as service.mean=0.8")
    one(group, "--method", "NAME", "how to solve it (default: the most accurate way)")
    many(group, "--option", "NAME=VALUE", "an option of the method, such as steps=500")


def metrics(parser: ArgumentParser, about: str) -> None:
    """`--metric`, for `inputs.metrics`."""
    many(parser, "--metric --metrics -m", "METRIC", about)


def reading(parser: ArgumentParser) -> Any:
    """How a table is written, for `inputs.dialect`. Returns the group, to add to."""
    group = parser.add_argument_group("reading the file (each is found from the file if left out)")
    one(group, "--column", "NAME", "the column to read, by name or by position from 0")
    one(group, "--sheet", "NAME", "of a workbook, by name or by position from 0")
    many(group, "--where", "COLUMN=VALUE", "read only the rows that have this value")
    one(group, "--date-order", "ORDER", "dmy, mdy or ymd, for dates such as 01/02/2024")
    one(group, "--separator", "CHAR", "between the cells, such as ';' or tab")
    one(group, "--decimal", "CHAR", "the decimal mark: '.' or ','")
    one(group, "--encoding", "NAME", "such as cp1251")
    one(group, "--skip-lines", "N", "lines to leave out at the top", type=int)
    one(group, "--skip-footer", "N", "rows to leave out at the end", type=int)
    return group


def log(parser: ArgumentParser) -> Any:
    """`reading`, and how arrival times are written, for `inputs.trace`. Returns the group."""
    group = reading(parser)
    one(
        group,
        "--unit",
        "UNIT",
        "of the numbers in the file: ns, us, ms, s, min, h, d, hhmm or hhmmss",
    )
    one(group, "--timezone", "REGION", "of timestamps with no offset, such as Europe/Berlin")
    choice(group, "--sort", "sort", True, "sort arrival times that are out of order")
    return group


def output(parser: ArgumentParser, save: str = "") -> Any:
    """Where the result goes. `save` says what `--save` writes. Returns the group of formats."""
    group = parser.add_argument_group("output (a readable table by default)")
    one(group, "--output -o", "FILE", "write to a .csv, .json, .txt, .xlsx or .parquet file")
    one(group, "--plot", "FILE", "draw it as a .png, .svg or .pdf file")
    if save:
        one(group, "--save", "FILE", f"write as .toml or .json {save}")
    formats = group.add_mutually_exclusive_group()
    choice(formats, "--json", "format", "json", "strict JSON: infinity and NaN are null")
    choice(formats, "--csv", "format", "csv", "CSV, with every row and every digit")
    return formats
