"""The records of the formula, and of what it learned from the data."""

import numpy as np

from ssanova._data.schema import ONES, Schema, keys_of
from ssanova._data.variables.candidates import PARTS, Candidate
from ssanova._data.variables.curves import Curve, History
from ssanova._data.variables.operands import Operand
from ssanova._data.variables.variable import Variable
from ssanova._design.design import Correlated, Design, Part
from ssanova._design.marginals import Marginal
from ssanova._formula.expressions import names_in
from ssanova._formula.terms import Automatic, Factor, Formula, FoundTerm, Option, Term
from ssanova._messages import SSANOVAError, listing
from ssanova._storage import trust
from ssanova._storage.record import Fields, Record
from ssanova._storage.records.checks import are_finite, are_indices, require
from ssanova._storage.records.values import Absent, or_absent

_OF_VARIABLE = "source columns grouping kind levels ordered zone names state rowwise operands"


def _write_context(schema: Schema) -> Fields:
    """Keep exactly what expressions compute with. An option takes only a constant's value."""
    computed = {name for source in schema.formula.sources for name in names_in(source)}
    items = schema.context.items()
    return {"context": {name: or_absent(name, value, name in computed) for name, value in items}}


def _check_schema(schema: Schema) -> None:
    """Refuse a model that could not predict, for want of a column or of the caller's functions."""
    variables = schema.variables.values()
    require(all(variable.columns for variable in variables if variable.is_column), "the columns")
    absent = {name for name, value in schema.context.items() if isinstance(value, Absent)}
    needed = {name for variable in variables for name in names_in(variable.expression)}
    if lacking := sorted(absent & needed):
        raise SSANOVAError(
            f"The formula {schema.formula.text[:200]!r} uses {listing(lacking)} of your own, which "
            f"a saved model cannot hold. Pass context={{{lacking[0]!r}: ...}} to ssanova.load."
        )


def _check_candidate(candidate: Candidate) -> None:
    """Require a part that is known, and a stand-in for missing values that is within the range."""
    low, middle, high = candidate.held
    require(candidate.part in PARTS and len(candidate.columns) == 1, "a searched column")
    require(low <= middle <= high and are_finite(low, high), "a searched column")
    require(not candidate.is_factor or (low, high) == (0, len(candidate.levels)), "levels")


def _check_design(design: Design) -> None:
    """Refuse a design that names what is not there, or has a space of the wrong size."""
    schema = design.schema
    keys = {key for factor in schema.formula.factors for key in keys_of(factor)}
    require(keys <= {ONES, *schema.variables}, "the formula's terms")
    for marginal in design.marginals:
        require(marginal.keys and {*marginal.keys} <= {ONES, *keys}, "a space's variables")
        if levels := marginal.space.count:
            require(levels == len(schema.variables[marginal.keys[0]].levels), "levels")
    terms = set(design.terms)
    for part in design.parts:
        indices = np.array([index for index, _ in part.pieces])
        require(part.term in terms and are_indices(indices, len(design.marginals)), "parts")
    for group in design.correlated:
        require(are_indices(np.array(group.subspaces), len(design.subspaces)), "correlated terms")
        require(are_finite(group.whitener), "correlated terms")


DESIGN = (
    Record("formula", Formula, "text response intercept terms options",
           added={2: {"correlated": ()}, 3: {"select": False, "automatic": None}},
           vet=trust.vet_formula),
    Record("automatic", Automatic, "columns order found unfit", since=3),
    Record("found-term", FoundTerm, "label ranks theta gain pvalue", since=3),
    Record("term", Term, "factors"),
    Record("factor", Factor, "kind sources", added={2: {"variant": "", "shows_variant": False}}),
    Record("option", Option, "factor name source shared"),
    Record("schema", Schema, "formula variables context",
           write=_write_context, check=_check_schema, exposed="context"),
    Record("variable", Variable, _OF_VARIABLE, vet=trust.vet_variable, exposed="levels state"),
    Record("candidate", Candidate, f"{_OF_VARIABLE} part held",
           since=3, check=_check_candidate, vet=trust.vet_variable, exposed="levels state"),
    Record("curve", Curve, f"{_OF_VARIABLE} term",
           since=3, vet=trust.vet_variable, exposed="levels state"),
    Record("history", History, f"{_OF_VARIABLE} term exposure time groups step",
           since=3, vet=trust.vet_variable, exposed="levels state"),
    Record("operand", Operand, "kind zone categories ordered",
           added={2: {"frequency": None, "whole": False}}, exposed="categories"),
    Record("design", Design, "schema marginals[MARGINALS] fixed subspaces[K] offsets",
           added={2: {"correlated": (), "centres[M]": None}}, check=_check_design),
    Record("marginal", Marginal, "keys space stacked", added={2: {"column": None}}),
    Record("part", Part, "name term pieces columns"),
    Record("correlated", Correlated, "subspaces[q] whitener[q q]", since=2),
)  # fmt: skip
