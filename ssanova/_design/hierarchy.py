"""Warn of terms that lack their lower-order terms, and refuse a term that is written twice."""

from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ssanova._data.rows import STRATUM, Columns
from ssanova._data.schema import Schema, keys_of
from ssanova._data.summary import DataSummary
from ssanova._design.design import Design
from ssanova._design.marginals import marginal_of
from ssanova._formula.names import to_text
from ssanova._formula.parser import options_left_to_products
from ssanova._formula.terms import Factor, Term
from ssanova._linalg import Array, least_squares
from ssanova._messages import SSANOVAError, warn
from ssanova._spaces.table import CURVE_CALLS

_Spanned = Callable[[Sequence[str]], bool]
_ROUNDING = 1e-8  # of a column's length, which is all that is left of one that others span


def _is_spanned(design: Design, summary: DataSummary, sources: Sequence[str]) -> bool:
    """Whether the observations cannot tell the effect of one of these variables from the model's.

    Advice to add that effect would then be refused. So it is for a variable that another term or
    the strata already hold, or that an operator averages alike in every observation.
    """

    def columns(points: Columns) -> Array:
        effects = []
        for key in sources:
            x = points[key].reshape(len(points[key]), -1)[:, -1]
            # The sine gives the levels of a factor values that follow no pattern.
            is_factor = design.schema.variables[key].is_factor
            effects.append(np.sin(x + 1.0) if is_factor else x - x.mean() * has_constant)
        return np.column_stack([*effects, design.null(points)])

    rows = summary.sample
    has_constant = design.schema.formula.intercept
    X = rows.observe(columns)
    lengths = np.linalg.norm(columns(rows.columns), axis=0) + np.linalg.norm(X, axis=0)
    X = X / np.maximum(lengths, 1e-300)
    if STRATUM in rows.columns:
        X = X - pd.DataFrame(X).groupby(rows.columns[STRATUM]).transform("mean").to_numpy()
    effects, S = np.hsplit(X, [len(sources)])
    left = effects - S @ least_squares(S, effects)
    return bool(np.linalg.norm(left, axis=0).min() < _ROUNDING)


def _check_interactions(schema: Schema, is_spanned: _Spanned) -> None:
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
        if len(factors) == 1 or Term(tuple(factors)).kinds & {"re", "plain", "by"}:
            continue
        lacking = [f for f in factors if f.key[1] not in mains and not is_spanned(keys_of(f))]
        if not lacking:
            continue
        smooths = {t.factors[0].key for t in terms if len(t.factors) == 1}
        remedy = f"Add {' + '.join(factor.label for factor in lacking)}"
        if all(
            f in lacking or {f.key, g.key} & smooths
            for f, g in zip(factors, term.factors, strict=True)
        ):
            product = " * ".join(factor.label for factor in term.factors)
            remedy = f"Write {product} for the interaction with its main effects"
        is_numeric = not any(schema.variables[keys_of(f)[0]].is_factor for f in factors)
        if lacking == factors and term.kinds == {"s"} and is_numeric:
            remedy += f", or {Factor('tp', term.sources).label} for one isotropic surface"
        warn(
            f"{term.label} is a pure interaction, and the model lacks the main effects "
            f"{' and '.join(factor.label for factor in lacking)}. {remedy}."
        )


def _check_varying_coefficients(schema: Schema, is_spanned: _Spanned) -> None:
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
            if len(numbers) == 1 and is_spanned(numbers[0].sources):
                continue
            z = Term(tuple(numbers)).label
            warn(
                f"{term.label} lets the coefficient of {z} vary about zero, and the model lacks "
                f"its average. Write {z} + {term.label}."
            )


def _are_same(a: Any, b: Any) -> bool:
    """Whether two spaces agree in their class and in every field but any ``tuning``."""
    names = (field.name for field in fields(a) if field.name != "tuning")
    return type(a) is type(b) and all(np.array_equal(getattr(a, n), getattr(b, n)) for n in names)


def _check_options(schema: Schema, summary: DataSummary) -> None:
    """Warn of an option that is written only in a product, yet changes a main effect."""
    formula = schema.formula
    stray = options_left_to_products(formula)
    unchanged = replace(formula, options=tuple(o for o in formula.options if o not in stray))
    for factor in {option.factor.key: option.factor for option in stray}.values():
        if factor.kind in CURVE_CALLS or schema.variables[factor.sources[0]].is_factor:
            continue
        without = marginal_of(factor, replace(schema, formula=unchanged), summary)
        if _are_same(marginal_of(factor, schema, summary).space, without.space):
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


def _check_means_of_levels(schema: Schema, is_spanned: _Spanned) -> None:
    """Warn of ``s(x, by=g)`` without ``g``: each curve averages zero."""
    terms = schema.formula.terms
    read = [[key for factor in term.factors for key in keys_of(factor)] for term in terms]
    levels = [
        {*schema.columns(keys)} for keys in read if all(schema.variables[k].is_factor for k in keys)
    ]
    for term in terms:
        for by in (factor for factor in term.factors if factor.kind == "by"):
            has_means = any({*schema.columns(by.sources)} <= columns for columns in levels)
            if not (has_means or is_spanned(by.sources)):
                remedy = f"Write {by.label} + {term.label}."
                if len(by.sources) > 1:
                    random = Factor("re", by.sources).label
                    remedy += f" If a cell is empty, write {random} for them."
                warn(
                    f"The curves of {term.label} each average zero, and the model lacks the means "
                    f"of the levels. {remedy}"
                )


def check_terms(design: Design, summary: DataSummary) -> None:
    """Run the checks of the terms that need to know which variables are factors."""
    schema, is_spanned = design.schema, partial(_is_spanned, design, summary)
    _check_interactions(schema, is_spanned)
    _check_varying_coefficients(schema, is_spanned)
    _check_means_of_levels(schema, is_spanned)
    _check_options(schema, summary)
