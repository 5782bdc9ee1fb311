"""Errors and warnings as one line each, in the words of the command line.

The library's messages name an argument as Python does: `column=`, `sort=True`, `unit='ms'`,
`where={'queue': 'A'}`, or a bare name that has an underscore. Such a word becomes a flag, if the
command has one of that name.
"""

import ast
import contextlib
import shlex
import sys
from argparse import Namespace

from jaxq.core.files import printable

_STUDIES = ("allocate_servers", "fit_report", "roster", "size", "staff")
"""Their names start their messages, and would mean nothing to someone who typed a command."""
_IN_SECONDS = ("aggregate", "spread")
_PHRASES = {
    "in metrics=": "with --metric",
    "between=(low, high)": "--between LOW:HIGH",
    "use jaxq.sweep or jax.vmap": "use jaxq sweep. A decimal takes a point, not a comma",
    "plot a slice of to_xarray() instead": "plot fewer values, or one entry of the metric",
}
_ALREADY_DONE = "Use 64-bit floats, "


def say(text: str) -> None:
    """Write one line to standard error, if there is one."""
    if sys.stderr is not None:
        with contextlib.suppress(OSError):
            print(f"jaxq: {printable(text)}", file=sys.stderr, flush=True)


def describe(error: Exception, args: Namespace) -> str:
    """What went wrong, for someone who typed a command."""
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return in_flags(str(error), args)


def as_flag(name: str) -> str:
    """`max_servers` as `--max-servers`."""
    return "--" + name.replace("_", "-")


def in_flags(text: str, args: Namespace) -> str:
    """A message of the library, with its arguments as this command's flags."""
    study, _, message = text.partition(": ")
    text, *remedies = (message if study in _STUDIES else text).split(_ALREADY_DONE)
    for remedy in (each.removeprefix("or ").removeprefix("and ") for each in remedies):
        text += remedy[:1].upper() + remedy[1:]
    for phrase, instead in _PHRASES.items():
        text = text.replace(phrase, instead)
    words: list[str] = []
    for word in text.split(" "):
        inside_dict = words and "={" in words[-1] and "}" not in words[-1]
        words.append(f"{words.pop()} {word}" if inside_dict else word)
    return " ".join(_reworded(word, args) for word in words)


def _reworded(word: str, args: Namespace) -> str:
    bare = word.lstrip("(").rstrip(".,;:)")
    name, assigned, literal = bare.partition("=")
    if name not in args or not (assigned or "_" in name):
        return word
    try:
        value = ast.literal_eval(literal or "True")
    except (SyntaxError, ValueError):
        return word
    match value:
        case True:
            typed = ""
        case int() | float():
            typed = f" {literal}" + "s" * (name in _IN_SECONDS)
        case str():
            typed = f" {value if value.isalnum() else repr(value)}"
        case dict():
            pairs = (f"{key}={'VALUE' if x is ... else x}" for key, x in value.items())
            typed = f" {shlex.join(pairs)}"
        case _:
            return word
    return word.replace(bare, as_flag(name) + typed)
