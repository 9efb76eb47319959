"""Bring the records of an older file up to the present version of the format.

A migration is given the fields of one record, and returns those to add or replace. The fields are
already decoded, so any record inside them is an object of today's classes.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, TypeAlias

Migration: TypeAlias = Callable[[Mapping[str, Any]], dict[str, Any]]


def _settings_of_version_1(old: Mapping[str, Any]) -> dict[str, Any]:
    """A family's search then raised any ``tol`` to at least 1e-5, so a refit is to do the same."""
    search = old["search"]
    tol = search.tol if old["family"].is_linear else max(search.tol, 1e-5)
    return {"errors": None, "search": replace(search, tol=tol)}


_TO_VERSION_2: dict[str, Migration] = {
    "model-without-rows": lambda old: {
        "hyperparams": None,
        "coefficients": None,
        "averages": None,
        "sensitivity": None,
        "level_means": {},
        "variance": None,
    },
    "model-with-rows": lambda old: {"variance": None, "nodes": None},
    "estimate": lambda old: {
        "errors": None,
        "information": None,
        "warnings": (),
        "copies": 0.0,
        "by_distinct": False,
        "widening": None,
    },
    "family": lambda old: {"settings": {}},
    "formula": lambda old: {"correlated": ()},
    "factor": lambda old: {"variant": "", "shows_variant": False},
    "design": lambda old: {"correlated": (), "centres": None},
    "marginal": lambda old: {"column": None},
    "operand": lambda old: {"frequency": None, "whole": False},
    "profile": lambda old: {"level_type": None, "period": None, "resultant": (0.0, 0.0)},
    "settings": _settings_of_version_1,
    "facts": lambda old: {"series": None, "cases": None, "events": None},
    "outcome": lambda old: {"series": None, "ordinal": False},
    "rows": lambda old: {"lag": None},
}

# For each version, in order, the migrations from the version before it, by tag.
MIGRATIONS = {2: _TO_VERSION_2}


def upgraded(tag: str, fields: dict[str, Any], version: int) -> dict[str, Any]:
    """Return the fields of a record from a file of this version as the present version has them."""
    for target, migrations in MIGRATIONS.items():
        if target > version and tag in migrations:
            fields = fields | migrations[tag](fields)
    return fields
