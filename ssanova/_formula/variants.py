"""Tell apart the smooths of one variable whose options are written out differently."""

import ast
from collections import Counter
from dataclasses import replace

from ssanova._formula.names import to_text
from ssanova._formula.terms import Factor, FactorKey, Option, Term


def _differ(first: str, second: str) -> bool:
    """Whether two values surely differ. A name from ``context=`` could stand for anything."""
    if first == second or first.isidentifier() or second.isidentifier():
        return False
    try:
        values = [ast.literal_eval(source) for source in (first, second)]
    except (ValueError, TypeError):
        return True
    a, b = (tuple(value) if isinstance(value, list) else value for value in values)
    return bool(a != b)


class Variants:
    """Gives each spelling of a factor the first variant that none of its options contradicts."""

    def __init__(self) -> None:
        self._known: dict[FactorKey, dict[str, dict[str, str]]] = {}

    def of(self, factor: Factor, options: list[Option]) -> Factor:
        """Return the factor with the variant that these options belong to, which may be new."""
        given = {option.name: option.source for option in options if option.factor == factor}
        variant = ", ".join(f"{name}={to_text(source)}" for name, source in given.items())
        if factor.kind == "re":  # whose effects are independent unless it says otherwise
            return replace(factor, variant=variant)
        known = self._known.setdefault(factor.key, {"": {}})
        for other, settings in known.items():
            if not any(
                _differ(source, settings.get(name, source)) for name, source in given.items()
            ):
                settings |= given
                return replace(factor, variant=other)
        known[variant] = given
        return replace(factor, variant=variant)


def with_distinct_labels(terms: list[Term]) -> list[Term]:
    """Show the variants in the labels of terms that would otherwise share one."""
    counts = Counter(term.label for term in terms)
    return [
        Term(tuple(replace(f, shows_variant=bool(f.variant)) for f in term.factors))
        if counts[term.label] > 1
        else term
        for term in terms
    ]
