"""The call ``auto(...)``, which leaves the terms of some columns to the data."""

import ast
from collections.abc import Callable, Collection
from dataclasses import replace

from ssanova._formula.names import column_name, identifier, to_text
from ssanova._formula.terms import Automatic, Factor, Formula, Term, order_of
from ssanova._messages import SSANOVAError


def _read(call: ast.Call, others: Callable[[], list[str]]) -> Automatic:
    columns, order = [], 2
    for argument in call.args:
        match argument:
            case ast.Name(code):
                columns.append(column_name(code))
            case ast.Constant(value) if value is Ellipsis:  # as the parser spells a dot
                columns += others()
            case _:
                raise SSANOVAError(
                    f"auto() takes the names of columns, or '.', and not "
                    f"{to_text(ast.unparse(argument))}. Make that a column, or a term of its own."
                )
    for keyword in call.keywords:
        if keyword.arg != "order" or ast.unparse(keyword.value) not in ("1", "2"):
            raise SSANOVAError("auto() has one option: order=1 for no interactions, or order=2.")
        order = int(ast.unparse(keyword.value))
    if not columns:
        raise SSANOVAError("auto() needs columns, as in auto(a, b, c), or auto(.) for all of them.")
    return Automatic(tuple(dict.fromkeys(columns)), order)


def with_auto_apart(
    formula: Formula, others: Callable[[], list[str]], context: Collection[str]
) -> Formula:
    """Return a formula whose terms are the written ones, with any ``auto`` as its `Automatic`."""
    calls = [t for t in formula.terms if any(s.startswith("auto(") for s in t.sources)]
    if not calls or "auto" in context:
        return formula
    call = ast.parse(calls[0].sources[0], mode="eval").body
    is_alone = len(calls) == len(calls[0].sources) == 1 and calls[0].kinds == {"plain"}
    if not (is_alone and isinstance(call, ast.Call)):
        raise SSANOVAError("Write auto() once, and add it to any other terms with '+'.")
    found = _read(call, others)
    written = replace(formula, terms=tuple(term for term in formula.terms if term not in calls))
    taken = {*formula.response}
    for term in written.terms:
        if len(term.factors) == 1 or term.kinds.isdisjoint({"re"}):
            taken.update(term.sources)
    if twice := [name for name in found.columns if identifier(name) in taken]:
        raise SSANOVAError(f"{twice[0]!r} is in auto() and elsewhere in the formula. Keep one.")
    return replace(written, automatic=found)


def with_random_effect(formula: Formula, column: str) -> Formula:
    """Return the formula with ``re()`` of a column, which it then no longer searches."""
    assert formula.automatic is not None
    terms = sorted([*formula.terms, Term((Factor("re", (identifier(column),)),))], key=order_of)
    rest = tuple(name for name in formula.automatic.columns if name != column)
    return replace(formula, terms=tuple(terms), automatic=replace(formula.automatic, columns=rest))
