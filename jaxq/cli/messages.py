"""Errors and warnings as one line each, in the words of the command line."""

import contextlib
import re
import shlex
import sys
from argparse import Namespace

# A keyword argument as the library's messages spell it: column=, sort=True, unit='ms'.
_KEYWORD = re.compile(
    r"""(?<![\w'"./-])([a-z_]+)(=(?:True\b|\(low, high\)|'([^']*)'|"([^"]*)"|(?![\w{(\[])))?"""
)
_PHRASES = {
    r"^(allocate_servers|staff|fit_report): ": "",
    r"where=\{'(.*?)': (?:'(.*?)'|\.\.\.)\}": lambda match: (
        "--where " + shlex.quote(f"{match[1]}={match[2] or 'VALUE'}")
    ),
    r"\baggregate=(\d+)": r"--aggregate \1s",
    r"use jaxq\.sweep or jax\.vmap": "use jaxq sweep. A decimal takes a point, not a comma",
    r"Use 64-bit floats, (?:or |and )?(\w)": lambda match: match[1].upper(),
    r"plot a slice of to_xarray\(\) instead": "plot fewer values, or one entry of the metric",
}


def say(text: str) -> None:
    """Write one line to standard error, if there is one."""
    if sys.stderr is not None:
        with contextlib.suppress(OSError):
            print(f"jaxq: {printable(text)}", file=sys.stderr, flush=True)


def printable(text: str) -> str:
    """Text on one line, without the control codes by which a file could steer a terminal."""
    return "".join(c if c.isprintable() else "?" for c in " ".join(text.split()))


def describe(error: Exception, args: Namespace) -> str:
    """What went wrong, for someone who typed a command."""
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return in_flags(str(error), args)


def in_flags(text: str, args: Namespace) -> str:
    """A message of the library, with its keyword arguments as this command's flags."""

    def flag(match: re.Match[str]) -> str:
        name, assigned = match[1], match[2]
        is_file = re.match(r"[./-]\w|\w", match.string[match.end() :]) and not assigned
        if name not in args or is_file or not (assigned or "_" in name):
            return match[0]
        value = "LOW:HIGH" if assigned == "=(low, high)" else match[3] or match[4] or ""
        shown = value if re.fullmatch(r"[\w:/]*", value) else repr(value)
        return f"--{name.replace('_', '-')} {shown}".rstrip()

    for pattern, replacement in _PHRASES.items():
        text = re.sub(pattern, replacement, text)  # type: ignore[call-overload]
    return _KEYWORD.sub(flag, text)
