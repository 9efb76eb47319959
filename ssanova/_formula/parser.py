"""Parse a formula. formulaic does the algebra of terms, on placeholders for our factors."""

import re
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import lru_cache
from itertools import combinations
from math import comb
from typing import Any

from ssanova import _limits
from ssanova._formula.bars import Token, correlated_groups, without_bars
from ssanova._formula.calls import read_operand
from ssanova._formula.dots import DOT
from ssanova._formula.names import column_name, identifier, to_code, to_text, without_strings
from ssanova._formula.terms import Factor, Formula, Option, Term, order_of
from ssanova._formula.variants import Variants, with_distinct_labels
from ssanova._messages import SSANOVAError, suggestion
from ssanova._spaces.table import CURVE_CALLS, LATER_CALLS

_OPERATORS = re.compile(r"[-+*/:^]+|in")
_MOST_PRODUCTS = 30_000  # that formulaic may form for one operator, before it merges repeats
_NUMBER_AS_TERM = "a number cannot be a term or multiply one, except in I(2 * x)"


@contextmanager
def _quoting_errors(text: str) -> Iterator[None]:
    """Turn the errors of formulaic and of Python's parser into one that quotes the formula."""
    from formulaic.errors import FormulaicError

    unreadable = FormulaicError, SyntaxError, ValueError, TypeError, AttributeError, IndexError
    try:
        yield
    except SSANOVAError:
        raise
    except (RecursionError, MemoryError):
        raise SSANOVAError(f"The formula {text[:80]!r} is nested too deeply.") from None
    except unreadable as error:
        reason = to_text(str(getattr(error, "msg", error)).split("\n")[0].rstrip(".?"))
        reason = _NUMBER_AS_TERM if reason.startswith("Numeric literals") else reason
        reason = reason.removesuffix(". Perhaps you forgot a comma")
        reason = re.sub(r"`?_f\d+`?", "a term", reason)
        raise SSANOVAError(
            f"Cannot read the formula {text[:200]!r}: {reason}. A formula looks like "
            "'y ~ s(x1) * s(x2) + z'; put names with spaces, dots or keywords in backticks."
        ) from None


class _Placeholders:
    """One name for every spelling of a factor, so that ``-`` and repeats work on all of them.

    Spellings that differ in which of the options ``apart`` they give get names of their own.
    """

    def __init__(self, shadowed: Collection[str], apart: Collection[str] = ()) -> None:
        self.shadowed, self.apart = shadowed, frozenset(apart)
        self.names: dict[Any, str] = {}
        self.factors: dict[str, Factor] = {}
        self.options: list[Option] = []
        self._variants = Variants()

    def _product(self, code: str) -> str:
        """Record the factors and options of an operand, and return its product of placeholders."""
        factors, options = read_operand(code, self.shadowed)
        variant = {factor: self._variants.of(factor, options) for factor in factors}
        factors = [*variant.values()]
        self.options += [replace(option, factor=variant[option.factor]) for option in options]
        given = self.apart.intersection(option.name for option in options)
        names = [self.names.setdefault((f.key, given), f"_f{len(self.names)}") for f in factors]
        for name, factor in zip(names, factors, strict=True):
            self.factors.setdefault(name, factor)
        return f"({':'.join(names)})"

    def rewrite(self, token: Token) -> str:
        """Return a token as formulaic is to see it, with placeholders for any operand."""
        kind, code = token
        if code == "...":
            raise SSANOVAError("This formula cannot use '.' for all columns. Name each term.")
        if kind == "operator" and not _OPERATORS.fullmatch(code):
            raise SyntaxError(f"{code!r} is not an operator")
        if kind == "operator" and code == "in":
            return "%in%"
        if kind == "value" and not code.isdecimal():
            raise SyntaxError(f"{code} is neither a column nor a term")
        if kind == "name":
            return self._product(identifier(".".join(map(column_name, code.split(".")))))
        return self._product(code) if kind == "python" else code

    def term(self, product: Any) -> Term:
        """Return formulaic's term as ours, with its random effects joined into one factor."""
        if any(factor.expr not in self.factors for factor in product.factors):
            raise SyntaxError(_NUMBER_AS_TERM)
        factors = [self.factors[factor.expr] for factor in product.factors]
        groups = [factor for factor in factors if factor.kind == "re" and not factor.variant]
        joined = Factor("re", tuple(factor.sources[0] for factor in groups))
        term = Term(tuple(dict.fromkeys(joined if f in groups else f for f in factors)))
        if "offset" in term.kinds and len(factors) > 1:
            raise SSANOVAError(f"In {term.label}, an offset is in a product. Add it with '+'.")
        if sum(factor.kind in CURVE_CALLS for factor in term.factors) > 1:
            raise SSANOVAError(f"{term.label} multiplies two curves. Write them as two terms.")
        if sum(factor.kind == "by" for factor in term.factors) > 1:
            raise SSANOVAError(f"{term.label} has by= twice. Write it once, as in by=a:b.")
        return term


def _count_terms(node: Any) -> int:
    """Bound the number of terms that a syntax tree expands to, refusing a runaway product."""
    if not hasattr(node, "operator"):
        return 1
    counts, symbol = [_count_terms(child) for child in node.args], node.operator.symbol
    if symbol == "-":
        return counts[0]
    if symbol == "+" or len(counts) < 2:
        return sum(counts)
    if symbol in ("**", "^"):
        power = str(getattr(node.args[1], "token", ""))
        if not power.isdecimal() or not 1 <= int(power) <= 30:
            raise SyntaxError("the power after ** must be a whole number from 1 to 30")
        if counts[0] == 1 and int(power) > 1:
            raise SSANOVAError(
                f"In a formula {symbol} crosses a sum of terms, and does nothing to one term. For "
                f"a power, write I(x**{power}) or poly(x, {power})."
            )
        work = max(counts[0], 2) ** int(power)
        count = sum(comb(counts[0], size + 1) for size in range(int(power)))
    else:
        work = count = counts[0] * counts[1] + (0 if symbol == ":" else sum(counts))
    if work > _MOST_PRODUCTS or count > 10 * _limits.TERMS:
        raise SSANOVAError(
            f"The formula expands to too many terms: the limit is {_limits.TERMS}. Cross fewer "
            "variables, for example with (s(a) + s(b) + s(c))**2."
        )
    return count


def _require_one_period(tokens: list[Token], parser: Any, shadowed: Collection[str]) -> None:
    """Refuse the likes of ``s(t) + s(t, period=7)``, which would merge into one term."""
    spellings, seen = _Placeholders(shadowed, apart=["period"]), dict[Any, set[str]]()
    for product in parser.get_terms(" ".join(map(spellings.rewrite, tokens))):
        names = {factor.expr for factor in product.factors} & spellings.factors.keys()
        first = seen.setdefault(frozenset(spellings.factors[name].key for name in names), names)
        factors = [spellings.factors[name] for name in sorted(first | names)]
        for factor, twin in combinations(factors, 2):
            if factor.key == twin.key:
                x = to_text(factor.sources[0])
                raise SSANOVAError(
                    f"{factor.label} is written with and without period=, but an option holds "
                    "wherever its variable appears. For one term, give the period each time. "
                    f"For a trend and a season, wrap one variable in I(): "
                    f"s({x}) + s(I({x}), period=...)."
                )


def _side(
    tokens: list[Token], intercept: bool, shadowed: Collection[str]
) -> tuple[bool, list[Term], list[Option]]:
    """Expand one side of the formula into its intercept, terms and options."""
    from formulaic.parser import DefaultFormulaParser

    placeholders = _Placeholders(shadowed)
    code = " ".join(placeholders.rewrite(token) for token in tokens)
    _limits.require(
        len(placeholders.names), _limits.TERMS, "Variables in the formula", "Use fewer."
    )
    parser = DefaultFormulaParser(include_intercept=intercept)
    _count_terms(parser.get_ast(code))
    products = list(parser.get_terms(code))
    terms = [placeholders.term(product) for product in products if str(product) != "1"]
    _limits.require(len(terms), _limits.TERMS, "Terms in the formula", "Cross fewer variables.")
    kept = {factor for term in terms for factor in term.factors}
    if any(factor.kind == "offset" for factor in set(placeholders.factors.values()) - kept):
        raise SSANOVAError("In a formula '-' removes terms. To subtract z, write + offset(-z).")
    if placeholders.options:
        _require_one_period(tokens, parser, shadowed)
    return len(terms) < len(products), terms, placeholders.options


def _with_ellipses(code: str) -> str:
    """Spell each dot that stands for columns as Python can read it."""
    for dot in reversed([*DOT.finditer(without_strings(code))]):
        code = f"{code[: dot.start()]}...{code[dot.end() :]}"
    return code


def _tokens(text: Any) -> list[list[Token]]:
    """Split text into tokens, in a list for each side of any '~'."""
    from formulaic.parser.algos.tokenize import tokenize

    sides: list[list[Token]] = [[]]
    for token in tokenize(_with_ellipses(to_code(text))):
        kind, code = token.kind.value, token.token
        if kind == "operator" and code.startswith("~"):
            sides.append([])
            code = code[1:]
        if code:
            sides[-1].append(Token(kind, code))
    return sides


def has_two_sides(text: str) -> bool:
    """Whether text has the '~' of a formula, as opposed to one in ``I(~x)`` or in backticks."""
    with _quoting_errors(text):
        return len(_tokens(text)) > 1


def _without_bars(
    tokens: list[Token], shadowed: Collection[str]
) -> tuple[list[Token], list[list[Term]]]:
    return without_bars(tokens, lambda some, intercept: _side(some, intercept, shadowed)[:2])


def parse(text: str, context: Collection[str] = ()) -> Formula:
    """Parse ``response ~ terms``, given the caller's own names. The response may be left out."""
    if not isinstance(text, str):
        raise SSANOVAError(
            f"The formula must be text such as 'y ~ s(x)', not {type(text).__name__}."
        )
    _limits.require(
        len(text), _limits.FORMULA_CHARACTERS, "Characters in the formula", "Shorten it."
    )
    return _parse(text, LATER_CALLS.intersection(context))


@lru_cache(maxsize=64)
def _parse(text: str, shadowed: frozenset[str]) -> Formula:
    with _quoting_errors(text):
        sides = _tokens(text)
        if len(sides) != 2 or not sides[1]:
            raise SyntaxError("it needs one '~' with terms to its right")
        constant, left, _ = _side(sides[0], False, shadowed) if sides[0] else (False, [], [])
        right, correlated = _without_bars(sides[1], shadowed)
        intercept, terms, options = _side(right, True, shadowed)
    operators = {token.code for token in sides[0] if token.kind == "operator"}
    if constant or len(left) > 2 or operators - {"+"} or any(t.kinds != {"plain"} for t in left):
        raise SSANOVAError(
            f"The response of {text[:200]!r} must be one column or expression, such as np.log(y) "
            "or I(a / b), or successes + failures for a binomial model."
        )
    terms = with_distinct_labels(sorted(terms, key=order_of))
    for label, count in Counter(term.label for term in terms).items():
        if count > 1:
            raise SSANOVAError(f"The formula has {label} twice, with other arguments. Keep one.")
    response = tuple(term.sources[0] for term in left)
    for term in terms:
        if term.label == "Intercept" and intercept:
            raise SSANOVAError(
                "'Intercept' names the constant term. Write I(Intercept) for a column."
            )
        if set(response) & set(term.sources) and len(response) == 1:
            raise SSANOVAError(
                f"The response is also on the right of '~', in {term.label}. Remove it."
            )
    groups = correlated_groups(correlated, terms)
    return Formula(text, response, intercept, tuple(terms), tuple(options), groups)


@lru_cache(maxsize=64)
def options_left_to_products(formula: Formula) -> list[Option]:
    """Return the options that reach a main effect although only products are written with them."""
    from formulaic.parser import DefaultFormulaParser

    if not formula.options:
        return []
    shadowed = formula.shadowed_calls
    spellings = _Placeholders(shadowed, apart=[option.name for option in formula.options])
    code = " ".join(map(spellings.rewrite, _without_bars(_tokens(formula.text)[1], shadowed)[0]))
    alone = {str(product) for product in DefaultFormulaParser().get_terms(code)}
    written = {
        (key, name)
        for (key, given), placeholder in spellings.names.items()
        if placeholder in alone
        for name in given
    }
    mains = {term.factors[0].key for term in formula.terms if len(term.factors) == 1}
    return [
        option
        for option in formula.options
        if option.factor.key in mains and (option.factor.key, option.name) not in written
    ]


def find_term(formula: Formula, spelling: str) -> str:
    """Return the label of the term, or of the intercept, that any spelling of it selects."""
    labels = [term.label for term in formula.terms] + ["Intercept"] * formula.intercept
    if spelling in labels:
        return spelling
    if spelling == "1" and formula.intercept:
        return "Intercept"
    try:
        named = (spelt := parse(f"~ {spelling}")).terms
    except SSANOVAError:
        named = ()
    if len(named) == 1:
        # s(x):g and s(x, g) are the same space, so either selects the other as a second choice.
        def distance(term: Term) -> tuple[bool, bool]:
            written = formula.label_with_options(term) == spelt.label_with_options(named[0])
            return not written, term.key != named[0].key

        for term in sorted(formula.terms, key=distance):
            if _loose_key(term) == _loose_key(named[0]):
                return term.label
    if len(named) > 1:
        raise SSANOVAError(
            f"{spelling!r} is several terms. Pass a list: {[term.label for term in named]}."
        )
    raise SSANOVAError(f"The model has no term {spelling!r}. {suggestion(spelling, labels)}")


def _loose_key(term: Term) -> frozenset[Any]:
    """Return a key that ``s(x):g``, ``s(x, g)`` and ``s(x, by=g)`` all share."""
    return frozenset(
        ("s" if factor.kind in ("plain", "by") and term.is_smooth else factor.kind, factor.key[1])
        for factor in term.factors
    )
