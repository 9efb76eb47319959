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


def with_inputs_of(formula: Formula, other: Formula | None) -> Formula:
    """Return a formula that also reads what the other does, so that both have the same rows."""
    if other is None:
        return formula
    terms, options = formula.terms + other.terms, formula.options + other.options
    return replace(formula, terms=terms, options=options)
