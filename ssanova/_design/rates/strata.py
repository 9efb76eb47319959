"""The inputs of a Cox model that are constant within its strata.

Each stratum's baseline absorbs any function of those alone. They can still change the effect of
another input.
"""

from dataclasses import replace

import numpy as np

from ssanova._data.rows import STRATUM, Columns
from ssanova._data.schema import Schema, keys_of
from ssanova._data.variables.variable import Variable
from ssanova._design.design import Design
from ssanova._formula.names import column_name
from ssanova._formula.parser import parse
from ssanova._formula.survival import strata_of
from ssanova._formula.terms import Factor, Term, order_of


def written_strata(design: Design) -> list[str]:
    """Return the arguments of ``strata()``, which a file without rows has only in its formula."""
    formula = design.schema.formula
    return [] if design.centres is None else strata_of(parse(formula.text, formula.shadowed_calls))


def named_keys(design: Design) -> set[str]:
    """Return the variables that the formula alone shows to be constant within the strata."""
    strata = [Variable(source, ()) for source in written_strata(design)]
    expressions = {stratum.expression for stratum in strata}
    columns = {column_name(stratum.expression) for stratum in strata if stratum.is_column}
    return {
        key
        for key, variable in design.schema.variables.items()
        if strata and (variable.expression in expressions or {*variable.columns} <= columns)
    }


def constant_keys(schema: Schema, columns: Columns) -> set[str]:
    """Return the variables that are constant within each stratum of some rows."""
    _, first, stratum = np.unique(columns[STRATUM], return_index=True, return_inverse=True)
    return {k for k in schema.variables if np.array_equal(columns[k], columns[k][first[stratum]])}


def with_margins(schema: Schema, constant: set[str]) -> tuple[Schema, set[str]]:
    """Give each interaction with ``constant`` variables the term of those variables alone.

    Beside that term it is coded by contrasts that the strata identify. Also return the labels of
    the terms that are there only for this, and must be dropped from the design.
    """
    terms, margins = {term.key: term for term in schema.formula.terms}, []
    for term in schema.formula.terms:
        held = [factor for factor in term.factors if {*keys_of(factor)} <= constant]
        if 0 < len(held) < len(term.factors) and all(factor.kind != "re" for factor in held):
            margins.append({source for factor in held for source in factor.sources})
            if all(factor.kind in ("plain", "by") for factor in held):
                margin = Term(tuple(Factor("plain", factor.sources) for factor in held))
                terms.setdefault(margin.key, margin)
    absorbed = {
        term.label
        for term in terms.values()
        if not term.kinds & {"re", "offset"} and any({*term.sources} <= m for m in margins)
    }
    formula = replace(schema.formula, terms=tuple(sorted(terms.values(), key=order_of)))
    return replace(schema, formula=formula), absorbed
