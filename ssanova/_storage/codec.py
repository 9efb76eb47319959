"""Turn objects into JSON and arrays, and back, as the records that the format declares."""

from collections.abc import Iterable, Sequence
from dataclasses import is_dataclass
from math import isfinite
from typing import Any

import numpy as np

from ssanova._linalg import Array
from ssanova._messages import SSANOVAError
from ssanova._storage import field_types
from ssanova._storage.record import FORMAT, Fields, Record


class UnstorableError(SSANOVAError):
    """The format has no record for an object."""


def record_of(value: Any, records: Iterable[Record]) -> Record:
    """Return the first record that holds the value."""
    for record in records:
        if record.holds(value):
            return record
    raise UnstorableError(
        f"Cannot save a model that holds a {type(value).__name__}, {repr(value)[:60]}. If it is "
        "in the data or their index, convert it to text or a number and fit again."
    )


class Encoder:
    """Writes each object as its record, and collects the arrays by name."""

    def __init__(self, records: Sequence[Record]) -> None:
        self.arrays: dict[str, Array] = {}
        self._records = records
        # Holding each object keeps its id from being reused.
        self._seen: dict[int, tuple[Any, Fields]] = {}

    def fields(self, fields: Fields) -> Fields:
        """Encode each field of a record."""
        return {name: self.encode(field) for name, field in fields.items()}

    def encode(self, value: Any) -> Any:
        """Return the value as JSON's types, in which an array is the name of its file."""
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

    def _tagged(self, value: Any) -> Fields:
        """Encode an object as a record. A dataclass gets a number, for later uses to cite."""
        record = record_of(value, self._records)
        node = {"type": record.tag} | self.fields(record.fields_of(value))
        if not is_dataclass(value):
            return node
        number = len(self._seen)
        self._seen[id(value)] = value, {"type": "same", "as": number}
        return node | {"id": number}


class Decoder:
    """Reads a file of one version. It builds nothing but its records, and checks each at once."""

    def __init__(
        self, records: Iterable[Record], arrays: dict[str, Array], version: int, trusted: bool
    ) -> None:
        if version not in range(1, FORMAT + 1):
            raise ValueError(f"unknown format version {version!r}")
        self._records = {record.tag: record for record in records if record.since <= version}
        self._arrays, self._version, self._trusted = arrays, int(version), trusted
        self._seen: dict[int | None, Any] = {}

    def fields(self, record: Record, nodes: Fields) -> Fields:
        """Check the fields of a record against the file's version, then decode and upgrade them."""
        record.require_names(nodes, self._version)
        decoded = {name: self.decode(node) for name, node in nodes.items()}
        return record.upgraded(decoded, self._version)

    def build(self, record: Record, fields: Fields) -> Any:
        """Return the object that decoded fields stand for, once it has passed every check."""
        value = record.object_of(fields)
        if isinstance(value, record.cls):  # and not the caller's own, in place of an absent one
            field_types.check(value)
        if not self._trusted:
            record.vet(value)
        record.check(value)
        return value

    def decode(self, node: Any) -> Any:
        """Return the value that `Encoder.encode` was given."""
        match node:
            case list():
                return tuple(map(self.decode, node))
            case {"type": "float", "text": text}:
                return float(text)
            case {"type": "array", "file": name}:
                return self._arrays[name]
            case {"type": "same", "as": number}:
                return self._seen[number]
            case {"type": tag} if tag in self._records:
                record = self._records[tag]
                nodes = {name: field for name, field in node.items() if name not in ("type", "id")}
                value = self.build(record, self.fields(record, nodes))
                if is_dataclass(value):
                    self._seen[node.get("id")] = value
                return value
            case dict():
                raise ValueError(f"unknown type {node.get('type')!r}")
        return node
