"""lme4's spellings of random effects: ``(1 + x | g)``, ``(x || g)`` and ``(1 | a/b)``."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from ssanova._formula.terms import Factor, Term
from ssanova._messages import SSANOVAError


class Token(NamedTuple):
    """A piece of a formula. Its kind is one of formulaic's, such as "operator" or "python"."""

    kind: str
    code: str


# Takes tokens and whether an intercept is implied, and returns whether there is one, and the terms.
Expander: TypeAlias = Callable[[list[Token], bool], tuple[bool, list[Term]]]

_OPEN, _CLOSE = Token("context", "("), Token("context", ")")
_EXAMPLE = "Write random effects as (1 | g), (1 + x | g) or (x || g), each in its own parentheses."
_INCOMPLETE = f"A '|' needs terms on its left and groups on its right. {_EXAMPLE}"


def _is_bar(token: Token) -> bool:
    return token.kind == "operator" and "|" in token.code


def _enclosing(tokens: list[Token], place: int, step: int) -> int:
    """Return where the parentheses around a token open (for a step of -1) or close (1)."""
    depth = 0
    while 0 <= (place := place + step) < len(tokens):
        depth += step * ((tokens[place] == _OPEN) - (tokens[place] == _CLOSE))
        if depth < 0:
            return place
    raise SSANOVAError(f"A '|' stands outside parentheses. {_EXAMPLE}")


def _random_terms(left: list[Token], right: list[Token], expand: Expander) -> list[list[Term]]:
    """Return, for each grouping on the right of a bar, the terms that vary by it."""
    if not left or not right or any(map(_is_bar, [*left, *right])):
        raise SSANOVAError(_INCOMPLETE)
    has_intercept, slopes = expand(left, True)
    has_number, groupings = expand(right, False)
    if other := [term.label for term in [*slopes, *groupings] if term.kinds != {"plain"}]:
        raise SSANOVAError(
            f"{other[0]} cannot stand beside a '|', which takes columns and expressions. For a "
            "curve in each group, write re(g) + re(g):s(x)."
        )
    if has_number or not groupings or not (has_intercept or slopes):
        raise SSANOVAError(_INCOMPLETE)
    varying = [()] * has_intercept + [term.factors for term in slopes]
    return [[Term((Factor("re", group.sources), *rest)) for rest in varying] for group in groupings]


def _as_tokens(terms: list[Term]) -> list[Token]:
    """Write random terms as the tokens of a sum in parentheses, such as ``(re(g) + re(g):x)``."""
    tokens = []
    for term in terms:
        codes = [f"re({', '.join(term.factors[0].sources)})", *Term(term.factors[1:]).sources]
        for i, code in enumerate(codes):
            tokens += [Token("operator", ":" if i else "+"), Token("python", code)]
    return [_OPEN, *tokens[1:], _CLOSE]


def without_bars(tokens: list[Token], expand: Expander) -> tuple[list[Token], list[list[Term]]]:
    """Write each bar as terms in ``re()``. Also return the terms that each single bar joins."""
    correlated = []
    while (bar := next((i for i, token in enumerate(tokens) if _is_bar(token)), None)) is not None:
        if (code := tokens[bar].code) not in ("|", "||"):
            raise SyntaxError(f"{code!r} is not an operator")
        start, end = _enclosing(tokens, bar, -1), _enclosing(tokens, bar, 1)
        if {token.code for token in (*tokens[:start][-1:], *tokens[end + 1 :][:1])} - {*"+-()"}:
            raise SSANOVAError(f"A random effect with '|' is in a product. {_EXAMPLE}")
        groups = _random_terms(tokens[start + 1 : bar], tokens[bar + 1 : end], expand)
        correlated += groups if code == "|" else []
        spelt = _as_tokens([term for group in groups for term in group])
        tokens = [*tokens[:start], *spelt, *tokens[end + 1 :]]
    return tokens, correlated


def correlated_groups(groups: list[list[Term]], terms: list[Term]) -> tuple[tuple[Term, ...], ...]:
    """Return the groups of terms that single bars join, in the formula's own spelling.

    Terms that the formula removed are left out, and so is a group that has only an intercept.
    """
    known, seen = {term.key: term for term in terms}, set[Term]()
    found = dict.fromkeys(tuple(known[t.key] for t in group if t.key in known) for group in groups)
    kept = tuple(group for group in found if any(len(term.factors) > 1 for term in group))
    for term in (term for group in kept for term in group):
        if term in seen:
            raise SSANOVAError(
                f"{term.label} is in two groups of correlated effects. Join them, as in "
                "(1 + x + z | g), or start one with '0 +', as in (1 + x | g) + (0 + z | g)."
            )
        seen.add(term)
    return kept
