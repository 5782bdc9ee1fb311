"""Paths name parameters: `"service.mean"`, `"routing[0,1]"`, `"multicast.load:scale"`."""

import dataclasses
import re
from collections.abc import Iterator, Mapping
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np

from jaxq.core.arrays import is_traced, namespace, to_host
from jaxq.core.component import Component, specs
from jaxq.core.fields import Count, Real, Spec
from jaxq.core.text import brief, unknown

C = TypeVar("C", bound=Component)

NAME = r"[A-Za-z]\w*"
_INTEGERS = r" *-?\d{1,12} *(?:, *-?\d{1,12} *)*(?:, *)?"
SUBSCRIPTS = rf"(?:\[(?:{_INTEGERS}|\({_INTEGERS}\))\])*"
_PATH = re.compile(rf"({NAME}(?:\.{NAME})*)({SUBSCRIPTS})(:scale)?", re.ASCII)


@dataclasses.dataclass(frozen=True)
class Path:
    """A parsed path, checked against a model.

    `key` selects an entry of a field that is a mapping, and `index` an entry of an array.
    """

    text: str
    names: tuple[str, ...]
    key: tuple[int, ...] | None
    index: tuple[int, ...]
    scale: bool
    spec: Spec

    @property
    def static(self) -> bool:
        """Whether it names something other than a floating-point leaf."""
        return not isinstance(self.spec, Real)

    @property
    def field(self) -> str:
        """The path of the whole leaf or static field, without index or `:scale`."""
        return ".".join(self.names) + ("" if self.key is None else subscript(self.key))

    def read(self, model: Component) -> Any:
        """The model's value here: 1 for a `:scale` path."""
        if self.scale:
            return 1.0
        value: Any = model
        for name in self.names:
            value = getattr(value, name)
        value = value if self.key is None else value[self.key]
        for position in self.index:
            value = (value if self.static else to_host(value))[position]
        return value


def subscript(index: tuple[int, ...]) -> str:
    """`(0, 1)` as `"[0,1]"`, and no index as `""`."""
    return f"[{','.join(map(str, index))}]" if index else ""


def parse_subscripts(text: str) -> list[tuple[int, ...]]:
    """`"[1,2][3]"` as `[(1, 2), (3,)]`."""
    groups = re.findall(r"\[(.*?)\]", text)
    return [tuple(map(int, re.findall(r"-?\d+", group))) for group in groups]


def check_index(text: str, index: tuple[int, ...], shape: tuple[int, ...]) -> tuple[int, ...]:
    """The index made non-negative. JAX would clamp one that is out of range, so refuse it here."""
    pairs = list(zip(index, shape, strict=False))
    if len(index) > len(shape) or any(not -n <= i < n for i, n in pairs):
        held = f"has shape {shape}, indexed from 0" if shape else "is a single value"
        raise ValueError(f"{brief(text)}: index {list(index)} is out of range; it {held}")
    return tuple(i % n for i, n in pairs)


def resolve(model: Component, text: str) -> Path:
    """Parse a path and check it against a model. A misspelt one gets the list of valid ones."""
    if not isinstance(model, Component):
        raise ValueError(f"model must be a jaxq model; got {brief(model)}")
    match = _PATH.fullmatch(text.strip()) if isinstance(text, str) else None
    found = match and _find(model, tuple(match[1].split(".")))
    if not match or not found:
        raise ValueError(unknown("path", text, [name for name, _, _ in walk(model)]))
    spec, value = found
    groups, key = parse_subscripts(match[2]), None
    if isinstance(value, Mapping) and groups:
        key = groups.pop(0)
        if key not in value:
            raise ValueError(unknown("path", text, [match[1] + subscript(k) for k in value]))
        value = value[key]
    index = check_index(text, sum(groups, ()), np.shape(value)) if groups else ()
    if match[3] and (value is None or not isinstance(spec, Real | Count)):
        raise ValueError(f"{text!r}: only a numeric field that has a value can be scaled")
    return Path(text, tuple(match[1].split(".")), key, index, bool(match[3]), spec)


def _find(component: Any, names: tuple[str, ...]) -> tuple[Spec, Any] | None:
    if not isinstance(component, Component):
        return None
    spec = specs(type(component)).get(names[0]) or component.settable.get(names[0])
    if spec is None:
        return None
    value = getattr(component, names[0])
    return _find(value, names[1:]) if names[1:] else (spec, value)


def walk(component: Component, prefix: str = "") -> Iterator[tuple[str, Spec, Any]]:
    """The path, spec and value of every field, through the parts and into mappings."""
    for name, spec in specs(type(component)).items():
        value = getattr(component, name)
        if isinstance(value, Component):
            yield from walk(value, f"{prefix}{name}.")
        elif isinstance(value, Mapping):
            yield from ((prefix + name + subscript(key), spec, v) for key, v in value.items())
        else:
            yield prefix + name, spec, value


def replace(model: C, changes: Mapping[str, Any]) -> C:
    """A copy of `model` with the values at some paths changed. Leaves may be traced.

    The changes apply in order and are checked together, so tied parameters can move at once.

    >>> import jaxq
    >>> link = jaxq.Link(10, unicast=jaxq.Traffic(demand=[1, 2], load=[3, 1]))
    >>> jaxq.replace(link, {"capacity": 20, "unicast.load:scale": 2}).unicast
    Traffic(demand=[1, 2], load=[6, 2])
    """
    if not isinstance(changes, Mapping):
        raise ValueError(f"changes must be a dict of path: value; got {brief(changes)}")
    touched: set[tuple[str, ...]] = set()
    for text, value in changes.items():
        path = resolve(model, text)
        model = _assign(model, path.names, path, value)
        touched.update(path.names[:depth] for depth in range(len(path.names)))
    return _recheck(model, (), touched)


def _assign(component: Component, names: tuple[str, ...], path: Path, value: Any) -> Any:
    name = names[0]
    old = getattr(component, name)
    if names[1:]:
        new = _assign(old, names[1:], path, value)
    elif path.key is not None:
        new = {**old, path.key: _edited(old[path.key], path, value)}
    else:
        new = _edited(old, path, value)
    if name not in specs(type(component)):
        for requirement in path.spec.requirements(path.text, new := Real().convert(name, new)):
            requirement.enforce(type(component).__name__)
        return getattr(component, f"_with_{name}")(new)
    return component._changed({name: new}, check=False)


def _recheck(component: Component, at: tuple[str, ...], touched: set[tuple[str, ...]]) -> Any:
    parts = {
        name: _recheck(part, (*at, name), touched)
        for name in specs(type(component))
        if (*at, name) in touched and isinstance(part := getattr(component, name), Component)
    }
    return component._changed(parts)


def _edited(old: Any, path: Path, value: Any) -> Any:
    if not path.index and not path.scale:
        return value
    if path.static and is_traced(value):
        return path.spec.convert(path.text, value)  # Refuses it by name.
    if isinstance(old, Mapping):
        return {key: _edited(entry, path, value) for key, entry in old.items()}
    value = to_host(Real().convert(path.text, value))
    old = namespace(old).asarray(old, dtype=float if path.static else None)
    entry = old[path.index]
    if value.ndim and value.shape != entry.shape:
        raise ValueError(f"{path.text} takes shape {entry.shape}; got shape {value.shape}")
    new = entry * value if path.scale else value
    if is_traced((old, new)):
        return jnp.asarray(old).at[path.index].set(new) if path.index else new
    edited = np.array(old, dtype=float)
    edited[path.index] = new
    return edited
