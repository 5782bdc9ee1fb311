"""MkDocs hooks: the API reference from the list of public names, and formulas as MathML.

A line `<!-- names: models -->` in a page becomes every public name that those layers define.
"""

import dataclasses
import html
import inspect
import re
from collections.abc import Iterator
from typing import Any

from latex2mathml.converter import convert

import jaxq


def public_names() -> Iterator[tuple[str, Any]]:
    """Each public class and function, with its name as a user writes it."""
    for name in sorted(dir(jaxq), key=str.lower):
        if inspect.ismodule(thing := getattr(jaxq, name)):
            yield from ((f"{name}.{inner}", getattr(thing, inner)) for inner in thing.__all__)
        elif thing.__module__.startswith("jaxq."):
            yield name, thing


def on_page_markdown(markdown: str, **_: Any) -> str:
    def entries(marker: re.Match[str]) -> str:
        layers = marker[1].split()
        chosen = (pair for pair in public_names() if pair[1].__module__.split(".")[1] in layers)
        return "\n".join(_entry(*pair) for pair in chosen)

    return re.sub(r"<!-- names: (.*?) -->", entries, markdown)


def on_page_content(content: str, **_: Any) -> str:
    def formula(found: re.Match[str]) -> str:
        return convert(html.unescape(found[2]), display="block" if found[1] == "div" else "inline")

    pattern = r'<(div|span) class="arithmatex">\\[\[(](.*?)\\[\])]</\1>'
    return re.sub(pattern, formula, content, flags=re.DOTALL)


def _entry(name: str, thing: Any) -> str:
    is_built = dataclasses.is_dataclass(thing) and "Args:" in (thing.__doc__ or "")
    call = ""
    if inspect.isroutine(thing) or is_built:
        bare = [p.replace(annotation=p.empty) for p in inspect.signature(thing).parameters.values()]
        shown = re.sub(r"<dataclasses._MISSING_TYPE[^>]*>", "...", str(inspect.Signature(bare)))
        call = f"```python\njaxq.{name}{shown}\n```\n"
    return f"## {name}\n\n{call}\n::: {thing.__module__}.{thing.__name__}\n"
