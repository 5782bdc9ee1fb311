"""The public names and signatures. A line of interface.txt may be added, but never taken away.

`python -m tests.test_interface` prints the lines of the package as it stands.
"""

import contextlib
import dataclasses
import inspect
import io
import re
import sys
from pathlib import Path

import jaxq
from jaxq.cli import main
from jaxq.cli.flags import COMMANDS


def signature(function):
    """Without annotations, which are no promise, and defaults that have no stable spelling."""
    bare = [
        p.replace(annotation=p.empty, default=... if " at 0x" in repr(p.default) else p.default)
        for p in inspect.signature(function).parameters.values()
    ]
    return str(inspect.Signature(bare))


def members(kind):
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    own = [base for base in kind.__mro__ if base.__module__.startswith("jaxq.")]
    for name in sorted({*(f.name for f in fields), *(n for base in own for n in vars(base))}):
        if not name.startswith("_"):
            member = getattr(kind, name, None)
            yield f"{kind.__name__}.{name}{signature(member) if inspect.isfunction(member) else ''}"


def interface():
    for name in jaxq.__all__:
        thing = getattr(jaxq, name)
        for inner in thing.__all__ if inspect.ismodule(thing) else ():
            yield f"{name}.{inner}{signature(getattr(thing, inner))}"
        callable_ = dataclasses.is_dataclass(thing) or inspect.isroutine(thing)
        yield name + (signature(thing) if callable_ else "")
        if inspect.isclass(thing) and thing.__module__.startswith("jaxq."):
            yield from members(thing)
        for method in getattr(thing, "methods", ()):
            solver = getattr(thing, f"_solve_{method}", None)
            options = inspect.signature(solver).parameters.values() if solver else ()
            names = [option.name for option in options if option.kind == option.KEYWORD_ONLY]
            yield f"{name}.solve({method!r}) {names}"
    yield from (f"Status.{status.name} = {status.value}" for status in jaxq.Status)
    for kind in jaxq.Solution.__subclasses__():
        module = sys.modules.get(kind.__module__)  # A docstring's example defines one too.
        if kind.__module__.startswith("jaxq.") and hasattr(module, kind.__name__):
            yield from members(kind)
    for command in COMMANDS:
        with contextlib.redirect_stdout(io.StringIO()) as shown:
            main([command, "--help"])
        flags = re.findall(r"(?:^  |, )(--?[a-z][\w-]*)", shown.getvalue(), re.MULTILINE)
        yield from (f"jaxq {command} {flag}" for flag in flags)


def test_the_interface_is_the_pinned_one():
    pinned = Path(__file__).with_name("interface.txt").read_text().splitlines()
    assert sorted(set(interface())) == pinned


if __name__ == "__main__":
    print("\n".join(sorted(set(interface()))))
