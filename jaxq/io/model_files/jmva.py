"""The `.jmva` files of Java Modelling Tools, read as the description of a `ClosedNetwork`.

Every station stays one, in its order, and a delay station gets infinite servers. Stored solutions,
the choice of algorithm and a what-if analysis are left out.
"""

import contextlib
import itertools
import math
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from jaxq.core.text import brief
from jaxq.io.model_files.documents import MAX_ARRAYS, MAX_NESTING, MAX_VALUES
from jaxq.io.source import refuse_above

SAME_SPEEDUP = 1e-4
"""Classes' load-dependent times that are in proportion to this, as typed, count as exactly so."""

_STATIONS = ("listation", "ldstation", "delaystation")


class _Builder(ElementTree.TreeBuilder):
    """Builds the model's elements only, within the limits, and refuses any entity's definition."""

    depth, count, in_solutions = 0, 0, False

    def doctype(self, *_: Any) -> None:
        raise ValueError("it has a DOCTYPE, which could define entities. A JMVA model has none")

    def start(self, tag: str, attributes: dict[str, str]) -> Any:
        self.depth += 1
        refuse_above(MAX_NESTING, self.depth, "levels of nesting")
        self.in_solutions = tag == "solutions" if self.depth == 2 else self.in_solutions
        if not self.in_solutions:
            self.count += 1
            refuse_above(MAX_ARRAYS, self.count, "elements")
            super().start(tag, attributes)

    def end(self, tag: str) -> Any:
        self.depth -= 1
        if not self.in_solutions:
            super().end(tag)
        self.in_solutions &= self.depth > 1


def describe(data: bytes) -> dict[str, Any]:
    """The keys of a model file, from the bytes of a JMVA one."""
    refuse_above(MAX_VALUES, data.count(b";") + data.count(b"="), "values")
    try:
        root = ElementTree.fromstring(data, ElementTree.XMLParser(target=_Builder()))
    except (ElementTree.ParseError, LookupError) as error:
        raise ValueError(f"not valid XML: {error}") from None
    if root.tag != "model":
        raise ValueError(
            f"its top element is <{root.tag}>, and a JMVA model's is <model>. JMT's simulation "
            "models (.jsimg, .jsimw) are not read: export them to JMVA"
        )
    classes = _listed(root, "classes", ("closedclass", "openclass"))
    stations = _listed(root, "stations", _STATIONS)
    if len({_number(c.get("priority", "0"), "priority") for c in classes}) > 1:
        raise ValueError("its classes have different priorities, which a ClosedNetwork cannot hold")
    refuse_above(MAX_VALUES, len(classes) * len(stations), "classes times stations")
    demand, speeds = zip(*(_station(station, _names(classes)) for station in stations), strict=True)
    fields = _by_class(classes, np.array(demand)) | _speeds(stations, list(speeds))
    return {"kind": "ClosedNetwork", **fields, "stations": _labels(stations)}


def _listed(root: Element, group: str, tags: tuple[str, ...]) -> list[Element]:
    entries = root.findall(f"parameters/{group}/*")
    if not entries:
        raise ValueError(f"it has no {group} under <parameters>")
    for entry in entries:
        if entry.tag not in tags:
            raise ValueError(
                f"{brief(entry.get('name', ''))} is a <{entry.tag}>, which a ClosedNetwork cannot "
                f"hold. It holds {', '.join(tags)}"
            )
    return entries


def _names(elements: list[Element]) -> list[str]:
    names = [element.get("name", "") for element in elements]
    if len(set(names)) < len(names):
        raise ValueError(f"the name {brief(max(names, key=names.count))} is given twice")
    return names


def _labels(elements: list[Element]) -> list[str]:
    """The names, with what could not stand in an index taken out."""
    blanks = str.maketrans(dict.fromkeys("[](),='\"", " "))
    names = (" ".join(name.translate(blanks).split()) for name in _names(elements))
    return [f"#{name}" if not name or name.lstrip("-").isdigit() else name for name in names]


def _number(text: str | None, what: str) -> float:
    with contextlib.suppress(ValueError):
        if math.isfinite(value := float(text or "")):
            return value
    raise ValueError(f"{what} must be a number; got {brief(text)}")


def _numbers(texts: list[str], what: str) -> np.ndarray:
    return np.array([_number(text, what) for text in texts])


def _entries(station: Element, group: str, classes: list[str]) -> list[str]:
    entries = station.findall(f"{group}/*")
    found = {entry.get("customerclass"): entry.text or "" for entry in entries}
    if len(entries) != len(classes) or found.keys() != set(classes):
        raise ValueError(f"station {brief(station.get('name'))} needs {group} for each class, once")
    return [found[name] for name in classes]


def _station(station: Element, classes: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Each class's demand, and the station's speed with 1, 2, ... customers present."""
    name = f"station {brief(station.get('name'))}"
    visits = _numbers(_entries(station, "visits", classes), f"a visit to {name}")
    times = [
        _numbers(text.strip("; \n").split(";"), f"a service time at {name}")
        for text in _entries(station, "servicetimes", classes)
    ]
    if (visits < 0).any() or any((each < 0).any() for each in times):
        raise ValueError(f"{name} has a negative service time or number of visits")
    used = [each for each, count in zip(times, visits, strict=True) if count and each.any()]
    if any(not each.all() for each in used):
        raise ValueError(
            f"load-dependent {name} has a service time of 0, which is an infinite speed"
        )
    width = max(map(len, used), default=1)
    refuse_above(MAX_VALUES, width * len(used), f"service times at {name}")
    speeds = [t[0] / np.pad(t, (0, width - len(t)), "edge") for t in used] or [np.ones(1)]
    if width > 1 and station.tag != "ldstation":
        raise ValueError(f"{name} has several service times for a class, but is no ldstation")
    if not np.allclose(speeds, speeds[0], rtol=SAME_SPEEDUP, atol=0):
        raise ValueError(
            f"the classes at load-dependent {name} change speed in different proportions, "
            "which has no product form"
        )
    return visits * [each[0] for each in times], speeds[0]


def _by_class(classes: list[Element], demand: np.ndarray) -> dict[str, Any]:
    is_open = np.array([entry.tag == "openclass" for entry in classes])
    fields: dict[str, Any] = {"population": 0, "demand": [0.0] * len(demand)}
    if closed := list(itertools.compress(classes, ~is_open)):
        fields["population"] = [_number(c.get("population"), "a population") for c in closed]
        fields |= {"demand": demand[:, ~is_open].tolist(), "classes": _labels(closed)}
    if opened := list(itertools.compress(classes, is_open)):
        fields["open_rate"] = [_number(entry.get("rate"), "a rate") for entry in opened]
        fields |= {"open_demand": demand[:, is_open].tolist(), "open_classes": _labels(opened)}
    return fields


def _speeds(stations: list[Element], speeds: list[np.ndarray]) -> dict[str, Any]:
    """`servers`, or if any station is load dependent a `speedup` that has the servers in it."""
    counts = np.array([_number(station.get("servers", "1"), "servers") for station in stations])
    delay = np.array([station.tag == "delaystation" for station in stations])
    for station, count in zip(stations, counts, strict=True):
        if count < 1 or (station.tag == "ldstation" and count != 1):
            raise ValueError(
                f"the {station.tag} {brief(station.get('name'))} cannot have {count:g} servers"
            )
    if all(len(speed) == 1 for speed in speeds):
        return {"servers": np.where(delay, np.inf, counts).tolist()}
    width = math.ceil(max(counts[~delay].max(), *map(len, speeds)))
    refuse_above(MAX_VALUES, width * len(stations), "stations times servers")
    table = np.array([np.pad(speed, (0, width - len(speed)), "edge") for speed in speeds])
    table *= np.minimum(np.arange(1, width + 1), counts[:, None])
    return {"servers": np.where(delay, np.inf, 1).tolist(), "speedup": table.tolist()}
