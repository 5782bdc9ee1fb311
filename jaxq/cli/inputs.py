"""From the flags that commands share to the library's arguments."""

import re
from argparse import Namespace
from typing import Any

import jaxq
from jaxq.cli import values
from jaxq.core.model import Model
from jaxq.core.paths import replace
from jaxq.io.model_files import load
from jaxq.io.source import naming

_DIALECT = ("separator", "decimal", "encoding", "skip_lines", "skip_footer", "sheet")


def model(args: Namespace) -> Model:
    """The model in the file, with the changes of `--set`."""
    loaded = load(args.file)
    if not isinstance(loaded, Model):
        raise ValueError(
            f"{args.file} holds a {type(loaded).__name__}, which is a part of a model. "
            f"Give a model file, and put this in it with --set PATH={args.file}"
        )
    changes = values.assignments("--set", args.set, values.value)
    with naming("--set"):
        return replace(loaded, changes) if changes else loaded


def solver(args: Namespace) -> dict[str, Any]:
    """The `method` and `options` of a study."""
    options = values.assignments("--option", args.option, values.value)
    return {"method": args.method, "options": options}


def metrics(args: Namespace) -> list[str]:
    """The names after `--metric`, which may also be joined by commas."""
    names = (re.split(r",(?![^(\[]*[)\]])", text) for text in args.metric)
    return list(dict.fromkeys(name.strip() for some in names for name in some))


def bounds(args: Namespace, name: str) -> dict[Any, Any]:
    """The bounds of `at_most` or `at_least`."""
    return values.assignments(f"--{name.replace('_', '-')}", getattr(args, name), values.value)


def given(args: Namespace, *names: str) -> dict[str, Any]:
    """Those of these flags that were typed, so that the others keep the library's defaults."""
    return {name: value for name in names if (value := getattr(args, name)) is not None}


def dialect(args: Namespace) -> dict[str, Any]:
    """The options that every reader of tables takes."""
    found = given(args, *_DIALECT)
    if found.get("separator") in ("tab", r"\t"):
        found["separator"] = "\t"
    for text in args.where:
        column, assigned, value = text.partition("=")
        if not assigned:
            raise ValueError(f"--where takes COLUMN=VALUE; got {text!r}")
        found.setdefault("where", {}).setdefault(column.strip(), []).append(value)
    return found


def trace(args: Namespace, *, gaps: bool = False) -> Any:
    """The arrival times in the file, read as the flags of `flags.log` say."""
    reading = given(args, "column", "unit", "date_order", "timezone", "sort")
    return jaxq.read_trace(args.file, gaps=gaps, **reading, **dialect(args))
