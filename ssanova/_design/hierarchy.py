"""Warn of terms that lack their lower-order terms, and refuse a term that is written twice."""

from dataclasses import replace
from typing import Any

import numpy as np

from ssanova._data.schema import Schema, keys_of
from ssanova._data.summary import DataSummary
from ssanova._design.marginals import marginal_of
from ssanova._formula.names import to_text
from ssanova._formula.parser import options_left_to_products
from ssanova._formula.terms import Factor, Term
from ssanova._messages import SSANOVAError, warn


def _check_interactions(schema: Schema) -> None:
    """Refuse one space under two spellings, and warn of interactions without main effects."""
    terms, seen = schema.formula.terms, dict[Any, Term]()
    mains = {term.factors[0].key[1] for term in terms if len(term.factors) == 1}
    mains |= {frozenset(f"I({source})" for source in main) for main in mains}
    for term in (term for term in terms if term.is_smooth):
        factors = [
            Factor("s", factor.sources)
            if factor.kind == "plain" and schema.variables[factor.sources[0]].is_factor
            else factor
            for factor in term.factors
        ]
        if (twin := seen.setdefault(Term(tuple(factors)).key, term)) is not term:
            raise SSANOVAError(f"{twin.label} and {term.label} are the same term. Keep one.")
        lacking = [factor.label for factor in factors if factor.key[1] not in mains]
        if len(factors) > 1 and lacking and not Term(tuple(factors)).kinds & {"re", "plain", "by"}:
            joint = ""
            if term.kinds == {"s"} and not any(schema.variables[s].is_factor for s in term.sources):
                joint = f", or {Factor('tp', term.sources).label} for one isotropic surface"
            warn(
                f"{term.label} is a pure interaction, and the model lacks the main effects "
                f"{' and '.join(lacking)}. Write {' * '.join(f.label for f in term.factors)} for "
                f"the interaction with its main effects{joint}."
            )


def _check_varying_coefficients(schema: Schema) -> None:
    """Warn of ``s(x):z`` without ``z``: a smooth averages zero, so z's mean slope is left out."""
    terms = [term for term in schema.formula.terms if "offset" not in term.kinds]
    reads = {
        term: set(schema.columns(key for factor in term.factors for key in keys_of(factor)))
        for term in terms
    }
    for term in (term for term in terms if term.is_smooth and "re" not in term.kinds):
        plain = [factor for factor in term.factors if factor.kind == "plain"]
        numbers = [f for f in plain if not schema.variables[f.sources[0]].is_factor]
        needed = set(schema.columns(factor.sources[0] for factor in numbers))
        smooths = set(term.factors) - set(plain)
        if numbers and not any(needed <= reads[t] and smooths.isdisjoint(t.factors) for t in terms):
            z = Term(tuple(numbers)).label
            warn(
                f"{term.label} lets the coefficient of {z} vary about zero, and the model lacks "
                f"its average. Write {z} + {term.label}."
            )


def _check_options(schema: Schema, summary: DataSummary) -> None:
    """Warn of an option that is written only in a product, yet changes a main effect."""
    formula = schema.formula
    stray = options_left_to_products(formula)
    unchanged = replace(formula, options=tuple(o for o in formula.options if o not in stray))
    for factor in {option.factor.key: option.factor for option in stray}.values():
        if schema.variables[factor.sources[0]].is_factor:
            continue
        spaces = [
            vars(marginal_of(factor, version, summary).space)
            for version in (schema, replace(schema, formula=unchanged))
        ]
        if all(np.array_equal(value, spaces[1][name]) for name, value in spaces[0].items()):
            continue
        given = {o.name: to_text(o.source) for o in stray if o.factor.key == factor.key}
        options = ", ".join(f"{name}={source}" for name, source in given.items())
        copy = Factor(factor.kind, tuple(f"I({source})" for source in factor.sources))
        warn(
            f"{options} is written only in a product, but an option holds wherever its variable "
            f"appears, so it changes the main effect {factor.label} too. To keep them apart, write "
            f"{copy.label[:-1]}, {options}) in the product. If it is meant for both, write "
            f"{factor.label[:-1]}, {options}) for the main effect."
        )


def _check_means_of_levels(schema: Schema) -> None:
    """Warn of ``s(x, by=g)`` without ``g``: each curve averages zero."""
    terms = schema.formula.terms
    read = [[key for factor in term.factors for key in keys_of(factor)] for term in terms]
    levels = [
        {*schema.columns(keys)} for keys in read if all(schema.variables[k].is_factor for k in keys)
    ]
    for term in terms:
        for by in (factor for factor in term.factors if factor.kind == "by"):
            if not any({*schema.columns(by.sources)} <= columns for columns in levels):
                warn(
                    f"The curves of {term.label} each average zero, and the model lacks the means "
                    f"of the levels. Write {by.label} + {term.label}."
                )


def check_terms(schema: Schema, summary: DataSummary) -> None:
    """Run the checks of the terms that need to know which variables are factors."""
    _check_interactions(schema)
    _check_varying_coefficients(schema)
    _check_means_of_levels(schema)
    _check_options(schema, summary)
