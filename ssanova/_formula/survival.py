"""The calls for censored responses, ``Surv()`` and ``Interval()``, and a model's ``strata()``."""

import ast
from collections.abc import Collection
from dataclasses import replace

from ssanova._formula.expressions import split_factor
from ssanova._formula.names import column_name
from ssanova._formula.terms import Factor, Formula, Term
from ssanova._messages import SSANOVAError

_SPELLINGS = "Surv(time, event) or Surv(start, stop, event)"
_EXAMPLES = {
    "Surv": _SPELLINGS,
    "Interval": "Interval(lower, upper)",
    "strata": "strata(g) or strata(g, h)",
}


def _arguments(source: str, name: str) -> list[str] | None:
    """Return the arguments of a call of the function ``name``, if that is what the source is."""
    match ast.parse(source, mode="eval").body:
        case ast.Call(ast.Name(code), arguments, keywords) if column_name(code) == name:
            if keywords or not arguments:
                example = _EXAMPLES[name]
                raise SSANOVAError(f"{name}() takes columns by position, as in {example}.")
            return [*map(ast.unparse, arguments)]
    return None


def censoring_call(formula: Formula, context: Collection[str]) -> str:
    """Return "Interval" or "Surv" if the response calls that, and it is not the caller's own."""
    calls = (name for name in ("Interval", "Surv") if name not in context)
    return next((c for c in calls if any(_arguments(s, c) for s in formula.response)), "")


def censoring_arguments(formula: Formula, call: str) -> tuple[str, ...]:
    """Return the two arguments of that call."""
    response = _arguments(formula.response[0], call) if len(formula.response) == 1 else None
    if response is None or len(response) != 2:
        raise SSANOVAError(
            "A censored response must be Interval(lower, upper) or Surv(time, event). For "
            "Surv(start, stop, event), use family='cox' or family='hazard'."
        )
    return tuple(response)


def strata_of(formula: Formula) -> list[str]:
    """Return the arguments of every ``strata()``, whether it is a term or inside one."""
    sources = (source for term in formula.terms for source in term.sources)
    return [*dict.fromkeys(x for source in sources for x in _arguments(source, "strata") or ())]


def _with_strata_as_factors(term: Term) -> Term:
    """Write ``x:strata(g)`` as ``x:C(g)``."""
    factors = []
    for factor in term.factors:
        if not (found := [x for s in factor.sources for x in _arguments(s, "strata") or ()]):
            factors.append(factor)
        elif factor.kind == "plain" or (factor.kind in ("s", "by") and len(found) == 1):
            sources = (x if split_factor(x) else f"C({x})" for x in found)
            factors += [Factor(factor.kind, (source,)) for source in sources]
        else:
            raise SSANOVAError(
                f"{term.label} cannot hold strata(). Add strata() with '+', and write its column "
                "alone in this term."
            )
    return Term(tuple(factors))


def as_survival(formula: Formula) -> tuple[Formula, list[str]]:
    """Return the formula with the times and the event as its response, and the strata apart."""
    response = _arguments(formula.response[0], "Surv") if len(formula.response) == 1 else None
    if response is None or len(response) not in (2, 3):
        raise SSANOVAError(f"The response of a survival model must be {_SPELLINGS}.")
    terms = dict.fromkeys(
        _with_strata_as_factors(term)
        for term in formula.terms
        if term.kinds != {"plain"} or not all(_arguments(s, "strata") for s in term.sources)
    )
    return replace(formula, response=tuple(response), terms=tuple(terms)), strata_of(formula)
