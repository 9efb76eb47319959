"""Check each decoded object against the annotations of its class."""

import sys
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from functools import cache
from types import UnionType
from typing import Any, Union, get_args, get_origin, get_type_hints

# Python's own rule: a bool will do for an int, and an int for a float. A flag may also be 0 or 1.
_NUMBERS: dict[Any, Any] = {float: int | float, bool: int}


@cache
def _annotations(cls: type) -> dict[str, Any]:
    hints = get_type_hints(cls)
    return {field.name: hints[field.name] for field in fields(cls)}


def _conforms(value: Any, annotation: Any) -> bool:
    """Whether the value has the type. A kind of annotation that is not known here admits any."""
    cls, arguments = get_origin(annotation) or annotation, get_args(annotation)
    if cls in (Union, UnionType):
        return any(_conforms(value, option) for option in arguments)
    if cls is Any or not isinstance(cls, type):
        return True
    if getattr(cls, "_is_protocol", False):  # which one it is shows when the model is tried
        return is_dataclass(value)
    if not isinstance(value, _NUMBERS.get(cls, cls)):
        return False
    if cls is float:
        return isinstance(value, float) or abs(value) <= sys.float_info.max
    if cls is tuple and arguments:
        kinds = arguments[:1] * len(value) if arguments[-1] is ... else arguments
        return len(kinds) == len(value) and all(map(_conforms, value, kinds))
    if isinstance(value, Mapping) and arguments:
        return all(_conforms(item, tuple[*arguments]) for item in value.items())  # type: ignore[valid-type]
    return True


def check_arguments(cls: type, arguments: Mapping[str, Any]) -> None:
    """Raise ValueError if an argument of a dataclass has another type than the class states."""
    for name, argument in arguments.items():
        if not _conforms(argument, _annotations(cls)[name]):
            raise ValueError(f"{name!r} of {cls.__name__} cannot be this {type(argument).__name__}")


def check(value: Any) -> None:
    """Raise ValueError if the value is a dataclass with a field of another type than it states."""
    if is_dataclass(value):
        cls: type = type(value)
        check_arguments(cls, {name: getattr(value, name) for name in _annotations(cls)})
