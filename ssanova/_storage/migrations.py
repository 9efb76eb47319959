"""Bring the records of an older file up to the present version of the format.

A migration is given the fields of one record, and returns those to add or replace. The fields are
already decoded, so any record inside them is an object of today's classes. For example, these
would add a field with a default, and one that follows from another:

    "estimate": lambda old: {"hessian": None},
    "cross-products": lambda old: {"width": len(old["G"])},
"""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

Migration: TypeAlias = Callable[[Mapping[str, Any]], dict[str, Any]]

_TO_VERSION_2: dict[str, Migration] = {}

# For each version, in order, the migrations from the version before it, by tag.
MIGRATIONS = {2: _TO_VERSION_2}


def upgraded(tag: str, fields: dict[str, Any], version: int) -> dict[str, Any]:
    """Return the fields of a record from a file of this version as the present version has them."""
    for target, migrations in MIGRATIONS.items():
        if target > version and tag in migrations:
            fields = fields | migrations[tag](fields)
    return fields
