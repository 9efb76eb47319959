"""The second formula that a model may have, for the logarithm of its error variance."""

from dataclasses import replace
from typing import Any

from ssanova._formula.parser import parse
from ssanova._formula.terms import Formula
from ssanova._messages import SSANOVAError


def variance_formula(text: Any) -> Formula | None:
    """Read the argument ``variance=``."""
    if text is None:
        return None
    if not isinstance(text, str) or (formula := parse(text)).response:
        raise SSANOVAError(f"variance= must be a formula such as '~ s(x)', not {text!r}.")
    return formula


def with_inputs_of(formula: Formula, *others: Formula | None) -> Formula:
    """Return a formula that also reads what the others do, so that all have the same rows."""
    for other in filter(None, others):
        terms, options = formula.terms + other.terms, formula.options + other.options
        formula = replace(formula, terms=terms, options=options)
    return formula
