"""Turn objects into JSON and arrays, and back, by a closed table of the kinds that may occur."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, is_dataclass
from math import isfinite
from typing import Any

import numpy as np

from ssanova._linalg import Array
from ssanova._messages import SSANOVAError


class UnstorableError(SSANOVAError):
    """The format has no kind for an object."""


@dataclass(frozen=True)
class Kind:
    """A tag of the format, and how to take the objects that bear it apart and rebuild them."""

    tag: str
    cls: Any
    split: Callable[[Any], dict[str, Any]]
    join: Callable[..., Any]


class Encoder:
    """Gives each object the first kind that fits it, and collects the arrays by file name."""

    def __init__(self, kinds: Sequence[Kind]) -> None:
        self.arrays: dict[str, Array] = {}
        self._kinds = kinds
        # Holding each object keeps its id from being reused.
        self._seen: dict[int, tuple[Any, dict[str, Any]]] = {}

    def encode(self, value: Any) -> Any:
        if isinstance(value, np.generic) and value.dtype.kind in "biufU":
            value = value.item()
        if value is None or isinstance(value, bool | int | str):
            return value
        if isinstance(value, float):
            return value if isfinite(value) else {"type": "float", "text": repr(value)}
        if isinstance(value, tuple):
            return [self.encode(item) for item in value]
        if id(value) in self._seen:
            return self._seen[id(value)][1]
        if isinstance(value, np.ndarray) and value.dtype.kind in "biufmMU":
            name = f"arrays/{len(self.arrays)}.npy"
            self.arrays[name] = value
            self._seen[id(value)] = value, {"type": "array", "file": name}
            return self._seen[id(value)][1]
        return self._tagged(value)

    def _tagged(self, value: Any) -> dict[str, Any]:
        kind = next((kind for kind in self._kinds if isinstance(value, kind.cls)), None)
        # A subclass of a record has more to it than the fields that are listed.
        if kind is None or (is_dataclass(value) and type(value) is not kind.cls):
            raise UnstorableError(
                f"Cannot save a model that holds a {type(value).__name__}, {repr(value)[:60]}. If "
                "it is in the data or their index, convert it to text or a number and fit again."
            )
        node = {"type": kind.tag}
        node |= {name: self.encode(field) for name, field in kind.split(value).items()}
        if not is_dataclass(value):
            return node
        number = len(self._seen)
        self._seen[id(value)] = value, {"type": "same", "as": number}
        return node | {"id": number}


class Decoder:
    """Builds nothing but the kinds in its table."""

    def __init__(self, kinds: Sequence[Kind], arrays: dict[str, Array]) -> None:
        self._kinds, self._arrays = {kind.tag: kind for kind in kinds}, arrays
        self._seen: dict[int | None, Any] = {}

    def decode(self, node: Any) -> Any:
        match node:
            case list():
                return tuple(map(self.decode, node))
            case {"type": "float", "text": text}:
                return float(text)
            case {"type": "array", "file": name}:
                return self._arrays[name]
            case {"type": "same", "as": number}:
                return self._seen[number]
            case {"type": tag} if tag in self._kinds:
                names = (name for name in node if name not in ("type", "id"))
                value = self._kinds[tag].join(**{name: self.decode(node[name]) for name in names})
                self._seen[node.get("id")] = value
                return value
            case dict():
                raise ValueError(f"unknown type {node.get('type')!r}")
        return node
