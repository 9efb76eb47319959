"""Write a fitted model to a file, and read it back without running its code."""

from collections.abc import Callable, Mapping
from dataclasses import fields, replace
from typing import Any

import numpy as np

from ssanova._data.intake import Table
from ssanova._data.rows import Rows
from ssanova._data.schema import Schema
from ssanova._data.survey import survey
from ssanova._design.dataset import Dataset
from ssanova._design.observed import Observed
from ssanova._engines.banded.posterior import ChainPosterior
from ssanova._fitting.estimate import Estimate, Settings
from ssanova._formula.expressions import names_in
from ssanova._inference.digest import Digest
from ssanova._inference.fitted import FittedModel
from ssanova._inference.fitting import on_features
from ssanova._messages import SSANOVAError, listing
from ssanova._storage import archive, coherence, field_types, shapes, trust
from ssanova._storage.codec import Converter, Decoder, Encoder
from ssanova._storage.converters import CONVERTERS, Absent, ConstraintLabel, Nodes
from ssanova._storage.values import VALUES

_CHECKED_ROWS = 100
# The fields that expressions can reach: as constants, or as the columns of a frame
_EXPOSED = {
    "schema": "context", "variable": "levels state", "operand": "categories", "table": "frame",
    "profile": "levels", "constraint-box": "rest bound", "axis": "nodes",
}  # fmt: skip
_VETS: dict[str, Callable[[Any], None]] = {
    "variable": trust.vet_variable,
    "formula": trust.vet_formula,
    "mapping": trust.vet_keys,
    "series": trust.vet_axes,
    "frame": trust.vet_axes,
}


def write(path: archive.FilePath, fitted: FittedModel, rows: bool) -> None:
    """Save the model, with its observations if ``rows`` is true and they are in memory."""
    parts, encoder = _parts(fitted, rows), Encoder(CONVERTERS)
    archive.write(path, encoder.fields(archive.tag_of(parts), parts), encoder.arrays)


def _parts(fitted: FittedModel, rows: bool) -> dict[str, Any]:
    """Return the fields at the top of a file. That of a variance is a mapping of the same."""
    if not rows and isinstance(fitted.estimate.posterior, ChainPosterior):
        fitted = on_features(fitted)
    if not rows and fitted.estimate.ranks is None:
        raise SSANOVAError(
            "An exact fit is a sum over its rows, so it cannot be saved with rows=False. Fit "
            "with engine='lowrank', or keep the rows."
        )
    observed = fitted.observations
    if not rows or observed is None or observed.table is None:
        parts = _without_points(fitted.estimate, fitted.settings)
        parts |= vars(fitted.digested())
    else:
        parts = {"estimate": fitted.estimate, "settings": fitted.settings, "table": observed.table}
        parts |= {"outcome": observed.outcome, "whitener": observed.data.null_triangle}
        own = observed.data.rows
        parts["nodes"] = (
            None if observed.cases is observed.data else Nodes(own.columns, own.y, own.weights)
        )
    return parts | {
        "facts": fitted.facts,
        "variance": fitted.variance and _parts(fitted.variance, rows),
    }


def _without_points(estimate: Estimate, settings: Settings) -> dict[str, Any]:
    """Leave out the points at which constraints were imposed, since they come from the rows."""
    labels: Any = tuple(ConstraintLabel(own.label, own.owner) for own in settings.constraints)
    active = estimate.active and replace(estimate.active, points={}, loadings=np.empty((0, 0)))
    return {
        "estimate": replace(estimate, active=active),
        "settings": replace(settings, constraints=labels),
    }


def read(path: archive.FilePath, context: Mapping[str, Any], trusted: bool) -> FittedModel:
    """Open a saved model. Unless it is ``trusted``, refuse any expression that could do harm."""
    model, arrays, version = archive.read(path)
    # Checking each record as it is built leaves a file no place to hide an expression.
    steps: dict[str, Callable[[Any], Any]] = {
        "absent": lambda absent: context.get(absent.name, absent),
        "schema": _complete_schema,
        "design": coherence.check_design,
    }
    if not trusted:
        steps |= {tag: _vetting(vet) for tag, vet in _VETS.items()}
    converters = [_then(own, steps[own.tag]) if own.tag in steps else own for own in CONVERTERS]
    with archive.blaming(path), np.errstate(all="ignore"):
        for record in () if trusted else shapes.records_in(list(model.values())):
            for name in _EXPOSED.get(record["type"], "").split():
                trust.seal(record[name], [value.tag for value in VALUES], arrays)
        parts = Decoder(converters, arrays, version).fields(archive.tag_of(model), model)
        fitted = _assemble(parts, context)
        # Parts that do not fit together fail here, where the file gets the blame.
        for own in filter(None, [fitted, fitted.variance]):
            field_types.check(own)
            coherence.check(own)
    return fitted


def _then(converter: Converter, step: Callable[[Any], Any]) -> Converter:
    """Return the converter with each object that it reads passed through ``step``."""

    def read(**record: Any) -> Any:
        field_types.check(value := converter.read(**record))  # which the step relies on
        return step(value)

    return replace(converter, read=read)


def _assemble(parts: Mapping[str, Any], context: Mapping[str, Any]) -> FittedModel:
    """Build the model from the decoded fields at the top of a file."""
    estimate, settings, facts = parts["estimate"], parts["settings"], parts["facts"]
    variance = None if parts["variance"] is None else _assemble(parts["variance"], context)
    if "table" not in parts:
        digest = Digest(**{field.name: parts[field.name] for field in fields(Digest)})
        field_types.check(digest)
        return FittedModel(estimate, settings, facts, None, digest, variance)
    design, table = estimate.posterior.design, parts["table"]
    _check_functions(design.schema, table, context)
    rows = table.rows if parts["nodes"] is None else Rows(**vars(parts["nodes"]))
    data = Dataset(design, rows, survey(rows), parts["whitener"])
    observed = Observed(data, parts["outcome"], table)
    field_types.check(observed)
    return FittedModel(estimate, settings, facts, observed, variance=variance)


def _vetting(vet: Callable[[Any], None]) -> Callable[[Any], Any]:
    def step(value: Any) -> Any:
        vet(value)
        return value

    return step


def _complete_schema(schema: Schema) -> Schema:
    """Refuse a model that could not predict for want of the caller's own functions."""
    absent = {name for name, value in schema.context.items() if isinstance(value, Absent)}
    needed = {name for own in schema.variables.values() for name in names_in(own.expression)}
    if lacking := sorted(absent & needed):
        raise SSANOVAError(
            f"The formula {schema.formula.text[:200]!r} uses {listing(lacking)} of your own, which "
            f"a saved model cannot hold. Pass context={{{lacking[0]!r}: ...}} to ssanova.load."
        )
    return schema


def _check_functions(schema: Schema, table: Table, supplied: Mapping[str, Any]) -> None:
    """Refuse functions of the caller's that do not do what they did in the fit, on a few rows."""
    for key, variable in schema.variables.items():
        if variable.rowwise and (
            own := names_in(variable.expression) & {*schema.context} & {*supplied}
        ):
            then = table.rows.columns[key][:_CHECKED_ROWS]
            now = variable.encode(table.frame.iloc[:_CHECKED_ROWS], schema.context)
            if now.shape != then.shape or np.abs(now - then).max() > 1e-6 * np.abs(then).max():
                raise SSANOVAError(
                    f"{variable.label} no longer gives the values that it gave in the fit. Pass "
                    f"the same {listing(sorted(own))} in context=."
                )
