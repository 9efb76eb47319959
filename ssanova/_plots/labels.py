"""Names for axes and legends: expressions as a reader would write them, and text that fits."""

import ast
import re
import textwrap
from collections.abc import Iterable
from dataclasses import replace
from itertools import takewhile
from typing import Any

from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path

from ssanova._formula.names import to_code, to_text, unquoted
from ssanova._formula.terms import Term
from ssanova._inference.fitted import FittedModel
from ssanova._messages import SSANOVAError

# Properties of any text that holds a user's names, in which $ and _ mean nothing.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}


class _Plain(ast.NodeTransformer):
    """Takes out of an expression what only Python or the formula needs."""

    def visit_Call(self, node: ast.Call) -> Any:
        match node:
            case ast.Call(ast.Name("I" | "C"), [inner, *_]):
                return self.visit(inner)
        return self.generic_visit(node)

    def visit_Attribute(self, node: ast.Attribute) -> Any:
        match node:
            case ast.Attribute(ast.Name("np"), name):
                return ast.Name(name)
            case ast.Attribute(ast.Attribute(column, "dt"), field):
                return ast.Call(ast.Name(field), [self.visit(column)], [])
        return self.generic_visit(node)

    def visit_BinOp(self, node: ast.BinOp) -> Any:
        match self.generic_visit(node):
            case ast.BinOp(ast.Name() | ast.Call() as base, ast.Pow(), ast.Constant(2)):
                return ast.Name(to_text(ast.unparse(base)) + "²")
        return node


def _plain(source: str) -> str:
    return ast.unparse(_Plain().visit(ast.parse(source, mode="eval")))


def readable(expression: str) -> str:
    """Return ``log(body mass)`` for ``np.log(`body mass`)``, and ``a / b`` for ``I(a / b)``."""
    try:
        return unquoted(to_text(_plain(to_code(expression))))
    except (SyntaxError, ValueError, SSANOVAError):  # it is no expression, as "response=" is not
        return unquoted(expression)


def readable_term(term: Term) -> str:
    """Return the label of a term, with each of its expressions made `readable`."""
    factors = (
        replace(factor, sources=tuple(map(_plain, factor.sources))) for factor in term.factors
    )
    return unquoted(Term(tuple(factors)).label)


def response_name(fitted: FittedModel) -> str:
    """Return the name of the response's mean, which for two labels or two counts is a share."""
    name, sources = readable(fitted.facts.response), fitted.design.schema.formula.response
    if fitted.estimate.family.is_rate:
        return "hazard ratio" if fitted.estimate.family.name == "cox" else "hazard"
    if len(sources) == 2:
        return f"share of {readable(to_text(sources[0]))}"
    return name if fitted.facts.success is None else f"P({name} = {fitted.facts.success})"


def printable(text: str) -> str:
    """Replace line breaks and tabs by spaces, and other characters that no font has by a mark."""
    spaced = re.sub(r"[^\S\xa0]", " ", text)
    return re.sub(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]", "\ufffd", spaced)


def wrapped(text: str, width: int = 36, lines: int = 3) -> str:
    """Break text into at most so many lines of so many characters, and cut off the rest."""
    return textwrap.fill(printable(text), width, max_lines=lines, placeholder=" …")


def joined(phrases: Iterable[str], width: int) -> str:
    """Join phrases with commas, and break lines only between them."""
    text = ", ".join(phrase.replace(" ", "\xa0") for phrase in phrases if phrase)
    return wrapped(text, width).replace("\xa0", " ")


def width_of(text: str, font: FontProperties) -> float:
    """Return the width of one line, in points."""
    return float(text_to_path.get_text_width_height_descent(text, font, ismath=False)[0])


def shortened(text: str, room: float, font: FontProperties) -> str:
    """Cut out as much of the middle of a line as makes it fit in so many points."""
    kept, short = min(len(text), 200), text
    while kept > 2 and (width := width_of(short[:400], font)) > room:
        kept = min(kept - 1, int(kept * room / width) + 1)
        short = f"{text[: (kept + 1) // 2]}…{text[len(text) - kept // 2 :]}"
    return short


def _shared(lines: list[list[str]]) -> int:
    """Return the number of words that all the lines start with."""
    return len([*takewhile(lambda words: len({*words}) == 1, zip(*lines, strict=False))])


def abridged(names: list[str], room: float, font: FontProperties) -> list[str]:
    """Make lines fit in so many points, first by dropping the words that all start or end in."""
    if len(names) > 1 and any(width_of(name[:400], font) > room for name in names):
        words = [name.split(" ") for name in names]
        spare = min(map(len, words)) - 1
        start = min(_shared(words), spare)
        end = min(_shared([line[::-1] for line in words]), spare - start)
        names = [
            "… " * bool(start) + " ".join(line[start : len(line) - end]) + " …" * bool(end)
            for line in words
        ]
    return [shortened(name, room, font) for name in names]
