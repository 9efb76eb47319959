"""The two calls that only a survival model has: ``Surv()`` as its response, and ``strata()``."""

import ast
from dataclasses import replace

from ssanova._formula.names import column_name
from ssanova._formula.terms import Formula
from ssanova._messages import SSANOVAError

_SPELLINGS = "Surv(time, event) or Surv(start, stop, event)"


def _arguments(source: str, name: str) -> list[str] | None:
    """Return the arguments of a call of the function ``name``, if that is what the source is."""
    match ast.parse(source, mode="eval").body:
        case ast.Call(ast.Name(code), arguments, keywords) if column_name(code) == name:
            if keywords or not arguments:
                example = _SPELLINGS if name == "Surv" else "strata(g) or strata(g, h)"
                raise SSANOVAError(f"{name}() takes columns by position, as in {example}.")
            return [*map(ast.unparse, arguments)]
    return None


def has_survival_response(formula: Formula) -> bool:
    return any(_arguments(source, "Surv") for source in formula.response)


def as_survival(formula: Formula) -> tuple[Formula, list[str]]:
    """Return the formula with the times and the event as its response, and the strata apart."""
    response = _arguments(formula.response[0], "Surv") if len(formula.response) == 1 else None
    if response is None or len(response) not in (2, 3):
        raise SSANOVAError(f"The response of a survival model must be {_SPELLINGS}.")
    terms, strata = [], []
    for term in formula.terms:
        found = [column for source in term.sources for column in _arguments(source, "strata") or ()]
        if found and (len(term.sources) > 1 or term.kinds != {"plain"}):
            raise SSANOVAError(
                f"In {term.label}, strata() is inside a term. Add it with '+', and write its "
                "column alone where an effect is to differ between the strata."
            )
        strata += found
        terms += [] if found else [term]
    return replace(formula, response=tuple(response), terms=tuple(terms)), strata
