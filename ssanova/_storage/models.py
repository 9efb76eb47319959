"""Write a fitted model to a file, and read it back without running its code."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ssanova._data.intake import Table
from ssanova._data.schema import Schema
from ssanova._formula.expressions import names_in
from ssanova._inference.fitted import FittedModel
from ssanova._messages import SSANOVAError, listing
from ssanova._storage import archive, shapes, trust
from ssanova._storage.codec import Decoder, Encoder, record_of
from ssanova._storage.plain_data import plain_frame
from ssanova._storage.record import Fields, Record
from ssanova._storage.records import RECORDS
from ssanova._storage.records.model import WITH_ROWS, WITHOUT_ROWS
from ssanova._storage.records.values import ABSENT, VALUES, Absent

_CHECKED_ROWS = 100


def write(path: archive.FilePath, fitted: FittedModel, rows: bool) -> None:
    """Save the model, with its observations if ``rows`` is true and they are in memory."""
    encoder = Encoder(RECORDS)
    archive.write(path, encoder.fields(_fields(fitted, rows)), encoder.arrays)


def _fields(fitted: FittedModel, rows: bool) -> Fields:
    """Return a file's top-level fields. Two of them map the same fields of other predictors."""
    if not rows:
        fitted = record_of(fitted.estimate.posterior, RECORDS).without_rows(fitted)
    has_rows = rows and fitted.observations is not None and fitted.observations.table is not None
    fields = (WITH_ROWS if has_rows else WITHOUT_ROWS).fields_of(fitted)
    if has_rows:
        table = fields["table"]
        fields["table"] = replace(table, frame=plain_frame(table.frame, fitted.design.schema))
    variance, others = fields["variance"], tuple(_fields(fit, rows) for fit in fields["others"])
    del fields["variance"], fields["others"]  # so that they come last, as they are read
    return fields | {"variance": variance and _fields(variance, rows), "others": others}


def read(path: archive.FilePath, context: Mapping[str, Any], trusted: bool) -> FittedModel:
    """Open a saved model. Unless it is ``trusted``, refuse anything in it that could do harm."""
    model, arrays, version = archive.read(path, _check_shapes)
    supplied = replace(ABSENT, read=lambda name: context.get(name, Absent(name)))
    with archive.blaming(path), np.errstate(all="ignore"):
        if not trusted:
            trust.seal(model, RECORDS, (*VALUES, ABSENT), arrays)
        return _decode(model, Decoder([*RECORDS, supplied], arrays, version, trusted), context)


def _inner(node: Any) -> Fields:
    match node:
        case {"type": "mapping", "items": items, **others} if not others:
            return dict(items)
    raise ValueError("another predictor is no model")


def _split(model: Fields) -> tuple[Record, Fields, Fields | None, list[Fields]]:
    """Return a model's record, which no file states, its fields, its variance and its others."""
    record, variance = WITH_ROWS if "table" in model else WITHOUT_ROWS, model.get("variance")
    emptied: Fields = {
        name: empty for name, empty in (("variance", None), ("others", [])) if name in model
    }
    others = [*map(_inner, model.get("others", ()))]
    return record, model | emptied, None if variance is None else _inner(variance), others


def _check_shapes(model: Fields, arrays: Mapping[str, shapes.Shape]) -> None:
    record, nodes, variance, others = _split(model)
    shapes.check(nodes | {"type": record.tag}, [*RECORDS, record], arrays)
    for other in others if variance is None else [variance, *others]:  # with axes of its own
        _check_shapes(other, arrays)


def _decode(model: Fields, decoder: Decoder, context: Mapping[str, Any]) -> FittedModel:
    record, nodes, variance, others = _split(model)
    fields = decoder.fields(record, nodes)
    if variance is not None:
        fields["variance"] = _decode(variance, decoder, context)
    fields["others"] = tuple(_decode(other, decoder, context) for other in others)
    fitted: FittedModel = decoder.build(record, fields)
    if record is WITH_ROWS:
        _check_functions(fitted.design.schema, fields["table"], context)
    return fitted


def _check_functions(schema: Schema, table: Table, supplied: Mapping[str, Any]) -> None:
    """Refuse functions of the caller's that do not do what they did in the fit, on a few rows."""
    for key, variable in schema.variables.items():
        functions = names_in(variable.expression) & {*schema.context} & {*supplied}
        if variable.rowwise and functions:
            then = table.rows.columns[key][:_CHECKED_ROWS]
            now = variable.encode(table.frame.iloc[:_CHECKED_ROWS], schema.context)
            if now.shape != then.shape or np.abs(now - then).max() > 1e-6 * np.abs(then).max():
                raise SSANOVAError(
                    f"{variable.label} no longer gives the values that it gave in the fit. Pass "
                    f"the same {listing(sorted(functions))} in context=."
                )
