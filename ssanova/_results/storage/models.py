"""Write the parts of a result to a file, and read them back without running its code."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from ssanova._design.dataset import Dataset
from ssanova._design.schema import Schema
from ssanova._design.survey import survey
from ssanova._design.variables import Variable
from ssanova._engines.estimation import Estimate, Settings
from ssanova._formula.expressions import names_in
from ssanova._formula.names import to_text
from ssanova._formula.parser import parse
from ssanova._formula.terms import Formula
from ssanova._formula.vetting import objection
from ssanova._messages import SSANOVAError, listing
from ssanova._results.attributes import Facts
from ssanova._results.observed import Observed
from ssanova._results.storage import archive
from ssanova._results.storage.codec import Decoder, Encoder
from ssanova._results.storage.records import KINDS, Absent


@dataclass(frozen=True)
class Saved:
    """A fit with its observations or, in ``digest``, with what the results need to know of them."""

    estimate: Estimate
    settings: Settings
    facts: Facts
    observed: Observed | None
    digest: Mapping[str, Any]


def write(path: archive.FilePath, saved: Saved) -> None:
    parts = {"estimate": saved.estimate, "settings": saved.settings, "facts": saved.facts}
    if (observed := saved.observed) is not None:
        whitener = observed.data.whitener
        parts |= {"table": observed.table, "outcome": observed.outcome, "whitener": whitener}
    encoder = Encoder(KINDS)
    model = {name: encoder.encode(part) for name, part in (parts | dict(saved.digest)).items()}
    archive.write(path, model, encoder.arrays)


def read(path: archive.FilePath, context: Mapping[str, Any], trusted: bool) -> Saved:
    model, arrays = archive.read(path)
    # Checking each record as it is built leaves a file no place to hide an expression.
    joins = {"schema": partial(_schema, supplied=context)}
    if not trusted:
        joins |= {"variable": _vetted_variable, "formula": _vetted_formula}  # type: ignore[dict-item]
    kinds = [replace(kind, join=joins.get(kind.tag, kind.join)) for kind in KINDS]
    decoder = Decoder(kinds, arrays)
    with archive.blaming(path):
        parts = {name: decoder.decode(node) for name, node in model.items()}
        estimate, settings, facts = (parts.pop(name) for name in ("estimate", "settings", "facts"))
        if (table := parts.pop("table", None)) is None:
            return Saved(estimate, settings, facts, None, parts)
        design, rows = estimate.posterior.design, table.rows
        data = Dataset(design, rows, survey(rows), parts["whitener"])
        return Saved(estimate, settings, facts, Observed(data, parts["outcome"], table), {})


def _vet(sources: Iterable[str]) -> None:
    for source in sources:
        if found := objection(source):
            raise SSANOVAError(
                f"The saved model's expression {to_text(source)[:200]} uses {found}, which is not "
                "known to be harmless. If you trust the file, pass trusted=True to ssanova.load."
            )


def _vetted_variable(**fields: Any) -> Variable:
    _vet([fields["source"]])
    return Variable(**fields)


def _vetted_formula(**fields: Any) -> Formula:
    stored = Formula(**fields)
    for formula in (stored, parse(stored.text)):
        _vet([*formula.sources, *(option.source for option in formula.options)])
    return stored


def _schema(
    formula: Formula,
    variables: dict[str, Variable],
    context: dict[str, Any],
    supplied: Mapping[str, Any],
) -> Schema:
    """Put the caller's objects back. Stored constants stay, as the fit was made with them."""
    absent = {name for name, value in context.items() if isinstance(value, Absent)}
    needed = {name for variable in variables.values() for name in names_in(variable.expression)}
    if lacking := sorted(absent & needed - set(supplied)):
        raise SSANOVAError(
            f"The formula {formula.text[:200]!r} uses {listing(lacking)} of your own, which a "
            f"saved model cannot hold. Pass context={{{lacking[0]!r}: ...}} to ssanova.load."
        )
    returned = {name: supplied[name] for name in absent if name in supplied}
    return Schema(formula, variables, context | returned)
