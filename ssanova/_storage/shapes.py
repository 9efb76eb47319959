"""Check that the arrays of a saved model fit together, from their headers alone.

There is one rule: every axis has a name, and axes of one name have one length. It is applied to the
document before any array is unpacked, so an oversized one costs nothing.
"""

from collections.abc import Iterator, Mapping
from typing import Any, TypeAlias

Shape: TypeAlias = tuple[int, ...]

# The axes of fields, by the tag of their record. A name in capitals has one length in the whole
# file, any other within its record, and "_" may have any. After "*" come the axes of every item of
# a list or mapping, and "..." allows more. A field that is None or is not listed is not checked.
AXES = {
    "design": {"marginals": "MARGINALS", "subspaces": "K", "centres": "M"},
    "thin-plate": {
        "names": "d", "nodes": "nodes d", "shares": "nodes", "units": "d", "knots": "_ d",
    },
    "coded": {"null_names": "columns", "coding": "_ columns"},
    "spline-basis": {"breaks": "_", "loadings": "_ _"},
    "knot-basis": {"knots": "_ _", "loadings": "_ _"},
    "gridded-basis": {"knots": "_ _", "loadings": "_ _"},
    "level-basis": {"loadings": "_ _"},
    "estimate": {
        "edf": "K", "ranks": "K", "scores": "steps", "thetas": "steps K", "curve": "* multiples",
    },
    "information": {"gradient": "p", "hessian": "p p", "reach": "K"},
    "exact-posterior": {"theta": "K", "d": "M", "c": "centres", "centres": "* centres ..."},
    "merged-rows": {"points": "* sites ...", "S": "_ M"},
    "lowrank-posterior": {"theta": "K", "d": "M", "beta": "FEATURES"},
    "block-posterior": {"theta": "K", "d": "M", "angles": "_", "beta": "_", "products": "_"},
    "chain-posterior": {"theta": "K"},
    "chain": {
        "sites": "sites", "counts": "sites", "weights": "sites", "means": "sites c",
        "within": "c c", "basis": "M c",
    },
    "nesting": {"groupings": "groupings", "blocks": "groupings"},
    "correlated": {"subspaces": "q", "whitener": "q q"},
    "features": {"whitener": "M M", "bases": "MARGINALS", "choices": "K", "wider_choices": "K"},
    "cross-products": {"R": "M M", "C": "M FEATURES", "G": "FEATURES FEATURES", "ranks": "K"},
    "active-constraints": {"points": "* points ...", "loadings": "points _"},
    "settings": {"sizes": "K"},
    "search": {"fixed": "K", "start": "K"},
    "inequalities": {
        "points": "* points ...", "matrix": "rows points", "floor": "rows", "tolerance": "rows",
        "owner": "rows",
    },
    "spacing": {"gaps": "gaps", "counts": "gaps"},
    "model-without-rows": {"averages": "MARGINALS"},
    "average": {"null": "_", "values": "_"},
    "sensitivity": {"root": "_ _"},
    "estimates": {"values": "r", "covariance": "r r", "changes": "_ r r"},
    "model-with-rows": {"whitener": "M M"},
    "table": {"frame": "POINTS", "index": "N", "kept": "_"},
    "rows": {
        "columns": "* POINTS ...", "y": "N", "weights": "N", "operator": "N POINTS", "eta": "N",
        "lag": "* N",
    },
    "nodes": {"columns": "* nodes ...", "y": "nodes", "weights": "nodes"},
    "series": {"values": "rows", "index": "rows"},
    "frame": {"columns": "* rows", "index": "rows"},
}  # fmt: skip

# The records that are as long as the first of these fields that they have.
_AS_LONG_AS = {
    "categorical": "codes", "zoned-dates": "utc", "periods": "ordinals", "intervals": "left",
    "typed-column": "codes values", "range-index": "range", "index": "values", "frame": "index",
}  # fmt: skip


def records_in(node: Any) -> Iterator[dict[str, Any]]:
    """Yield every JSON object in a piece of the document."""
    pending = [node]
    while pending:
        if isinstance(node := pending.pop(), dict):
            yield node
            node = node.values()
        pending += (child for child in node if isinstance(child, dict | list))


def _shape(node: Any, arrays: Mapping[str, Shape]) -> Shape:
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
            return _shape(codes, arrays)
        case {"type": tag} if tag in _AS_LONG_AS:
            present = (node[name] for name in _AS_LONG_AS[tag].split() if node[name] is not None)
            return _shape(next(present, None), arrays)
    return ()


def _items(node: Any) -> list[Any]:
    return node if isinstance(node, list) else [value for _, value in node["items"]]


def _refuse_ranges(record: dict[str, Any]) -> None:
    """A range is the one record whose length costs no bytes, so it may not pose as a sequence."""
    nodes = [*record.values(), *(record["items"] if record["type"] == "mapping" else ())]
    if record["type"] != "range-index" and any(
        isinstance(node, dict) and node["type"] == "range" for node in nodes
    ):
        raise ValueError(f"a range has no place in {record['type']!r}")


def check(tag: str, model: dict[str, Any], arrays: Mapping[str, Shape]) -> None:
    """Raise ValueError unless the fields of a model with this tag agree with `AXES`."""
    if variance := model.get("variance"):  # a second model, with axes of its own
        check(tag, dict(variance["items"]), arrays)
    shared: dict[str, tuple[int, str]] = {}
    for record in records_in(model | {"type": tag, "variance": None}):
        _refuse_ranges(record)
        local: dict[str, tuple[int, str]] = {}
        for field, pattern in AXES.get(record["type"], {}).items():
            if (node := record.get(field)) is None:
                continue
            names, place = pattern.strip("*. ").split(), f"{field!r} of {record['type']!r}"
            for item in _items(node) if pattern.startswith("*") else [node]:
                shape = _shape(item, arrays)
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
