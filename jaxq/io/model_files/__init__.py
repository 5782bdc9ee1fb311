"""Models as TOML or JSON files."""

import os
from pathlib import Path
from typing import Any

from jaxq.core.component import Component
from jaxq.core.files import FileName, atomic_write
from jaxq.core.text import brief, unknown
from jaxq.io.model_files import documents
from jaxq.io.model_files.descriptions import FORMAT, from_dict, to_dict
from jaxq.io.source import file_name, naming, read_bytes

__all__ = ["FORMAT", "from_dict", "load", "save", "to_dict"]


def load(path: FileName) -> Any:
    """The model, arrival process or duration law that a TOML or JSON file describes.

    >>> import jaxq, pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "trunk.toml")
    ...     _ = path.write_text('''
    ...         kind = "Link"
    ...         capacity = 10
    ...         unicast = { kind = "Traffic", demand = 1, load = 5.0 }
    ...     ''')
    ...     jaxq.load(path)
    Link(capacity=10, multicast=None, unicast=Traffic(demand=[1], load=[5]))
    """
    name = file_name(path)
    with naming(name):
        description = documents.parse(read_bytes(name, documents.MAX_BYTES), Path(name).suffix)
        return from_dict(description, Path(name).parent)


def save(model: Component, path: FileName) -> None:
    """Write a `.toml` or `.json` file from which `load` gives the same model, to the last bit.

    A file that is already there is replaced only once the new one is whole.
    """
    if isinstance(model, str | os.PathLike):
        raise ValueError(f"save takes the model first, then the path; got {brief(model)} first")
    name = file_name(path)
    with naming(f"cannot save {name}"):
        suffix = Path(name).suffix.lower()
        if suffix not in documents.SUFFIXES:
            raise ValueError(unknown("file extension", suffix, documents.SUFFIXES))
        content = documents.render({"format": FORMAT, **to_dict(model)}, suffix)
    with atomic_write(name, binary=True) as stream:
        stream.write(content)
