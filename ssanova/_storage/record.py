"""A `Record` declares one kind of object in a saved file. All of them are in `records`."""

import re
from collections.abc import Callable, Collection, Mapping
from copy import copy
from dataclasses import KW_ONLY, dataclass, field, is_dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

FORMAT = 3

Fields: TypeAlias = dict[str, Any]

_FIELD = re.compile(r"(\w+)(?:\[(.+?)\])?")


class Field(NamedTuple):
    """A field's axes, the version that introduced it, and its value in older files."""

    axes: str
    since: int
    default: Any = None


@dataclass(frozen=True)
class Record:
    """The fields that a file holds for an object, and how they are written, read and checked.

    The tag and the fields are the format, and are never renamed or dropped. The class and its
    attributes may change freely.

    Attributes
    ----------
    fields : their names when the record was introduced, each with any axes, as in "G[p p] n".
        Axes of one name have one length: in the whole model if the name is in capitals, and
        otherwise in the record. "_" may have any length, "..." allows more axes, and after "*"
        come the axes of every item of a list or mapping. No field is called "type" or "id".
    since : the version of the format that introduced the record.
    added : by version, the fields that it added, with their values in older files.
    upgrade : by version, a function that takes an older file's fields and returns any to replace.
    attributes : the attribute that holds a field, where their names differ.
    write : takes the object, and returns the fields that are not simply its attributes.
    read : takes the fields as keywords, named as the attributes are. By default it is the class.
    check : raises an error if the object, whose parts have passed their checks, is unusable.
    vet : raises an error if the object could do harm. It is not applied to a trusted file.
    exposed : the fields that expressions can reach, which need trust unless they are plain data.
    as_long_as : for a column or an index, the fields of which the first present has its length.
    with_subclasses : whether it holds the subclasses of a dataclass, which may have more fields.
    without_rows : for a posterior, turns the fitted model into one that needs no rows.
    """

    tag: str
    cls: Any
    fields: str = ""
    _: KW_ONLY
    since: int = 1
    added: Mapping[int, Fields] = field(default_factory=dict)
    upgrade: Mapping[int, Callable[[Fields], Fields]] = field(default_factory=dict)
    attributes: Mapping[str, str] = field(default_factory=dict)
    write: Callable[[Any], Fields] = lambda value: {}
    read: Callable[..., Any] | None = None
    check: Callable[[Any], None] = lambda value: None
    vet: Callable[[Any], None] = lambda value: None
    exposed: str = ""
    as_long_as: str = ""
    with_subclasses: bool = False
    without_rows: Callable[[Any], Any] = lambda fitted: fitted

    @cached_property
    def declared(self) -> dict[str, Field]:
        """Every field of the present version, by its name."""
        found = {name: Field(axes, self.since) for name, axes in _FIELD.findall(self.fields)}
        for version, defaults in self.added.items():
            for text, default in defaults.items():
                [(name, axes)] = _FIELD.findall(text)
                found[name] = Field(axes, version, default)
        return found

    def require_names(self, names: Collection[str], version: int = FORMAT) -> None:
        """Raise ValueError unless these are exactly the fields of a version of the format."""
        declared = [name for name, field in self.declared.items() if field.since <= version]
        if unknown := [name for name in names if name not in declared]:
            raise ValueError(f"unknown field {unknown[0]!r} in {self.tag!r}")
        if missing := [name for name in declared if name not in names]:
            raise ValueError(f"missing field {missing[0]!r} in {self.tag!r}")

    def upgraded(self, fields: Fields, version: int) -> Fields:
        """Return the decoded fields from a file of this version as the present version has them."""
        for newer in range(version + 1, FORMAT + 1):
            added = ((name, field) for name, field in self.declared.items() if field.since == newer)
            fields = fields | {name: copy(field.default) for name, field in added}
            if newer in self.upgrade:
                fields |= self.upgrade[newer](fields)
        return fields

    def holds(self, value: Any) -> bool:
        """Whether the value can be written as this record."""
        is_exact = is_dataclass(value) and not self.with_subclasses
        return type(value) is self.cls if is_exact else isinstance(value, self.cls)

    def fields_of(self, value: Any) -> Fields:
        """Return the fields that stand for an object."""
        written = self.write(value)
        plain = [name for name in self.declared if name not in written]
        fields = {name: getattr(value, self.attributes.get(name, name)) for name in plain} | written
        self.require_names(fields)
        return {name: fields[name] for name in self.declared}

    def object_of(self, fields: Fields) -> Any:
        """Return the object that these fields stand for."""
        arguments = {self.attributes.get(name, name): value for name, value in fields.items()}
        return (self.read or self.cls)(**arguments)
