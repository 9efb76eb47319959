"""Expand the terms of a formula into blocks of S and subspaces."""

from dataclasses import replace
from itertools import product
from math import prod
from typing import Any

import numpy as np

from ssanova import _limits
from ssanova._data.schema import ONES, Schema, keys_of
from ssanova._data.survey import Survey
from ssanova._design.design import Design, Part, Piece
from ssanova._design.marginals import Marginal, marginal_of
from ssanova._formula.coding import coding_matrix, full_rank_blocks
from ssanova._formula.names import to_text
from ssanova._formula.parser import options_left_to_products
from ssanova._formula.terms import Factor, Term
from ssanova._linalg import Array
from ssanova._messages import SSANOVAError, warn
from ssanova._spaces.parametric import Coded, Linear


class _Builder:
    def __init__(self, schema: Schema, survey: Survey) -> None:
        self.schema, self.survey = schema, survey
        self.indices: dict[Any, int] = {}
        self.marginals: list[Marginal] = []
        self.fixed: list[Part] = []
        self.subspaces: list[Part] = []
        self.offsets: list[Part] = []

    def _register(self, key: Any, marginal: Marginal) -> None:
        self.indices[key] = len(self.marginals)
        self.marginals.append(marginal)

    def _index(self, factor: Factor) -> int:
        if factor.key not in self.indices:
            self._register(factor.key, marginal_of(factor, self.schema, self.survey))
        return self.indices[factor.key]

    def _coded_index(self, source: str, reduced: bool) -> int:
        variable = self.schema.variables[source]
        if variable.names and reduced:
            if (source, reduced) not in self.indices:
                self._register((source, reduced), Marginal((source,), Linear(variable.names[1:])))
            return self.indices[source, reduced]
        if not variable.is_factor:
            return self._index(Factor("plain", (source,)))
        if (source, reduced) not in self.indices:
            self._require_room(len(variable.levels) - reduced)
            coding = coding_matrix(source, variable.levels, reduced, self.schema.context)
            self._register((source, reduced), Marginal((source,), Coded(*coding)))
        return self.indices[source, reduced]

    def _require_room(self, more: int) -> None:
        total = more + sum(len(part.columns) for part in self.fixed)
        remedy = "Write s(g) or re(g) for a factor with many levels."
        _limits.require(total, _limits.FIXED_COLUMNS, "Unpenalised columns", remedy)

    def _null_names(self, pieces: tuple[Piece, ...]) -> list[tuple[str, ...]]:
        names = [self.marginals[index].space.null_names for index, _ in pieces]
        self._require_room(prod(map(len, names)))
        return list(product(*names))

    def add_intercept(self) -> None:
        self._register(ONES, Marginal((ONES,), Linear(("",))))
        pieces = ((self.indices[ONES], False),)
        self.fixed.append(Part("Intercept", "Intercept", pieces, ("Intercept",)))

    def add_offset(self, term: Term) -> None:
        self.offsets.append(Part(term.label, term.label, ((self._index(term.factors[0]), False),)))

    def add_parametric(self, term: Term, blocks: list[list[tuple[str, bool]]]) -> None:
        for block in blocks:
            pieces = tuple((self._coded_index(*coded), False) for coded in block)
            labels = [self.schema.variables[source].label for source, _ in block]
            columns = tuple(
                ":".join(map(_indexed, labels, names)) for names in self._null_names(pieces)
            )
            self.fixed.append(Part(term.label, term.label, pieces, columns))

    def add_smooth(self, term: Term) -> None:
        """Add a part for each way of choosing one part of each marginal."""
        indices = [self._index(factor) for factor in term.factors]
        spaces = [self.marginals[index].space for index in indices]
        choices = [[False] * bool(s.null_names) + [True] * s.penalised for s in spaces]
        count = prod(map(len, choices)) - all(False in choice for choice in choices)
        remedy = "Use fewer or lower interactions, or m=1, which gives one to a term."
        _limits.require(len(self.subspaces) + count, _limits.SUBSPACES, "Subspaces", remedy)
        for chosen in product(*choices):
            pieces = tuple(zip(indices, chosen, strict=True))
            words = ", ".join(
                "smooth" if penalised else "linear" if space.null_degree <= 1 else "polynomial"
                for space, penalised, choice in zip(spaces, chosen, choices, strict=True)
                if len(choice) == 2
            )
            if any(chosen):
                name = _indexed(term.label, words if count > 1 else "")
                self.subspaces.append(Part(name, term.label, pieces))
            else:
                suffixes = [", ".join(filter(None, names)) for names in self._null_names(pieces)]
                columns = tuple(_indexed(term.label, suffix) for suffix in suffixes)
                self.fixed.append(Part(_indexed(term.label, words), term.label, pieces, columns))


def _indexed(label: str, index: str) -> str:
    return f"{label}[{index}]" if index else label


def _check_interactions(schema: Schema) -> None:
    """Refuse one space under two spellings, and warn of interactions without main effects."""
    terms, seen = schema.formula.terms, dict[Any, Term]()
    mains = {term.factors[0].key[1] for term in terms if len(term.factors) == 1}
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
        if len(factors) > 1 and lacking and not Term(tuple(factors)).kinds & {"re", "plain"}:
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


def _check_options(schema: Schema, survey: Survey) -> None:
    """Warn of an option that is written only in a product, yet changes a main effect."""
    formula = schema.formula
    stray = options_left_to_products(formula)
    unchanged = replace(formula, options=tuple(o for o in formula.options if o not in stray))
    for factor in {option.factor.key: option.factor for option in stray}.values():
        if schema.variables[factor.sources[0]].is_factor:
            continue
        spaces = [
            vars(marginal_of(factor, own, survey).space)
            for own in (schema, replace(schema, formula=unchanged))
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


def _sums_to_one(values: Array) -> bool:
    """Whether columns add up to the constant, as those of ``cr(x, df=4)`` do."""
    return values.ndim == 2 and values.shape[1] > 1 and np.allclose(values.sum(axis=1), 1, 0, 1e-12)


def build_design(schema: Schema, survey: Survey) -> Design:
    builder, formula = _Builder(schema, survey), schema.formula
    parametric = [term for term in formula.terms if term.kinds == {"plain"}]
    categorical = {key for key, variable in schema.variables.items() if variable.is_factor}
    # Such a basis is coded as a factor's indicators are: less one column beside a constant.
    categorical |= {key for key in schema.variables if _sums_to_one(survey.points[key])}
    for term in parametric:
        crossed = sum(source in categorical for source in term.sources)
        _limits.require(crossed, 8, f"Factors crossed in {term.label[:60]}", "Cross fewer.")
    blocks = iter(full_rank_blocks(parametric, formula.intercept, categorical))
    if formula.intercept:
        builder.add_intercept()
    for term in formula.terms:
        if term.is_smooth:
            builder.add_smooth(term)
        elif term in parametric:
            builder.add_parametric(term, next(blocks))
        else:
            builder.add_offset(term)
    if not builder.fixed and not builder.subspaces:
        raise SSANOVAError(f"The formula {formula.text!r} has nothing to estimate. Add a term.")
    _check_interactions(schema)
    _check_varying_coefficients(schema)
    _check_options(schema, survey)
    parts = (builder.marginals, builder.fixed, builder.subspaces, builder.offsets)
    design = Design(schema, *map(tuple, parts))  # type: ignore[arg-type]
    if survey.n <= len(design.column_names):
        raise SSANOVAError(
            f"There are too few usable rows, {survey.n}, for {len(design.column_names)} "
            "unpenalised coefficients and the error variance. Use more rows or fewer terms."
        )
    return design
