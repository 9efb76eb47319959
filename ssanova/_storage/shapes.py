"""Check that the arrays of a saved model fit together, from their headers alone.

There is one rule: every axis has a name in its `Record`, and axes of one name have one length. It
is applied to the document before any array is unpacked, so an oversized one costs nothing.
"""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, TypeAlias

from ssanova._storage.record import Fields, Record

Shape: TypeAlias = tuple[int, ...]


def records_in(node: Any) -> Iterator[Fields]:
    """Yield every JSON object in a piece of the document."""
    pending = [node]
    while pending:
        if isinstance(node := pending.pop(), dict):
            yield node
            node = node.values()
        pending += (child for child in node if isinstance(child, dict | list))


def _shape(node: Any, records: Mapping[str, Record], arrays: Mapping[str, Shape]) -> Shape:
    """Return the shape that a piece of the document will have once it is decoded."""
    match node:
        case list():
            return (len(node),)
        case {"type": "array", "file": name}:
            return arrays[name]
        case {"type": "objects" | "sparse", "shape": shape}:
            return tuple(shape)
        case {"type": "range", "start": start, "stop": stop, "step": step}:
            return (len(range(start, stop, step)),)
        case {"type": "multi-index", "codes": [codes, *_]}:
            return _shape(codes, records, arrays)
        case {"type": tag} if tag in records:
            for name in records[tag].as_long_as.split():
                if node[name] is not None:
                    return _shape(node[name], records, arrays)
    return ()


def _items(node: Any) -> list[Any]:
    return node if isinstance(node, list) else [value for _, value in node["items"]]


def _refuse_ranges(record: Fields) -> None:
    """Refuse a range that poses as a sequence. It is the one record whose length costs no bytes."""
    nodes = [*record.values(), *(record["items"] if record["type"] == "mapping" else ())]
    if record["type"] != "range-index" and any(
        isinstance(node, dict) and node["type"] == "range" for node in nodes
    ):
        raise ValueError(f"a range has no place in {record['type']!r}")


def check(model: Fields, records: Iterable[Record], arrays: Mapping[str, Shape]) -> None:
    """Raise ValueError unless every record in a model has the axes that it declares."""
    declared = {record.tag: record for record in records}
    shared: dict[str, tuple[int, str]] = {}
    for node in records_in(model):
        _refuse_ranges(node)
        local: dict[str, tuple[int, str]] = {}
        record = declared.get(node["type"])
        for field, (pattern, *_) in record.declared.items() if record else ():
            if not pattern or (value := node.get(field)) is None:
                continue
            names, place = pattern.strip("*. ").split(), f"{field!r} of {node['type']!r}"
            for item in _items(value) if pattern.startswith("*") else [value]:
                shape = _shape(item, declared, arrays)
                shape = shape[: len(names)] if pattern.endswith("...") else shape
                if len(shape) != len(names):
                    raise ValueError(f"{place} has {len(shape)} axes, not {len(names)}")
                for name, length in zip(names, shape, strict=True):
                    known = shared if name.isupper() else local
                    expected, other = known.setdefault(name, (length, place))
                    if name != "_" and length != expected:
                        raise ValueError(
                            f"{place} has length {length} where {other} has {expected}"
                        )
