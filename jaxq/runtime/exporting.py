"""Letting a pytree class be an argument or a result of a serialised `jax.export`."""

import ast
import contextlib
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax

_seen: set[type] = set()


def serializable(kind: type, describe: Callable[[Any], Any], build: Callable[..., Any]) -> None:
    """Register a class. `describe` makes its static data a Python literal, which `build` gets."""

    def write(static: Any) -> bytes:
        text = repr(describe(static))
        try:
            ast.literal_eval(text)
        except (ValueError, SyntaxError):
            raise TypeError(
                f"{kind.__name__} has static data that cannot be serialised: {text}. Export a "
                "function of its leaves, from jax.tree.flatten, instead."
            ) from None
        return text.encode()

    # By its public name, if it is jaxq's, so that an export outlives a move of the source.
    home = "jaxq" if kind.__module__.startswith("jaxq.") else kind.__module__
    with contextlib.suppress(ValueError):  # A class that is defined again, as in a notebook.
        jax.export.register_pytree_node_serialization(
            kind,
            serialized_name=f"{home}.{kind.__qualname__}",
            serialize_auxdata=write,
            deserialize_auxdata=lambda text: ast.literal_eval(text.decode()),
            from_children=build,
        )


def serializable_dataclass(kind: Any) -> Any:
    """The same for a pytree that is a dataclass, as an Equinox module is."""

    def names(*, static: bool) -> list[str]:
        return [f.name for f in dataclasses.fields(kind) if f.metadata.get("static", 0) == static]

    def describe(static: Any) -> dict[str, Any]:
        # The form of the static data is private, so it is read from a hollow instance.
        empty = [jax.tree.structure(None) for _ in names(static=False)]
        hollow = jax.tree_util.PyTreeDef.from_node_data_and_children(
            jax.tree_util.default_registry, (kind, static), empty
        ).unflatten([])
        return {name: getattr(hollow, name) for name in names(static=True)}

    def build(static: dict[str, Any], children: Sequence[Any]) -> Any:
        module: Any = object.__new__(kind)
        vars(module).update(static, **dict(zip(names(static=False), children, strict=True)))
        return module

    serializable(kind, describe, build)
    # A solution may hold any named tuple of the solvers, which were imported before it.
    for held in set(tuple.__subclasses__()) - _seen:
        _seen.add(held)
        if held.__module__.startswith("jaxq."):
            with contextlib.suppress(ValueError):
                name = f"{held.__module__}.{held.__qualname__}"
                jax.export.register_namedtuple_serialization(held, serialized_name=name)
    return kind
