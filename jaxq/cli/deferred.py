"""The modules that commands use, each imported on first use, so that `--help` comes at once."""

import importlib
from typing import TYPE_CHECKING, Any

__all__ = ["charts", "inputs", "np", "tables", "values", "wording"]


class _Deferred:
    def __init__(self, module: str) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        return getattr(importlib.import_module(self._module), name)


if TYPE_CHECKING:
    import numpy as np

    from jaxq.cli import charts, inputs, tables, values
    from jaxq.core import text as wording
else:
    np, wording = _Deferred("numpy"), _Deferred("jaxq.core.text")
    charts, inputs = _Deferred("jaxq.cli.charts"), _Deferred("jaxq.cli.inputs")
    tables, values = _Deferred("jaxq.cli.tables"), _Deferred("jaxq.cli.values")
